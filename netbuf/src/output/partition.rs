//! A pipelined result: its subpartitions under one lock, with what the writer needs to know of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::Doorbell;
use super::subpartition::{Allowance, Item, Outgoing, Subpartition};
use crate::arena::Pool;
use crate::segment::Segment;
use crate::wire::{ChannelId, RemoteError};
use crate::{DebloatPolicy, Error, Event, InFlight, OutputMetrics, Signal};

/// Events cost no credit, so a writer of nothing else is held up by their number.
const EVENTS_MAX: usize = 1024;

pub(crate) struct Partition {
    state: Mutex<State>,
    /// Set once `State::lost` is, to be read without the lock.
    has_lost: AtomicBool,
    signal: Signal,
    pool: Arc<Pool>,
    counters: OutputMetrics,
    segment_size: usize,
    max_per_channel: usize,
}

struct State {
    outlets: Vec<Outlet>,
    /// How many outlets are in each condition.
    unrequested: usize,
    unacknowledged: usize,
    unclosed: usize,
    congested: usize,
    starved: usize,
    policy: DebloatPolicy,
    capture: Option<Capture>,
    lost: Option<String>,
    /// What consumers are told once the writer is gone.
    ended: Option<RemoteError>,
}

/// A subpartition with its consumer.
#[derive(Default)]
struct Outlet {
    queue: Subpartition,
    reader: Option<Reader>,
    /// Whether the reader's session has it on its list.
    scheduled: bool,
    requested: bool,
    acknowledged: bool,
    sent_end: bool,
    closed: bool,
    /// The size of the buffers that are begun from now on.
    size: usize,
    /// Whether `size` is the cautious one from before the consumer has had its say.
    provisional: bool,
    congested: bool,
    starved: bool,
}

type Reader = (Arc<Doorbell>, ChannelId);

/// What the newest barrier that can overtake has overtaken.
struct Capture {
    checkpoint: u64,
    /// The subpartitions in which it is still queued.
    undecided: Vec<bool>,
    missing: usize,
    overtaken: Vec<InFlight>,
}

/// A request that changes a subpartition.
pub(super) enum Feedback {
    Credit(u32),
    Resume,
    Acknowledge,
    BufferSize(u32),
}

impl Partition {
    pub(super) fn new(
        core: &crate::network::Core,
        subpartitions: usize,
        signal: Signal,
        pool: Arc<Pool>,
        counters: OutputMetrics,
    ) -> Self {
        let (segment_size, debloat) = (core.settings.segment_size, core.debloat());
        let (size, provisional) = match debloat.policy {
            _ if !debloat.enabled => (segment_size, false),
            // Whatever is queued before the consumer is known has to be drained at the consumer's speed.
            DebloatPolicy::Adaptive => (1, true),
            DebloatPolicy::Flink => (debloat.starting_size as usize, false),
        };
        // Spare segments in a queue that nobody reads yet are those that its consumer is about to need.
        pool.restrict(true);
        let state = State {
            outlets: (0..subpartitions).map(|_| Outlet { size, provisional, ..Outlet::default() }).collect(),
            unrequested: subpartitions,
            unacknowledged: subpartitions,
            unclosed: subpartitions,
            congested: 0,
            starved: 0,
            policy: debloat.policy,
            capture: None,
            lost: None,
            ended: None,
        };
        let max_per_channel = core.settings.buffers.max_per_channel.max(1) as usize;
        Self { state: Mutex::new(state), has_lost: false.into(), signal, pool, counters, segment_size, max_per_channel }
    }

    /// Changes one outlet, and brings all that is derived from it up to date. Gives its reader if that is to be rung.
    fn change<T>(&self, state: &mut State, index: usize, change: impl FnOnce(&mut Outlet) -> T) -> (T, Option<Reader>) {
        let outlet = &mut state.outlets[index];
        self.counters.queued_buffers.sub(outlet.queue.buffers);
        self.counters.queued_bytes.sub(outlet.queue.bytes);
        let result = change(outlet);
        if outlet.closed {
            outlet.queue = Subpartition::default();
        }
        self.counters.queued_buffers.add(outlet.queue.buffers);
        self.counters.queued_bytes.add(outlet.queue.bytes);

        // A consumer that asks for small buffers wants little in flight, so it gets few of them too.
        let debloated = outlet.size < self.segment_size && state.policy == DebloatPolicy::Adaptive;
        let congested = outlet.queue.buffers >= if debloated { 1 } else { self.max_per_channel }
            || outlet.queue.queued_events() >= EVENTS_MAX;
        if recount(&mut outlet.congested, congested, &mut state.congested) && !congested {
            self.signal.raise();
        }
        let starved = outlet.queue.is_starved();
        if recount(&mut outlet.starved, starved, &mut state.starved) {
            self.counters.starved.run(starved);
        }
        let ring = !outlet.scheduled && outlet.reader.is_some() && (outlet.queue.is_ready() || state.ended.is_some());
        outlet.scheduled |= ring;
        (result, if ring { outlet.reader.clone() } else { None })
    }

    /// Readers are rung outside the lock, since a local one comes straight back for its data.
    fn change_all(&self, mut change: impl FnMut(usize, &mut Outlet, &mut Option<Capture>)) {
        let mut state = self.state.lock();
        let mut capture = state.capture.take();
        let readers: Vec<Reader> = (0..state.outlets.len())
            .filter_map(|index| self.change(&mut state, index, |outlet| change(index, outlet, &mut capture)).1)
            .collect();
        state.capture = capture;
        drop(state);
        Doorbell::ring_all(readers);
    }

    /// Finishes a subpartition's open buffer and begins the next, if one is given. Gives the size for that
    /// one, and whether the writer should pause.
    pub(super) fn turn_buffer(&self, index: usize, next: Option<Arc<Segment>>) -> (usize, bool) {
        let mut state = self.state.lock();
        let (size, reader) = self.change(&mut state, index, |outlet| {
            outlet.queue.finish_buffer();
            next.into_iter().for_each(|segment| outlet.queue.begin_buffer(segment));
            outlet.size
        });
        let congested = state.congested > 0;
        drop(state);
        Doorbell::ring_all(reader);
        (size, congested)
    }

    pub(super) fn flush_one(&self, index: usize) {
        let reader = self.change(&mut self.state.lock(), index, |outlet| outlet.queue.flush()).1;
        Doorbell::ring_all(reader);
    }

    pub(crate) fn flush(&self) {
        self.change_all(|_, outlet, _| outlet.queue.flush());
    }

    /// Finishes every open buffer and queues the event behind it, or in front of all.
    pub(super) fn push_event(&self, event: &Event) {
        let checkpoint = match event {
            Event::Barrier(barrier) if barrier.may_overtake() => Some(barrier.id),
            _ => None,
        };
        self.change_all(|index, outlet, capture| {
            outlet.queue.finish_buffer();
            let bytes = outlet.queue.push_event(event.clone());
            if let Some(checkpoint) = checkpoint {
                if index == 0 {
                    *capture = Some(Capture { checkpoint, undecided: Vec::new(), missing: 0, overtaken: Vec::new() });
                }
                if let Some(capture) = capture {
                    let undecided = !event.data_type().is_priority();
                    capture.undecided.push(undecided);
                    capture.missing += usize::from(undecided);
                    capture.overtaken.extend((!bytes.is_empty()).then_some(InFlight { channel: index, bytes }));
                }
            }
        });
    }

    pub(super) fn time_out(&self, checkpoint: u64) {
        self.change_all(|index, outlet, capture| {
            if let Some(capture) = capture.as_mut().filter(|capture| capture.checkpoint == checkpoint)
                && let Some(bytes) = outlet.queue.time_out(checkpoint)
            {
                capture.overtaken.extend((!bytes.is_empty()).then_some(InFlight { channel: index, bytes }));
                capture.decide(index, &self.signal);
            }
        });
    }

    pub(super) fn poll_capture(&self, checkpoint: u64) -> Option<Vec<InFlight>> {
        let mut state = self.state.lock();
        let capture = state.capture.take_if(|capture| capture.checkpoint == checkpoint && capture.missing == 0)?;
        Some(capture.overtaken)
    }

    pub(super) fn set_policy(&self, policy: DebloatPolicy) {
        self.state.lock().policy = policy;
    }

    pub(super) fn is_congested(&self) -> bool {
        self.state.lock().congested > 0
    }

    pub(super) fn all_acknowledged(&self) -> bool {
        self.state.lock().unacknowledged == 0
    }

    pub(super) fn is_consumed(&self) -> bool {
        self.state.lock().unclosed == 0
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        let lost = self.has_lost.load(Ordering::Acquire).then(|| self.state.lock().lost.clone()).flatten();
        lost.map_or(Ok(()), |why| Err(Error::ConsumerLost(why)))
    }

    /// Drops all that is queued. Consumers that have not been sent everything get this error.
    pub(super) fn end(&self, error: RemoteError) {
        self.state.lock().ended.get_or_insert(error);
        self.change_all(|_, outlet, _| outlet.closed = true);
    }

    pub(super) fn attach(&self, index: usize, reader: Reader, credit: u32) -> Result<(), String> {
        let state = &mut *self.state.lock();
        let count = state.outlets.len();
        let outlet =
            state.outlets.get_mut(index).ok_or(format!("no subpartition {index} in a partition of {count}"))?;
        if std::mem::replace(&mut outlet.requested, true) {
            return Err(format!("subpartition {index} of a pipelined partition has been requested before"));
        }
        // The session polls it next in any case.
        (outlet.reader, outlet.scheduled, outlet.queue.allowance) = (Some(reader), true, Allowance::new(credit));
        state.unrequested -= 1;
        if state.unrequested == 0 {
            self.pool.restrict(false);
            self.signal.raise();
        }
        Ok(())
    }

    /// Gives whether the session is to put the channel on its list.
    pub(super) fn handle(&self, index: usize, feedback: Feedback) -> Result<bool, String> {
        let state = &mut *self.state.lock();
        if matches!(feedback, Feedback::Acknowledge) {
            self.acknowledge(state, index);
        }
        let (valid, reader) = self.change(state, index, |outlet| {
            // A consumer that debloats names a size before anything else.
            if std::mem::take(&mut outlet.provisional) {
                outlet.size = self.segment_size;
            }
            match feedback {
                Feedback::Credit(credit) => outlet.queue.allowance.add(credit),
                Feedback::Resume => return outlet.queue.resume() || outlet.closed,
                Feedback::BufferSize(bytes) => outlet.size = bytes as usize,
                Feedback::Acknowledge => {}
            }
            true
        });
        if valid { Ok(reader.is_some()) } else { Err("ResumeConsumption for a channel that is not blocked".into()) }
    }

    /// The next thing to send, and whether there is more. Only if not does the doorbell ring again.
    pub(super) fn poll(&self, index: usize) -> Result<(Option<Outgoing>, bool), RemoteError> {
        let state = &mut *self.state.lock();
        if let Some(error) = &state.ended {
            return if state.outlets[index].sent_end { Ok((None, false)) } else { Err(error.clone()) };
        }
        let (polled, _) = self.change(state, index, |outlet| {
            let outgoing = outlet.queue.poll();
            outlet.sent_end |=
                matches!(outgoing, Some(Outgoing::Buffer { item: Item::Event(Event::EndOfPartition), .. }));
            outlet.scheduled = outlet.queue.is_ready();
            (outgoing, outlet.scheduled)
        });
        match (&polled.0, &mut state.capture) {
            (Some(Outgoing::Buffer { item: Item::Data(data), .. }), _) => {
                self.counters.buffers.add(1);
                self.counters.bytes.add(data.len());
            }
            (Some(Outgoing::Buffer { item: Item::Event(Event::Barrier(barrier)), .. }), Some(capture))
                if capture.checkpoint == barrier.id =>
            {
                capture.decide(index, &self.signal);
            }
            _ => {}
        }
        Ok(polled)
    }

    /// The consumer has left, or its connection has broken. What is written for it from now on is dropped:
    /// a consumer that cancels early has failed for a reason of its own, which should be the one reported.
    pub(super) fn detach(&self, index: usize, broken: Option<&str>) {
        let state = &mut *self.state.lock();
        if let Some(why) = broken.filter(|_| !state.outlets[index].sent_end) {
            state.lost.get_or_insert_with(|| why.to_owned());
            self.has_lost.store(true, Ordering::Release);
        }
        self.acknowledge(state, index);
        self.change(state, index, |outlet| (outlet.reader, outlet.closed) = (None, true));
        state.unclosed -= 1;
        if state.unclosed == 0 || broken.is_some() {
            self.signal.raise();
        }
    }

    fn acknowledge(&self, state: &mut State, index: usize) {
        state.unacknowledged -= usize::from(!std::mem::replace(&mut state.outlets[index].acknowledged, true));
        if state.unacknowledged == 0 {
            self.signal.raise();
        }
    }
}

impl Capture {
    fn decide(&mut self, index: usize, signal: &Signal) {
        self.missing -= usize::from(std::mem::take(&mut self.undecided[index]));
        if self.missing == 0 {
            signal.raise();
        }
    }
}

/// Sets a flag and keeps count of those that are set. True if that count left or reached 0.
fn recount(flag: &mut bool, value: bool, count: &mut usize) -> bool {
    let before = *count;
    *count = before + usize::from(value) - usize::from(std::mem::replace(flag, value));
    (before == 0) != (*count == 0)
}
