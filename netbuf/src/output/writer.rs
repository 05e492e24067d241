use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use super::PartitionSpec;
use super::partition::Partition;
use super::registry::Entry;
use crate::arena::Pool;
use crate::segment::{Filler, Slice};
use crate::shuffle_file::{ShuffleFileError, ShuffleWriter};
use crate::wire::{DataType, RemoteError, RemoteErrorKind};
use crate::{Barrier, Error, Event, Exchange, InFlight, MAX_RECORD_BYTES, Network, OutputMetrics, PartitionId, Signal};

/// Writes one result partition, on its task's thread.
///
/// Between records the task asks [`is_available`](Self::is_available), and takes no input while that is
/// false. In the end it calls [`finish`](Self::finish) and waits for [`is_consumed`](Self::is_consumed).
/// Dropping the writer before that fails its consumers. Either way all its buffers come back.
pub struct Writer {
    /// For each subpartition, the buffer being filled.
    fillers: Vec<Option<Filler>>,
    flush_each_record: bool,
    /// How many of `fillers` there are.
    filling: usize,
    /// The bytes of each subpartition's finished buffers.
    written: Vec<u64>,
    /// Set when a buffer was begun or finished with little room left, so that it is worth asking.
    may_be_unavailable: bool,
    target: Target,
    pool: Arc<Pool>,
    id: PartitionId,
    signal: Signal,
    counters: OutputMetrics,
    debloat_version: u64,
    network: Network,
}

enum Target {
    Pipelined {
        partition: Arc<Partition>,
        finished: bool,
    },
    /// Finished buffers gather in `region` until the pool is empty.
    Blocking {
        file: Box<ShuffleWriter>,
        region: Vec<(u32, Slice)>,
    },
    /// A blocking result that is stored, or any that has failed.
    Done,
}

impl Writer {
    pub(crate) fn open(network: &Network, signal: &Signal, spec: &PartitionSpec, pool: Pool) -> Result<Self, Error> {
        let (core, subpartitions) = (&network.core, spec.subpartitions as usize);
        if subpartitions == 0 {
            return Err(Error::Invalid("a partition needs at least one subpartition".into()));
        }
        let (pool, counters) = (Arc::new(pool), OutputMetrics::default());
        pool.report_to(counters.clone());
        let debloat_version = core.debloat_version.load(Ordering::Acquire);
        let (entry, target) = match spec.kind {
            Exchange::Pipelined => {
                let partition =
                    Arc::new(Partition::new(core, subpartitions, signal.clone(), pool.clone(), counters.clone()));
                (Entry::Pipelined(partition.clone()), Target::Pipelined { partition, finished: false })
            }
            Exchange::Blocking => {
                let file = Box::new(ShuffleWriter::create(&core.settings.shuffle_dir, spec.subpartitions)?);
                (Entry::Writing, Target::Blocking { file, region: Vec::new() })
            }
        };
        core.partitions.register(spec.id, entry)?;
        Ok(Self {
            fillers: (0..subpartitions).map(|_| None).collect(),
            flush_each_record: core.settings.flush_interval == Some(Duration::ZERO),
            filling: 0,
            written: vec![0; subpartitions],
            may_be_unavailable: false,
            target,
            pool,
            id: spec.id,
            signal: signal.clone(),
            counters,
            debloat_version,
            network: network.clone(),
        })
    }

    /// Writes `head` and `body` as one record. It waits only if the record does not fit the pool and its
    /// overdraft.
    ///
    /// # Panics
    /// If there is no such subpartition.
    #[inline(always)]
    pub fn write(&mut self, subpartition: usize, head: &[u8], body: &[u8]) -> Result<(), Error> {
        // No closure: the compiler would not inline it, and the call costs as much as a small record.
        let is_put = match &mut self.fillers[subpartition] {
            Some(filler) => filler.try_put_record(head, body),
            None => false,
        };
        if !is_put {
            self.write_across_buffers(subpartition, head, body)?;
        }
        if self.flush_each_record {
            self.flush_one(subpartition);
        }
        Ok(())
    }

    /// Writes a record to every subpartition.
    pub fn broadcast(&mut self, head: &[u8], body: &[u8]) -> Result<(), Error> {
        (0..self.fillers.len()).try_for_each(|subpartition| self.write(subpartition, head, body))
    }

    #[inline(never)]
    fn write_across_buffers(&mut self, index: usize, head: &[u8], body: &[u8]) -> Result<(), Error> {
        let length = head.len() + body.len();
        if length > MAX_RECORD_BYTES {
            return Err(Error::RecordTooLarge(length));
        }
        self.put(index, &[&(length as u32).to_be_bytes(), head, body])
    }

    /// Queues what a barrier had overtaken, before anything else is written.
    pub fn restore(&mut self, subpartition: usize, bytes: &[u8]) -> Result<(), Error> {
        self.put(subpartition, &[bytes])
    }

    /// A debloated size never splits a record: the buffer ends after it, or when the segment is full.
    fn put(&mut self, index: usize, pieces: &[&[u8]]) -> Result<(), Error> {
        for &(mut piece) in pieces {
            while !piece.is_empty() {
                match &mut self.fillers[index] {
                    Some(filler) if !filler.is_full() => piece = filler.put(piece),
                    _ => self.next_buffer(index)?,
                }
            }
        }
        if self.fillers[index].as_ref().is_some_and(Filler::is_at_limit) {
            self.turn_buffer(index, None);
        }
        if self.may_be_unavailable && !self.is_available() {
            self.signal.raise();
        }
        Ok(())
    }

    fn next_buffer(&mut self, index: usize) -> Result<(), Error> {
        self.check()?;
        let overdraft = match self.target {
            Target::Pipelined { finished: false, .. } => self.network.core.settings.buffers.overdraft_per_gate as usize,
            Target::Blocking { .. } => 0,
            _ => return Err(Error::Invalid("the partition has ended".into())),
        };
        let take = |writer: &Self| Filler::from_pool(&writer.pool, overdraft, &writer.signal);
        let mut taken = take(self);
        if taken.is_none() {
            self.turn_buffer(index, None);
            self.write_region()?;
            taken = take(self);
        }
        let (filler, has_room) = match taken {
            Some(taken) => taken,
            None => self.wait_for(take)?,
        };
        self.may_be_unavailable |= !has_room;
        self.turn_buffer(index, Some(filler));
        Ok(())
    }

    fn wait_for<T>(&self, take: impl Fn(&Self) -> Option<T>) -> Result<T, Error> {
        self.counters.blocked.run(true);
        let outcome = loop {
            self.signal.clear();
            if let Some(outcome) = self.check().map(|()| take(self)).transpose() {
                break outcome;
            }
            self.signal.wait(None);
        };
        self.counters.blocked.run(false);
        // A wake-up that was meant for the task may have been cleared above.
        self.signal.raise();
        outcome
    }

    /// Hands the subpartition's buffer on, and puts the next in its place.
    fn turn_buffer(&mut self, index: usize, mut next: Option<Filler>) {
        let previous = self.take_filler(index);
        match &mut self.target {
            Target::Pipelined { partition, .. } => {
                drop(previous);
                let (size, congested) =
                    partition.turn_buffer(index, next.as_ref().map(|filler| filler.segment().clone()));
                next.iter_mut().for_each(|filler| filler.set_limit(size));
                self.may_be_unavailable |= congested;
            }
            Target::Blocking { region, .. } => {
                region.extend(previous.map(|filler| (index as u32, filler.into_slice())))
            }
            Target::Done => {}
        }
        self.filling += usize::from(next.is_some());
        self.fillers[index] = next;
    }

    fn take_filler(&mut self, index: usize) -> Option<Filler> {
        let filler = self.fillers[index].take()?;
        self.filling -= 1;
        self.written[index] += filler.len() as u64;
        Some(filler)
    }

    fn write_region(&mut self) -> Result<(), Error> {
        if let Target::Blocking { file, region } = &mut self.target {
            self.counters.buffers.add(region.len());
            self.counters.bytes.add(region.iter().map(|(_, bytes)| bytes.len()).sum());
            let written = file.write_region(region.iter().map(|(index, bytes)| (*index, DataType::Data, &**bytes)));
            region.clear();
            written?;
        }
        Ok(())
    }

    /// False under back pressure: an overdraft is not repaid, the pool is empty, or a subpartition holds all
    /// that it may. The signal is raised when that begins, and when it may have ended.
    pub fn is_available(&mut self) -> bool {
        if self.may_be_unavailable {
            self.may_be_unavailable = match &self.target {
                Target::Pipelined { partition, .. } => {
                    partition.is_congested() || !self.pool.is_available(self.filling, &self.signal)
                }
                Target::Blocking { .. } | Target::Done => false,
            };
        }
        let version = self.network.core.debloat_version.load(Ordering::Acquire);
        if let Some(partition) = self.partition().filter(|_| version != self.debloat_version) {
            partition.set_policy(self.network.debloat().policy);
        }
        self.debloat_version = version;
        !self.may_be_unavailable
    }

    /// Fails if the task is cancelled or a consumer's connection has broken. The signal is raised for both.
    pub fn check(&self) -> Result<(), Error> {
        if self.signal.is_cancelled() {
            return Err(Error::Cancelled);
        }
        self.partition().map_or(Ok(()), |partition| partition.check())
    }

    /// Lets unfinished buffers be sent without waiting for the flush interval.
    pub fn flush(&mut self) {
        self.partition().inspect(|partition| partition.flush());
    }

    #[inline(never)]
    fn flush_one(&self, index: usize) {
        self.partition().inspect(|partition| partition.flush_one(index));
    }

    /// Sends an event to every subpartition: after all records so far or, if it has priority, ahead of
    /// those that are still queued.
    pub fn send_event(&mut self, event: &Event) -> Result<(), Error> {
        self.check()?;
        let subpartitions = 0..self.fillers.len();
        if let Some(partition) = self.partition().cloned() {
            subpartitions.for_each(|index| drop(self.take_filler(index)));
            partition.push_event(event);
            self.may_be_unavailable = true;
            if let (Event::Barrier(barrier), DataType::TimeoutableBarrier) = (event, event.data_type()) {
                self.time_out_later(barrier, &partition);
            }
            return Ok(());
        }
        subpartitions.clone().for_each(|index| self.turn_buffer(index, None));
        self.write_region()?;
        if let Target::Blocking { file, .. } = &mut self.target {
            let mut bytes = Vec::new();
            event.encode(&mut bytes);
            file.write_region(subpartitions.map(|index| (index as u32, event.data_type(), &bytes[..])))?;
        }
        Ok(())
    }

    fn time_out_later(&self, barrier: &Barrier, partition: &Arc<Partition>) {
        let triggered = UNIX_EPOCH + Duration::from_millis(barrier.timestamp.max(0).unsigned_abs());
        let age = SystemTime::now().duration_since(triggered).unwrap_or_default();
        let left = barrier.aligned_timeout.unwrap_or(Duration::MAX).saturating_sub(age);
        if let Some(at) = Instant::now().checked_add(left) {
            let (partition, checkpoint) = (Arc::downgrade(partition), barrier.id);
            let time_out = move || partition.upgrade().into_iter().for_each(|partition| partition.time_out(checkpoint));
            self.network.core.mailbox.call_at(at, time_out);
        }
    }

    /// What the last barrier overtook, once, if that was unaligned or had a timeout. One with a timeout
    /// gives `None` until it has left every subpartition in its turn, or has turned unaligned.
    pub fn poll_capture(&mut self, checkpoint: u64) -> Option<Vec<InFlight>> {
        self.partition().map_or(Some(Vec::new()), |partition| partition.poll_capture(checkpoint))
    }

    /// Whether every consumer has processed all records before [`Event::EndOfData`], or has left.
    pub fn all_acknowledged(&self) -> bool {
        self.partition().is_none_or(|partition| partition.all_acknowledged())
    }

    /// Ends every subpartition. A blocking result can be read from now on, until it is released.
    pub fn finish(&mut self) -> Result<(), Error> {
        self.send_event(&Event::EndOfPartition)?;
        match std::mem::replace(&mut self.target, Target::Done) {
            Target::Pipelined { partition, .. } => self.target = Target::Pipelined { partition, finished: true },
            Target::Blocking { file, .. } => match file.finish() {
                Ok(file) => self.network.core.partitions.store(self.id, file),
                Err(error) => {
                    self.network
                        .core
                        .partitions
                        .remove(self.id, RemoteError::new(RemoteErrorKind::ProducerFailed, error.to_string()));
                    return Err(error.into());
                }
            },
            Target::Done => {}
        }
        Ok(())
    }

    /// After [`Self::finish`]: whether the writer can be dropped without loss, since every consumer has left.
    pub fn is_consumed(&self) -> bool {
        self.partition().is_none_or(|partition| partition.is_consumed())
    }

    /// Drops what is queued, and gives consumers this as the cause.
    pub fn fail(&mut self, message: &str) {
        self.end(RemoteError::new(RemoteErrorKind::ProducerFailed, message));
    }

    fn end(&mut self, why: RemoteError) {
        (0..self.fillers.len()).for_each(|index| drop(self.take_filler(index)));
        match std::mem::replace(&mut self.target, Target::Done) {
            Target::Done => return,
            Target::Pipelined { partition, .. } => partition.end(why.clone()),
            Target::Blocking { .. } => {}
        }
        self.network.core.partitions.remove(self.id, why);
    }

    /// The bytes written to each subpartition, but for unfinished buffers.
    pub fn subpartition_bytes(&self) -> Vec<u64> {
        self.written.clone()
    }

    /// Its counters.
    pub fn metrics(&self) -> OutputMetrics {
        self.counters.clone()
    }

    fn partition(&self) -> Option<&Arc<Partition>> {
        if let Target::Pipelined { partition, .. } = &self.target { Some(partition) } else { None }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        match self.target {
            Target::Pipelined { finished: true, .. } => {
                self.end(RemoteError::new(RemoteErrorKind::PartitionReleased, "its task has ended"));
            }
            _ => self.fail("its task stopped before the end of its output"),
        }
    }
}

impl From<ShuffleFileError> for Error {
    fn from(error: ShuffleFileError) -> Self {
        Self::Shuffle(error.to_string())
    }
}
