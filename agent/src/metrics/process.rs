//! The agent's own process, without the programs that it starts.

use std::fs;

use nix::sys::resource::{Resource, UsageWho, getrlimit, getrusage};
use nix::sys::time::TimeValLike;

use super::exposition::Exposition;
use crate::procfs;

/// Leaves out what cannot be read, as when no descriptor is left.
pub(super) fn write(out: &mut Exposition) {
    let cpu = getrusage(UsageWho::RUSAGE_SELF).ok().map(|usage| usage.user_time() + usage.system_time());
    let values = [
        (
            "cpu_seconds_total",
            "CPU time of the agent and its tasks.",
            cpu.map(|cpu| cpu.num_microseconds() as f64 / 1e6),
        ),
        ("resident_memory_bytes", "Resident memory.", procfs::resident_bytes().map(|bytes| bytes as f64)),
        ("threads", "Threads.", procfs::status("Threads").and_then(|threads| threads.parse().ok())),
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
