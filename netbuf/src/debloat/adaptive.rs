//! The default policy.
//!
//! The task's *capacity* is what it would consume if it were always busy. Capacity × target is the budget
//! for all data in flight. Each channel asks for a few times its own rate, and the budget is shared so that
//! small wishes are met and the others get equal parts. A channel's part then sets both the size and the
//! number of its buffers, down to one record at the consumer and one at the producer.

use std::time::Duration;

use super::{Limits, Load};
use crate::DebloatSettings;

/// The part of the target that is planned with. The rest absorbs the threshold and a checkpoint's own work.
const FILL: f64 = 0.7;
/// How many times its present rate a channel may plan for. It is how fast one that speeds up can grow,
/// and how much a sudden burst can queue before it is measured.
const HEADROOM: f64 = 4.0;
/// A sample further than this factor from the capacity is a change, and not noise to be averaged.
const STEP: f64 = 1.3;

/// One period.
pub(crate) struct Sample {
    /// Consumed from each channel.
    pub(crate) bytes: Vec<u64>,
    pub(crate) records: u64,
    pub(crate) elapsed: Duration,
    pub(crate) busy: Duration,
}

impl Sample {
    pub(crate) fn new(channels: usize) -> Self {
        Self { bytes: vec![0; channels], records: 0, elapsed: Duration::ZERO, busy: Duration::ZERO }
    }
}

pub(crate) struct Adaptive {
    pub(crate) limits: Vec<Limits>,
    segment_size: u32,
    full_depth: u32,
    /// In bytes a second, as are `last_sample` and `rates`.
    capacity: f64,
    last_sample: f64,
    rates: Vec<f64>,
    /// The recent peak of each producer's queue, in buffers. Its present length swings too much to plan with.
    backlogs: Vec<f64>,
    record_size: f64,
}

impl Adaptive {
    pub(crate) fn new(channels: usize, starting_size: u32, segment_size: u32, full_depth: u32) -> Self {
        let limits = Limits { size: (starting_size / channels as u32).clamp(1, segment_size - 1), window: 1 };
        let rates = vec![0.0; channels];
        Self {
            limits: vec![limits; channels],
            segment_size,
            full_depth,
            capacity: 0.0,
            last_sample: 0.0,
            backlogs: rates.clone(),
            rates,
            record_size: 0.0,
        }
    }

    pub(crate) fn update(&mut self, settings: &DebloatSettings, sample: &Sample, loads: &[Load]) {
        let bytes = sample.bytes.iter().sum::<u64>() as f64;
        if sample.records == 0 {
            // Nothing was learnt of its speed: it had no input, or is in the middle of one record.
            return;
        }
        self.record_size = bytes / sample.records as f64;
        self.track_capacity(bytes / sample.busy.as_secs_f64().max(1e-6), settings.samples);
        // A channel may get its turn only once in a target, so its rate fades over that time.
        let fade = (-sample.elapsed.as_secs_f64() / settings.target.as_secs_f64()).exp();
        for (rate, &bytes) in self.rates.iter_mut().zip(&sample.bytes) {
            *rate = (bytes as f64 / sample.elapsed.as_secs_f64()).max(*rate * fade);
        }

        let level = fair_level(self.rates.iter().map(|rate| HEADROOM * rate).collect(), self.capacity);
        let threshold = f64::from(settings.threshold_percent) / 100.0;
        for (channel, load) in loads.iter().enumerate() {
            let budget = (HEADROOM * self.rates[channel]).min(level) * FILL * settings.target.as_secs_f64();
            self.backlogs[channel] = f64::from(load.backlog).max(self.backlogs[channel] * fade.sqrt());
            let (old, new) = (self.limits[channel], self.fit(budget, self.backlogs[channel]));
            let [before, after] =
                [old, new].map(|limits| self.buffer_bytes(limits) as f64 * (f64::from(limits.window) + 1.0));
            if (after - before).abs() >= threshold * before {
                self.limits[channel] = new;
            }
        }
    }

    /// A drop counts at once. A rise counts when two samples agree, since a task that fills its own
    /// output buffers looks fast for a moment.
    fn track_capacity(&mut self, sample: f64, samples: u32) {
        let confirmed = sample.min(std::mem::replace(&mut self.last_sample, sample));
        if sample < self.capacity / STEP {
            self.capacity = sample;
        } else if confirmed > self.capacity * STEP {
            self.capacity = confirmed;
        } else {
            self.capacity += (sample.min(self.capacity * STEP) - self.capacity) * 2.0 / (f64::from(samples) + 1.0);
        }
    }

    fn fit(&self, budget: f64, backlog: f64) -> Limits {
        let segment = f64::from(self.segment_size);
        if budget >= segment * f64::from(self.full_depth) {
            return Limits { size: self.segment_size, window: u32::MAX };
        }
        // Told any size below a segment's, a Penstock producer queues one buffer. Flink's queues several.
        let at_producer = backlog.max(1.0);
        let window = (budget / segment - at_producer).floor().max(1.0);
        // A buffer ends with the record that reaches the size.
        let size = budget / (window + at_producer) - self.record_size + 1.0;
        Limits { size: size.clamp(1.0, segment - 1.0) as u32, window: window as u32 }
    }

    /// About what a buffer holds under these limits.
    pub(crate) fn buffer_bytes(&self, limits: Limits) -> u64 {
        (f64::from(limits.size) + self.record_size - 1.0).clamp(1.0, self.segment_size.into()) as u64
    }

    pub(crate) fn time_to_consume(&self, bytes: u64) -> Duration {
        Duration::try_from_secs_f64(bytes as f64 / self.capacity).unwrap_or_default()
    }
}

/// The cap under which the wishes add up to no more than the total.
fn fair_level(mut wishes: Vec<f64>, mut total: f64) -> f64 {
    wishes.sort_unstable_by(f64::total_cmp);
    for (index, wish) in wishes.iter().enumerate() {
        let level = total / (wishes.len() - index) as f64;
        if *wish > level {
            return level;
        }
        total -= wish;
    }
    f64::INFINITY
}
