//! Short records that wait to be counted while their slots are fetched.
//!
//! A table of many keys is larger than the cache. Counting each record as it comes would wait for
//! memory once a record; this way the waits overlap.

use super::slot::{Label, SHORT_KEY_MAX, Slot};
use super::table::Table;
use super::tally::Tally;

const RECORDS: usize = 64;

pub(super) struct Batch {
    /// Each record whole, and its hash.
    records: [(Label, u64); RECORDS],
    waiting: usize,
}

impl Batch {
    pub(super) fn new() -> Self {
        Self { records: [(Label(0, 0), 0); RECORDS], waiting: 0 }
    }

    /// False if the record is too long or the batch is full.
    #[inline]
    pub(super) fn push(&mut self, record: &[u8], table: &Table) -> bool {
        if record.len() > SHORT_KEY_MAX || self.is_full() {
            return false;
        }
        let label = Label::short(record);
        self.records[self.waiting] = (label, table.prefetch(label));
        self.waiting += 1;
        true
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.waiting >= RECORDS
    }

    /// Counts the records that are known keys, until it meets one that is not: a new key, or a record
    /// with a tab. That one it gives to the caller, as the key of a slot.
    pub(super) fn count_known(&mut self, table: &mut Table) -> Option<Slot> {
        let unknown = self.records[..self.waiting].iter().rposition(|&(label, hash)| !table.count_known(label, hash));
        self.waiting = unknown.unwrap_or(0);
        unknown.map(|index| self.records[index].0.with(Tally(0)))
    }
}
