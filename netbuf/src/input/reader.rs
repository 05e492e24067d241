use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use super::GateSpec;
use super::credit::Credits;
use super::gates::{Capture, Channel, Gates, State, Urgent, event_bytes};
use super::records::{Assembler, Records};
use crate::arena::Pool;
use crate::debloat::{Debloater, Limits, Load};
use crate::frame::{Chunk, Payload};
use crate::wire::{Request, compression};
use crate::{
    Barrier, ChannelFault, Error, Event, Exchange, GateCounters, InFlight, InputMetrics, Network, PartitionId, Signal,
};

/// Credit is announced at the latest for this many buffers together.
const CREDIT_BATCH_MAX: usize = 32;
/// LZ4 cannot reach this ratio, so a frame that claims more is refused before it is unpacked.
const COMPRESSION_RATIO_MAX: usize = 256;

/// What a task's inputs have for it.
#[derive(Debug)]
pub enum Input<'a> {
    /// At least one record.
    Records(Records<'a>),
    /// An event. If it [is blocking](Event::is_blocking), the channel stops until [`Inputs::resume`].
    Event {
        /// The index of the channel, counted across all gates.
        channel: usize,
        /// The event.
        event: Event,
        /// Whether it came ahead of the channel's queue, perhaps in the middle of a record.
        priority: bool,
    },
    /// A barrier with a timeout has been queued. It comes again as an event, in its turn.
    Announced {
        /// The index of the channel.
        channel: usize,
        /// The barrier.
        barrier: Barrier,
    },
    /// Nothing now. The signal is raised when there is more.
    Idle,
    /// Every channel has delivered [`Event::EndOfPartition`].
    Finished,
}

/// Reads all the gates of one task, on its thread. Channels take turns, a buffer at a time.
///
/// Dropping it cancels them, and returns all their buffers.
pub struct Inputs {
    assembler: Assembler,
    gates: Arc<Gates>,
    /// The channel and size of the buffer that was taken last, until its credit has been returned.
    borrowed: Option<(usize, usize)>,
    restored: VecDeque<(usize, Vec<u8>)>,
    open_channels: usize,
    debloater: Debloater,
    debloat_version: u64,
    _network: Network,
}

impl Inputs {
    pub(crate) fn open(
        network: &Network,
        signal: &Signal,
        specs: Vec<GateSpec>,
        pools: Vec<Pool>,
    ) -> Result<Self, Error> {
        let core = &network.core;
        let debloat_version = core.debloat_version.load(Ordering::Acquire);
        let pipelined = |spec: &GateSpec| (spec.channels.len(), spec.kind == Exchange::Pipelined);
        let shapes: Vec<_> = specs.iter().map(pipelined).collect();
        let debloater = Debloater::new(core.debloat(), &core.settings, &shapes, Instant::now());

        let counters: InputMetrics = specs.iter().map(|_| GateCounters::default()).collect();
        let mut state = State::default();
        for (gate, (spec, pool)) in specs.into_iter().zip(pools).enumerate() {
            let (count, buffers) = (spec.channels.len(), &core.settings.buffers);
            if spec.channels.iter().any(|channel| channel.subpartitions.is_empty()) {
                return Err(Error::Invalid("a channel's range of subpartitions is empty".into()));
            }
            let exclusive = buffers.exclusive(spec.kind, count);
            counters[gate].exclusive_total.set(exclusive as usize * count);
            counters[gate].floating_max.set(buffers.gate(spec.kind, count).max - exclusive as usize * count);
            let limits = debloater.limits(state.channels.len()).filter(|_| count > 0);
            state.credits.push(Credits::new(pool, count, exclusive, limits.map_or(u32::MAX, |limits| limits.window)));
            for (account, spec) in spec.channels.into_iter().enumerate() {
                state
                    .channels
                    .push(Channel { size: limits.map(|limits| limits.size), ..Channel::new(spec, gate, account) });
            }
        }

        let count = state.channels.len();
        let gates = Arc::new(Gates {
            core: core.clone(),
            signal: signal.clone(),
            counters,
            has_urgent: false.into(),
            state: state.into(),
        });
        let mut state = gates.state.lock();
        for index in 0..count {
            if let Some(producer) = state.channels[index].spec.producer {
                gates.connect(&mut state, index, producer);
            }
        }
        Gates::unlock(state);
        Ok(Self {
            assembler: Assembler::new(count),
            gates,
            borrowed: None,
            restored: VecDeque::new(),
            open_channels: count,
            debloater,
            debloat_version,
            _network: network.clone(),
        })
    }

    /// The next thing that the task has to handle. It never waits.
    pub fn poll(&mut self) -> Result<Input<'_>, Error> {
        self.settle();
        loop {
            if let Some(urgent) = self.take_urgent()? {
                return Ok(urgent);
            }
            let too_long =
                |length| format!("a record of {length} bytes is above the limit of {}", crate::MAX_RECORD_BYTES);
            match self.assembler.advance() {
                Ok(true) => return Ok(Input::Records(self.assembler.records())),
                Ok(false) => {}
                Err((channel, length)) => return Err(self.breach(channel, too_long(length))),
            }
            if let Some((channel, bytes)) = self.restored.pop_front() {
                self.assembler.begin(channel, Chunk::Heap(bytes));
                continue;
            }
            match self.dequeue() {
                Some((channel, Payload::Data(chunk))) => self.assembler.begin(channel, chunk),
                Some((channel, Payload::Compressed(chunk, sizes))) => {
                    let plain = self.decompress(&chunk, &sizes).map_err(|why| self.breach(channel, why))?;
                    self.assembler.begin(channel, Chunk::Heap(plain));
                }
                Some((channel, Payload::Event(event))) => {
                    let is_end = matches!(event, Event::EndOfPartition | Event::EndOfData { drain: true });
                    if is_end && self.assembler.is_in_record(channel) {
                        return Err(self.breach(channel, "the channel ended in the middle of a record".into()));
                    }
                    self.open_channels -= usize::from(event == Event::EndOfPartition);
                    return Ok(Input::Event { channel, event, priority: false });
                }
                None if self.gates.has_urgent.load(Ordering::Acquire) => {}
                None if self.open_channels == 0 => return Ok(Input::Finished),
                None => {
                    self.debloater.pause(Instant::now);
                    return Ok(Input::Idle);
                }
            }
        }
    }

    /// Like [`Self::poll`], for a task that takes no input: only priority events, announcements and errors.
    pub fn poll_priority(&mut self) -> Result<Input<'_>, Error> {
        self.settle();
        Ok(self.take_urgent()?.unwrap_or(Input::Idle))
    }

    fn take_urgent(&self) -> Result<Option<Input<'static>>, Error> {
        if !self.gates.has_urgent.load(Ordering::Acquire) {
            return Ok(None);
        }
        let mut state = self.gates.state.lock();
        if let Some(error) = &state.error {
            return Err(error.clone());
        }
        let urgent = state.urgent.pop_front();
        self.gates.has_urgent.store(!state.urgent.is_empty(), Ordering::Release);
        Ok(urgent.map(|(channel, urgent)| match urgent {
            Urgent::Announced(barrier) => Input::Announced { channel, barrier },
            Urgent::Event(event) => {
                state.channels[channel].event_bytes -= event_bytes(&event);
                Input::Event { channel, event, priority: true }
            }
        }))
    }

    /// Returns the last buffer's credit and takes the next item, under one lock.
    fn dequeue(&mut self) -> Option<(usize, Payload)> {
        let mut guard = self.gates.state.lock();
        let state = &mut *guard;
        if let Some((index, bytes)) = self.borrowed.take() {
            let Channel { gate, account, .. } = state.channels[index];
            let (credits, counters) = (&mut state.credits[gate], &self.gates.counters[gate]);
            let is_exclusive = credits.accounts[account].in_use <= credits.exclusive;
            (if is_exclusive { &counters.exclusive_used } else { &counters.floating_used }).sub(1);
            counters.queued_bytes.sub(bytes);
            credits.release(account);
            state.owing.push((gate, index - account));
        }
        // Data behind a priority event must not be read before the task has seen the event.
        let index = if self.gates.has_urgent.load(Ordering::Acquire) { None } else { state.ready.pop_front() };
        let item = index.and_then(|index| {
            let channel = &mut state.channels[index];
            let payload = channel.queue.pop_front()?;
            channel.dequeued += 1;
            state.ready.extend((!channel.queue.is_empty()).then_some(index));
            match &payload {
                Payload::Data(data) | Payload::Compressed(data, _) => {
                    self.borrowed = Some((index, data.len()));
                    state.buffers -= 1;
                }
                Payload::Event(event) => channel.event_bytes -= event_bytes(event),
            }
            if matches!(payload, Payload::Event(Event::EndOfPartition)) {
                state.disconnect(index);
            }
            Some((index, payload))
        });
        state.idle = item.is_none();
        // Credit is saved up while there is more left to read than has been read, so it cannot stall anyone.
        if state.owing.len() >= state.buffers.min(CREDIT_BATCH_MAX) {
            state.announce_credit();
        }
        Gates::unlock(guard);
        item
    }

    /// Books what the task has read, and lets debloating act on it.
    fn settle(&mut self) {
        let taken = self.assembler.settle();
        let version = self.gates.core.debloat_version.load(Ordering::Acquire);
        let changed = std::mem::replace(&mut self.debloat_version, version) != version;
        if !changed && !self.debloater.is_enabled() {
            return;
        }
        let now = Instant::now();
        if changed {
            self.debloater.configure(self.gates.core.debloat(), now);
        }
        self.debloater.resume(now);
        taken.into_iter().for_each(|(channel, taken)| self.debloater.count(channel, taken.bytes, taken.records));
        if !changed && !self.debloater.is_due(now) {
            return;
        }

        let mut guard = self.gates.state.lock();
        let state = &mut *guard;
        let load = |channel: &Channel| {
            let account = &state.credits[channel.gate].accounts[channel.account];
            Load { queued: account.in_use, backlog: account.backlog }
        };
        let loads: Vec<Load> = state.channels.iter().map(load).collect();
        self.debloater.measure(now, &loads, &self.gates.counters);
        let full = Limits { size: self.gates.core.settings.segment_size as u32, window: u32::MAX };
        for index in 0..state.channels.len() {
            let channel = &mut state.channels[index];
            // Without debloating, only a producer that was told to shrink is told to grow.
            if let Some(limits) = self.debloater.limits(index).or(channel.size.map(|_| full)) {
                channel.size = Some(limits.size);
                state.credits[channel.gate].set_window(channel.account, limits.window);
                state.tell_size(index);
            }
        }
        Gates::unlock(guard);
    }

    fn decompress(&self, mut compressed: &[u8], sizes: &[usize]) -> Result<Vec<u8>, String> {
        let mut plain = Vec::new();
        for &size in sizes {
            let part = compressed.split_off(..size).ok_or("the parts of a buffer exceed it")?;
            let start = plain.len();
            plain.resize(start + self.gates.core.settings.segment_size.min(size * COMPRESSION_RATIO_MAX), 0);
            let length = compression::decompress(part, &mut plain[start..]).map_err(|error| error.to_string())?;
            plain.truncate(start + length);
        }
        Ok(plain)
    }

    /// Fails the inputs for what only the task can see, and closes the producer's connection.
    fn breach(&self, channel: usize, message: String) -> Error {
        let mut state = self.gates.state.lock();
        state.channels[channel].link.iter().for_each(|link| link.condemn(&message));
        let partition = Box::new(state.channels[channel].spec.partition);
        self.gates.has_urgent.store(true, Ordering::Release);
        state.error.insert(Error::Channel { partition, fault: ChannelFault::Protocol, message }).clone()
    }

    /// Lets a channel go on after a blocking event.
    pub fn resume(&mut self, channel: usize) {
        let mut state = self.gates.state.lock();
        let Channel { gate, account, .. } = state.channels[channel];
        if state.credits[gate].resume(account) {
            state.send(channel, |channel| Request::Resume { channel });
        }
        Gates::unlock(state);
    }

    /// Tells a producer that all records before its [`Event::EndOfData`] have been processed.
    pub fn acknowledge(&mut self, channel: usize) {
        let mut state = self.gates.state.lock();
        if !state.channels[channel].ended {
            state.send(channel, |channel| Request::AckAllRecordsProcessed { channel });
        }
        Gates::unlock(state);
    }

    /// Connects the channels of a partition whose producer was not known.
    pub fn locate(&mut self, partition: PartitionId, producer: SocketAddr) {
        let mut state = self.gates.state.lock();
        for index in 0..state.channels.len() {
            let spec = &state.channels[index].spec;
            if spec.partition == partition && spec.producer.is_none() {
                self.gates.connect(&mut state, index, producer);
            }
        }
        Gates::unlock(state);
    }

    /// Starts to collect the input that precedes a checkpoint's barriers and has not been taken as
    /// records: what is queued, and what is still to arrive. Call it before the next [`Self::poll`].
    pub fn begin_capture(&mut self, checkpoint: u64) {
        self.settle();
        let mut state = self.gates.state.lock();
        let mut bytes: Vec<Vec<u8>> = (0..state.channels.len()).map(|channel| self.assembler.unread(channel)).collect();
        self.restored.iter().for_each(|(channel, restored)| bytes[*channel].extend_from_slice(restored));
        let mut awaited = Vec::new();
        for (channel, bytes) in state.channels.iter().zip(&mut bytes) {
            // If a newer barrier has come instead, this capture never completes, and that one's replaces it.
            let barrier = channel.barrier.filter(|(id, _)| *id == checkpoint);
            let before = barrier.map_or(usize::MAX, |(_, position)| position.saturating_sub(channel.dequeued) as usize);
            for payload in channel.queue.iter().take(before) {
                if let Payload::Data(data) = payload {
                    bytes.extend_from_slice(data);
                }
            }
            awaited.push(barrier.is_none() && !channel.ended);
        }
        let missing = awaited.iter().filter(|awaited| **awaited).count();
        state.capture = Some(Capture { checkpoint, bytes, awaited, missing });
    }

    /// The captured input, once, when every channel has received the barrier or its end. That does not
    /// wait for the task to read anything.
    pub fn poll_capture(&mut self) -> Option<Vec<InFlight>> {
        let capture = self.gates.state.lock().capture.take_if(|capture| capture.missing == 0)?;
        let channels = capture.bytes.into_iter().enumerate().filter(|(_, bytes)| !bytes.is_empty());
        Some(channels.map(|(channel, bytes)| InFlight { channel, bytes }).collect())
    }

    /// Gives the capture up.
    pub fn cancel_capture(&mut self) {
        self.gates.state.lock().capture = None;
    }

    /// Has captured bytes read before anything that the channel receives. Call it before the first poll.
    pub fn restore(&mut self, channel: usize, bytes: Vec<u8>) {
        self.restored.push_back((channel, bytes));
    }

    /// The counters of its gates.
    pub fn metrics(&self) -> InputMetrics {
        self.gates.counters.clone()
    }
}

impl Drop for Inputs {
    fn drop(&mut self) {
        let mut state = self.gates.state.lock();
        for index in 0..state.channels.len() {
            state.disconnect(index);
            state.channels[index].queue.clear();
        }
        // A link may hold on to the gates for a moment longer, and the guarantee is wanted back now.
        state.credits.clear();
        state.local_link = None;
        Gates::unlock(state);
    }
}
