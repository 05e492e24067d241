//! What Linux says of this process.

/// The first word of a line of `/proc/self/status`, such as `Threads`.
pub(crate) fn status(field: &str) -> Option<String> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))?;
    value.split_whitespace().next().map(str::to_owned)
}

pub(crate) fn resident_bytes() -> Option<u64> {
    bytes("VmRSS")
}

pub(crate) fn peak_resident_bytes() -> Option<u64> {
    bytes("VmHWM")
}

fn bytes(field: &str) -> Option<u64> {
    status(field)?.parse().ok().map(|kib: u64| kib * 1024)
}
