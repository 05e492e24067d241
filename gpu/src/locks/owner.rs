//! Telling whether a process that holds no lock still lives.

use std::fs;

use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::Pid;

/// A zombie does not count. Neither `ps` nor a view of the process in `/proc` is needed.
pub(super) fn is_alive(pid: u32) -> bool {
    let exists = i32::try_from(pid).is_ok_and(|pid| pid > 0 && kill(Pid::from_raw(pid), None) != Err(Errno::ESRCH));
    // A process whose first thread has ended looks like a zombie while the others run.
    exists && !(stat(pid, 3).as_deref() == Some("Z") && stat(pid, 20).as_deref() == Some("1"))
}

/// Tells a process from every other that has had its pid: `BOOT PID-NAMESPACE START`.
pub(super) fn birth(pid: u32) -> Option<String> {
    let (boot, namespace) = this_system()?;
    Some(format!("{boot} {namespace} {}", stat(pid, 22)?))
}

/// Whether the very process with that [`birth`] lives. In doubt it does, so that no card is given twice.
pub(super) fn still_lives(pid: u32, birth: &str) -> bool {
    let [its_boot, its_namespace, start] = birth.split(' ').collect::<Vec<_>>()[..] else { return false };
    let Some((boot, namespace)) = this_system() else { return true };
    boot == its_boot && (namespace != its_namespace || is_alive(pid) && stat(pid, 22).is_none_or(|now| now == start))
}

fn this_system() -> Option<(String, String)> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    Some((boot.trim().to_owned(), fs::read_link("/proc/self/ns/pid").ok()?.display().to_string()))
}

/// A field by its number in proc(5). The second is the program's name, which may hold anything.
fn stat(pid: u32, field: usize) -> Option<String> {
    let text = fs::read(format!("/proc/{pid}/stat")).ok()?;
    Some(String::from_utf8_lossy(&text).rsplit_once(')')?.1.split_whitespace().nth(field - 3)?.to_owned())
}
