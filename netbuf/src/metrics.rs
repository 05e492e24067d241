//! Counters that can be read at any time without touching a lock of the data path.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A total, or a present value.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// Its value.
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    // Each counter is written under one lock or by one thread, so none needs a locked instruction.
    pub(crate) fn set(&self, value: usize) {
        self.0.store(value as u64, Ordering::Relaxed);
    }

    pub(crate) fn add(&self, amount: usize) {
        self.0.store(self.get() + amount as u64, Ordering::Relaxed);
    }

    pub(crate) fn sub(&self, amount: usize) {
        self.0.store(self.get() - amount as u64, Ordering::Relaxed);
    }
}

/// The arena, in segments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NetworkStats {
    /// Its size.
    pub total: usize,
    /// Guaranteed to open tasks.
    pub reserved: usize,
    /// Held by pools beyond their guarantees.
    pub lent: usize,
    /// What open pools would take at most.
    pub wanted: usize,
    /// Holding data now.
    pub in_use: usize,
    /// In use, or not yet given back to the system.
    pub resident: usize,
}

/// The counters of a task's gates, in order. They outlive the task and hold nothing of it.
pub type InputMetrics = Arc<[GateCounters]>;

/// The counters of one input gate.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct GateCounters {
    /// Totals of data received from the same [`Network`](crate::Network).
    pub bytes_local: Counter,
    /// See `bytes_local`.
    pub buffers_local: Counter,
    /// Totals of data received over TCP.
    pub bytes_remote: Counter,
    /// See `bytes_remote`.
    pub buffers_remote: Counter,
    /// The largest data buffer so far.
    pub largest_buffer: Counter,
    /// Data received and not yet fully read.
    pub queued_bytes: Counter,
    /// Exclusive buffers that hold such data.
    pub exclusive_used: Counter,
    /// Floating buffers that hold such data.
    pub floating_used: Counter,
    /// All the gate's exclusive buffers.
    pub exclusive_total: Counter,
    /// The most floating buffers it may have.
    pub floating_max: Counter,
    /// How often a producer answered that it does not have the partition.
    pub partition_not_found: Counter,
    /// The largest buffer size that debloating allows any channel; 0 while it is off.
    pub debloated_size: Counter,
    /// Debloating's estimate of how long the data in flight takes to consume.
    pub time_to_consume_ms: Counter,
}

/// The counters of a partition. They outlive the task and hold nothing of it.
pub type OutputMetrics = Arc<OutputCounters>;

/// The counters of one result partition.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct OutputCounters {
    /// Totals of data sent, or stored.
    pub bytes: Counter,
    /// See `bytes`.
    pub buffers: Counter,
    /// Finished buffers that wait for credit.
    pub queued_buffers: Counter,
    /// See `queued_buffers`.
    pub queued_bytes: Counter,
    /// Segments that its pool holds.
    pub held: Counter,
    /// How many it may hold, as of its last request. What it holds beyond is overdraft.
    pub pool_size: Counter,
    pub(crate) blocked: Stopwatch,
    pub(crate) starved: Stopwatch,
}

impl OutputCounters {
    /// The total time that the writer has waited in mid-record.
    pub fn blocked_time(&self) -> Duration {
        self.blocked.total()
    }

    /// The total time during which some subpartition had data and no credit.
    pub fn time_without_credit(&self) -> Duration {
        self.starved.total()
    }
}

#[derive(Debug, Default)]
pub(crate) struct Stopwatch(Mutex<(Duration, Option<Instant>)>);

impl Stopwatch {
    pub(crate) fn run(&self, running: bool) {
        let (total, since) = &mut *self.0.lock();
        let now = Instant::now();
        if let Some(since) = std::mem::replace(since, running.then_some(now)) {
            *total += now - since;
        }
    }

    fn total(&self) -> Duration {
        let (total, since) = *self.0.lock();
        total + since.map_or(Duration::ZERO, |since| since.elapsed())
    }
}
