//! The blocking results on this agent. They outlive their slots, so a slot's lease cannot clean up after
//! a client that died. Instead they last while anyone asks for their job's events.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use penstock_netbuf::PartitionId;

use crate::api::StoredResult;

/// Twice the longest poll.
const UNWATCHED_MAX: Duration = Duration::from_secs(120);

#[derive(Default)]
pub(super) struct StoredResults {
    /// By job: the slot in which each result was made, and when they all expire.
    jobs: HashMap<String, (HashMap<PartitionId, String>, Instant)>,
}

impl StoredResults {
    pub(super) fn add(&mut self, job: &str, slot: &str, partition: PartitionId, now: Instant) {
        let (partitions, deadline) = self.jobs.entry(job.to_owned()).or_insert_with(|| (HashMap::new(), now));
        partitions.insert(partition, slot.to_owned());
        *deadline = now + UNWATCHED_MAX;
    }

    pub(super) fn remove(&mut self, partition: PartitionId) {
        self.jobs.retain(|_, (partitions, _)| !(partitions.remove(&partition).is_some() && partitions.is_empty()));
    }

    pub(super) fn list(&self) -> Vec<StoredResult> {
        let stored = self.jobs.values().flat_map(|(partitions, _)| partitions);
        stored.map(|(partition, slot)| StoredResult { id: partition.to_string(), slot: slot.clone() }).collect()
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
        self.jobs
            .extract_if(|_, (_, deadline)| *deadline <= now)
            .flat_map(|(_, (partitions, _))| partitions.into_keys())
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_results_of_a_job_that_nobody_watches_expire() {
        let (mut results, start) = (StoredResults::default(), Instant::now());
        let [watched, orphaned] = [(); 2].map(|()| PartitionId::random());
        results.add("a", "slot", watched, start);
        results.add("b", "slot", orphaned, start);
        results.watch(Some("a"), start + UNWATCHED_MAX / 2);
        assert_eq!(results.take_expired(start + UNWATCHED_MAX), [orphaned]);
        results.remove(watched);
        assert_eq!(results.poll_timeout(), None);
    }
}
