use std::net::{Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

/// How a [`Network`](crate::Network) is set up. Start from the default, which is Flink's on loopback.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NetworkSettings {
    /// Where to listen. Port 0 picks one.
    pub bind: SocketAddr,
    /// Further ports to try, in order, if that one is taken.
    pub fallback_ports: Option<RangeInclusive<u16>>,
    /// The address by which others know it, if that is not where it listens. Port 0 means the bound one.
    pub advertised: Option<SocketAddr>,
    /// The bytes of a buffer. A consumer's must be at least its producers'.
    pub segment_size: usize,
    /// The size of the arena. It is address space until it is used.
    pub segments: usize,
    /// The sizes of pools.
    pub buffers: BufferSettings,
    /// How long a record may wait in an unfinished buffer. Zero sends each at once, and `None` only full ones.
    pub flush_interval: Option<Duration>,
    /// Can be changed later.
    pub debloat: DebloatSettings,
    /// How long a request waits for a partition that is not there yet.
    pub request_timeout: Duration,
    /// A consumer repeats such a request until the timeouts add up to twice this.
    pub request_backoff_max: Duration,
    /// For a new connection, with its TLS handshake.
    pub connect_timeout: Duration,
    /// How often a failed connect is tried again.
    pub connect_retries: u32,
    /// How a silently broken link is noticed.
    pub keep_alive: KeepAlive,
    /// Whether a connection stays open after its last channel.
    pub reuse_connections: bool,
    /// Where blocking results are written.
    pub shuffle_dir: PathBuf,
    /// TLS for all connections, in both roles.
    pub tls: Option<TlsSettings>,
}

impl Default for NetworkSettings {
    fn default() -> Self {
        Self {
            bind: (Ipv4Addr::LOCALHOST, 0).into(),
            fallback_ports: None,
            advertised: None,
            segment_size: 32 << 10,
            segments: 2048,
            buffers: BufferSettings::default(),
            flush_interval: Some(Duration::from_millis(100)),
            debloat: DebloatSettings::default(),
            request_timeout: Duration::from_secs(10),
            request_backoff_max: Duration::from_secs(10),
            connect_timeout: Duration::from_secs(120),
            connect_retries: 0,
            keep_alive: KeepAlive { idle: Duration::from_secs(10), interval: Duration::from_secs(5), count: 4 },
            reuse_connections: true,
            shuffle_dir: std::env::temp_dir(),
            tls: None,
        }
    }
}

/// TCP keep-alive. A link that is silent for `idle + count × interval` is given up, idle or not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeepAlive {
    /// The silence before the first probe.
    pub idle: Duration,
    /// The time between probes.
    pub interval: Duration,
    /// How many may go unanswered.
    pub count: u32,
}

/// The two roles of the data port.
#[derive(Clone, Debug)]
pub struct TlsSettings {
    /// For serving partitions.
    pub server: Arc<rustls::ServerConfig>,
    /// For reading them. The server's name is given as its IP address.
    pub client: Arc<rustls::ClientConfig>,
}

/// When a result can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exchange {
    /// While it is written, once.
    Pipelined,
    /// From disk after it is finished, any number of times, until it is released.
    Blocking,
}

/// How many buffers a gate or a partition gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BufferSettings {
    /// A channel's exclusive buffers. With 0 it asks for each buffer, which costs a round trip.
    pub per_channel: u32,
    /// The buffers that a gate or partition has on top, for whichever channel needs them.
    pub floating_per_gate: u32,
    /// A producer pauses when this many wait in one subpartition.
    pub max_per_channel: u32,
    /// How far a producer may exceed its pool to finish the record it is in.
    pub overdraft_per_gate: u32,
    /// Caps what a gate is guaranteed, at the cost of exclusive buffers. Without it, only gates of
    /// blocking results are capped, at 1,000.
    pub required_per_gate_max: Option<u32>,
}

impl Default for BufferSettings {
    fn default() -> Self {
        Self {
            per_channel: 2,
            floating_per_gate: 8,
            max_per_channel: 10,
            overdraft_per_gate: 5,
            required_per_gate_max: None,
        }
    }
}

/// The size of one pool, in segments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Buffers {
    /// Reserved when the task is opened.
    pub min: usize,
    /// Reached if the arena has enough to spare.
    pub max: usize,
}

impl BufferSettings {
    /// A gate needs all its exclusive buffers, and a floating one for channels that have none.
    pub fn gate(&self, kind: Exchange, channels: usize) -> Buffers {
        let cap = self.required_per_gate_max.or((kind == Exchange::Blocking).then_some(1000));
        let min = (channels * self.per_channel as usize + 1).min(cap.map_or(usize::MAX, |cap| cap.max(1) as usize));
        Buffers { min, max: self.most(channels).max(min) }
    }

    /// A partition needs one buffer to fill for each subpartition.
    pub fn partition(&self, subpartitions: usize) -> Buffers {
        Buffers { min: subpartitions, max: self.most(subpartitions).max(subpartitions) }
    }

    pub(crate) fn exclusive(&self, kind: Exchange, channels: usize) -> u32 {
        ((self.gate(kind, channels).min - 1) / channels.max(1)) as u32
    }

    fn most(&self, channels: usize) -> usize {
        channels * self.per_channel as usize + self.floating_per_gate as usize
    }
}

/// Keeps the data in flight to what a task consumes in a set time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DebloatSettings {
    /// Whether it is on.
    pub enabled: bool,
    /// How sizes are worked out.
    pub policy: DebloatPolicy,
    /// That time.
    pub target: Duration,
    /// How often throughput is measured.
    pub period: Duration,
    /// How many periods are averaged.
    pub samples: u32,
    /// How far a size must move to be announced.
    pub threshold_percent: i32,
    /// The smallest size under Flink's policy.
    pub min_size: u32,
    /// The size before the first measurement.
    pub starting_size: u32,
}

impl Default for DebloatSettings {
    fn default() -> Self {
        Self {
            enabled: false,
            policy: DebloatPolicy::Adaptive,
            target: Duration::from_secs(1),
            period: Duration::from_millis(200),
            samples: 20,
            threshold_percent: 25,
            min_size: 256,
            starting_size: 1024,
        }
    }
}

/// How debloating works out sizes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DebloatPolicy {
    /// The size and number of each channel's buffers, from its own rate.
    Adaptive,
    /// Flink's formula: one size for each gate.
    Flink,
}
