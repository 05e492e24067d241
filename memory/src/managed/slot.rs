//! The agent's managed memory, and the part of it that one slot has.

use std::sync::Arc;

use parking_lot::Mutex;

use super::ledger::{Account, AccountId, Ledger};
use super::{Budget, Refused};
use crate::Use;

/// All the managed memory of one agent. Clones are handles to the same.
#[derive(Clone, Debug)]
pub struct ManagedMemory {
    total: u64,
    /// Locked after a slot's ledger, never before.
    used: Arc<Mutex<u64>>,
}

impl ManagedMemory {
    /// Maps nothing.
    pub fn new(total: u64) -> Self {
        Self { total, used: Arc::default() }
    }

    /// In bytes.
    pub fn total(&self) -> u64 {
        self.total
    }

    /// The bytes held as pages and reservations.
    pub fn used(&self) -> u64 {
        *self.used.lock()
    }

    /// Makes a slot's memory. The caller sees to it that the sizes of its slots fit the total.
    ///
    /// What a freed slot's holders still have is granted to nobody else until they drop it.
    pub fn cut(&self, bytes: u64) -> SlotMemory {
        SlotMemory(Arc::new(Books { agent: self.clone(), ledger: Mutex::new(Ledger::new(bytes)) }))
    }
}

/// One slot's managed memory. Clones are handles to the same.
#[derive(Clone, Debug)]
pub struct SlotMemory(Arc<Books>);

impl SlotMemory {
    /// In bytes.
    pub fn size(&self) -> u64 {
        self.0.ledger.lock().size()
    }

    /// The bytes held as pages and reservations.
    pub fn used(&self) -> u64 {
        self.0.ledger.lock().used()
    }

    /// Opens a budget in the name of `holder`. Together, budgets never grant more than the slot has.
    ///
    /// For [`Use::Operator`], `bytes` is a share of its own and `sharers` is ignored. For another use,
    /// `bytes` is the size of the slot's one pool for it, on which `sharers` budgets draw. Each is
    /// sure of half an equal share however late it comes; the rest goes to whoever asks first.
    pub fn budget(&self, purpose: Use, bytes: u64, sharers: u32, holder: &str) -> Budget {
        let mut ledger = self.0.ledger.lock();
        let size = bytes.min(ledger.size());
        let id = ledger.open(Account { holder: holder.to_owned(), purpose, size, sharers, used: 0 });
        Budget::new(self.0.clone(), id)
    }

    /// The name and the bytes of each budget that holds any. When a slot is freed there should be none.
    pub fn holders(&self) -> Vec<(String, u64)> {
        self.0.ledger.lock().holders()
    }
}

/// Keeps a slot's ledger and the agent's total in step.
#[derive(Debug)]
pub(super) struct Books {
    agent: ManagedMemory,
    pub(super) ledger: Mutex<Ledger>,
}

impl Books {
    pub(super) fn available(&self, id: AccountId) -> u64 {
        let in_slot = self.ledger.lock().available(id);
        in_slot.min(self.agent.total - self.agent.used())
    }

    pub(super) fn take(&self, id: AccountId, bytes: u64) -> Result<(), Refused> {
        let mut ledger = self.ledger.lock();
        let mut used = self.agent.used.lock();
        let available = ledger.available(id).min(self.agent.total - *used);
        if bytes > available {
            return Err(Refused::Exhausted { requested: bytes, available });
        }
        ledger.take(id, bytes);
        *used += bytes;
        Ok(())
    }

    pub(super) fn give_back(&self, id: AccountId, bytes: u64) {
        let mut ledger = self.ledger.lock();
        ledger.give_back(id, bytes);
        *self.agent.used.lock() -= bytes;
    }
}
