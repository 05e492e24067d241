//! The totals of any number of keys: a table, and the runs that it became each time it was full.

use std::rc::Rc;

use anyhow::Result;

use super::table::Table;
use super::tally::Tally;
use crate::builtin::spill::{Cursor, Host, Memory, Run, Runs};

pub(super) struct Counts {
    /// Once there are runs, it holds only what has been added since the last.
    table: Table,
    runs: Runs,
    memory: Memory,
    report: Option<Report>,
}

/// A round of running totals that is under way. It can stop after any key.
enum Report {
    /// Nothing has spilled, so the table has the totals. Keys that move when it grows stay marked as
    /// changed, and are at worst left to the next round.
    Table { next_slot: usize },
    /// The changed keys and their totals, as a merge found them.
    Merged { cursor: Cursor, buffer: Vec<u8> },
}

impl Counts {
    pub(super) fn new(host: Rc<dyn Host>, memory: Memory) -> Result<Self> {
        let runs = Runs::new(host, memory.clone(), Some(|a, b| Tally(a).plus(Tally(b)).0));
        Ok(Self { table: Table::new(memory.clone())?, runs, memory, report: None })
    }

    /// For a [`Batch`](super::batch::Batch) to count known keys in.
    #[inline]
    pub(super) fn table(&mut self) -> &mut Table {
        &mut self.table
    }

    pub(super) fn add(&mut self, key: &[u8], tally: Tally) -> Result<()> {
        while !self.table.add(key, tally)? {
            let share_of_slots = self.table.share_of_slots();
            self.spill()?;
            // A table that doubles needs room for two. One that starts at its full size can use it all.
            self.table = Table::with_bytes(self.memory.clone(), share_of_slots(self.memory.available()).max(1))?;
        }
        Ok(())
    }

    /// Starts a round of [`next_changed`](Self::next_changed). The one before must have ended.
    pub(super) fn begin_report(&mut self) -> Result<()> {
        if self.runs.is_empty() {
            self.report = Some(Report::Table { next_slot: 0 });
        } else if self.table.keys() > 0 {
            // The key that causes a spill goes into the next table, so an empty table means no change.
            let changed = self.merge_totals()?;
            self.report =
                Some(Report::Merged { buffer: vec![0; changed.buffer_bytes()], cursor: Cursor::new(changed) });
        }
        Ok(())
    }

    /// Gives a changed key and its total to `emit`. False once the round has ended.
    pub(super) fn next_changed(&mut self, emit: impl FnOnce(&[u8], u64) -> Result<()>) -> Result<bool> {
        let next = match &mut self.report {
            None => None,
            Some(Report::Table { next_slot }) => self.table.take_changed(next_slot),
            Some(Report::Merged { cursor, buffer }) => {
                cursor.advance(buffer)?.then(|| cursor.entry(buffer)).map(|(key, total)| (key, Tally(total)))
            }
        };
        match next {
            Some((key, total)) => emit(key, total.count())?,
            None => self.report = None,
        }
        Ok(self.report.is_some())
    }

    /// Visits entries that, added to empty counts, give these. A key may come more than once.
    pub(super) fn visit(&self, mut visit: impl FnMut(&[u8], Tally) -> Result<()>) -> Result<()> {
        self.table.entries().try_for_each(|(key, tally)| visit(key, tally))?;
        self.runs.visit(|key, tally| visit(key, Tally(tally)))?;
        match &self.report {
            Some(Report::Merged { cursor, .. }) => cursor.visit_rest(|key, _| visit(key, Tally::of(0))),
            _ => Ok(()),
        }
    }

    /// Visits each key once, in byte order, and forgets all. A round of totals must have ended.
    pub(super) fn drain(&mut self, mut visit: impl FnMut(&[u8], Tally) -> Result<()>) -> Result<()> {
        if self.runs.is_empty() {
            return self.take_table()?.into_sorted(visit);
        }
        self.spill()?;
        self.runs.drain(|key, tally| visit(key, Tally(tally)))
    }

    /// Leaves a table that holds none of the budget.
    fn take_table(&mut self) -> Result<Table> {
        Ok(std::mem::replace(&mut self.table, Table::new(Memory::unmanaged(0))?))
    }

    fn spill(&mut self) -> Result<()> {
        self.report.take_if(|report| matches!(report, Report::Table { .. }));
        let mut run = self.runs.writer()?;
        self.take_table()?.into_sorted(|key, tally| run.push(key, tally.0))?;
        self.runs.add(run.finish()?)
    }

    /// Makes one run of all totals, marked as emitted, and gives another of those that had changed.
    fn merge_totals(&mut self) -> Result<Run> {
        let (mut all, mut changed) = (self.runs.writer()?, self.runs.writer()?);
        self.drain(|key, total| {
            if total.is_changed() {
                changed.push(key, total.0)?;
            }
            all.push(key, total.emitted().0)
        })?;
        self.runs.add(all.finish()?)?;
        self.table = Table::new(self.memory.clone())?;
        changed.finish()
    }
}
