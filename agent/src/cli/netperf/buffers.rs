//! The buffers that a channel needs to keep a link busy, from values that are given or measured.

use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use penstock_memory::parse_size;
use serde_json::json;

use super::stack::{self, Stack};
use super::workload::Workload;
use super::{MIB, Report, consume, figure};
use crate::cli::Failure;
use crate::config::parse_duration;

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Args {
    /// Bytes a second, such as 320mb or 320MB/s [default: measured by consuming the workload]
    #[arg(long, value_name = "SIZE", value_parser = parse_rate, required_unless_present = "connect")]
    throughput: Option<u64>,
    /// The link's round trip, such as 1ms [default: measured by TCP handshakes]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, required_unless_present = "connect")]
    round_trip: Option<Duration>,
    /// The size of a buffer [default: taskmanager.memory.segment-size]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    buffer_size: Option<u64>,
    /// A `netperf produce` at the far end of the link, to measure what is not given
    #[arg(long, value_name = "HOST:PORT")]
    connect: Option<String>,
    #[command(flatten)]
    load: Workload,
}

fn parse_rate(text: &str) -> Result<u64> {
    Ok(parse_size(text.strip_suffix("/s").unwrap_or(text))?)
}

pub(super) fn run(args: Args, stack: &Stack) -> Report {
    let buffer_size = args.buffer_size.unwrap_or(stack.settings.segment_size as u64);
    if buffer_size == 0 {
        return Err(Failure::usage(anyhow!("--buffer-size must be above 0")));
    }
    let far_end = || stack::resolve(args.connect.as_deref().unwrap_or_default());
    let round_trip = match args.round_trip {
        Some(given) => given,
        None => measure_round_trip(far_end()?)?,
    };
    let throughput = match args.throughput {
        Some(given) => given,
        None => measure_throughput(stack, far_end()?, args.load)?,
    };
    Ok(json!({
        "mib_per_s": figure(throughput as f64 / MIB),
        "round_trip_ms": figure(round_trip.as_secs_f64() * 1000.0),
        "buffer_size": buffer_size,
        "buffers": (throughput as f64 * round_trip.as_secs_f64() / buffer_size as f64).round().max(1.0) as u64,
    }))
}

/// The median time to connect, which is one round trip.
fn measure_round_trip(address: SocketAddr) -> Result<Duration> {
    let mut times = [Duration::ZERO; 9];
    for time in &mut times {
        let start = Instant::now();
        let _socket = TcpStream::connect(address).with_context(|| format!("cannot connect to {address}"))?;
        *time = start.elapsed();
    }
    times.sort();
    Ok(times[times.len() / 2])
}

fn measure_throughput(stack: &Stack, address: SocketAddr, load: Workload) -> Result<u64> {
    let readings = consume::read(stack, address, load, 0..=load.subpartitions - 1, Duration::ZERO)?;
    let bytes = load.records as f64 * f64::from(load.producers) * f64::from(load.size);
    Ok((bytes / consume::seconds(&readings)) as u64)
}
