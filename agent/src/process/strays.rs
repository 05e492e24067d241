//! Finding processes in `/proc`, and ending those that have lost their keeper.

use std::fs;
use std::time::{Duration, Instant};

use nix::sys::signal::{self, Signal};
use nix::unistd::{Pid, getpid};

/// In the environment of every child, and so of nearly all that it starts.
pub(super) const MARK_VARIABLE: &str = "PENSTOCK_CHILD";

/// A killed process needs time to unmap its memory, and one that hangs in a driver never ends.
const PATIENCE: Duration = Duration::from_secs(10);

/// Repeats an attempt until it succeeds. False if it never does.
pub(super) fn persist(mut attempt: impl FnMut() -> bool) -> bool {
    let (deadline, mut pause) = (Instant::now() + PATIENCE, Duration::from_micros(200));
    while !attempt() {
        if Instant::now() > deadline {
            return false;
        }
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(50));
    }
    true
}

/// Kills the processes whose mark starts with this, and waits until they are gone.
pub(super) fn kill_marked(mark: &str) {
    let entry = format!("{MARK_VARIABLE}={mark}");
    let is_marked = |pid: &i32| {
        let environment = fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
        environment.split(|byte| *byte == 0).any(|variable| variable.starts_with(entry.as_bytes()))
    };
    let mut killed = Vec::new();
    let ended = persist(|| {
        killed.extend(pids().filter(is_marked).inspect(|pid| kill(*pid)));
        // A dying process loses its environment before it closes its files, among them a card's lock.
        killed.retain(|pid| status(*pid).is_some_and(|(state, _)| state != 'Z'));
        killed.is_empty()
    });
    if !ended {
        tracing::warn!("process {}, left by a program of a slot, does not die", killed[0]);
    }
}

pub(super) fn kill(pid: i32) {
    // In a cgroup's list, a process of another pid namespace is 0.
    if pid > 0 && pid != getpid().as_raw() {
        let _ = signal::kill(Pid::from_raw(pid), Signal::SIGKILL);
    }
}

pub(super) fn own_children() -> impl Iterator<Item = i32> {
    pids().filter(|pid| status(*pid).is_some_and(|(_, parent)| parent == getpid().as_raw()))
}

/// Whether it is this process or descends from it.
pub(super) fn is_ours(pid: i32) -> bool {
    std::iter::successors(Some(pid), |pid| Some(status(*pid)?.1)).any(|pid| pid == getpid().as_raw())
}

fn pids() -> impl Iterator<Item = i32> {
    fs::read_dir("/proc").into_iter().flatten().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
}

/// Its state and parent, which follow a name that may hold anything.
fn status(pid: i32) -> Option<(char, i32)> {
    let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
    let stat = String::from_utf8_lossy(&stat);
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
    Some((fields.next()?.chars().next()?, fields.next()?.parse().ok()?))
}
