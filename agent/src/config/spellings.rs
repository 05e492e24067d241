//! Keys that are not in the table: older names of those that are, removed ones, and other parts of Flink's.

use super::key::KeyInfo;
use super::keys::*;

/// Another name for a key, which counts only if the key itself is not set.
pub(super) struct Alias {
    pub(super) name: &'static str,
    pub(super) key: &'static KeyInfo,
    pub(super) kind: AliasKind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AliasKind {
    /// Flink 2.3 reads it too.
    Flinks,
    /// Flink 2.3 ignores it, as it does the two below.
    Older,
    /// A bare number is MiB. Two aliases of one key add up.
    Megabytes,
    /// `true` stands for spreading slots.
    Spread,
}

pub(super) const ALIASES: &[Alias] = {
    use AliasKind::*;
    const fn alias(name: &'static str, key: &'static KeyInfo, kind: AliasKind) -> Alias {
        Alias { name, key, kind }
    }
    &[
        alias("taskmanager.memory.size", MANAGED_SIZE.info, Flinks),
        alias("taskmanager.network.memory.fraction", NETWORK_FRACTION.info, Flinks),
        alias("taskmanager.network.memory.min", NETWORK_MIN.info, Flinks),
        alias("taskmanager.network.memory.max", NETWORK_MAX.info, Flinks),
        alias("execution.buffer-timeout", BUFFER_TIMEOUT.info, Flinks),
        alias("taskmanager.net.client.connectTimeoutSec", CONNECT_TIMEOUT.info, Flinks),
        alias("taskmanager.net.request-backoff.max", REQUEST_BACKOFF_MAX.info, Flinks),
        alias("taskmanager.tmp.dirs", TMP_DIRS.info, Flinks),
        alias("security.ssl.enabled", SSL_ENABLED.info, Flinks),
        alias("security.ssl.keystore", KEYSTORE.info, Flinks),
        alias("security.ssl.keystore-password", KEYSTORE_PASSWORD.info, Flinks),
        alias("security.ssl.truststore", TRUSTSTORE.info, Flinks),
        alias("security.ssl.truststore-password", TRUSTSTORE_PASSWORD.info, Flinks),
        alias("taskmanager.cpu.core", CPU_CORES.info, Older),
        alias("taskmanager.memory.managed.consumer-weight", CONSUMER_WEIGHTS.info, Older),
        alias("taskmanager.heap.mb", TASK_HEAP.info, Megabytes),
        alias("taskmanager.direct.memory.mb", TASK_OFF_HEAP.info, Megabytes),
        alias("taskmanager.native.memory.mb", TASK_OFF_HEAP.info, Megabytes),
        alias("taskmanager.managed.memory.size", MANAGED_SIZE.info, Megabytes),
        alias("taskmanager.process.heap.memory.mb", FRAMEWORK_HEAP.info, Megabytes),
        alias("taskmanager.process.netty.memory.mb", FRAMEWORK_OFF_HEAP.info, Megabytes),
        alias("taskmanager.process.native.memory.mb", OVERHEAD_MIN.info, Megabytes),
        alias("cluster.evenly-spread-out-slots", LOAD_BALANCE.info, Spread),
        alias("cluster.even-spread-out-slots", LOAD_BALANCE.info, Spread),
    ]
};

pub(super) fn is_older_size(key: &str) -> bool {
    ALIASES.iter().any(|alias| alias.name == key && alias.kind == AliasKind::Megabytes)
}

/// Keys that neither Flink 2.3 nor Penstock reads, with the one that was likely meant.
pub(super) const REMOVED: &[(&str, &KeyInfo)] = &[
    ("taskmanager.heap.size", PROCESS_SIZE.info),
    ("taskmanager.memory.fraction", MANAGED_FRACTION.info),
    ("taskmanager.network.numberOfBuffers", NETWORK_MIN.info),
    ("taskmanager.network.bufferSizeInBytes", SEGMENT_SIZE.info),
    ("containerized.heap-cutoff-ratio", OVERHEAD_FRACTION.info),
    ("containerized.heap-cutoff-min", OVERHEAD_MIN.info),
];

/// Every key under these is either in the table or listed in [`FLINKS_OWN`], so any other is a mistake.
pub(super) const KNOWN_IN_FULL: [&str; 3] = ["penstock.", "taskmanager.memory.", "taskmanager.network.memory."];

/// Real keys of Flink's that would otherwise look like mistakes.
pub(super) const FLINKS_OWN: [&str; 6] = [
    "slotmanager.number-of-slots.min",
    "taskmanager.memory.framework.off-heap.batch-shuffle.size",
    "taskmanager.network.memory.buffers-request-timeout",
    "taskmanager.network.memory.exclusive-buffers-request-timeout-ms",
    "security.ssl.internal.keystore-type",
    "security.ssl.internal.truststore-type",
];
