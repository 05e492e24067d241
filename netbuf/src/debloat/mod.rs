//! Debloating: measures what a task consumes, and limits its channels to match. No I/O, no clock.

pub(crate) mod adaptive;
mod flink;

use std::ops::Range;
use std::time::{Duration, Instant};

use self::adaptive::{Adaptive, Sample};
use self::flink::{FlinkDebloatSettings, FlinkDebloater, ThroughputCalculator};
use crate::{DebloatPolicy, DebloatSettings, GateCounters, NetworkSettings};

/// A task starts with next to nothing in flight, so the default policy takes its first samples early,
/// at intervals that double from this.
const FIRST_PERIOD: Duration = Duration::from_millis(10);

/// What one channel may have in flight.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Limits {
    /// The bytes after which the producer is to end a buffer.
    pub(crate) size: u32,
    /// The most buffers that the consumer gives credit for or holds.
    pub(crate) window: u32,
}

/// The buffers that a channel has in flight, at the consumer and at the producer.
#[derive(Clone, Copy, Default)]
pub(crate) struct Load {
    pub(crate) queued: u32,
    pub(crate) backlog: u32,
}

pub(crate) struct Debloater {
    settings: DebloatSettings,
    segment_size: u32,
    /// The buffers of a channel that is not limited: its share of the consumer's and the producer's pools.
    full_depth: u32,
    gates: Vec<Gate>,
    policy: Policy,
    sample: Sample,
    started: Instant,
    sampled: Instant,
    period: Duration,
    idle: Duration,
    idle_since: Option<Instant>,
}

struct Gate {
    channels: Range<usize>,
    /// A blocking result is in buffers already, and takes no part in checkpoints.
    pipelined: bool,
}

enum Policy {
    Off,
    Adaptive(Adaptive),
    /// One for each gate.
    Flink(Vec<(ThroughputCalculator, FlinkDebloater)>),
}

impl Debloater {
    /// `gates` gives the number of channels of each, and whether it is pipelined.
    pub(crate) fn new(
        settings: DebloatSettings,
        network: &NetworkSettings,
        gates: &[(usize, bool)],
        now: Instant,
    ) -> Self {
        let mut count = 0;
        let gate = |&(channels, pipelined): &(usize, bool)| {
            count += channels;
            Gate { channels: count - channels..count, pipelined }
        };
        let buffers = network.buffers;
        let mut debloater = Self {
            settings: DebloatSettings { enabled: false, ..settings },
            segment_size: network.segment_size as u32,
            full_depth: buffers
                .per_channel
                .saturating_add(buffers.floating_per_gate)
                .saturating_add(buffers.max_per_channel),
            gates: gates.iter().map(gate).collect(),
            policy: Policy::Off,
            sample: Sample::new(count),
            started: now,
            sampled: now,
            period: settings.period,
            idle: Duration::ZERO,
            idle_since: None,
        };
        debloater.configure(settings, now);
        debloater
    }

    pub(crate) fn configure(&mut self, settings: DebloatSettings, now: Instant) {
        let before = std::mem::replace(&mut self.settings, settings);
        if before == settings
            || (settings.enabled
                && settings.policy == DebloatPolicy::Adaptive
                && matches!(self.policy, Policy::Adaptive(_)))
        {
            return;
        }
        let channels = self.sample.bytes.len();
        (self.sample, self.sampled, self.idle, self.idle_since) = (Sample::new(channels), now, Duration::ZERO, None);
        self.period = settings.period;
        self.policy = match settings.policy {
            _ if !settings.enabled || channels == 0 => Policy::Off,
            DebloatPolicy::Adaptive => {
                self.period = FIRST_PERIOD.min(settings.period);
                Policy::Adaptive(Adaptive::new(channels, settings.starting_size, self.segment_size, self.full_depth))
            }
            DebloatPolicy::Flink => {
                let DebloatSettings { target, samples, threshold_percent, min_size, starting_size, .. } = settings;
                let settings = FlinkDebloatSettings {
                    target,
                    samples,
                    threshold_percent,
                    min_size,
                    starting_size,
                    max_size: self.segment_size,
                };
                Policy::Flink(vec![(ThroughputCalculator::default(), FlinkDebloater::new(settings)); self.gates.len()])
            }
        };
    }

    pub(crate) fn is_enabled(&self) -> bool {
        !matches!(self.policy, Policy::Off)
    }

    /// `None` if the channel is not debloated.
    pub(crate) fn limits(&self, channel: usize) -> Option<Limits> {
        let gate = self.gates.iter().position(|gate| gate.pipelined && gate.channels.contains(&channel))?;
        match &self.policy {
            Policy::Off => None,
            Policy::Adaptive(adaptive) => Some(adaptive.limits[channel]),
            Policy::Flink(gates) => Some(Limits { size: gates[gate].1.announced_size(), window: u32::MAX }),
        }
    }

    pub(crate) fn count(&mut self, channel: usize, bytes: usize, records: usize) {
        self.sample.bytes[channel] += bytes as u64;
        self.sample.records += records as u64;
    }

    /// The task has run out of input. All other time counts as busy, also that under back pressure.
    pub(crate) fn pause(&mut self, now: impl FnOnce() -> Instant) {
        if self.is_enabled() {
            self.idle_since.get_or_insert_with(now);
        }
    }

    pub(crate) fn resume(&mut self, now: Instant) {
        self.idle += self.idle_since.take().map_or(Duration::ZERO, |since| now - since);
    }

    pub(crate) fn is_due(&self, now: Instant) -> bool {
        now - self.sampled >= self.period
    }

    /// Ends a period if one is due, and updates the gauges.
    pub(crate) fn measure(&mut self, now: Instant, loads: &[Load], counters: &[GateCounters]) {
        if self.is_due(now) {
            self.end_period(now, loads);
        }
        for (index, (gate, counters)) in self.gates.iter().zip(counters).enumerate() {
            let (size, time) = match &self.policy {
                Policy::Adaptive(adaptive) if gate.pipelined => {
                    let limits = &adaptive.limits[gate.channels.clone()];
                    let at_producers = limits.iter().zip(&loads[gate.channels.clone()]);
                    let at_producers = at_producers.map(|(limits, load)| {
                        adaptive.buffer_bytes(*limits) * u64::from(load.backlog.max(load.queued.min(1)))
                    });
                    let time = adaptive.time_to_consume(counters.queued_bytes.get() + at_producers.sum::<u64>());
                    (limits.iter().map(|limits| limits.size).max().unwrap_or(0), time)
                }
                Policy::Flink(gates) if gate.pipelined => {
                    (gates[index].1.announced_size(), gates[index].1.time_to_consume())
                }
                _ => (0, Duration::ZERO),
            };
            counters.debloated_size.set(size as usize);
            counters.time_to_consume_ms.set(time.as_millis().try_into().unwrap_or(usize::MAX));
        }
    }

    fn end_period(&mut self, now: Instant, loads: &[Load]) {
        let mut sample = std::mem::replace(&mut self.sample, Sample::new(loads.len()));
        sample.elapsed = now - std::mem::replace(&mut self.sampled, now);
        sample.busy = sample.elapsed.saturating_sub(std::mem::take(&mut self.idle));
        self.period = self.period.saturating_mul(2).min(self.settings.period);
        match &mut self.policy {
            Policy::Off => {}
            Policy::Adaptive(adaptive) => adaptive.update(&self.settings, &sample, loads),
            Policy::Flink(gates) => {
                let end = (now - self.started).as_millis() as u64;
                for (gate, (throughput, debloater)) in self.gates.iter().zip(gates) {
                    let busy_since = end.saturating_sub(sample.busy.as_millis() as u64);
                    throughput.add(busy_since, sample.bytes[gate.channels.clone()].iter().sum());
                    throughput.pause(end);
                    let buffers = loads[gate.channels.clone()]
                        .iter()
                        .fold(0u32, |sum, load| sum.saturating_add(load.queued).saturating_add(load.backlog));
                    // The new size is read through `limits`.
                    let _ = debloater.recalculate(throughput.sample(end), buffers);
                }
            }
        }
    }
}
