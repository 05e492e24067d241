//! Measures the throughput between two network stacks in this process, joined by one loopback TCP connection.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use clap::value_parser;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use penstock_netbuf::{Exchange, Input, Inputs, PartitionId, PartitionSpec, Signal, Writer};
use serde_json::json;

use super::stack::{self, Stack};
use super::threads::{Threads, wait_until};
use super::workload::{MAX_PARALLELISM, MAX_PAYLOAD_BYTES};
use super::{MIB, Report, figure};
use crate::procfs;

#[derive(Clone, Copy, clap::Args)]
#[group(skip)]
pub(super) struct Args {
    /// Threads that write, each round-robin to its own partition
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=MAX_PARALLELISM))]
    producers: u32,
    /// Subpartitions of each producer. One thread reads them all, with a gate for each
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=MAX_PARALLELISM))]
    channels: u32,
    /// Bytes of each record
    #[arg(long, default_value_t = 8, value_parser = value_parser!(u32).range(1..=MAX_PAYLOAD_BYTES))]
    size: u32,
    /// Milliseconds between flushes; 0 flushes each record, and -1 never
    #[arg(long, default_value_t = 100, allow_negative_numbers = true, value_parser = value_parser!(i64).range(-1..=i32::MAX.into()))]
    flush_ms: i64,
    /// Seconds before the timed ones
    #[arg(long, default_value_t = 10)]
    warmup: u32,
    /// Seconds that are timed
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(1..))]
    seconds: u32,
}

#[derive(Default)]
struct Progress {
    received: AtomicU64,
    stop: AtomicBool,
}

/// What a thread wrote or read. A record of eight bytes or more starts with its number, and the reader adds those up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Totals {
    records: u64,
    sum_of_numbers: u64,
}

struct Sample {
    time: Instant,
    cpu_seconds: f64,
    records: u64,
}

pub(super) fn run(args: Args, stack: &Stack) -> Report {
    let stack = stack.flushing_every(args.flush_ms);
    let kind = Exchange::Pipelined;
    let ids: Vec<_> = (0..args.producers).map(|_| PartitionId::random()).collect();
    let partitions: Vec<_> = ids.iter().map(|&id| PartitionSpec { id, kind, subpartitions: args.channels }).collect();
    let sender = stack.start(&[], &partitions)?;
    let gates: Vec<_> = (0..args.channels)
        .map(|index| stack::gate(kind, ids.iter().copied(), index..=index, sender.address()))
        .collect();
    let receiver = stack.start(&gates, &[])?;

    let progress = Arc::new(Progress::default());
    let (writers, mut writer_signals) = (Threads::new(), Vec::new());
    for partition in partitions {
        let (signal, writer) = stack::open_writer(&sender, partition)?;
        writer_signals.push(signal.clone());
        let progress = progress.clone();
        let write = if args.size < 8 { write::<0> } else { write::<8> };
        writers.spawn("writer".into(), move || write(args, &signal, writer, &progress))?;
    }
    let (mut reader, signal, reader_progress) = (Threads::new(), Signal::new(), progress.clone());
    let (inputs, _) = receiver.open(&signal, gates, Vec::new())?;
    reader.spawn("reader".into(), move || read(args.size as usize, &signal, inputs, &reader_progress))?;

    // The warm-up starts with the first record, not while channels are still connecting.
    while progress.received.load(Relaxed) == 0 {
        reader.watch(Duration::from_millis(10))?;
    }
    reader.watch(Duration::from_secs(args.warmup.into()))?;
    let start = Sample::take(&progress)?;
    reader.watch(Duration::from_secs(args.seconds.into()))?;
    let end = Sample::take(&progress)?;
    let [rss, peak_rss] = [procfs::resident_bytes(), procfs::peak_resident_bytes()]
        .map(|bytes| bytes.map(|bytes| figure(bytes as f64 / MIB)));

    progress.stop.store(true, Relaxed);
    writer_signals.iter().for_each(Signal::raise);
    let (received, sent) = (Totals::sum(reader.join()?), Totals::sum(writers.join()?));
    if received != sent {
        return Err(anyhow!("sent {sent:?}, but received {received:?}").into());
    }

    let records = end.records - start.records;
    let (seconds, cpu_seconds) = ((end.time - start.time).as_secs_f64(), end.cpu_seconds - start.cpu_seconds);
    let mib = records as f64 * f64::from(args.size) / MIB;
    let segments = sender.stats().total + receiver.stats().total;
    Ok(json!({
        "producers": args.producers,
        "channels": args.channels,
        "size": args.size,
        "flush_ms": args.flush_ms,
        "transport": "epoll",
        "count": records,
        "seconds": figure(seconds),
        "records_per_s": figure(records as f64 / seconds),
        "mib_per_s": figure(mib / seconds),
        "cpu_seconds": figure(cpu_seconds),
        "cpu_seconds_per_gib": figure(cpu_seconds / (mib / 1024.0)),
        "rss_mib": rss,
        "peak_rss_mib": peak_rss,
        "network_memory_mib": figure((segments * stack.settings.segment_size) as f64 / MIB),
    }))
}

/// Writes until it is told to stop. Each record starts with `NUMBER` bytes of its number.
fn write<const NUMBER: usize>(args: Args, signal: &Signal, mut writer: Writer, progress: &Progress) -> Result<Totals> {
    // Not zeros, whose pages would all be one page, and always in the cache.
    let body = vec![0x5A; args.size as usize - NUMBER];
    let (mut records, mut subpartition) = (0u64, 0);
    loop {
        if signal.is_raised() {
            wait_until(signal, &mut writer, Writer::is_available)?;
            if progress.stop.load(Relaxed) {
                break;
            }
        }
        writer.write(subpartition, &records.to_be_bytes()[..NUMBER], &body)?;
        records += 1;
        subpartition = if subpartition + 1 == args.channels as usize { 0 } else { subpartition + 1 };
    }
    writer.finish()?;
    wait_until(signal, &mut writer, |writer| writer.is_consumed())?;
    let sum_of_numbers = if NUMBER == 0 { 0 } else { u128::from(records) * u128::from(records.saturating_sub(1)) / 2 };
    Ok(Totals { records, sum_of_numbers: sum_of_numbers as u64 })
}

fn read(size: usize, signal: &Signal, mut inputs: Inputs, progress: &Progress) -> Result<Totals> {
    let mut totals = Totals::default();
    loop {
        signal.clear();
        match inputs.poll()? {
            Input::Records(records) => {
                for record in records {
                    ensure!(record.len() == size, "a record of {} bytes arrived", record.len());
                    let number = record.first_chunk().map_or(0, |&number| u64::from_be_bytes(number));
                    totals = totals.plus(Totals { records: 1, sum_of_numbers: number });
                }
                progress.received.store(totals.records, Relaxed);
            }
            Input::Idle => signal.wait(None),
            Input::Finished => return Ok(totals),
            Input::Event { .. } | Input::Announced { .. } => {}
        }
    }
}

impl Totals {
    fn plus(self, other: Self) -> Self {
        Self {
            records: self.records + other.records,
            sum_of_numbers: self.sum_of_numbers.wrapping_add(other.sum_of_numbers),
        }
    }

    fn sum(parts: Vec<Self>) -> Self {
        parts.into_iter().fold(Self::default(), Self::plus)
    }
}

impl Sample {
    fn take(progress: &Progress) -> Result<Self> {
        let usage = getrusage(UsageWho::RUSAGE_SELF)?;
        let cpu_seconds = (usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6;
        Ok(Self { time: Instant::now(), cpu_seconds, records: progress.received.load(Relaxed) })
    }
}
