//! Flink's per-second rates, over its window of about a minute.
//!
//! Samples are taken by the scrapes themselves, so an agent that nobody watches never wakes for them.

use std::collections::VecDeque;

const WINDOW_MS: u64 = 60_000;
/// Bounds the samples kept, however often the agent is scraped.
const SPACING_MS: u64 = 5_000;

/// Earlier readings of one task's totals, by the task's age.
#[derive(Default)]
pub(super) struct History(VecDeque<(u64, Vec<u64>)>);

impl History {
    /// How fast each total has grown since the newest reading that is a window old, or since the task began.
    pub(super) fn rates(&mut self, age_ms: u64, totals: &[u64]) -> Vec<f64> {
        // A new task under an old id.
        if self.0.back().is_none_or(|(age, then)| *age > age_ms || then.len() != totals.len()) {
            self.0 = VecDeque::from([(0, vec![0; totals.len()])]);
        }
        while self.0.get(1).is_some_and(|(age, _)| age_ms - age >= WINDOW_MS) {
            self.0.pop_front();
        }
        let (age, then) = &self.0[0];
        let seconds = (age_ms - age).max(1) as f64 / 1000.0;
        let rates = totals.iter().zip(then).map(|(now, then)| now.saturating_sub(*then) as f64 / seconds).collect();
        if self.0.back().is_some_and(|(age, _)| age_ms - age >= SPACING_MS) {
            self.0.push_back((age_ms, totals.to_vec()));
        }
        rates
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_scrape_gives_the_rate_since_the_start() {
        assert_eq!(History::default().rates(4_000, &[100, 0]), [25.0, 0.0]);
        assert_eq!(History::default().rates(0, &[0]), [0.0]);
    }

    #[test]
    fn a_burst_leaves_the_window_however_often_it_is_scraped() {
        for interval in [100, 15_000, 90_000] {
            let mut history = History::default();
            // 1,000 a second for 90 seconds, then 10 a second.
            let total = |age: u64| age.min(90_000) + age.saturating_sub(90_000) / 100;
            let rates: Vec<_> = (interval..=180_000)
                .step_by(interval as usize)
                .map(|age| history.rates(age, &[total(age)])[0])
                .collect();
            assert_eq!((rates[0], rates[rates.len() - 1]), (1000.0, 10.0), "every {interval} ms");
            assert!(history.0.len() <= 14);
        }
    }

    #[test]
    fn a_new_task_under_an_old_id_starts_afresh() {
        let mut history = History::default();
        history.rates(70_000, &[1_000_000]);
        assert_eq!(history.rates(2_000, &[10]), [5.0]);
    }
}
