//! The agent's log of task events, which clients follow with a cursor.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::totals::Totals;
use crate::api::{Event, EventPage, long_poll};

const EVENTS_MAX: usize = 65_536;
/// A client that is further behind has lost its leases too.
const AGE_MAX: Duration = Duration::from_secs(120);
const PAGE_MAX: usize = 4096;

#[derive(Default)]
pub(super) struct EventLog {
    ring: Mutex<Ring>,
    appended: Notify,
    pub(super) totals: Totals,
}

#[derive(Default)]
struct Ring {
    events: VecDeque<(Instant, Event)>,
    /// How many have been dropped, which is also the cursor before the oldest one kept.
    dropped: u64,
}

impl Ring {
    fn cursor(&self) -> u64 {
        self.dropped + self.events.len() as u64
    }

    fn push(&mut self, event: Event, now: Instant) {
        while self.events.len() >= EVENTS_MAX || self.events.front().is_some_and(|(time, _)| now - *time > AGE_MAX) {
            self.events.pop_front();
            self.dropped += 1;
        }
        self.events.push_back((now, event));
    }

    fn page(&self, after: u64, job: Option<&str>) -> EventPage {
        // A cursor from the future is one from an earlier run of the agent.
        let missed = !(self.dropped..=self.cursor()).contains(&after);
        let mut page = EventPage { events: Vec::new(), cursor: if missed { self.dropped } else { after }, missed };
        for (_, event) in self.events.range((page.cursor - self.dropped) as usize..) {
            if page.events.len() == PAGE_MAX {
                break;
            }
            page.cursor += 1;
            if job.is_none_or(|job| job == event.job_id) {
                page.events.push(event.clone());
            }
        }
        page
    }
}

impl EventLog {
    pub(super) fn push(&self, event: Event) {
        self.totals.count(&event.change);
        self.ring.lock().push(event, Instant::now());
        self.appended.notify_waiters();
    }

    pub(super) fn cursor(&self) -> u64 {
        self.ring.lock().cursor()
    }

    pub(super) async fn read(&self, mut after: u64, job: Option<&str>, wait: Duration) -> EventPage {
        let attempt = || {
            let page = self.ring.lock().page(after, job);
            after = page.cursor;
            (page.missed || !page.events.is_empty()).then_some(page)
        };
        let page = long_poll(&self.appended, wait, attempt).await;
        page.unwrap_or(EventPage { events: Vec::new(), cursor: after, missed: false })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Change;

    fn event(job: &str) -> Event {
        Event { job_id: job.into(), task: "t".into(), change: Change::EndOfData }
    }

    #[test]
    fn a_cursor_passes_other_jobs_and_tells_when_events_were_dropped() {
        let (mut ring, start) = (Ring::default(), Instant::now());
        ["a", "b", "a"].into_iter().for_each(|job| ring.push(event(job), start));
        let page = ring.page(0, Some("b"));
        assert_eq!((page.events.len(), page.cursor, page.missed), (1, 3, false));
        assert!(ring.page(4, None).missed);

        ring.push(event("b"), start + 2 * AGE_MAX);
        assert!(!ring.page(3, None).missed);
        let page = ring.page(2, None);
        assert_eq!((page.events.len(), page.cursor, page.missed), (1, 4, true));
    }

    #[test]
    fn the_log_and_its_pages_are_bounded() {
        let (mut ring, start) = (Ring::default(), Instant::now());
        (0..EVENTS_MAX + 5).for_each(|_| ring.push(event("a"), start));
        assert_eq!((ring.events.len(), ring.page(5, None).cursor), (EVENTS_MAX, 5 + PAGE_MAX as u64));
    }
}
