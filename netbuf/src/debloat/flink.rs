//! Flink's own buffer debloating, number for number: one buffer size for a whole gate, from a moving average.
//!
//! Each period, pass [`ThroughputCalculator::sample`] and the number of buffers in use to
//! [`FlinkDebloater::recalculate`], and announce what that returns on all channels of the gate.

use std::time::Duration;

/// The settings of a [`FlinkDebloater`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct FlinkDebloatSettings {
    /// How long the data in flight should take to consume. Whole milliseconds count.
    pub(crate) target: Duration,
    /// How many periods the average spans.
    pub(crate) samples: u32,
    /// How far the size must be from the last one announced to be announced itself.
    pub(crate) threshold_percent: i32,
    /// The smallest size.
    pub(crate) min_size: u32,
    /// The size to begin with.
    pub(crate) starting_size: u32,
    /// The largest size: that of a segment.
    pub(crate) max_size: u32,
}

impl Default for FlinkDebloatSettings {
    fn default() -> Self {
        Self {
            target: Duration::from_secs(1),
            samples: 20,
            threshold_percent: 25,
            min_size: 256,
            starting_size: 1 << 10,
            max_size: 32 << 10,
        }
    }
}

/// Works out a gate's buffer size as Flink's `BufferDebloater` does.
#[derive(Debug, Clone)]
pub(crate) struct FlinkDebloater {
    settings: FlinkDebloatSettings,
    average: f64,
    announced: u32,
    time_to_consume: Duration,
}

impl FlinkDebloater {
    /// A debloater at the starting size.
    pub(crate) fn new(settings: FlinkDebloatSettings) -> Self {
        let announced = settings.starting_size;
        Self { settings, average: announced.into(), announced, time_to_consume: Duration::ZERO }
    }

    /// Takes a period's bytes per second and the buffers queued or in backlogs, and returns a size to announce, if any.
    #[must_use]
    pub(crate) fn recalculate(&mut self, throughput: u64, buffers_in_use: u32) -> Option<u32> {
        let FlinkDebloatSettings { target, samples, threshold_percent, min_size, max_size, .. } = self.settings;
        let buffers = buffers_in_use.max(1);
        let wanted_bytes = u128::from(throughput).saturating_mul(target.as_millis()) / 1000;
        let wanted_size = (wanted_bytes as f64 / f64::from(buffers)).min(2.0 * self.average);
        self.average += 2.0 / (f64::from(samples) + 1.0) * (wanted_size - self.average);
        self.average = self.average.min(max_size.into()).max(min_size.into());

        let size = self.smoothed_size();
        // Flink multiplies these in 32 bits, and reports nonsense beyond 2 GiB in flight. That is not copied.
        let bytes_in_flight = u64::from(size) * u64::from(buffers);
        self.time_to_consume = Duration::from_millis(bytes_in_flight.saturating_mul(1000) / throughput.max(1));

        let threshold = (f64::from(self.announced) * (f64::from(threshold_percent) / 100.0)) as i64;
        let far_enough = i64::from(size.abs_diff(self.announced)) >= threshold;
        if size == self.announced || !(far_enough || size == min_size || size == max_size) {
            return None;
        }
        self.announced = size;
        Some(size)
    }

    /// The last size announced, or the starting size.
    pub(crate) fn announced_size(&self) -> u32 {
        self.announced
    }

    /// The size that the average stands at, announced or not.
    pub(crate) fn smoothed_size(&self) -> u32 {
        self.average.round() as u32
    }

    /// How long the buffers in use would take to consume at the smoothed size.
    pub(crate) fn time_to_consume(&self) -> Duration {
        self.time_to_consume
    }
}

/// Measures bytes per second over the time that a task was not idle, as Flink's `ThroughputCalculator` does.
///
/// Times are milliseconds since any fixed moment.
#[derive(Debug, Clone, Default)]
pub(crate) struct ThroughputCalculator {
    bytes: u64,
    counted_millis: u64,
    counting_since: Option<u64>,
    last_sample: u64,
}

impl ThroughputCalculator {
    /// Counts `bytes` as consumed, which also ends a pause.
    pub(crate) fn add(&mut self, now_millis: u64, bytes: u64) {
        self.resume(now_millis);
        self.bytes = self.bytes.saturating_add(bytes);
    }

    /// The task has run out of input: time stops counting.
    pub(crate) fn pause(&mut self, now_millis: u64) {
        if let Some(since) = self.counting_since.take() {
            self.counted_millis += now_millis.saturating_sub(since);
        }
    }

    /// The task has input again.
    pub(crate) fn resume(&mut self, now_millis: u64) {
        self.counting_since.get_or_insert(now_millis);
    }

    /// Bytes per second since the last sample, or that sample again if no time has counted.
    pub(crate) fn sample(&mut self, now_millis: u64) -> u64 {
        if self.counting_since.is_some() {
            self.pause(now_millis);
            self.resume(now_millis);
        }
        if self.counted_millis > 0 {
            self.last_sample = (self.bytes as f64 / self.counted_millis as f64 * 1000.0) as u64;
        }
        (self.bytes, self.counted_millis) = (0, 0);
        self.last_sample
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn traces(with: &str) -> Vec<Value> {
        let cases = include_str!("../../golden/debloat.jsonl").lines().map(|line| serde_json::from_str(line).unwrap());
        cases.filter(|case: &Value| case[with].is_array() && case["expect"].is_array()).collect()
    }

    /// A size in bytes, a duration in microseconds or a plain number, in the spellings that the traces use.
    fn quantity(text: &str) -> i64 {
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let scales =
            [("", 1), ("b", 1), ("kb", 1 << 10), ("mb", 1 << 20), ("micros", 1), ("ms", 1_000), ("s", 1_000_000)];
        number.trim().parse::<i64>().unwrap() * scales.iter().find(|(name, _)| *name == unit).unwrap().1
    }

    fn settings(config: &Value) -> FlinkDebloatSettings {
        let mut settings = FlinkDebloatSettings::default();
        for (key, text) in config.as_object().unwrap() {
            let value = quantity(text.as_str().unwrap());
            match key.rsplit('.').next().unwrap() {
                "target" => settings.target = Duration::from_micros(value as u64),
                "samples" => settings.samples = value as u32,
                "threshold-percentages" => settings.threshold_percent = value as i32,
                "min-segment-size" => settings.min_size = value as u32,
                "starting-segment-size" => settings.starting_size = value as u32,
                "segment-size" => settings.max_size = value as u32,
                other => panic!("unknown key {other}"),
            }
        }
        settings
    }

    #[test]
    fn sizes_and_estimates_equal_flinks() {
        let traces = traces("steps");
        assert_eq!(traces.len(), 39);
        for trace in traces {
            let mut debloater = FlinkDebloater::new(settings(&trace["config"]));
            for (index, step) in trace["steps"].as_array().unwrap().iter().enumerate() {
                let (throughput, buffers) = (step[0].as_u64().unwrap(), step[1].as_u64().unwrap());
                let announced = debloater.recalculate(throughput, buffers as u32);
                let mut expected = trace["expect"][index].clone();
                let bytes_in_flight = expected[2].as_u64().unwrap() * buffers;
                if bytes_in_flight > i32::MAX as u64 {
                    assert_eq!(trace["name"], "overflow-estimate");
                    expected[1] = json!(bytes_in_flight * 1000 / throughput);
                }
                let estimate = debloater.time_to_consume().as_millis() as u64;
                let found = json!([announced, estimate, debloater.smoothed_size()]);
                assert_eq!(found, expected, "step {index} of {}", trace["name"]);
            }
        }
    }

    #[test]
    fn throughputs_equal_flinks() {
        let traces = traces("events");
        assert_eq!(traces.len(), 11);
        for trace in traces {
            let (mut calculator, mut samples) = (ThroughputCalculator::default(), Vec::new());
            for event in trace["events"].as_array().unwrap() {
                let now = event[0].as_u64().unwrap();
                match event[1].as_str().unwrap() {
                    "data" => calculator.add(now, event[2].as_u64().unwrap()),
                    "pause" => calculator.pause(now),
                    "resume" => calculator.resume(now),
                    _ => samples.push(calculator.sample(now)),
                }
            }
            assert_eq!(json!(samples), trace["expect"], "{}", trace["name"]);
        }
    }
}
