//! The queues of all of one task's channels, which links fill and the task empties.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Mutex, MutexGuard};

use super::credit::Credits;
use super::{ChannelSpec, Link};
use crate::frame::{Frame, Payload};
use crate::network::Core;
use crate::wire::{BufferHeader, ChannelId, DataType, RemoteError, RemoteErrorKind, Request};
use crate::{Barrier, ChannelFault, Error, Event, InputMetrics, Signal};

/// Events cost no credit, so the memory of those that wait in a channel is capped.
const EVENT_BYTES_MAX: usize = 16 << 20;

pub(crate) struct Gates {
    pub(super) core: Arc<Core>,
    pub(super) signal: Signal,
    pub(super) counters: InputMetrics,
    /// Set while there is an error or something in `State::urgent`, to be read without the lock.
    pub(super) has_urgent: AtomicBool,
    pub(super) state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) channels: Vec<Channel>,
    /// By gate.
    pub(super) credits: Vec<Credits>,
    /// The channels with something queued, in turn.
    pub(super) ready: VecDeque<usize>,
    /// For each buffer read since credit was last announced: its gate, and that gate's first channel.
    pub(super) owing: Vec<(usize, usize)>,
    pub(super) urgent: VecDeque<(usize, Urgent)>,
    pub(super) error: Option<Error>,
    pub(super) capture: Option<Capture>,
    /// Whether the task found nothing, and wants the signal when that changes.
    pub(super) idle: bool,
    /// Data buffers that are queued.
    pub(super) buffers: usize,
    pub(super) local_link: Option<Arc<Link>>,
    /// The links with new requests, to be woken once the lock is released.
    pub(super) to_wake: Vec<Arc<Link>>,
}

pub(super) enum Urgent {
    Event(Event),
    Announced(Barrier),
}

pub(super) struct Channel {
    pub(super) spec: ChannelSpec,
    pub(super) id: ChannelId,
    pub(super) gate: usize,
    /// Its index in that gate.
    pub(super) account: usize,
    pub(super) link: Option<Arc<Link>>,
    pub(super) queue: VecDeque<Payload>,
    /// How many items have left the queue.
    pub(super) dequeued: u64,
    /// The newest barrier received, and how many items were queued before it.
    pub(super) barrier: Option<(u64, u64)>,
    /// The size that debloating wants, and the one that the producer has been told.
    pub(super) size: Option<u32>,
    pub(super) told_size: Option<u32>,
    /// Whether the producer has answered. Flink fails a connection for news about a request that it has parked.
    pub(super) answered: bool,
    pub(super) ended: bool,
    pub(super) event_bytes: usize,
    pub(super) sequence: u32,
    /// A range brings each of its two last events once for each subpartition.
    pub(super) ends_seen: [u32; 2],
    pub(super) failed_requests: u32,
    pub(super) reconnects: u32,
}

/// The input that precedes a checkpoint's barriers, as far as it has arrived.
pub(super) struct Capture {
    pub(super) checkpoint: u64,
    pub(super) bytes: Vec<Vec<u8>>,
    pub(super) awaited: Vec<bool>,
    pub(super) missing: usize,
}

impl Channel {
    pub(super) fn new(spec: ChannelSpec, gate: usize, account: usize) -> Self {
        Self {
            spec,
            id: ChannelId::random(),
            gate,
            account,
            link: None,
            queue: VecDeque::new(),
            dequeued: 0,
            barrier: None,
            size: None,
            told_size: None,
            answered: false,
            ended: false,
            event_bytes: 0,
            sequence: 0,
            ends_seen: [0; 2],
            failed_requests: 0,
            reconnects: 0,
        }
    }
}

/// What a queued event is reckoned to take.
pub(super) fn event_bytes(event: &Event) -> usize {
    size_of::<Payload>()
        + match event {
            Event::Other { class, bytes } => class.len() + bytes.len(),
            Event::Barrier(barrier) | Event::Announcement { barrier, .. } => {
                barrier.location.as_ref().map_or(0, Vec::len)
            }
            Event::Watermark { identifier, .. } => identifier.len(),
            _ => 0,
        }
}

impl State {
    pub(super) fn send(&mut self, index: usize, request: impl FnOnce(ChannelId) -> Request) {
        let channel = &self.channels[index];
        if let Some(link) = &channel.link
            && link.push(request(channel.id))
        {
            self.to_wake.push(link.clone());
        }
    }

    pub(super) fn announce_credit(&mut self) {
        while let Some((gate, first_channel)) = self.owing.pop() {
            self.announce_gate(gate, first_channel);
        }
    }

    fn announce_gate(&mut self, gate: usize, first_channel: usize) {
        while let Some((account, credit)) = self.credits[gate].poll_announcement() {
            self.send(first_channel + account, |channel| Request::AddCredit { channel, credit });
        }
    }

    pub(super) fn tell_size(&mut self, index: usize) {
        let channel = &mut self.channels[index];
        if let Some(bytes) =
            channel.size.filter(|_| channel.answered && !channel.ended && channel.size != channel.told_size)
        {
            channel.told_size = channel.size;
            self.send(index, |channel| Request::NewBufferSize { channel, bytes });
        }
    }

    pub(super) fn disconnect(&mut self, index: usize) {
        let channel = &mut self.channels[index];
        if let Some(link) = channel.link.take() {
            link.detach(channel.id);
            self.to_wake.push(link);
        }
    }

    fn request(&mut self, index: usize) {
        let Channel { spec, gate, account, .. } = &self.channels[index];
        let (partition, subpartitions) = (spec.partition, spec.subpartitions.clone());
        let credit = self.credits[*gate].accounts[*account].credit;
        self.send(index, |channel| Request::Partition { channel, partition, subpartitions, credit });
    }
}

impl Gates {
    /// Releases the lock, and then wakes the links: a local one delivers there and then.
    pub(super) fn unlock(mut state: MutexGuard<'_, State>) {
        let links = std::mem::take(&mut state.to_wake);
        drop(state);
        links.iter().for_each(|link| link.wake());
    }

    pub(super) fn connect(self: &Arc<Self>, state: &mut State, index: usize, producer: SocketAddr) {
        let channel = &mut state.channels[index];
        channel.spec.producer = Some(producer);
        channel.link = Some(if self.core.is_own(producer) {
            let link = state.local_link.get_or_insert_with(|| Link::local(&self.core));
            link.attach(channel.id, self, index);
            link.clone()
        } else {
            Link::attach_remote(&self.core, producer, channel.id, self, index)
        });
        state.request(index);
    }

    /// An error is the producer's breach of the protocol, and ends its connection.
    pub(super) fn receive(&self, index: usize, frame: Frame, local: bool) -> Result<(), String> {
        let mut state = self.state.lock();
        let Channel { gate, account, .. } = state.channels[index];
        if state.channels[index].link.is_none() {
            return Ok(());
        }
        if !matches!(frame, Frame::Error { .. }) && !std::mem::replace(&mut state.channels[index].answered, true) {
            state.tell_size(index);
        }
        let mut outcome = Ok(());
        match frame {
            Frame::Buffer(header, payload) => outcome = self.receive_buffer(&mut state, index, &header, payload, local),
            Frame::Backlog { .. } if state.credits[gate].is_blocked(account) => {}
            Frame::Backlog { backlog, .. } => state.credits[gate].handle_backlog(account, backlog),
            Frame::Error { error, .. } => self.receive_error(&mut state, index, error),
        }
        state.announce_gate(gate, index - account);
        Self::unlock(state);
        outcome
    }

    fn receive_buffer(
        &self,
        state: &mut State,
        index: usize,
        header: &BufferHeader,
        payload: Payload,
        local: bool,
    ) -> Result<(), String> {
        let channel = &mut state.channels[index];
        let (credits, counters) = (&mut state.credits[channel.gate], &self.counters[channel.gate]);
        if header.sequence != channel.sequence {
            return Err(format!("sequence number {} came where {} was due", header.sequence, channel.sequence));
        }
        channel.sequence = header.next_sequence();
        if channel.ended || (credits.is_blocked(channel.account) && !header.data_type.is_priority()) {
            return Err("a buffer came after the channel had ended, or while it was blocked".into());
        }
        let data = match &payload {
            Payload::Data(data) | Payload::Compressed(data, _) => data,
            Payload::Event(_) => return self.receive_event(state, index, header, payload),
        };
        if !credits.handle_data(channel.account, data.len(), header.backlog) {
            return Err("data came without credit".into());
        }
        let is_exclusive = credits.accounts[channel.account].in_use <= credits.exclusive;
        (if is_exclusive { &counters.exclusive_used } else { &counters.floating_used }).add(1);
        (if local { &counters.buffers_local } else { &counters.buffers_remote }).add(1);
        (if local { &counters.bytes_local } else { &counters.bytes_remote }).add(data.len());
        counters.queued_bytes.add(data.len());
        counters.largest_buffer.set(data.len().max(counters.largest_buffer.get() as usize));
        if let Some(capture) = state.capture.as_mut().filter(|capture| capture.awaited[index]) {
            capture.bytes[index].extend_from_slice(data);
        }
        state.buffers += 1;
        self.enqueue(state, index, payload);
        Ok(())
    }

    fn receive_event(
        &self,
        state: &mut State,
        index: usize,
        header: &BufferHeader,
        payload: Payload,
    ) -> Result<(), String> {
        let Payload::Event(event) = payload else { return Ok(()) };
        let channel = &mut state.channels[index];
        let credits = &mut state.credits[channel.gate];
        if let Event::EndOfData { .. } | Event::EndOfPartition = event {
            let seen = &mut channel.ends_seen[usize::from(event == Event::EndOfPartition)];
            *seen = seen.saturating_add(1);
            if *seen <= channel.spec.subpartitions.end() - channel.spec.subpartitions.start() {
                return Ok(());
            }
        }
        channel.event_bytes += event_bytes(&event);
        if channel.event_bytes > EVENT_BYTES_MAX {
            return Err(format!("more than {EVENT_BYTES_MAX} bytes of events wait in one channel"));
        }
        if header.data_type.is_blocking() {
            credits.handle_block(channel.account);
        }
        let mut ends_capture = false;
        match &event {
            Event::Barrier(barrier) if channel.barrier.is_none_or(|(newest, _)| newest < barrier.id) => {
                channel.barrier = Some((barrier.id, channel.dequeued + channel.queue.len() as u64));
                ends_capture = state.capture.as_ref().is_some_and(|capture| capture.checkpoint == barrier.id);
            }
            Event::EndOfPartition => {
                (channel.ended, ends_capture) = (true, true);
                credits.handle_end(channel.account);
            }
            _ => {}
        }
        if let Some(capture) = state.capture.as_mut().filter(|capture| ends_capture && capture.awaited[index]) {
            capture.awaited[index] = false;
            capture.missing -= 1;
            if capture.missing == 0 {
                self.signal.raise();
            }
        }
        match (&event, header.data_type) {
            (_, DataType::PriorityEvent) => {
                self.push_urgent(state, index, Urgent::Event(event));
                return Ok(());
            }
            (Event::Barrier(barrier), DataType::TimeoutableBarrier) => {
                self.push_urgent(state, index, Urgent::Announced(barrier.clone()));
            }
            _ => {}
        }
        self.enqueue(state, index, Payload::Event(event));
        Ok(())
    }

    fn receive_error(&self, state: &mut State, index: usize, error: RemoteError) {
        let channel = &mut state.channels[index];
        let fault = match error.kind {
            RemoteErrorKind::PartitionNotFound => {
                self.counters[channel.gate].partition_not_found.add(1);
                channel.failed_requests += 1;
                let settings = &self.core.settings;
                let waited =
                    settings.request_timeout.max(std::time::Duration::from_millis(1)) * channel.failed_requests;
                if !channel.answered && waited < 2 * settings.request_backoff_max {
                    return state.request(index);
                }
                ChannelFault::NotFound
            }
            RemoteErrorKind::PartitionReleased => ChannelFault::Released,
            RemoteErrorKind::ProducerFailed | RemoteErrorKind::Other => ChannelFault::ProducerFailed,
        };
        self.fail(state, index, fault, error.message);
    }

    /// The link has ended, and has forgotten the channel. A request that got no answer is made again on a
    /// new connection if this one was an old one, which may have been dead before the request was sent.
    pub(super) fn handle_link_end(self: &Arc<Self>, index: usize, fault: ChannelFault, why: &str, was_reused: bool) {
        let mut state = self.state.lock();
        let channel = &mut state.channels[index];
        if channel.link.take().is_some() {
            let retries = self.core.settings.connect_retries + u32::from(was_reused);
            let may_retry = fault == ChannelFault::ConnectionLost && !channel.answered && channel.reconnects < retries;
            channel.reconnects += 1;
            match channel.spec.producer {
                Some(producer) if may_retry => self.connect(&mut state, index, producer),
                _ => self.fail(&mut state, index, fault, why.to_owned()),
            }
        }
        Self::unlock(state);
    }

    /// A channel that has received its end has all its data, whatever happens afterwards.
    fn fail(&self, state: &mut State, index: usize, fault: ChannelFault, message: String) {
        if !state.channels[index].ended {
            let partition = Box::new(state.channels[index].spec.partition);
            state.error.get_or_insert(Error::Channel { partition, fault, message });
            self.has_urgent.store(true, Ordering::Release);
            self.signal.raise();
        }
        state.disconnect(index);
    }

    fn push_urgent(&self, state: &mut State, index: usize, urgent: Urgent) {
        state.urgent.push_back((index, urgent));
        self.has_urgent.store(true, Ordering::Release);
        self.signal.raise();
    }

    fn enqueue(&self, state: &mut State, index: usize, payload: Payload) {
        if state.channels[index].queue.is_empty() {
            state.ready.push_back(index);
        }
        state.channels[index].queue.push_back(payload);
        if std::mem::take(&mut state.idle) {
            self.signal.raise();
        }
    }
}
