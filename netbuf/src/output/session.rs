//! Serves the channels of one consumer: requests go in and frames come out. It does not know whether they
//! cross a socket.

use std::collections::{HashMap, VecDeque};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::partition::{Feedback, Partition};
use super::registry::Entry;
use super::stored::StoredChannel;
use super::subpartition::{Allowance, Item, Outgoing};
use crate::PartitionId;
use crate::frame::{Chunk, Frame, Payload};
use crate::network::Core;
use crate::wire::{BufferHeader, ChannelId, DataType, RemoteError, RemoteErrorKind, Request};

/// All to all between two workers of 512 subtasks each.
const CHANNELS_MAX: usize = 1 << 18;

/// How other threads tell a session that a channel has something to send.
pub(crate) struct Doorbell {
    rung: Mutex<Vec<ChannelId>>,
    wake: Box<dyn Fn() + Send + Sync>,
}

impl Doorbell {
    /// Call it with no lock held: `wake` may run the session there and then.
    pub(super) fn ring_all(readers: impl IntoIterator<Item = (Arc<Self>, ChannelId)>) {
        // All are listed before any is woken, so that a session finds its channels in one batch.
        let list = |(bell, channel): (Arc<Self>, ChannelId)| {
            let mut rung = bell.rung.lock();
            rung.push(channel);
            let is_first = rung.len() == 1;
            drop(rung);
            is_first.then_some(bell)
        };
        let bells: Vec<_> = readers.into_iter().filter_map(list).collect();
        bells.iter().for_each(|bell| (bell.wake)());
    }
}

pub(crate) struct Session {
    core: Arc<Core>,
    local: bool,
    bell: Arc<Doorbell>,
    channels: HashMap<ChannelId, Served>,
    /// The channels to poll, in turn.
    ready: VecDeque<ChannelId>,
    /// When the doorbell will ring for the requests that are parked.
    next_sweep: Option<Instant>,
}

enum Served {
    Parked { partition: PartitionId, subpartitions: RangeInclusive<u32>, credit: u32, deadline: Instant },
    Pipelined { partition: Arc<Partition>, index: usize },
    Stored { channel: Box<StoredChannel>, listed: bool },
    Refused(RemoteError),
}

impl Session {
    pub(crate) fn new(core: Arc<Core>, local: bool, wake: impl Fn() + Send + Sync + 'static) -> Self {
        let bell = Arc::new(Doorbell { rung: Mutex::default(), wake: Box::new(wake) });
        Self { core, local, bell, channels: HashMap::new(), ready: VecDeque::new(), next_sweep: None }
    }

    /// An error ends the connection. What only concerns one channel fails only that one, and news of
    /// a channel that has ended is passed over, since it may have crossed the end on its way.
    pub(crate) fn handle_request(&mut self, request: Request) -> Result<(), String> {
        let (channel, feedback) = match request {
            Request::Partition { channel, partition, subpartitions, credit } => {
                if self.channels.len().max(self.ready.len() / 4) >= CHANNELS_MAX {
                    return Err(format!("more than {CHANNELS_MAX} channels on one connection"));
                }
                if self.channels.contains_key(&channel) {
                    return Err(format!("the channel {channel} was requested twice"));
                }
                let deadline = Instant::now() + self.core.settings.request_timeout;
                self.channels.insert(channel, Served::Parked { partition, subpartitions, credit, deadline });
                // At once, so that the requests behind this one find the channel open.
                self.unpark(channel);
                self.ready.push_back(channel);
                return Ok(());
            }
            Request::Cancel { channel } => {
                self.close(channel, None);
                return Ok(());
            }
            Request::TaskEvent { channel, .. } => {
                self.refuse(channel, other("task events are not supported"));
                return Ok(());
            }
            Request::Close | Request::SegmentId { .. } => return Ok(()),
            Request::AddCredit { channel, credit } => (channel, Feedback::Credit(credit)),
            Request::Resume { channel } => (channel, Feedback::Resume),
            Request::AckAllRecordsProcessed { channel } => (channel, Feedback::Acknowledge),
            Request::NewBufferSize { channel, bytes } => (channel, Feedback::BufferSize(bytes)),
        };
        match (self.channels.get_mut(&channel), feedback) {
            (Some(Served::Pipelined { partition, index }), feedback) => match partition.handle(*index, feedback) {
                Ok(ready) => self.ready.extend(ready.then_some(channel)),
                Err(why) => self.refuse(channel, other(why)),
            },
            (Some(Served::Stored { channel: stored, listed }), Feedback::Credit(credit)) => {
                stored.allowance.add(credit);
                self.ready.extend((!std::mem::replace(listed, true)).then_some(channel));
            }
            _ => {}
        }
        Ok(())
    }

    pub(crate) fn poll_frame(&mut self) -> Option<Frame> {
        loop {
            self.ready.extend(self.bell.rung.lock().drain(..));
            if self.next_sweep.is_some() {
                self.sweep();
            }
            let channel = self.ready.pop_front()?;
            match self.poll_channel(channel) {
                Ok(None) => {}
                Ok(frame) => return frame,
                Err(error) => {
                    self.close(channel, None);
                    return Some(Frame::Error { channel, error });
                }
            }
        }
    }

    fn poll_channel(&mut self, channel: ChannelId) -> Result<Option<Frame>, RemoteError> {
        let (frame, again) = match self.channels.get_mut(&channel) {
            None => (None, false),
            Some(Served::Refused(error)) => return Err(error.clone()),
            Some(Served::Parked { .. }) => (None, self.unpark(channel)),
            Some(Served::Pipelined { partition, index }) => {
                let (outgoing, more) = partition.poll(*index)?;
                (outgoing.map(|outgoing| frame(channel, *index as u32, outgoing)), more)
            }
            Some(Served::Stored { channel: stored, listed }) => {
                let frame =
                    stored.poll(channel, &self.core.arena, self.local).map_err(|error| other(error.to_string()))?;
                *listed = frame.is_some();
                (frame, *listed)
            }
        };
        self.ready.extend(again.then_some(channel));
        Ok(frame)
    }

    /// False if the request has to go on waiting.
    fn unpark(&mut self, channel: ChannelId) -> bool {
        let Some(Served::Parked { partition: id, subpartitions, credit, deadline }) = self.channels.get(&channel)
        else {
            return true;
        };
        let (first, is_range) = (*subpartitions.start(), subpartitions.start() != subpartitions.end());
        let served = match self.core.partitions.find(*id, channel, &self.bell) {
            Ok(Some(Entry::Writing)) => return false,
            Ok(None) if Instant::now() < *deadline => {
                self.sweep_at(*deadline);
                return false;
            }
            Ok(None) => {
                self.core.partitions.stop_waiting(*id, channel);
                Err(RemoteError::new(RemoteErrorKind::PartitionNotFound, format!("no partition {id}")))
            }
            Ok(Some(Entry::Pipelined(_))) if is_range => {
                Err(other("a pipelined partition is read one subpartition at a time"))
            }
            Ok(Some(Entry::Pipelined(partition))) => {
                let index = first as usize;
                let attached = partition.attach(index, (self.bell.clone(), channel), *credit);
                attached.map(|()| Served::Pipelined { partition, index }).map_err(other)
            }
            Ok(Some(Entry::Stored(file))) => {
                file.reader(subpartitions.clone()).map_err(|e| other(e.to_string())).map(|reader| {
                    let stored = StoredChannel {
                        reader,
                        allowance: Allowance::new(*credit),
                        subpartition: (!is_range).then_some(first),
                    };
                    Served::Stored { channel: Box::new(stored), listed: true }
                })
            }
            Err(error) => Err(error),
        };
        self.channels.insert(channel, served.unwrap_or_else(Served::Refused));
        true
    }

    /// One timer serves all parked requests. It fires a little late, to find several expired at once.
    fn sweep_at(&mut self, deadline: Instant) {
        if self.next_sweep.is_none() {
            let at = *self.next_sweep.insert(deadline + self.core.settings.request_timeout / 16);
            let bell = Arc::downgrade(&self.bell);
            self.core.mailbox.call_at(at, move || bell.upgrade().into_iter().for_each(|bell| (bell.wake)()));
        }
    }

    fn sweep(&mut self) {
        let now = Instant::now();
        if self.next_sweep.take_if(|at| *at <= now).is_some() {
            let mut earliest = None;
            for (channel, served) in &self.channels {
                match served {
                    Served::Parked { deadline, .. } if *deadline <= now => self.ready.push_back(*channel),
                    Served::Parked { deadline, .. } => earliest = Some(earliest.unwrap_or(*deadline).min(*deadline)),
                    _ => {}
                }
            }
            earliest.into_iter().for_each(|deadline| self.sweep_at(deadline));
        }
    }

    fn refuse(&mut self, channel: ChannelId, error: RemoteError) {
        if matches!(self.channels.get(&channel), Some(served) if !matches!(served, Served::Refused(_))) {
            self.close(channel, Some(&error.message));
            self.channels.insert(channel, Served::Refused(error));
            self.ready.push_back(channel);
        }
    }

    fn close(&mut self, channel: ChannelId, broken: Option<&str>) {
        match self.channels.remove(&channel) {
            Some(Served::Parked { partition, .. }) => self.core.partitions.stop_waiting(partition, channel),
            Some(Served::Pipelined { partition, index }) => partition.detach(index, broken),
            _ => {}
        }
    }

    /// Ends all channels. With a reason, their producers fail.
    pub(crate) fn close_all(&mut self, broken: Option<&str>) {
        for channel in self.channels.keys().copied().collect::<Vec<_>>() {
            self.close(channel, broken);
        }
    }
}

fn other(message: impl Into<String>) -> RemoteError {
    RemoteError::new(RemoteErrorKind::Other, message)
}

fn frame(channel: ChannelId, subpartition: u32, outgoing: Outgoing) -> Frame {
    match outgoing {
        Outgoing::Backlog(backlog) => Frame::Backlog { channel, backlog },
        Outgoing::Buffer { item, sequence, backlog } => {
            let (data_type, size, payload) = match item {
                Item::Data(data) => (DataType::Data, data.len() as u32, Payload::Data(Chunk::Segment(data))),
                Item::Event(event) => (event.data_type(), 0, Payload::Event(event)),
            };
            let subpartition = Some(subpartition);
            let header =
                BufferHeader { channel, subpartition, parts: 0, sequence, backlog, data_type, compressed: false, size };
            Frame::Buffer(header, payload)
        }
    }
}
