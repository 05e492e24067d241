//! A task's input side: decodes what its channels deliver, and feeds the chain.

use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, bail};
use penstock_netbuf::element::{self, Element};
use penstock_netbuf::{Event, Input, Inputs, Records, Signal};

use super::alignment::Aligner;
use super::chain::Chain;
use super::wall_clock_ms;
use super::watermarks::WatermarkValve;
use crate::api::{Exchange, InputSpec, RecordFormat};

pub(super) struct Inlet {
    pub(super) inputs: Inputs,
    pub(super) aligner: Aligner,
    decoder: Decoder,
    channels: Vec<Channel>,
    /// How many channels may still bring records, and how many may still bring anything.
    with_data: usize,
    open: usize,
    /// False once a producer has said that the job is being suspended.
    drain: bool,
}

#[derive(Clone)]
struct Channel {
    format: RecordFormat,
    exchange: Exchange,
    has_data: bool,
}

struct Decoder {
    valve: WatermarkValve,
    scratch: Vec<u8>,
}

impl Inlet {
    pub(super) fn new(inputs: Inputs, specs: &[InputSpec]) -> Self {
        let gate = |spec: &InputSpec| {
            std::iter::repeat_n(
                Channel { format: spec.format, exchange: spec.exchange, has_data: true },
                spec.channels.len(),
            )
        };
        let channels: Vec<_> = specs.iter().flat_map(gate).collect();
        let count = channels.len();
        let decoder = Decoder { valve: WatermarkValve::new(count), scratch: Vec::new() };
        Self { inputs, aligner: Aligner::new(count), decoder, channels, with_data: count, open: count, drain: true }
    }

    /// Once no channel will bring another record: whether operators are to emit their results.
    pub(super) fn end_of_data(&self) -> Option<bool> {
        (self.with_data == 0).then_some(self.drain)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.open == 0
    }

    /// Handles one event, or the records of one buffer until the signal is raised. With `priority_only`
    /// it leaves all that keeps its place in line. False if there was nothing.
    pub(super) fn step(
        &mut self,
        priority_only: bool,
        chain: &mut Chain,
        signal: &Signal,
        taken: &AtomicU64,
    ) -> Result<bool> {
        if self.is_closed() {
            return Ok(false);
        }
        match if priority_only { self.inputs.poll_priority()? } else { self.inputs.poll()? } {
            Input::Records(records) => {
                let format = self.channels[records.channel()].format;
                self.decoder.feed(records, format, chain, signal, taken)?;
            }
            Input::Event { channel, event, .. } => self.handle_event(channel, event)?,
            Input::Announced { barrier, .. } => self.aligner.handle_announcement(&barrier, wall_clock_ms()),
            Input::Idle | Input::Finished => return Ok(false),
        }
        Ok(true)
    }

    fn handle_event(&mut self, channel: usize, event: Event) -> Result<()> {
        match event {
            Event::Barrier(barrier) => self.aligner.handle_barrier(channel, &barrier, wall_clock_ms()),
            Event::CancelCheckpoint { id } => self.aligner.handle_abort(id),
            // A channel over a range of a blocking result may bring one of these for each subpartition.
            Event::EndOfData { .. } if self.channels[channel].exchange == Exchange::Blocking => {}
            Event::EndOfData { drain } => {
                self.drain &= drain;
                self.end_data(channel);
                self.inputs.acknowledge(channel);
            }
            Event::EndOfPartition => {
                self.end_data(channel);
                self.open -= 1;
                self.aligner.handle_end(channel);
            }
            Event::SubtaskConnection { .. } => {
                bail!("a Java producer restored data in flight at another parallelism; rescale from a savepoint")
            }
            // Restored data needs no order between channels, so nothing has to wait for the others.
            event if event.is_blocking() => self.inputs.resume(channel),
            _ => {}
        }
        Ok(())
    }

    fn end_data(&mut self, channel: usize) {
        self.with_data -= usize::from(std::mem::take(&mut self.channels[channel].has_data));
    }
}

impl Decoder {
    /// The loop that every record of every task with inputs goes through.
    fn feed(
        &mut self,
        records: Records<'_>,
        format: RecordFormat,
        chain: &mut Chain,
        signal: &Signal,
        taken: &AtomicU64,
    ) -> Result<()> {
        let channel = records.channel();
        for record in records {
            let value = match element::plain_bytes(record) {
                Some(bytes) if format == RecordFormat::Bytes => Some((bytes, None)),
                _ => self.decode(channel, record, format, chain)?,
            };
            if let Some((bytes, timestamp)) = value {
                taken.store(taken.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
                chain.head.process(bytes, timestamp)?;
            }
            if signal.is_raised() {
                break;
            }
        }
        Ok(())
    }

    /// Gives a record's value and timestamp, or passes news about time on.
    #[inline(never)]
    fn decode<'a>(
        &'a mut self,
        channel: usize,
        record: &'a [u8],
        format: RecordFormat,
        chain: &mut Chain,
    ) -> Result<Option<(&'a [u8], Option<i64>)>> {
        let wrong_type = || format!("channel {channel} does not carry records of the format {format:?}");
        // The end of time is held back until the operators have emitted their last results.
        let mut announce = |element| match element {
            Element::Watermark(i64::MAX) => Ok(()),
            element => chain.each_edge(|edge| edge.announce(element)),
        };
        match Element::decode(record).with_context(wrong_type)? {
            Element::Record { timestamp, value } => {
                let value = match format {
                    RecordFormat::Bytes => element::decode_bytes(value).with_context(wrong_type)?,
                    RecordFormat::String => element::decode_string(value, &mut self.scratch)
                        .with_context(wrong_type)?
                        .context("a null String arrived, which is no record; filter nulls out before this stage")?,
                };
                return Ok(Some((value, timestamp)));
            }
            Element::Watermark(time) => {
                self.valve
                    .handle_watermark(channel, time)
                    .map(Element::Watermark)
                    .into_iter()
                    .try_for_each(&mut announce)?;
            }
            Element::WatermarkStatus { idle } => self.valve.handle_status(channel, idle).try_for_each(&mut announce)?,
            _ => {}
        }
        Ok(None)
    }
}
