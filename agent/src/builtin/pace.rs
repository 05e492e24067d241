//! Keeps to a rate without reading the clock for every record.

use std::time::{Duration, Instant};

use crate::operator::{SettingError, Settings};

/// Oversleeping is made up for, but no more than this: a stall must not be followed by a burst.
const CATCH_UP: Duration = Duration::from_millis(20);
/// A record every eleven days. It keeps every interval within what an `Instant` can hold.
const RATE_MIN: f64 = 1e-6;

/// Lets records pass in batches of about a millisecond's worth.
#[derive(Clone)]
pub(super) struct Pace {
    batch: u64,
    interval: Duration,
    left: u64,
    due: Option<Instant>,
}

impl Pace {
    /// From the `rate` setting, in records a second.
    pub(super) fn parse(settings: &mut Settings<'_>) -> Result<Option<Self>, SettingError> {
        match settings.positive("rate")? {
            Some(rate) if rate < RATE_MIN => {
                Err(SettingError::new("rate", format!("`rate` must be at least {RATE_MIN}")))
            }
            rate => Ok(rate.map(Self::new)),
        }
    }

    fn new(rate: f64) -> Self {
        let batch = ((rate / 1000.0) as u64).max(1);
        Self { batch, interval: Duration::from_secs_f64(batch as f64 / rate), left: batch, due: None }
    }

    /// Counts a record. If it ends a batch too early, gives the time at which the next may start.
    #[inline]
    pub(super) fn pass(&mut self, now: impl FnOnce() -> Instant) -> Option<Instant> {
        self.left -= 1;
        if self.left > 0 {
            return None;
        }
        self.left = self.batch;
        let now = now();
        let started = self.due.map_or(now, |due| due.max(now.checked_sub(CATCH_UP).unwrap_or(now)));
        Some(*self.due.insert(started + self.interval)).filter(|due| *due > now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Passes records for as long as given, on a clock that oversleeps, and counts them.
    fn run(pace: &mut Pace, now: &mut Instant, time: Duration) -> u64 {
        let end = *now + time;
        let mut records = 0;
        while *now < end {
            records += 1;
            if let Some(due) = pace.pass(|| *now) {
                *now = due + Duration::from_millis(3);
            }
        }
        records
    }

    #[test]
    fn the_rate_holds_although_sleeps_are_late() {
        for rate in [0.5, 7.0, 2_000.0, 123_456.0] {
            let records = run(&mut Pace::new(rate), &mut Instant::now(), Duration::from_secs(10));
            assert!((records as f64 / 10.0 / rate - 1.0).abs() < 0.02, "{records} at {rate}");
        }
    }

    #[test]
    fn a_stall_is_not_made_up_for() {
        let (mut pace, mut now) = (Pace::new(1000.0), Instant::now());
        run(&mut pace, &mut now, Duration::from_secs(1));
        now += Duration::from_secs(60);
        assert!(run(&mut pace, &mut now, Duration::from_secs(1)) < 1030);
    }
}
