//! Serves the workload, a thread for each producer, in the order of events of a task.

use std::io;
use std::time::Duration;

use anyhow::Result;
use clap::value_parser;
use penstock_netbuf::element::{self, Element};
use penstock_netbuf::{Alignment, Barrier, Event, Network, PartitionSpec, Signal, Writer};
use serde_json::json;

use super::stack::{self, Stack};
use super::threads::{Threads, wait_until};
use super::workload::{Checksum, Format, Strings, Workload};
use super::{Report, print_line};

#[derive(Clone, Copy, clap::Args)]
#[group(skip)]
pub(super) struct Args {
    /// The kind of barrier that --barrier-every sends
    #[arg(long, value_enum, default_value_t = BarrierMode::Aligned, ignore_case = true)]
    barrier_mode: BarrierMode,
    /// Milliseconds between flushes; 0 flushes each record, and -1 never
    #[arg(long, default_value_t = 100, allow_negative_numbers = true, value_parser = value_parser!(i64).range(-1..=i32::MAX.into()))]
    flush_ms: i64,
    /// Listen first, and register the partitions this much later
    #[arg(long, default_value_t = 0)]
    register_delay_ms: u32,
    /// Leave out the EndOfOutputChannelState event that opens each channel
    #[arg(long)]
    no_recovery_event: bool,
    #[command(flatten)]
    load: Workload,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum BarrierMode {
    Aligned,
    Unaligned,
    AtLeastOnce,
    /// Aligned, with a timeout that never fires
    Timeoutable,
}

pub(super) fn run(args: Args, stack: &Stack) -> Report {
    let load = args.load;
    let partitions: Vec<_> = (0..load.producers)
        .map(|producer| PartitionSpec {
            id: load.partition(producer),
            kind: load.kind(),
            subpartitions: load.subpartitions,
        })
        .collect();
    let network = stack.flushing_every(args.flush_ms).start(&[], &partitions)?;
    let announce = || print_line("listening", json!({"port": network.address().port()}));

    let checksums = if load.blocking {
        let checksums = start_producers(args, &network, partitions)?.join()?;
        announce();
        io::copy(&mut io::stdin(), &mut io::sink())?;
        checksums
    } else if args.register_delay_ms > 0 {
        announce();
        std::thread::sleep(Duration::from_millis(args.register_delay_ms.into()));
        start_producers(args, &network, partitions)?.join()?
    } else {
        let producers = start_producers(args, &network, partitions)?;
        announce();
        producers.join()?
    };
    Ok(json!({"count": load.records * u64::from(load.producers), "checksum": Checksum::total(checksums)}))
}

fn start_producers(args: Args, network: &Network, partitions: Vec<PartitionSpec>) -> Result<Threads<Checksum>> {
    let threads = Threads::new();
    for (producer, partition) in (0..).zip(partitions) {
        let (signal, writer) = stack::open_writer(network, partition)?;
        threads.spawn(format!("producer {producer}"), move || produce(args, producer, &signal, writer))?;
    }
    Ok(threads)
}

fn produce(args: Args, producer: u32, signal: &Signal, mut writer: Writer) -> Result<Checksum> {
    let streaming = !args.load.blocking;
    if streaming && !args.no_recovery_event {
        writer.send_event(&Event::EndOfOutputChannelState)?;
    }
    let checksum = write_workload(args, producer, signal, &mut writer)?;
    writer.send_event(&Event::EndOfData { drain: true })?;
    wait_until(signal, &mut writer, |writer| !streaming || writer.all_acknowledged())?;
    writer.finish()?;
    wait_until(signal, &mut writer, |writer| !streaming || writer.is_consumed())?;
    Ok(checksum)
}

fn write_workload(args: Args, producer: u32, signal: &Signal, writer: &mut Writer) -> Result<Checksum> {
    let load = args.load;
    let event_time = load.watermark_every > 0;
    let (mut payload, mut head) = (vec![0; load.size as usize], Vec::new());
    let (mut strings, mut checksum) = (Strings::default(), Checksum::default());
    for index in 0..load.records {
        // A task pauses between records while its output is back-pressured.
        if signal.is_raised() {
            wait_until(signal, writer, Writer::is_available)?;
        }
        Workload::fill(&mut payload, producer, index);
        checksum.add(&payload);
        let subpartition = (index % u64::from(load.subpartitions)) as usize;
        let timestamp = event_time.then_some(index as i64);
        match (load.format, timestamp) {
            (Format::Bytes, None) => writer.write(subpartition, &element::bytes_head(payload.len()), &payload)?,
            (Format::Bytes, Some(timestamp)) => {
                writer.write(subpartition, &element::timestamped_bytes_head(timestamp, payload.len()), &payload)?;
            }
            (Format::String, _) => {
                head.clear();
                Element::Record { timestamp, value: &[] }.encode(&mut head);
                writer.write(subpartition, &head, strings.value(&payload))?;
            }
        }

        let written = index + 1;
        if written.is_multiple_of(load.watermark_every) {
            broadcast_watermark(writer, index as i64)?;
        }
        if written.is_multiple_of(load.barrier_every) {
            writer.send_event(&Event::Barrier(args.barrier_mode.barrier(written / load.barrier_every)))?;
        }
    }
    if event_time {
        broadcast_watermark(writer, i64::MAX)?;
    }
    Ok(checksum)
}

fn broadcast_watermark(writer: &mut Writer, time: i64) -> Result<()> {
    let mut record = Vec::new();
    Element::Watermark(time).encode(&mut record);
    Ok(writer.broadcast(&record, &[])?)
}

/// A timeout runs from its barrier's timestamp, and the workload's timestamps lie in 1970.
const MILLENNIUM: Duration = Duration::from_secs(1000 * 365 * 86_400);

impl BarrierMode {
    fn barrier(self, id: u64) -> Barrier {
        let (alignment, aligned_timeout) = match self {
            Self::Aligned => (Alignment::Aligned, None),
            Self::Unaligned => (Alignment::Unaligned, None),
            Self::AtLeastOnce => (Alignment::AtLeastOnce, None),
            Self::Timeoutable => (Alignment::Aligned, Some(MILLENNIUM)),
        };
        Barrier { aligned_timeout, ..Barrier::checkpoint(id, 1000 * id as i64, alignment) }
    }
}
