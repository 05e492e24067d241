//! The agent's own process, without the programs that it starts.

use std::fs;

use nix::sys::resource::{Resource, UsageWho, getrlimit, getrusage};
use nix::sys::time::TimeValLike;

use super::exposition::Exposition;

/// Leaves out what cannot be read, as when no descriptor is left.
pub(super) fn write(out: &mut Exposition) {
    let cpu = getrusage(UsageWho::RUSAGE_SELF).ok().map(|usage| usage.user_time() + usage.system_time());
    let values = [
        (
            "cpu_seconds_total",
            "CPU time of the agent and its tasks.",
            cpu.map(|cpu| cpu.num_microseconds() as f64 / 1e6),
        ),
        ("resident_memory_bytes", "Resident memory.", resident_bytes().map(|bytes| bytes as f64)),
        ("threads", "Threads.", status("Threads:").map(|threads| threads as f64)),
        ("open_fds", "Open file descriptors.", fs::read_dir("/proc/self/fd").ok().map(|open| open.count() as f64)),
        (
            "max_fds",
            "The limit on file descriptors.",
            getrlimit(Resource::RLIMIT_NOFILE).ok().map(|(soft, _)| soft as f64),
        ),
    ];
    for (name, help, value) in values {
        out.family(&format!("penstock_process_{name}"), help, value.map(|value| (Vec::new(), value)));
    }
}

pub(crate) fn resident_bytes() -> Option<u64> {
    status("VmRSS:").map(|kib| kib * 1024)
}

fn status(field: &str) -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    status.lines().find_map(|line| line.strip_prefix(field))?.split_whitespace().next()?.parse().ok()
}
