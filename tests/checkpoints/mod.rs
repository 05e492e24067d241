//! Checkpoints: every record once, whatever is killed, changed or damaged.

mod directory;
mod kills;
mod resuming;

use std::collections::BTreeMap;
use std::fs;

use nix::sys::signal::Signal;

use crate::support::{Running, Sandbox, wait_for};

/// The ids of the completed checkpoints in `state`, in ascending order.
fn completed(sandbox: &Sandbox) -> Vec<u64> {
    let entries = fs::read_dir(sandbox.path("state")).into_iter().flatten().flatten();
    let entries = entries.filter(|entry| entry.path().join("_metadata").exists());
    let mut ids: Vec<u64> = entries.map(|entry| entry.file_name().to_str().unwrap()[4..].parse().unwrap()).collect();
    ids.sort_unstable();
    ids
}

/// Waits until `count` more checkpoints have completed, or the run has ended.
fn wait_for_checkpoints(sandbox: &Sandbox, run: &mut Running, count: usize) {
    for _ in 0..count {
        let before = completed(sandbox).pop();
        wait_for("a checkpoint", || (completed(sandbox).pop() > before || has_ended(run)).then_some(()));
    }
}

/// Waits until a directory has so many committed lines. A checkpoint then covers what caused them.
fn wait_for_lines(sandbox: &Sandbox, run: &mut Running, directory: &str, count: usize) {
    wait_for("committed lines", || {
        assert!(!has_ended(run));
        (sandbox.committed_lines(directory).len() >= count).then_some(())
    });
}

fn has_ended(run: &mut Running) -> bool {
    run.child.try_wait().unwrap().is_some()
}

/// A run that has ended already must have succeeded.
fn kill(mut run: Running) {
    if !has_ended(&mut run) {
        run.signal(Signal::SIGKILL);
    }
    let exit = run.wait();
    assert!(matches!(exit.code, None | Some(0)), "{}", exit.stderr);
}

/// What `generate` emits.
fn generated(subtasks: u32, count: u32, size: usize) -> Vec<String> {
    (0..subtasks).flat_map(|subtask| (0..count).map(move |n| format!("{:size$}", format!("{subtask}-{n}")))).collect()
}

/// What `count` emits.
fn counted<'a>(keys: impl IntoIterator<Item = &'a String>) -> Vec<String> {
    let mut counts = BTreeMap::<_, u64>::new();
    keys.into_iter().for_each(|key| *counts.entry(key).or_default() += 1);
    counts.into_iter().map(|(key, count)| format!("{key}\t{count}")).collect()
}

/// In any order.
#[track_caller]
fn assert_committed(sandbox: &Sandbox, directory: &str, expected: &[String]) {
    let mut surplus = BTreeMap::<String, i64>::new();
    sandbox.committed_lines(directory).into_iter().for_each(|line| *surplus.entry(line).or_default() += 1);
    expected.iter().for_each(|line| *surplus.entry(line.clone()).or_default() -= 1);
    surplus.retain(|_, surplus| *surplus != 0);
    let some: Vec<_> = surplus.iter().take(5).collect();
    assert!(surplus.is_empty(), "{} lines are repeated or missing in {directory}, such as {some:?}", surplus.len());
}
