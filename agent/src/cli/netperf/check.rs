//! Checks what one gate delivers against the workload, and aligns its barriers. There is no I/O here.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use anyhow::{Context, Result, bail, ensure};
use penstock_netbuf::element::{self, Element};
use penstock_netbuf::{Alignment, Barrier, Event};

use super::workload::{Checksum, Format, Strings, Workload};

/// What the gate owes a producer.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Reply {
    Resume(usize),
    Acknowledge(usize),
}

/// What a gate has seen.
#[derive(Default)]
pub(super) struct Tally {
    pub(super) count: u64,
    pub(super) checksum: Checksum,
    /// By the names of Flink's classes.
    pub(super) events: BTreeMap<&'static str, u64>,
}

/// Channel `p` of the gate reads from producer `p`.
pub(super) struct GateCheck {
    load: Workload,
    first_subpartition: u32,
    channels: Vec<Channel>,
    /// The newest checkpoint, and whether its barriers are being aligned.
    checkpoint: u64,
    aligning: bool,
    expected: Vec<u8>,
    strings: Strings,
    pub(super) replies: Vec<Reply>,
    pub(super) tally: Tally,
}

#[derive(Clone)]
struct Channel {
    /// For each subpartition that it reads.
    next_index: Vec<u64>,
    last_barrier: u64,
    /// Its producer waits to be resumed.
    blocked: bool,
    saw_end_of_data: bool,
    ended: bool,
}

impl GateCheck {
    pub(super) fn new(load: Workload, subpartitions: RangeInclusive<u32>) -> Self {
        let first_subpartition = *subpartitions.start();
        let next_index = subpartitions.map(u64::from).collect();
        let channel = Channel { next_index, last_barrier: 0, blocked: false, saw_end_of_data: false, ended: false };
        Self {
            load,
            first_subpartition,
            channels: vec![channel; load.producers as usize],
            checkpoint: 0,
            aligning: false,
            expected: vec![0; load.size as usize],
            strings: Strings::default(),
            replies: Vec::new(),
            tally: Tally::default(),
        }
    }

    pub(super) fn handle_record(&mut self, producer: usize, record: &[u8]) -> Result<()> {
        self.on_element(producer, record).with_context(|| self.position(producer))
    }

    pub(super) fn handle_event(&mut self, producer: usize, event: &Event, priority: bool) -> Result<()> {
        self.on_event(producer, event, priority).with_context(|| self.position(producer))
    }

    pub(super) fn note(&mut self, name: &'static str) {
        *self.tally.events.entry(name).or_default() += 1;
    }

    fn position(&self, producer: usize) -> String {
        let next = self.channels[producer].next_index[0];
        format!("producer {producer}, subpartition {}, next record {next}", self.first_subpartition)
    }

    /// Whether the channel has delivered just its share of the producer's first `records`.
    fn is_at(&self, producer: usize, records: u64) -> bool {
        let window = records..records.saturating_add(self.load.subpartitions.into());
        self.channels[producer].next_index.iter().all(|next| window.contains(next))
    }

    fn check_running(&self, producer: usize) -> Result<()> {
        ensure!(!self.channels[producer].blocked, "the producer went on without waiting for ResumeConsumption");
        Ok(())
    }

    fn on_element(&mut self, producer: usize, record: &[u8]) -> Result<()> {
        self.check_running(producer)?;
        let name = match Element::decode(record)? {
            Element::Record { timestamp, value } => return self.on_record(producer, timestamp, value),
            Element::Watermark(time) => {
                let records = if time == i64::MAX { Some(self.load.records) } else { u64::try_from(time + 1).ok() };
                let in_place = records.is_some_and(|records| self.is_at(producer, records));
                ensure!(in_place || self.load.watermark_every == 0, "watermark {time} is out of place");
                "Watermark"
            }
            Element::LatencyMarker { .. } => "LatencyMarker",
            Element::WatermarkStatus { .. } => "WatermarkStatus",
            Element::RecordAttributes { .. } => "RecordAttributes",
            _ => "InternalWatermark",
        };
        self.note(name);
        Ok(())
    }

    fn on_record(&mut self, producer: usize, timestamp: Option<i64>, value: &[u8]) -> Result<()> {
        let payload = match self.load.format {
            Format::Bytes => element::decode_bytes(value)?,
            Format::String => self.strings.payload(value)?,
        };
        let wrong = || {
            format!(
                "wrong payload: {} bytes that start with {}",
                payload.len(),
                hex::encode(&payload[..payload.len().min(8)])
            )
        };
        // The subpartitions of a range may take turns, so the record itself says which it belongs to.
        let subpartition = Workload::index_of(payload).with_context(wrong)? % u64::from(self.load.subpartitions);
        let offset = (subpartition as usize).wrapping_sub(self.first_subpartition as usize);
        let index = self.channels[producer].next_index.get_mut(offset).with_context(wrong)?;
        ensure!(*index < self.load.records, "more records than --records allows");
        Workload::fill(&mut self.expected, producer as u32, *index);
        ensure!(payload == self.expected, wrong());
        ensure!(self.load.watermark_every == 0 || timestamp == Some(*index as i64), "wrong timestamp {timestamp:?}");
        *index += u64::from(self.load.subpartitions);
        self.tally.count += 1;
        self.tally.checksum.add(payload);
        Ok(())
    }

    fn on_event(&mut self, producer: usize, event: &Event, priority: bool) -> Result<()> {
        if !priority {
            self.check_running(producer)?;
        }
        self.note(class_name(event));
        match event {
            Event::Barrier(barrier) => self.on_barrier(producer, barrier, priority)?,
            Event::EndOfOutputChannelState | Event::Watermark { aligned: true, .. } => {
                self.channels[producer].blocked = true
            }
            Event::CancelCheckpoint { id } if *id >= self.checkpoint => self.abandon_alignment(*id),
            Event::EndOfData { .. } => {
                ensure!(self.is_at(producer, self.load.records), "EndOfData before the last record");
                self.channels[producer].saw_end_of_data = true;
                self.replies.push(Reply::Acknowledge(producer));
            }
            Event::EndOfPartition => {
                ensure!(self.channels[producer].saw_end_of_data, "EndOfPartition without EndOfData");
                self.channels[producer].ended = true;
            }
            _ => {}
        }
        if self.channels.iter().all(|channel| channel.blocked || channel.ended) {
            self.resume_all();
        }
        Ok(())
    }

    fn on_barrier(&mut self, producer: usize, barrier: &Barrier, priority: bool) -> Result<()> {
        let (id, last) = (barrier.id, self.channels[producer].last_barrier);
        let unaligned = barrier.alignment == Alignment::Unaligned;
        ensure!(priority == unaligned, "barrier {id}: priority goes with unaligned, and only with it");
        ensure!(id > last, "barrier {id} after barrier {last}");
        self.channels[producer].last_barrier = id;
        let position = id.saturating_mul(self.load.barrier_every);
        if position > 0 && !self.is_at(producer, position) {
            if !priority || self.channels[producer].next_index[0] >= position {
                bail!("barrier {id} is out of place");
            }
            self.note("barriers_that_overtook");
        }
        if !barrier.is_blocking() {
            return Ok(());
        }
        if id > self.checkpoint {
            self.abandon_alignment(id);
            self.aligning = true;
        }
        if id == self.checkpoint && self.aligning {
            self.channels[producer].blocked = true;
        } else {
            self.replies.push(Reply::Resume(producer));
        }
        Ok(())
    }

    /// Checkpoint `id` is cancelled, or supersedes an unfinished one.
    fn abandon_alignment(&mut self, id: u64) {
        self.checkpoint = id;
        if self.aligning {
            self.resume_all();
        }
    }

    fn resume_all(&mut self) {
        self.aligning = false;
        for (producer, channel) in self.channels.iter_mut().enumerate() {
            if std::mem::take(&mut channel.blocked) {
                self.replies.push(Reply::Resume(producer));
            }
        }
    }
}

fn class_name(event: &Event) -> &'static str {
    match event {
        Event::Barrier(barrier) => match barrier.alignment {
            Alignment::AtLeastOnce => "CheckpointBarrier.AT_LEAST_ONCE",
            Alignment::Aligned => "CheckpointBarrier.ALIGNED",
            Alignment::Unaligned => "CheckpointBarrier.UNALIGNED",
            Alignment::ForcedAligned => "CheckpointBarrier.FORCED_ALIGNED",
        },
        Event::CancelCheckpoint { .. } => "CancelCheckpointMarker",
        Event::EndOfOutputChannelState => "EndOfOutputChannelStateEvent",
        Event::EndOfData { .. } => "EndOfData",
        Event::EndOfPartition => "EndOfPartitionEvent",
        Event::Watermark { .. } => "WatermarkEvent",
        _ => "other",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    enum Step {
        Record(u64),
        Watermark(i64),
        Event(Event),
    }
    use Step::{Record, Watermark};

    const END_OF_DATA: Step = Step::Event(Event::EndOfData { drain: true });

    fn barrier(id: u64, alignment: Alignment) -> Step {
        Step::Event(Event::Barrier(Barrier::checkpoint(id, 0, alignment)))
    }

    /// Subpartition 0 of 2, which gets records 0 and 2 of each producer.
    fn gate(producers: u32) -> GateCheck {
        let load = Workload {
            producers,
            subpartitions: 2,
            records: 4,
            size: 9,
            format: Format::Bytes,
            barrier_every: 2,
            watermark_every: 2,
            blocking: false,
            seed: 1,
            attempt: 0,
        };
        GateCheck::new(load, 0..=0)
    }

    fn feed(gate: &mut GateCheck, producer: usize, steps: impl IntoIterator<Item = Step>) -> Result<Vec<Reply>> {
        for step in steps {
            let mut record = Vec::new();
            match step {
                Record(index) => {
                    record.extend(element::timestamped_bytes_head(index as i64, 9).into_iter().chain([0; 9]));
                    Workload::fill(&mut record[13..], producer as u32, index);
                }
                Watermark(time) => Element::Watermark(time).encode(&mut record),
                Step::Event(event) => {
                    let priority = matches!(&event, Event::Barrier(barrier) if barrier.may_overtake());
                    gate.handle_event(producer, &event, priority)?;
                }
            }
            if !record.is_empty() {
                gate.handle_record(producer, &record)?;
            }
        }
        Ok(std::mem::take(&mut gate.replies))
    }

    #[test]
    fn each_kind_of_wrong_stream_is_named() {
        let cases = [
            (vec![Record(2)], "next record 0: wrong payload: 9 bytes that start with 0000000000000002"),
            (vec![Record(1)], "wrong payload"),
            (vec![Record(0), Record(0)], "wrong payload"),
            (vec![Record(0), Record(2), Record(4)], "more records than --records allows"),
            (vec![Record(0), END_OF_DATA], "EndOfData before the last record"),
            (vec![Step::Event(Event::EndOfPartition)], "EndOfPartition without EndOfData"),
            (vec![Watermark(1)], "watermark 1 is out of place"),
            (vec![Record(0), Watermark(i64::MAX)], "is out of place"),
            (vec![barrier(1, Alignment::Aligned)], "barrier 1 is out of place"),
            (vec![Record(0), Record(2), barrier(1, Alignment::Unaligned)], "barrier 1 is out of place"),
            (vec![barrier(2, Alignment::Unaligned), barrier(1, Alignment::Unaligned)], "barrier 1 after barrier 2"),
            (vec![Record(0), barrier(1, Alignment::Aligned), Record(2)], "without waiting for ResumeConsumption"),
        ];
        for (steps, words) in cases {
            let message = format!("{:#}", feed(&mut gate(2), 0, steps).unwrap_err());
            assert!(message.contains(words), "no {words:?} in {message:?}");
        }
    }

    #[test]
    fn channels_are_resumed_together_once_all_have_their_barrier() {
        let gate = &mut gate(2);
        let first_half = || [Record(0), Watermark(1), barrier(1, Alignment::Aligned)];
        assert_eq!(feed(gate, 0, first_half()).unwrap(), []);
        assert_eq!(feed(gate, 1, first_half()).unwrap(), [Reply::Resume(0), Reply::Resume(1)]);
        assert_eq!(feed(gate, 1, [Record(2), END_OF_DATA]).unwrap(), [Reply::Acknowledge(1)]);
    }

    #[test]
    fn a_cancelled_checkpoint_holds_no_channel() {
        let gate = &mut gate(3);
        assert_eq!(feed(gate, 0, [Record(0), barrier(1, Alignment::Aligned)]).unwrap(), []);
        assert_eq!(feed(gate, 1, [Step::Event(Event::CancelCheckpoint { id: 1 })]).unwrap(), [Reply::Resume(0)]);
        assert_eq!(feed(gate, 2, [Record(0), barrier(1, Alignment::Aligned)]).unwrap(), [Reply::Resume(2)]);
    }
}
