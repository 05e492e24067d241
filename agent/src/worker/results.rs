//! The blocking results on this agent. They outlive their slots, so a slot's lease cannot clean up after
//! a client that died. Instead they last while anyone asks for their job's events.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use penstock_netbuf::PartitionId;

/// Twice the longest poll.
const UNWATCHED_MAX: Duration = Duration::from_secs(120);

#[derive(Default)]
pub(super) struct StoredResults {
    jobs: HashMap<String, (HashSet<PartitionId>, Instant)>,
}

impl StoredResults {
    pub(super) fn add(&mut self, job: &str, partition: PartitionId, now: Instant) {
        let (partitions, deadline) = self.jobs.entry(job.to_owned()).or_insert_with(|| (HashSet::new(), now));
        partitions.insert(partition);
        *deadline = now + UNWATCHED_MAX;
    }

    pub(super) fn remove(&mut self, partition: PartitionId) {
        self.jobs.retain(|_, (partitions, _)| !(partitions.remove(&partition) && partitions.is_empty()));
    }

    /// `None` is all jobs.
    pub(super) fn watch(&mut self, job: Option<&str>, now: Instant) {
        for (_, (_, deadline)) in self.jobs.iter_mut().filter(|(id, _)| job.is_none_or(|job| job == *id)) {
            *deadline = now + UNWATCHED_MAX;
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.jobs.values().map(|(_, deadline)| *deadline).min()
    }

    pub(super) fn take_expired(&mut self, now: Instant) -> Vec<PartitionId> {
        self.jobs.extract_if(|_, (_, deadline)| *deadline <= now).flat_map(|(_, (partitions, _))| partitions).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_results_of_a_job_that_nobody_watches_expire() {
        let (mut results, start) = (StoredResults::default(), Instant::now());
        let [watched, orphaned] = [(); 2].map(|()| PartitionId::random());
        results.add("a", watched, start);
        results.add("b", orphaned, start);
        results.watch(Some("a"), start + UNWATCHED_MAX / 2);
        assert_eq!(results.take_expired(start + UNWATCHED_MAX), [orphaned]);
        results.remove(watched);
        assert_eq!(results.poll_timeout(), None);
    }
}
