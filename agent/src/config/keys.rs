//! Every key that Penstock reads. The manual's reference is generated from this table.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use penstock_memory::{Amount, ConsumerWeights};
use penstock_netbuf::DebloatPolicy;
use tracing::level_filters::LevelFilter;

use super::key::{Key, KeyInfo, keys};
use super::syntax::*;
use super::{GpuMode, Placement};

pub(super) fn all() -> impl Iterator<Item = &'static KeyInfo> {
    SECTIONS.iter().flat_map(|(_, keys)| keys.iter().copied())
}

keys! {
    "Memory, cores and slots" {
        PROCESS_SIZE: Option<u64> = "taskmanager.memory.process.size", SIZE,
            "All of the worker's memory. With no size at all, it is the cgroup's limit or three quarters of the host's memory, whichever is less.";
        FLINK_SIZE: Option<u64> = "taskmanager.memory.flink.size", SIZE,
            "The worker's memory without JVM metaspace and overhead.";
        TASK_HEAP: Option<u64> = "taskmanager.memory.task.heap.size", SIZE,
            "With task off-heap, the allowance of the slots' own code and child processes. Unless set, what is left.";
        TASK_OFF_HEAP: u64 = "taskmanager.memory.task.off-heap.size", SIZE or "0",
            "See task heap.";
        MANAGED_SIZE: Option<u64> = "taskmanager.memory.managed.size", SIZE,
            "Memory for state, sorting and child processes' shares.";
        MANAGED_FRACTION: f32 = "taskmanager.memory.managed.fraction", FRACTION or "0.4",
            "Managed memory as a part of total Flink memory, unless its size is set.";
        CONSUMER_WEIGHTS: ConsumerWeights = "taskmanager.memory.managed.consumer-weights", WEIGHTS or "OPERATOR:70,STATE_BACKEND:70,PYTHON:30",
            "How the uses present in a slot divide its managed memory. A use left out gets nothing. `DATAPROC` stands for the first two.";
        NETWORK_FRACTION: f32 = "taskmanager.memory.network.fraction", FRACTION or "0.1",
            "Network buffers as a part of total Flink memory.";
        NETWORK_MIN: u64 = "taskmanager.memory.network.min", SIZE or "64m",
            "The least network memory.";
        NETWORK_MAX: Option<u64> = "taskmanager.memory.network.max", SIZE,
            "The most network memory.";
        FRAMEWORK_OFF_HEAP: u64 = "taskmanager.memory.framework.off-heap.size", SIZE or "128m",
            "Set aside for the agent itself.";
        FRAMEWORK_HEAP: u64 = "taskmanager.memory.framework.heap.size", SIZE or "128m",
            "Only a JVM needs it.";
        METASPACE: u64 = "taskmanager.memory.jvm-metaspace.size", SIZE or "256m",
            "Only a JVM needs it.";
        OVERHEAD_FRACTION: f32 = "taskmanager.memory.jvm-overhead.fraction", FRACTION or "0.1",
            "JVM overhead as a part of the process size. Only a JVM needs it.";
        OVERHEAD_MIN: u64 = "taskmanager.memory.jvm-overhead.min", SIZE or "192m",
            "The least JVM overhead.";
        OVERHEAD_MAX: u64 = "taskmanager.memory.jvm-overhead.max", SIZE or "1g",
            "The most JVM overhead.";
        RECLAIM_JVM: bool = "penstock.memory.reclaim-jvm", BOOLEAN or "false",
            "Gives framework heap, JVM metaspace and JVM overhead to managed memory.";
        CPU_CORES: Option<Amount> = "taskmanager.cpu.cores", CORES,
            "The cores that slots are cut from. Unless set, the number of slots; with no memory size either, the host's.";
        NUMBER_OF_SLOTS: i32 = "taskmanager.numberOfTaskSlots", INT or "1",
            "The default slot is the worker divided by this. With no memory size, it defaults to the number of cores.";
        SLOTS_MAX: u32 = "penstock.slots.max", POSITIVE or "32768",
            "The most slots that an agent holds at once.";
    }
    "Agent" {
        HTTP_ADDRESS: String = "penstock.http.address", LISTEN_ADDRESS or "127.0.0.1:8090",
            "Where the API and the page listen. Port 0 picks one.";
        HTTP_ALLOWED_HOSTS: Vec<String> = "penstock.http.allowed-hosts", LIST or "[]",
            "Further names by which clients may address the agent.";
        TOKEN_FILE: Option<PathBuf> = "penstock.http.token-file", PATH,
            "Holds the API's token. Unless set, `token` in the state directory, made with mode 0600.";
        HTTP_TLS_CERTIFICATE: Option<PathBuf> = "penstock.http.tls.certificate", PATH,
            "A PEM certificate chain, which turns HTTPS on.";
        HTTP_TLS_KEY: Option<PathBuf> = "penstock.http.tls.key", PATH,
            "Its PEM private key, unless that is in the same file.";
        STATE_DIR: Option<PathBuf> = "penstock.state-dir", PATH,
            "Holds `agent.json` and the token. Unless set, systemd's state directory, else the XDG one.";
        TMP_DIRS: Option<String> = "io.tmp.dirs", TEXT,
            "Where spill and shuffle files go; of several, the first. Unless set, the system's temporary directory.";
        RESOURCE_ID: Option<String> = "taskmanager.resource-id", TEXT,
            "The agent's name in the API and in metrics.";
        LOG_LEVEL: LevelFilter = "penstock.log.level", LEVEL or "info",
            "How much is logged.";
        DRAIN_GRACE: Duration = "penstock.drain.grace-period", DURATION or "60s",
            "How long running work may go on after SIGTERM.";
        PROM_PORT: Option<RangeInclusive<u16>> = "metrics.reporter.prom.port", PORTS,
            "Opens a listener that serves only metrics. A Prometheus reporter of another name works too, and defaults to 9249.";
        PROM_HOST: String = "penstock.metrics.bind-host", TEXT or "127.0.0.1",
            "Where that listener binds.";
    }
    "Network" {
        HOST: Option<String> = "taskmanager.host", TEXT,
            "The address by which other workers reach this one. Unless set, the one it binds, or the host's name if it binds all.";
        BIND_HOST: Option<String> = "taskmanager.bind-host", TEXT,
            "Where the data port binds. Unless set, `taskmanager.host`, else 127.0.0.1.";
        DATA_PORT: u16 = "taskmanager.data.port", PORT or "0",
            "The data port, as other workers know it. 0 picks one.";
        DATA_BIND_PORT: Option<RangeInclusive<u16>> = "taskmanager.data.bind-port", PORTS,
            "The port to bind, if that differs.";
        SEGMENT_SIZE: u32 = "taskmanager.memory.segment-size", SEGMENT or "32kb",
            "The size of a network buffer: a power of two from 4kb. A consumer's must be at least its producers'.";
        BUFFERS_PER_CHANNEL: u32 = "taskmanager.network.memory.buffers-per-channel", COUNT or "2",
            "Each channel's exclusive buffers.";
        FLOATING_BUFFERS: u32 = "taskmanager.network.memory.floating-buffers-per-gate", COUNT or "8",
            "Buffers that the channels of a gate or a partition share.";
        MAX_BUFFERS_PER_CHANNEL: u32 = "taskmanager.network.memory.max-buffers-per-channel", POSITIVE or "10",
            "A producer pauses when this many wait in one subpartition.";
        OVERDRAFT_BUFFERS: u32 = "taskmanager.network.memory.max-overdraft-buffers-per-gate", COUNT or "5",
            "How far a producer may exceed its pool to finish the record it is in.";
        REQUIRED_PER_GATE: Option<u32> = "taskmanager.network.memory.read-buffer.required-per-gate.max", POSITIVE,
            "Caps the buffers that a gate is guaranteed. Unless set, only gates of blocking results are capped, at 1000.";
        BUFFER_TIMEOUT: Option<Duration> = "execution.buffer-timeout.interval", FLUSH_INTERVAL or "100ms",
            "How long a record may wait in an unfinished buffer. 0 sends each at once, and -1 only full buffers.";
        BUFFER_TIMEOUT_ENABLED: bool = "execution.buffer-timeout.enabled", BOOLEAN or "true",
            "If false, only full buffers are sent.";
        REQUEST_TIMEOUT: Duration = "taskmanager.network.partition-request-timeout", PERIOD or "10s",
            "How long a request waits for a partition that is not there yet.";
        REQUEST_BACKOFF_MAX: u32 = "taskmanager.network.request-backoff.max", COUNT or "10000",
            "A consumer repeats such a request until the timeouts add up to twice this many milliseconds.";
        CONNECT_TIMEOUT: u32 = "taskmanager.network.netty.client.connectTimeoutSec", COUNT or "120",
            "Seconds allowed for a new connection; 0 is no limit.";
        CONNECT_RETRIES: u32 = "taskmanager.network.retries", COUNT or "0",
            "How often a failed connect is tried again.";
        REUSE_CONNECTIONS: bool = "taskmanager.network.tcp-connection.enable-reuse-across-jobs", BOOLEAN or "true",
            "Keeps a connection open after its last channel.";
        KEEP_IDLE: u32 = "taskmanager.network.netty.client.tcp.keepIdleSec", POSITIVE or "10",
            "Seconds of silence before the first keep-alive probe.";
        KEEP_INTERVAL: u32 = "taskmanager.network.netty.client.tcp.keepIntervalSec", POSITIVE or "5",
            "Seconds between probes.";
        KEEP_COUNT: u32 = "taskmanager.network.netty.client.tcp.keepCount", POSITIVE or "4",
            "Unanswered probes after which both ends give a link up.";
    }
    "Debloating" {
        DEBLOAT_ENABLED: bool = "taskmanager.network.memory.buffer-debloat.enabled", BOOLEAN or "false",
            "Keeps the data in flight to what a task consumes in the target time.";
        DEBLOAT_TARGET: Duration = "taskmanager.network.memory.buffer-debloat.target", PERIOD or "1s",
            "That time.";
        DEBLOAT_PERIOD: Duration = "taskmanager.network.memory.buffer-debloat.period", PERIOD or "200ms",
            "How often throughput is measured.";
        DEBLOAT_SAMPLES: u32 = "taskmanager.network.memory.buffer-debloat.samples", POSITIVE or "20",
            "How many periods are averaged.";
        DEBLOAT_THRESHOLD: i32 = "taskmanager.network.memory.buffer-debloat.threshold-percentages", INT or "25",
            "How far, in percent, a buffer size must move to be announced.";
        DEBLOAT_POLICY: DebloatPolicy = "penstock.debloat.policy", POLICY or "adaptive",
            "`adaptive` sizes each channel by its own rate; `flink` is Flink's formula.";
        MIN_SEGMENT_SIZE: u32 = "taskmanager.memory.min-segment-size", BUFFER_SIZE or "256",
            "The smallest buffer size under Flink's policy.";
        STARTING_SEGMENT_SIZE: u32 = "taskmanager.memory.starting-segment-size", BUFFER_SIZE or "1kb",
            "The buffer size before the first measurement.";
    }
    "TLS on the data port" {
        SSL_ENABLED: bool = "security.ssl.internal.enabled", BOOLEAN or "false",
            "Turns mutual TLS on.";
        DATA_SSL_ENABLED: bool = "taskmanager.data.ssl.enabled", BOOLEAN or "true",
            "If false, the data port is left out of that.";
        KEYSTORE: Option<PathBuf> = "security.ssl.internal.keystore", PATH,
            "This worker's private key and certificate chain, as PKCS#12 or PEM.";
        KEYSTORE_PASSWORD: Option<String> = "security.ssl.internal.keystore-password", SECRET,
            "The password of a PKCS#12 keystore, and of the key in it.";
        TRUSTSTORE: Option<PathBuf> = "security.ssl.internal.truststore", PATH,
            "The certificates of trusted workers, or of who signed theirs, as PKCS#12 or PEM.";
        TRUSTSTORE_PASSWORD: Option<String> = "security.ssl.internal.truststore-password", SECRET,
            "The password of a PKCS#12 truststore.";
        CERT_FINGERPRINT: Option<String> = "security.ssl.internal.cert.fingerprint", TEXT,
            "Refused, since ignoring it would trust more than was meant. Put only that certificate in the truststore.";
    }
    "GPUs, other devices and programs" {
        EXTERNAL_RESOURCES: Vec<String> = "external-resources", LIST or "[]",
            "The names of further resources that slots can ask for, such as `gpu`.";
        EXTERNAL_AMOUNT: Option<i64> = "external-resource.<name>.amount", LONG,
            "How many devices the agent offers.";
        EXTERNAL_DRIVER: Option<String> = "external-resource.<name>.driver-factory.class", TEXT,
            "Flink's `GPUDriverFactory` marks a resource as GPUs, as the name `gpu` does.";
        EXTERNAL_SCRIPT: Option<String> = "external-resource.<name>.param.discovery-script.path", TEXT,
            "A program that is given the amount and prints device indices. GPUs are otherwise found by `nvidia-smi`.";
        EXTERNAL_SCRIPT_ARGS: Option<String> = "external-resource.<name>.param.discovery-script.args", TEXT,
            "Its further arguments, split at white space. Flink's coordination arguments are understood.";
        GPU_DISCOVERY_TIMEOUT: Duration = "penstock.gpu.discovery-timeout", PERIOD or "10s",
            "How long `nvidia-smi` or a discovery script may take.";
        GPU_MODE: GpuMode = "penstock.gpu.mode", GPU_MODES or "reserve",
            "`reserve` takes the whole amount at start; `pool` holds a card only while a slot does.";
        GPU_LOCK_DIR: PathBuf = "penstock.gpu.lock-dir", PATH or "/var/tmp/penstock-gpu",
            "Holds a lock file for each card. All users of a host must name the same one.";
        GPU_COORDINATION: bool = "penstock.gpu.coordination", BOOLEAN or "true",
            "Whether devices are locked against other processes.";
        EXEC_ENABLED: bool = "penstock.exec.enabled", BOOLEAN or "true",
            "Whether jobs may start programs.";
        EXEC_CGROUPS: bool = "penstock.exec.cgroups", BOOLEAN or "true",
            "Whether programs are held to their slot's CPU and memory, where cgroups are delegated.";
        EXEC_STOPPED_TIMEOUT: Duration = "penstock.exec.stopped-timeout", DURATION or "60s",
            "How long a job's program may stay stopped by a signal before it is killed. 0 is for ever.";
    }
    "Running and planning jobs" {
        SLOT_LEASE: Duration = "penstock.driver.lease", PERIOD or "15s",
            "How long a silent driver or agent is waited for.";
        RESTART_ATTEMPTS: u32 = "penstock.restart.attempts", COUNT or "10",
            "How often a checkpointed job is restarted.";
        RESTART_BACKOFF: Duration = "penstock.restart.backoff", DURATION or "500ms",
            "The pause before the first restart. It doubles each time.";
        RESTART_BACKOFF_MAX: Duration = "penstock.restart.backoff-max", DURATION or "30s",
            "The longest pause.";
        PLACEMENT: Option<Placement> = "penstock.placement", STRATEGY,
            "How slots are placed on agents. Unless set, by `taskmanager.load-balance.mode`.";
        LOAD_BALANCE: Placement = "taskmanager.load-balance.mode", BALANCE or "NONE",
            "`NONE` is first fit, `SLOTS` and `TASKS` spread evenly, and `MIN_RESOURCES` is best fit.";
        ALL_BLOCKING: bool = "fine-grained.shuffle-mode.all-blocking", BOOLEAN or "false",
            "Makes every exchange of a batch job blocking.";
        SLOT_COUNT_MAX: u32 = "slotmanager.number-of-slots.max", POSITIVE or "2147483647",
            "The most slots that a job takes at once.";
        REDUNDANT_WORKERS: u32 = "slotmanager.redundant-taskmanager-num", COUNT or "0",
            "Spare workers that `penstock plan` adds.";
        MULTI_SLOTS_MEMORY_MB: Option<u32> = "taskmanager.multi-slots.max.memory.mb", POSITIVE,
            "`penstock plan` packs slots into workers of up to this many MiB.";
        MULTI_SLOTS_CPU: Option<Amount> = "taskmanager.multi-slots.max.cpu.core", CORES,
            "`penstock plan` packs slots into workers of up to this many cores.";
    }
}
