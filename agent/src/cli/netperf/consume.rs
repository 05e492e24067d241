//! Reads a range of subpartitions, with a gate and a thread for each, like parallel tasks.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use penstock_netbuf::{Input, Inputs, Signal};
use serde_json::json;

use super::check::{GateCheck, Reply, Tally};
use super::stack::{self, Stack, parse_range};
use super::threads::Threads;
use super::workload::{Checksum, Workload};
use super::{MIB, Report, figure};
use crate::cli::Failure;

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Args {
    /// The producer, which must be listening already
    #[arg(long, value_name = "HOST:PORT")]
    connect: String,
    /// The subpartitions to read, inclusive [default: all]
    #[arg(long, value_name = "A[-B]", value_parser = parse_range::<u32>)]
    range: Option<RangeInclusive<u32>>,
    /// The least pause after each record, in microseconds
    #[arg(long, default_value_t = 0)]
    delay_us: u64,
    /// Switch buffer debloating on
    #[arg(long)]
    debloat: bool,
    #[command(flatten)]
    load: Workload,
}

/// What one thread read.
pub(super) struct Reading {
    tally: Tally,
    first_buffer: Option<Instant>,
    end: Instant,
    buffers: u64,
    largest_buffer: u64,
    partition_not_found: u64,
}

pub(super) fn run(args: Args, stack: &Stack) -> Report {
    let highest = args.load.subpartitions - 1;
    let range = args.range.unwrap_or(0..=highest);
    if *range.end() > highest {
        return Err(Failure::usage(anyhow!("--range goes beyond {highest}, the last of --subpartitions")));
    }
    let mut stack = stack.clone();
    stack.settings.debloat.enabled |= args.debloat;
    let readings =
        read(&stack, stack::resolve(&args.connect)?, args.load, range, Duration::from_micros(args.delay_us))?;

    let sum = |part: fn(&Reading) -> u64| readings.iter().map(part).sum::<u64>();
    let mut events = BTreeMap::<_, u64>::new();
    for (&name, seen) in readings.iter().flat_map(|reading| &reading.tally.events) {
        *events.entry(name).or_default() += seen;
    }
    let (count, seconds) = (sum(|reading| reading.tally.count), seconds(&readings));
    Ok(json!({
        "count": count,
        "checksum": Checksum::total(readings.iter().map(|reading| reading.tally.checksum)),
        "events": events,
        "buffers": sum(|reading| reading.buffers),
        "largest_buffer": readings.iter().map(|reading| reading.largest_buffer).max(),
        "partition_not_found": sum(|reading| reading.partition_not_found),
        "seconds": figure(seconds),
        "records_per_s": figure(count as f64 / seconds),
        "mib_per_s": figure(count as f64 * f64::from(args.load.size) / MIB / seconds),
    }))
}

/// From the first data buffer to the end.
pub(super) fn seconds(readings: &[Reading]) -> f64 {
    let start = readings.iter().filter_map(|reading| reading.first_buffer).min();
    let end = readings.iter().map(|reading| reading.end).max();
    start.zip(end).map_or(0.0, |(start, end)| (end - start).as_secs_f64())
}

pub(super) fn read(
    stack: &Stack,
    producer: SocketAddr,
    load: Workload,
    range: RangeInclusive<u32>,
    delay: Duration,
) -> Result<Vec<Reading>> {
    // A batch task reads its whole range through one channel.
    let ranges: Vec<_> = if load.blocking { vec![range] } else { range.map(|index| index..=index).collect() };
    let partitions = || (0..load.producers).map(|producer| load.partition(producer));
    let gates: Vec<_> =
        ranges.iter().map(|range| stack::gate(load.kind(), partitions(), range.clone(), producer)).collect();
    let network = stack.start(&gates, &[])?;

    let threads = Threads::new();
    for (gate, range) in gates.into_iter().zip(ranges) {
        let signal = Signal::new();
        let (inputs, _) = network.open(&signal, vec![gate], Vec::new())?;
        let name = format!("consumer {}", range.start());
        threads.spawn(name, move || read_gate(&signal, inputs, GateCheck::new(load, range), delay))?;
    }
    threads.join()
}

fn read_gate(signal: &Signal, mut inputs: Inputs, mut check: GateCheck, delay: Duration) -> Result<Reading> {
    let mut first_buffer = None;
    loop {
        signal.clear();
        match inputs.poll()? {
            Input::Records(records) => {
                first_buffer.get_or_insert_with(Instant::now);
                let producer = records.channel();
                for record in records {
                    check.handle_record(producer, record)?;
                    if !delay.is_zero() {
                        std::thread::sleep(delay);
                        break;
                    }
                }
            }
            Input::Event { channel, event, priority } => check.handle_event(channel, &event, priority)?,
            Input::Announced { .. } => check.note("EventAnnouncement"),
            Input::Idle => signal.wait(None),
            Input::Finished => break,
        }
        for reply in check.replies.drain(..) {
            match reply {
                Reply::Resume(channel) => inputs.resume(channel),
                Reply::Acknowledge(channel) => inputs.acknowledge(channel),
            }
        }
    }
    let gate = &inputs.metrics()[0];
    Ok(Reading {
        tally: check.tally,
        first_buffer,
        end: Instant::now(),
        buffers: gate.buffers_remote.get() + gate.buffers_local.get(),
        largest_buffer: gate.largest_buffer.get(),
        partition_not_found: gate.partition_not_found.get(),
    })
}
