//! The devices of one resource, and the slots on each.

use std::sync::Arc;

use parking_lot::Mutex;
use penstock_gpu::{Card, Claim, Error, Locks};
use penstock_memory::Amount;

use super::packing::{WHOLE, pack};
use super::{Device, DeviceUse};
use crate::api::{ApiError, ErrorCode};

pub(super) struct Pool {
    resource: String,
    /// All that discovery found.
    cards: Vec<Card>,
    /// The most that are held at once.
    amount: usize,
    /// `None` if coordination is off.
    locks: Option<Locks>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    held: Vec<Held>,
    /// Whether devices are kept while no slot has them.
    reserved: bool,
    /// Slot ids can be used again before the earlier slot is gone, so shares have numbers.
    next_share: u64,
}

struct Held {
    card: Card,
    claim: Option<Claim>,
    parts: Vec<Part>,
}

struct Part {
    share: u64,
    slot: String,
    units: u64,
}

/// One slot's part of a pool, until it is dropped.
pub(super) struct Share {
    pool: Arc<Pool>,
    number: u64,
    pub(super) devices: Vec<Device>,
}

impl Pool {
    pub(super) fn new(resource: &str, cards: Vec<Card>, amount: usize, locks: Option<Locks>) -> Self {
        Self { resource: resource.to_owned(), cards, amount, locks, state: Mutex::default() }
    }

    /// Claims the whole amount, for as long as the pool lives.
    pub(super) fn reserve(&self) -> Result<(), Error> {
        let mut state = self.state.lock();
        (state.held, state.reserved) = (self.claim(&[], self.amount)?, true);
        let indices: Vec<_> = state.held.iter().map(|held| &held.card.index).collect();
        tracing::info!(resource = self.resource, ?indices, "reserved devices");
        Ok(())
    }

    pub(super) fn take(self: &Arc<Self>, slot: &str, amount: Amount) -> Result<Share, ApiError> {
        let refusal =
            |code, why: String| ApiError::new(code, format!("cannot grant {amount} of `{}`: {why}", self.resource));
        if amount.units().div_ceil(WHOLE) > self.amount as u64 {
            return Err(refusal(ErrorCode::NeverFits, format!("this agent has {} in all", self.amount)));
        }
        let mut guard = self.state.lock();
        let State { held, next_share, .. } = &mut *guard;
        let packing = pack(amount.units(), held.iter().map(Held::used));

        let mut empty: Vec<usize> = (0..held.len()).filter(|&at| held[at].is_empty()).collect();
        let lacking = packing.fresh.len().saturating_sub(empty.len());
        if held.len() + lacking > self.amount {
            let room: Vec<_> = held.iter().map(Held::describe_room).collect();
            let why = format!(
                "it needs {} empty devices, and a fraction is never split; {}",
                packing.fresh.len(),
                room.join(", ")
            );
            return Err(refusal(ErrorCode::Insufficient, why));
        }
        let claimed = self.claim(held, lacking).map_err(|error| match error {
            Error::Short { .. } | Error::Busy(_) => refusal(ErrorCode::Insufficient, error.to_string()),
            _ => refusal(ErrorCode::Internal, error.to_string()),
        })?;
        empty.extend(held.len()..held.len() + lacking);
        held.extend(claimed);

        *next_share += 1;
        let mut devices = Vec::new();
        for (at, units) in empty.into_iter().zip(packing.fresh).chain(packing.joins) {
            let held = &mut held[at];
            held.parts.push(Part { share: *next_share, slot: slot.to_owned(), units });
            held.note_slots();
            devices.push(Device {
                resource: self.resource.clone(),
                card: held.card.clone(),
                share: Amount::from_units(units),
                usage_path: self.locks.as_ref().map(|locks| locks.usage_path(&held.card)),
            });
        }
        Ok(Share { pool: self.clone(), number: *next_share, devices })
    }

    pub(super) fn uses(&self) -> Vec<DeviceUse> {
        let state = self.state.lock();
        let describe = |card: &Card| {
            let held = state.held.iter().find(|held| held.card == *card);
            let parts = held.into_iter().flat_map(|held| &held.parts);
            (held.is_some() || !state.reserved).then(|| DeviceUse {
                resource: self.resource.clone(),
                index: card.index.clone(),
                held: held.is_some(),
                slots: parts.map(|part| (part.slot.clone(), Amount::from_units(part.units))).collect(),
            })
        };
        self.cards.iter().filter_map(describe).collect()
    }

    /// Claims `count` devices besides those that are held.
    fn claim(&self, held: &[Held], count: usize) -> Result<Vec<Held>, Error> {
        let others = self.cards.iter().filter(|card| held.iter().all(|held| held.card != **card)).cloned();
        let new = |card, claim| Held { card, claim, parts: Vec::new() };
        let Some(locks) = &self.locks else { return Ok(others.take(count).map(|card| new(card, None)).collect()) };
        let claims = locks.claim(&others.collect::<Vec<_>>(), count)?;
        Ok(claims.into_iter().map(|claim| new(claim.card().clone(), Some(claim))).collect())
    }
}

impl Held {
    fn used(&self) -> u64 {
        self.parts.iter().map(|part| part.units).sum()
    }

    /// A command of `penstock exec` may still be ending on a device whose slot has been freed.
    fn is_empty(&self) -> bool {
        self.parts.is_empty() && !self.claim.as_ref().is_some_and(Claim::is_used)
    }

    fn describe_room(&self) -> String {
        if self.parts.is_empty() && !self.is_empty() {
            return format!("device {} is still used by a program of a freed slot", self.card.index);
        }
        format!("device {} has {} free", self.card.index, Amount::from_units(WHOLE - self.used()))
    }

    fn note_slots(&mut self) {
        if let Some(claim) = &mut self.claim {
            claim.set_slots(self.parts.iter().map(|part| part.slot.clone()).collect());
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut state = self.pool.state.lock();
        for held in &mut state.held {
            if let Some(at) = held.parts.iter().position(|part| part.share == self.number) {
                held.parts.remove(at);
                held.note_slots();
            }
        }
        if !state.reserved {
            state.held.retain(|held| !held.parts.is_empty());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_device_is_overfilled_and_all_come_back() {
        let directory = tempfile::tempdir().unwrap();
        let locks = Locks::new(directory.path());
        let cards: Vec<_> = (0..4).map(|index| Card::new("gpu", &index.to_string())).collect();
        let pool = Arc::new(Pool::new("gpu", cards, 3, Some(locks.clone())));
        let (mut random, mut shares, mut refused) = (fastrand::Rng::with_seed(6), Vec::new(), 0);
        for _ in 0..1000 {
            if random.bool() && !shares.is_empty() {
                drop(shares.swap_remove(random.usize(..shares.len())));
            } else {
                let amount = Amount::from_units(random.u64(1..=15) * WHOLE / 10);
                match pool.take("slot", amount) {
                    Ok(share) => {
                        assert_eq!(
                            share.devices.iter().map(|device| device.share.units()).sum::<u64>(),
                            amount.units()
                        );
                        shares.push(share);
                    }
                    Err(error) => refused += usize::from(error.code == ErrorCode::Insufficient),
                }
            }
            let mut used = std::collections::BTreeMap::<&str, u64>::new();
            for device in shares.iter().flat_map(|share| &share.devices) {
                *used.entry(device.index()).or_default() += device.share.units();
            }
            assert!(used.len() <= 3 && used.values().all(|units| *units <= WHOLE), "{used:?}");
            assert_eq!(locks.holders().unwrap().len(), used.len());
        }
        assert!(refused > 0);
        shares.clear();
        assert_eq!(locks.holders().unwrap(), []);
    }
}
