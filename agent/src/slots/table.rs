//! What is free, who has the rest, and until when. No I/O, no clock.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::api::{ApiError, ApiResult, ErrorCode, Profile};

/// Each slot carries a `T`, which is what it holds.
pub(crate) struct SlotTable<T> {
    total: Profile,
    free: Profile,
    slots_max: usize,
    slots: BTreeMap<String, Entry<T>>,
    deadlines: BTreeSet<(Instant, String)>,
}

pub(crate) struct Entry<T> {
    pub(crate) profile: Profile,
    pub(crate) holding: T,
    /// Its length and its end.
    lease: Option<(Duration, Instant)>,
    /// Its tasks are being stopped. It still holds its resources, and cannot be renewed.
    closing: bool,
}

impl<T> SlotTable<T> {
    pub(crate) fn new(total: Profile, slots_max: usize) -> Self {
        Self { free: total.clone(), total, slots_max, slots: BTreeMap::new(), deadlines: BTreeSet::new() }
    }

    pub(crate) fn free(&self) -> &Profile {
        &self.free
    }

    pub(crate) fn get(&self, id: &str) -> Option<&Entry<T>> {
        self.slots.get(id)
    }

    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = (&String, &Entry<T>)> {
        self.slots.iter()
    }

    /// Cuts a slot whole or not at all, or renews one that has this profile. True if it is new.
    /// `hold` runs only for a slot that fits.
    pub(crate) fn put(
        &mut self,
        id: &str,
        profile: Profile,
        lease: Option<Duration>,
        now: Instant,
        hold: impl FnOnce(&Profile) -> ApiResult<T>,
    ) -> ApiResult<bool> {
        let refuse = |code, message: String| Err(ApiError::new(code, message));
        let created = match self.slots.get(id) {
            Some(entry) if entry.closing => {
                return refuse(ErrorCode::Conflict, format!("slot {id:?} is being freed; use a new id"));
            }
            Some(entry) if entry.profile != profile => {
                return refuse(
                    ErrorCode::Conflict,
                    format!("slot {id:?} has another profile ({}); free it, or use a new id", entry.profile),
                );
            }
            Some(_) => false,
            None => {
                if let Some(short) = profile.shortfall(&self.total) {
                    return refuse(
                        ErrorCode::NeverFits,
                        format!("the slot is larger than the whole agent: {short}; ask for less"),
                    );
                }
                if let Some(short) = profile.shortfall(&self.free) {
                    return refuse(
                        ErrorCode::Insufficient,
                        format!("the slot does not fit now: {short}; free a slot, or ask for less"),
                    );
                }
                if self.slots.len() >= self.slots_max {
                    let most = self.slots_max;
                    return refuse(
                        ErrorCode::Insufficient,
                        format!("the agent holds its limit of {most} slots; raise penstock.slots.max"),
                    );
                }
                let holding = hold(&profile)?;
                self.free = self.free.minus(&profile);
                self.slots.insert(id.to_owned(), Entry { profile, holding, lease: None, closing: false });
                true
            }
        };
        self.renew(id, lease, now);
        Ok(created)
    }

    /// Starts the lease anew, with this length or the one it had. False if the slot is gone or going.
    pub(crate) fn renew(&mut self, id: &str, length: Option<Duration>, now: Instant) -> bool {
        let Some(entry) = self.slots.get_mut(id).filter(|entry| !entry.closing) else { return false };
        if let Some(length) = length.or(entry.lease.map(|(length, _)| length)) {
            if let Some((_, end)) = entry.lease.replace((length, now + length)) {
                self.deadlines.remove(&(end, id.to_owned()));
            }
            self.deadlines.insert((now + length, id.to_owned()));
        }
        true
    }

    /// When the next lease ends.
    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.deadlines.first().map(|(end, _)| *end)
    }

    /// A slot whose lease has run out. It is closing from now on.
    pub(crate) fn poll_expired(&mut self, now: Instant) -> Option<String> {
        let (_, id) = self.deadlines.first().filter(|(end, _)| *end <= now)?.clone();
        self.close(&id);
        Some(id)
    }

    pub(crate) fn close(&mut self, id: &str) -> Option<&T> {
        let entry = self.slots.get_mut(id)?;
        entry.closing = true;
        if let Some((_, end)) = entry.lease.take() {
            self.deadlines.remove(&(end, id.to_owned()));
        }
        Some(&entry.holding)
    }

    /// Forgets a closed slot. What is `withheld` becomes free only through [`Self::give_back`].
    pub(crate) fn remove(&mut self, id: &str, withheld: &Profile) {
        if let Some(entry) = self.slots.remove(id) {
            self.give_back(&entry.profile.minus(withheld));
        }
    }

    pub(crate) fn give_back(&mut self, resources: &Profile) {
        self.free = self.free.plus(resources);
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn profile(value: serde_json::Value) -> Profile {
        serde_json::from_value(value).unwrap()
    }

    #[test]
    fn tenths_cut_and_freed_in_any_order_stay_exact() {
        let total = profile(json!({"cpu_cores": 1, "external": {"gpu": 1}}));
        let tenth = profile(json!({"cpu_cores": 0.1, "external": {"gpu": 0.1}}));
        let (mut table, mut random) = (SlotTable::new(total.clone(), 99), fastrand::Rng::with_seed(3));
        let mut ids: Vec<String> = (0..10).map(|id| id.to_string()).collect();
        for _ in 0..200 {
            for id in &ids {
                assert!(table.put(id, tenth.clone(), None, Instant::now(), |_| Ok(())).unwrap());
            }
            assert!(table.free().is_zero());
            let refusal = table.put("more", tenth.clone(), None, Instant::now(), |_| Ok(())).unwrap_err();
            assert!(refusal.message.contains("gpu is short by 0.1"), "{refusal}");
            random.shuffle(&mut ids);
            ids.iter().for_each(|id| table.remove(id, &Profile::default()));
            assert_eq!(*table.free(), total);
        }
    }

    #[test]
    fn a_repeat_renews_the_lease_and_an_expired_slot_stays_expired() {
        let (slot, start) = (profile(json!({"managed": 1})), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut table = SlotTable::new(slot.clone(), 1);
        assert!(table.put("a", slot.clone(), Some(Duration::from_secs(10)), at(0), |_| Ok(())).unwrap());
        assert!(!table.put("a", slot.clone(), None, at(9), |_| unreachable!()).unwrap());
        assert_eq!((table.poll_timeout(), table.poll_expired(at(18))), (Some(at(19)), None));
        assert_eq!(table.poll_expired(at(19)).as_deref(), Some("a"));
        assert!(!table.renew("a", None, at(19)) && table.poll_timeout().is_none());
        assert!(table.free().is_zero(), "it holds its resources until its tasks have stopped");
    }

    #[test]
    fn a_slot_whose_devices_are_refused_takes_nothing() {
        let total = profile(json!({"managed": "1k"}));
        let mut table = SlotTable::<()>::new(total.clone(), 1);
        table
            .put("a", total.clone(), None, Instant::now(), |_| Err(ApiError::new(ErrorCode::Insufficient, "")))
            .unwrap_err();
        assert_eq!((table.free(), table.iter().len()), (&total, 0));
    }
}
