//! Starts the network stacks of a run, and opens gates and partitions on them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use penstock_netbuf::{
    ChannelSpec, Exchange, GateSpec, Network, NetworkSettings, PartitionId, PartitionSpec, Signal, Writer,
};

use crate::cli::Failure;
use crate::cli::config_args::ConfigArgs;
use crate::config::keys;
use crate::tls;

#[derive(clap::Args)]
pub(super) struct StackArgs {
    /// The address to listen on. Anyone who can reach it can connect, unless TLS is configured
    #[arg(long, value_name = "IP", default_value_t = IpAddr::V4(Ipv4Addr::LOCALHOST))]
    bind: IpAddr,
    /// The port to listen on, or a range to take the first free one from; 0 is any
    #[arg(long, value_name = "A[-B]", default_value = "0", value_parser = parse_range::<u16>)]
    port: RangeInclusive<u16>,
    #[command(flatten)]
    config: ConfigArgs,
}

/// What all network stacks of a run have in common.
#[derive(Clone)]
pub(super) struct Stack {
    pub(super) settings: NetworkSettings,
    pub(super) bind: IpAddr,
    pub(super) ports: RangeInclusive<u16>,
    /// The bytes of each arena, if the configuration sets them.
    pub(super) memory: Option<u64>,
}

impl Stack {
    pub(super) fn new(args: StackArgs) -> Result<Self, Failure> {
        let config = args.config.load()?;
        let mut settings =
            tls::data_port(&config).and_then(|tls| config.network_settings(tls)).map_err(Failure::usage)?;
        settings.advertised = None;
        let memory = config.is_set(&keys::NETWORK_MIN).then(|| config.get(&keys::NETWORK_MIN));
        Ok(Self { settings, bind: args.bind, ports: args.port, memory })
    }

    /// Starts a stack with just the memory that these gates and partitions can hold, unless the configuration sets it.
    pub(super) fn start(&self, gates: &[GateSpec], partitions: &[PartitionSpec]) -> Result<Network> {
        let mut settings = self.settings.clone();
        let buffers = settings.buffers;
        let of_gates = gates.iter().map(|gate| buffers.gate(gate.kind, gate.channels.len()).max);
        let of_partitions = partitions.iter().map(|partition| {
            buffers.partition(partition.subpartitions as usize).max + buffers.overdraft_per_gate as usize
        });
        settings.segments = match self.memory {
            Some(bytes) => bytes as usize / settings.segment_size,
            None => of_gates.chain(of_partitions).sum(),
        };
        let (first, last) = self.ports.clone().into_inner();
        settings.bind = SocketAddr::new(self.bind, first);
        settings.fallback_ports = (first < last).then(|| first + 1..=last);
        Network::start(settings).with_context(|| format!("cannot start a network stack on {}:{first}", self.bind))
    }

    /// The same, flushing as `--flush-ms` says.
    pub(super) fn flushing_every(&self, millis: i64) -> Self {
        let mut stack = self.clone();
        stack.settings.flush_interval = u64::try_from(millis).ok().map(Duration::from_millis);
        stack
    }
}

/// A gate whose channel `p` reads `subpartitions` of the `p`th partition.
pub(super) fn gate(
    kind: Exchange,
    partitions: impl IntoIterator<Item = PartitionId>,
    subpartitions: RangeInclusive<u32>,
    producer: SocketAddr,
) -> GateSpec {
    let channel = |partition| ChannelSpec { partition, subpartitions: subpartitions.clone(), producer: Some(producer) };
    GateSpec { kind, channels: partitions.into_iter().map(channel).collect() }
}

/// Opens a task that has one partition and no inputs.
pub(super) fn open_writer(network: &Network, partition: PartitionSpec) -> Result<(Signal, Writer)> {
    let signal = Signal::new();
    let (_, mut writers) = network.open(&signal, Vec::new(), vec![partition])?;
    Ok((signal, writers.remove(0)))
}

/// Reads `A` or `A-B`.
pub(super) fn parse_range<T: FromStr + PartialOrd>(text: &str) -> Result<RangeInclusive<T>, &'static str> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.parse(), last.parse()) {
        (Ok(first), Ok(last)) if first <= last => Ok(first..=last),
        _ => Err("expected a number, or a range A-B with A at most B"),
    }
}

/// Looks up the value of `--connect`.
pub(super) fn resolve(target: &str) -> Result<SocketAddr, Failure> {
    if !target.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && matches!(port.parse::<u16>(), Ok(1..))) {
        return Err(Failure::usage(anyhow!("--connect takes HOST:PORT, not {target:?}")));
    }
    let addresses = target.to_socket_addrs().with_context(|| format!("cannot look up {target}"))?;
    // IPv4 first, which is what the far end listens on by default.
    Ok(addresses.min_by_key(SocketAddr::is_ipv6).with_context(|| format!("{target} has no address"))?)
}
