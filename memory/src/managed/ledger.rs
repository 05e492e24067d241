//! Who holds how much of one slot. Plain arithmetic, with no lock and no memory behind it.

use std::collections::BTreeMap;

use crate::Use;

pub(super) type AccountId = u64;

#[derive(Debug)]
pub(super) struct Ledger {
    size: u64,
    used: u64,
    accounts: BTreeMap<AccountId, Account>,
    next_id: AccountId,
}

#[derive(Debug)]
pub(super) struct Account {
    pub(super) holder: String,
    pub(super) purpose: Use,
    /// Of its private share, or of the whole pool.
    pub(super) size: u64,
    pub(super) sharers: u32,
    pub(super) used: u64,
}

impl Account {
    /// What no other sharer can take from it: half of an equal share. The other half of a pool goes
    /// to whoever asks first.
    fn floor(&self) -> u64 {
        self.size / (2 * u64::from(self.sharers.max(1)))
    }
}

impl Ledger {
    pub(super) fn new(size: u64) -> Self {
        Self { size, used: 0, accounts: BTreeMap::new(), next_id: 0 }
    }

    pub(super) fn size(&self) -> u64 {
        self.size
    }

    pub(super) fn used(&self) -> u64 {
        self.used
    }

    pub(super) fn open(&mut self, account: Account) -> AccountId {
        self.next_id += 1;
        self.accounts.insert(self.next_id, account);
        self.next_id
    }

    pub(super) fn close(&mut self, id: AccountId) {
        self.accounts.remove(&id);
    }

    pub(super) fn account(&self, id: AccountId) -> &Account {
        &self.accounts[&id]
    }

    pub(super) fn available(&self, id: AccountId) -> u64 {
        let account = self.account(id);
        let spoken_for = account.used.saturating_add(self.claimed_by_other_sharers(id, account));
        account.size.saturating_sub(spoken_for).min(self.size - self.used)
    }

    /// Sharers that have not started yet have their floors kept for them too.
    fn claimed_by_other_sharers(&self, id: AccountId, account: &Account) -> u64 {
        if account.purpose == Use::Operator {
            return 0;
        }
        let others = self.accounts.iter().filter(|(other, sharer)| **other != id && sharer.purpose == account.purpose);
        let (present, claimed) = others.fold((1, 0u64), |(present, claimed), (_, sharer)| {
            (present + 1, claimed.saturating_add(sharer.used.max(sharer.floor())))
        });
        claimed.saturating_add(u64::from(account.sharers.saturating_sub(present)) * account.floor())
    }

    /// `bytes` must be [`available`](Self::available).
    pub(super) fn take(&mut self, id: AccountId, bytes: u64) {
        self.used += bytes;
        self.accounts.entry(id).and_modify(|account| account.used += bytes);
    }

    pub(super) fn give_back(&mut self, id: AccountId, bytes: u64) {
        self.used -= bytes;
        self.accounts.entry(id).and_modify(|account| account.used -= bytes);
    }

    pub(super) fn holders(&self) -> Vec<(String, u64)> {
        let holding = self.accounts.values().filter(|account| account.used > 0);
        holding.map(|account| (account.holder.clone(), account.used)).collect()
    }
}
