//! Cutting and freeing slots, and ending leases.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use penstock_memory::managed::SlotMemory;
use tokio::sync::{Notify, RwLock};

use super::Worker;
use crate::api::{ApiError, ApiResult, ErrorCode, Profile, Put, SlotInfo, SlotRequest, check_id};
use crate::config;
use crate::slots::{Slot, SlotTable};

const LEASE_MAX: Duration = Duration::from_secs(365 * 24 * 3600);

pub(super) struct Holding {
    /// A deployment holds it for reading and a free for writing, so no task starts in a slot that is going.
    pub(super) slot: Arc<RwLock<Option<Arc<Slot>>>>,
    pub(super) memory: SlotMemory,
    indices: BTreeMap<String, Vec<String>>,
}

pub(super) fn describe(table: &SlotTable<Holding>, id: &str) -> ApiResult<SlotInfo> {
    let entry = table.get(id).ok_or_else(|| no_slot(id))?;
    Ok(SlotInfo { id: id.to_owned(), profile: entry.profile.clone(), external: entry.holding.indices.clone() })
}

pub(super) fn no_slot(id: &str) -> ApiError {
    ApiError::new(ErrorCode::NotFound, format!("there is no slot {id:?}; it was freed, or its lease ran out"))
}

impl Worker {
    pub(crate) fn slot(&self, id: &str) -> ApiResult<SlotInfo> {
        describe(&self.slots.lock(), id)
    }

    pub(super) fn cut(&self, id: &str, request: SlotRequest) -> ApiResult<Put<SlotInfo>> {
        check_id(id)?;
        let invalid = |message: String| ApiError::new(ErrorCode::Invalid, message);
        let parse = |text: String| {
            let lease = config::parse_duration(&text).ok().filter(|lease| !lease.is_zero() && *lease <= LEASE_MAX);
            lease.ok_or_else(|| invalid(format!("{text:?} is no lease; give a duration such as \"30s\", up to a year")))
        };
        let lease = request.lease.map(parse).transpose()?;
        let mut profile = request.profile.unwrap_or_else(|| self.resources.default_slot.clone());
        profile.external.retain(|_, amount| amount.units() > 0);
        if profile.is_zero() {
            return Err(invalid("the profile asks for nothing; leave it out to get the default slot".into()));
        }

        let mut table = self.slots.lock();
        if self.is_draining() && table.get(id).is_none() {
            return Err(ApiError::new(
                ErrorCode::Unavailable,
                "the agent is draining and cuts no new slots; use another",
            ));
        }
        let next_deadline = table.poll_timeout();
        let created = table.put(id, profile, lease, Instant::now(), |profile| {
            let devices = self.external.grant(id, &profile.external)?;
            let (memory, indices) = (self.managed.cut(profile.managed), devices.indices());
            tracing::debug!(slot = ?id, %profile, "slot cut");
            let processes = self.supervisor.slot(id, profile);
            let slot = Slot { profile: profile.clone(), memory: memory.clone(), processes, devices };
            Ok(Holding { slot: Arc::new(RwLock::new(Some(Arc::new(slot)))), memory, indices })
        })?;
        if table.poll_timeout() != next_deadline {
            self.deadlines_changed.notify_one();
        }
        Ok(Put { created, value: describe(&table, id)? })
    }

    /// Returns once all that the slot held is free. It goes on if the caller gives up.
    pub(super) async fn free(&self, id: &str) {
        let Some(gate) = self.slots.lock().close(id).map(|holding| holding.slot.clone()) else { return };
        let (worker, id) = (self.shared(), id.to_owned());
        let freeing = tokio::spawn(async move {
            let mut guard = gate.write().await;
            let Some(slot) = guard.take() else { return };
            worker.tasks.stop_slot(&id).await;
            let memory = slot.memory.clone();
            // Ending its processes takes a moment.
            let _ = tokio::task::spawn_blocking(move || drop(slot)).await;
            let withheld = Profile { managed: memory.used(), ..Profile::default() };
            worker.slots.lock().remove(&id, &withheld);
            worker.slot_freed.notify_one();
            tracing::debug!(slot = ?id, "slot freed");
            if withheld.managed > 0 {
                tracing::warn!(slot = ?id, holders = ?memory.holders(), "a freed slot's managed memory is still held");
                tokio::spawn(Self::await_memory(Arc::downgrade(&worker), memory, withheld));
            }
        });
        if let Err(error) = freeing.await {
            tracing::error!(%error, "freeing a slot failed");
        }
    }

    /// Memory that an operator has passed to a thread of its own is not given to another slot meanwhile.
    async fn await_memory(worker: Weak<Self>, memory: SlotMemory, withheld: Profile) {
        while memory.used() > 0 {
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        worker.upgrade().inspect(|worker| worker.slots.lock().give_back(&withheld));
    }

    /// Sleeps until a slot or a stored result is due, so that an idle agent does not wake.
    pub(super) async fn end_leases(worker: Weak<Self>, changed: Arc<Notify>) {
        while let Some(next) = worker.upgrade().map(|worker| worker.end_due_leases(Instant::now())) {
            match next {
                Some(next) => drop(tokio::time::timeout_at(next.into(), changed.notified()).await),
                None => changed.notified().await,
            }
        }
    }

    fn end_due_leases(self: Arc<Self>, now: Instant) -> Option<Instant> {
        let mut table = self.slots.lock();
        while let Some(id) = table.poll_expired(now) {
            tracing::warn!(slot = ?id, "a slot's lease ran out; freeing it");
            let worker = self.clone();
            tokio::spawn(async move { worker.free(&id).await });
        }
        let mut results = self.results.lock();
        for partition in results.take_expired(now) {
            tracing::warn!(%partition, "dropping a blocking result whose job nobody watches");
            self.network.release_partition(partition);
        }
        table.poll_timeout().into_iter().chain(results.poll_timeout()).min()
    }
}
