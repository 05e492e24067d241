//! Whether and when a failed job is started again.

use std::time::{Duration, Instant};

use crate::config::{Config, keys};

/// Failures are forgiven once the job has run this long without one, so that the limit does not
/// end a job that loses an agent now and then over months.
const FORGIVEN_AFTER: Duration = Duration::from_secs(3600);

pub(super) struct Restarts {
    limit: u32,
    first_pause: Duration,
    longest_pause: Duration,
    count: u32,
    in_a_row: u32,
    last_start: Option<Instant>,
}

impl Restarts {
    /// A job without checkpoints would start from nothing, so it fails at once unless the user set a limit.
    pub(super) fn new(config: &Config, checkpointed: bool, repeatable: bool) -> Self {
        let wanted = repeatable && (checkpointed || config.is_set(&keys::RESTART_ATTEMPTS));
        Self {
            limit: if wanted { config.get(&keys::RESTART_ATTEMPTS) } else { 0 },
            first_pause: config.get(&keys::RESTART_BACKOFF),
            longest_pause: config.get(&keys::RESTART_BACKOFF_MAX),
            count: 0,
            in_a_row: 0,
            last_start: None,
        }
    }

    pub(super) fn count(&self) -> u32 {
        self.count
    }

    /// The pause before the next attempt, if there is to be one.
    pub(super) fn handle_failure(&mut self, now: Instant) -> Option<Duration> {
        if self.last_start.is_some_and(|start| now.saturating_duration_since(start) >= FORGIVEN_AFTER) {
            self.in_a_row = 0;
        }
        if self.in_a_row >= self.limit {
            return None;
        }
        let pause = self.first_pause.saturating_mul(2_u32.saturating_pow(self.in_a_row)).min(self.longest_pause);
        (self.count, self.in_a_row, self.last_start) = (self.count + 1, self.in_a_row + 1, now.checked_add(pause));
        Some(pause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_their_cap_until_the_limit_and_a_long_calm_forgives() {
        let keys = ["penstock.restart.attempts=4", "penstock.restart.backoff=1s", "penstock.restart.backoff-max=5s"];
        let mut restarts = Restarts::new(&Config::load(None, &keys.map(String::from)).unwrap(), true, true);
        let now = Instant::now();
        let pauses = [(); 5].map(|()| restarts.handle_failure(now).map(|pause| pause.as_secs()));
        assert_eq!(pauses, [Some(1), Some(2), Some(4), Some(5), None]);
        assert_eq!(restarts.handle_failure(now + 2 * FORGIVEN_AFTER), Some(Duration::from_secs(1)));
        assert_eq!(restarts.count(), 5);
    }

    #[test]
    fn only_a_checkpointed_job_restarts_by_default() {
        let restarts =
            |checkpointed| Restarts::new(&Config::default(), checkpointed, true).handle_failure(Instant::now());
        assert!(restarts(true).is_some() && restarts(false).is_none());
    }
}
