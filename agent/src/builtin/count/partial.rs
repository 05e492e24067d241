//! Counting before the shuffle, so that a key that repeats crosses the exchange once.
//!
//! It emits `KEY<tab>COUNT`, or `KEY` alone for a count of one. Both are routed by the key. It is
//! emptied before every barrier, and so has no state.

use anyhow::Context as _;

use super::batch::Batch;
use super::table::Table;
use super::tally::Tally;
use super::{Line, Timer, slot};
use crate::builtin::spill::Memory;
use crate::operator::key_of;
use crate::operator::{Context, Operator, Output, Result, Step};

/// Lets the table double to 4 MiB, or 131,000 short keys.
const MEMORY_MAX: u64 = 7 << 20;

/// The table takes at most one part in so many of its slot's heap.
const HEAP_PARTS: u64 = 4;

/// Longer keys are passed on uncounted.
const KEY_BYTES_MAX: usize = 1024;

/// After a table in which keys hardly repeated, so many times its records pass before the next try.
const BYPASS_FACTOR: u64 = 32;

pub(super) struct Partial {
    table: Table,
    batch: Batch,
    timer: Timer,
    /// How many more records to pass on uncounted.
    bypass: u64,
    line: Line,
}

impl Partial {
    pub(super) fn new(context: &Context, timer: Timer) -> Result<Self> {
        let profile = &context.task.slot.profile;
        let heap = profile.task_heap.saturating_add(profile.task_off_heap);
        let table = Table::new(Memory::unmanaged(MEMORY_MAX.min(heap / HEAP_PARTS)))?;
        Ok(Self { table, batch: Batch::new(), timer, bypass: 0, line: Line::default() })
    }

    #[inline(never)]
    fn process_slowly(&mut self, record: &[u8], out: &mut Output) -> Result<()> {
        if self.batch.is_full() {
            self.settle(out)?;
        }
        self.add(record, out)
    }

    /// Empties the batch.
    fn settle(&mut self, out: &mut Output) -> Result<()> {
        while let Some(unknown) = self.batch.count_known(&mut self.table) {
            self.add(slot::short_key(&unknown), out)?;
        }
        Ok(())
    }

    fn add(&mut self, record: &[u8], out: &mut Output) -> Result<()> {
        let key = key_of(record);
        if self.bypass > 0 {
            self.bypass -= 1;
        } else if key.len() <= KEY_BYTES_MAX {
            if self.table.add(key, Tally::of(1))? {
                return Ok(());
            }
            let keys = self.table.keys() as u64;
            let records = self.flush(out)?;
            if records < 2 * keys {
                self.bypass = BYPASS_FACTOR * records;
            }
        }
        out.emit(key)
    }

    /// Gives the number of records that the table stood for.
    fn flush(&mut self, out: &mut Output) -> Result<u64> {
        let mut records = 0;
        for (key, tally) in self.table.entries().take(self.table.keys()) {
            records += tally.count();
            out.emit(if tally.count() == 1 { key } else { self.line.of(key, tally.count()) })?;
        }
        self.table.clear();
        Ok(records)
    }
}

impl Operator for Partial {
    fn process(&mut self, record: &[u8], out: &mut Output) -> Result<()> {
        if self.bypass == 0 && self.batch.push(record, &self.table) { Ok(()) } else { self.process_slowly(record, out) }
    }

    fn poll(&mut self, out: &mut Output) -> Result<Step> {
        if self.timer.is_due() {
            self.drain(out)?;
            self.timer.restart();
        }
        Ok(self.timer.step())
    }

    fn finish(&mut self, out: &mut Output) -> Result<()> {
        self.drain(out)
    }

    fn drain(&mut self, out: &mut Output) -> Result<()> {
        self.settle(out)?;
        self.flush(out).map(drop)
    }
}

/// Reads what follows the key in one of its records.
pub(super) fn weight(after_key: &[u8]) -> Result<u64> {
    let Some(digits) = after_key.strip_prefix(b"\t") else { return Ok(1) };
    let count = str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok());
    count.context("a record arrived that is no partial count; every input of this stage must be combined, or none")
}
