//! All that one operator has spilled, and when to merge which of it.

use std::rc::Rc;

use anyhow::Result;

use super::merge::merge;
use super::run::RunWriter;
use super::{Cursor, Host, Memory, Run};

/// Each is an open file.
pub(super) const RUNS_MAX: usize = 64;

/// What a merge may use whatever the budget: enough for all runs, unless they have long entries.
const MERGE_BYTES_MIN: usize = 1 << 20;

/// Joins the values of entries with equal bytes.
type Combine = fn(u64, u64) -> u64;

/// Merges draw on the operator's budget, so it must free its own memory before it adds or drains.
pub(in crate::builtin) struct Runs {
    host: Rc<dyn Host>,
    memory: Memory,
    combine: Option<Combine>,
    runs: Vec<Run>,
}

impl Runs {
    pub(in crate::builtin) fn new(host: Rc<dyn Host>, memory: Memory, combine: Option<Combine>) -> Self {
        Self { host, memory, combine, runs: Vec::new() }
    }

    pub(in crate::builtin) fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub(in crate::builtin) fn writer(&self) -> Result<RunWriter> {
        RunWriter::new(self.host.clone())
    }

    /// The run's entries must be in byte order.
    pub(in crate::builtin) fn add(&mut self, run: Run) -> Result<()> {
        self.runs.push(run);
        if self.runs.len() >= RUNS_MAX {
            self.merge_smallest()?;
        }
        Ok(())
    }

    /// Visits all entries in no order, and keeps them.
    pub(in crate::builtin) fn visit(&self, mut visit: impl FnMut(&[u8], u64) -> Result<()>) -> Result<()> {
        self.runs.iter().try_for_each(|run| Cursor::new(run.clone()).visit_rest(&mut visit))
    }

    /// Visits all entries in byte order, and forgets them.
    pub(in crate::builtin) fn drain(&mut self, visit: impl FnMut(&[u8], u64) -> Result<()>) -> Result<()> {
        while self.fan_in() < self.runs.len() {
            self.merge_smallest()?;
        }
        let runs = std::mem::take(&mut self.runs);
        self.merge(runs, visit)
    }

    /// How many of the first runs can be read at once.
    fn fan_in(&self) -> usize {
        let mut room = self.memory.available().max(MERGE_BYTES_MIN);
        let fits = |run: &&Run| room.checked_sub(run.buffer_bytes()).map(|left| room = left).is_some();
        self.runs.iter().take_while(fits).count().max(2)
    }

    /// Leaves the large runs alone, so that an entry is rewritten only a few times.
    fn merge_smallest(&mut self) -> Result<()> {
        self.runs.sort_by_key(|run| run.bytes);
        let count = self.fan_in().min(RUNS_MAX / 2).min(self.runs.len());
        let smallest = self.runs.drain(..count).collect();
        let mut merged = self.writer()?;
        self.merge(smallest, |bytes, value| merged.push(bytes, value))?;
        self.runs.push(merged.finish()?);
        Ok(())
    }

    fn merge(&self, runs: Vec<Run>, mut visit: impl FnMut(&[u8], u64) -> Result<()>) -> Result<()> {
        let Some(combine) = self.combine else { return merge(runs, &self.memory, visit) };
        let (mut held, mut total) = (Vec::new(), None);
        merge(runs, &self.memory, |bytes, value| {
            match total {
                Some(so_far) if held == bytes => total = Some(combine(so_far, value)),
                _ => {
                    total.replace(value).map_or(Ok(()), |total| visit(&held, total))?;
                    bytes.clone_into(&mut held);
                }
            }
            Ok(())
        })?;
        total.map_or(Ok(()), |total| visit(&held, total))
    }
}
