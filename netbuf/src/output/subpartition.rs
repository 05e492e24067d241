//! The queue of one channel at its producer, and the rules for what may leave it. No I/O, no clock.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::segment::{Segment, Slice};
use crate::{Barrier, Event};

pub(crate) enum Item {
    Data(Slice),
    Event(Event),
}

pub(crate) enum Outgoing {
    Buffer { item: Item, sequence: u32, backlog: u32 },
    Backlog(u32),
}

/// The buffer that the writer is filling.
struct Open {
    segment: Arc<Segment>,
    /// A flush has sent the bytes before this.
    sent: usize,
    flush: bool,
}

/// A producer's count of what one consumer lets it send.
#[derive(Default)]
pub(crate) struct Allowance {
    credit: u32,
    /// A channel without exclusive buffers gets credit only for a backlog that it has been told of.
    needs_announcement: bool,
    announced: bool,
    sequence: u32,
}

impl Allowance {
    pub(crate) fn new(credit: u32) -> Self {
        Self { credit, needs_announcement: credit == 0, ..Self::default() }
    }

    pub(crate) fn add(&mut self, credit: u32) {
        self.credit = self.credit.saturating_add(credit);
    }

    pub(crate) fn has_credit(&self) -> bool {
        self.credit > 0
    }

    pub(crate) fn owes_announcement(&self) -> bool {
        self.needs_announcement && !self.announced
    }

    pub(crate) fn announce(&mut self) {
        self.announced = true;
    }

    /// Books a frame, which tells the consumer this backlog, and gives its sequence number.
    pub(crate) fn spend(&mut self, is_data: bool, backlog: u32) -> u32 {
        self.credit -= u32::from(is_data);
        // Flink passes over the backlog of an event.
        self.announced = is_data && backlog > 0;
        let next = self.sequence.wrapping_add(1);
        std::mem::replace(&mut self.sequence, next)
    }
}

#[derive(Default)]
pub(crate) struct Subpartition {
    queue: VecDeque<Item>,
    priority: VecDeque<Event>,
    open: Option<Open>,
    /// The data buffers in `queue`, and their bytes.
    pub(crate) buffers: usize,
    pub(crate) bytes: usize,
    pub(crate) allowance: Allowance,
    /// From a blocking event until the consumer resumes.
    blocked: bool,
}

impl Subpartition {
    pub(crate) fn begin_buffer(&mut self, segment: Arc<Segment>) {
        self.open = Some(Open { segment, sent: 0, flush: false });
    }

    pub(crate) fn finish_buffer(&mut self) {
        if let Some(open) = self.open.take() {
            let rest = open.segment.slice_from(open.sent);
            if !rest.is_empty() {
                (self.buffers, self.bytes) = (self.buffers + 1, self.bytes + rest.len());
                self.queue.push_back(Item::Data(rest));
            }
        }
    }

    /// Lets what the open buffer holds be sent. By the time there is credit, that may be more.
    pub(crate) fn flush(&mut self) {
        if let Some(open) = &mut self.open {
            open.flush = open.segment.published() > open.sent;
        }
    }

    /// The open buffer must have been finished. Gives the bytes that a priority event overtakes.
    pub(crate) fn push_event(&mut self, event: Event) -> Vec<u8> {
        if !event.data_type().is_priority() {
            self.queue.push_back(Item::Event(event));
            return Vec::new();
        }
        self.priority.push_back(event);
        self.bytes_before(self.queue.len())
    }

    /// Turns a barrier that is still queued into an unaligned one, and gives the bytes that it overtakes.
    pub(crate) fn time_out(&mut self, checkpoint: u64) -> Option<Vec<u8>> {
        let find = |(index, item): (usize, &Item)| match item {
            Item::Event(Event::Barrier(barrier @ Barrier { id, .. })) if *id == checkpoint => {
                Some((index, barrier.to_unaligned()))
            }
            _ => None,
        };
        let (index, barrier) = self.queue.iter().enumerate().find_map(find)?;
        self.queue.remove(index);
        self.priority.push_back(Event::Barrier(barrier));
        Some(self.bytes_before(index))
    }

    fn bytes_before(&self, end: usize) -> Vec<u8> {
        let mut bytes = Vec::new();
        for item in self.queue.range(..end) {
            if let Item::Data(data) = item {
                bytes.extend_from_slice(data);
            }
        }
        bytes
    }

    /// False if it was not blocked.
    pub(crate) fn resume(&mut self) -> bool {
        // Without exclusive buffers, the consumer took its unused credit back at the blocking event.
        if self.blocked && self.allowance.needs_announcement {
            (self.allowance.credit, self.allowance.announced) = (0, false);
        }
        std::mem::take(&mut self.blocked)
    }

    fn backlog(&self) -> u32 {
        let flushed = self.open.as_ref().is_some_and(|open| open.flush);
        if self.blocked { 0 } else { (self.buffers + usize::from(flushed)) as u32 }
    }

    pub(crate) fn queued_events(&self) -> usize {
        self.queue.len() - self.buffers + self.priority.len()
    }

    pub(crate) fn is_starved(&self) -> bool {
        self.backlog() > 0 && !self.allowance.has_credit()
    }

    /// Whether [`Self::poll`] has something.
    pub(crate) fn is_ready(&self) -> bool {
        !self.priority.is_empty()
            || (!self.blocked && matches!(self.queue.front(), Some(Item::Event(_))))
            || (self.backlog() > 0 && (self.allowance.has_credit() || self.allowance.owes_announcement()))
    }

    pub(crate) fn poll(&mut self) -> Option<Outgoing> {
        if !self.is_ready() {
            return None;
        }
        let item = if let Some(event) = self.priority.pop_front() {
            Item::Event(event)
        } else if !matches!(self.queue.front(), Some(Item::Event(_))) && !self.allowance.has_credit() {
            self.allowance.announce();
            return Some(Outgoing::Backlog(self.backlog()));
        } else if let Some(item) = self.queue.pop_front() {
            match &item {
                Item::Data(data) => (self.buffers, self.bytes) = (self.buffers - 1, self.bytes - data.len()),
                Item::Event(event) => self.blocked = event.data_type().is_blocking(),
            }
            item
        } else {
            let open = self.open.as_mut()?;
            let data = open.segment.slice_from(open.sent);
            (open.sent, open.flush) = (open.sent + data.len(), false);
            Item::Data(data)
        };
        let backlog = self.backlog();
        let sequence = self.allowance.spend(matches!(item, Item::Data(_)), backlog);
        Some(Outgoing::Buffer { item, sequence, backlog })
    }
}
