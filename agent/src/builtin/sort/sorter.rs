//! An external merge sort.

use std::rc::Rc;

use anyhow::{Result, ensure};

use super::buffer::Buffer;
use crate::builtin::spill::{ESSENTIAL_BYTES, Host, Memory, Runs};

pub(super) struct Sorter {
    memory: Memory,
    /// Takes the whole budget with its first record.
    buffer: Option<Buffer>,
    runs: Runs,
}

impl Sorter {
    pub(super) fn new(host: Rc<dyn Host>, memory: Memory) -> Self {
        Self { runs: Runs::new(host, memory.clone(), None), memory, buffer: None }
    }

    #[inline]
    pub(super) fn add(&mut self, record: &[u8]) -> Result<()> {
        if self.buffer.as_mut().is_some_and(|buffer| buffer.push(record)) { Ok(()) } else { self.add_anew(record) }
    }

    /// Visits all records in no order, and keeps them.
    pub(super) fn visit(&self, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.buffer.iter().try_for_each(|buffer| buffer.visit(&mut visit))?;
        self.runs.visit(|record, _| visit(record))
    }

    /// Visits all records in byte order, and forgets them.
    pub(super) fn drain(&mut self, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        if self.runs.is_empty() {
            return self.drain_buffer(visit);
        }
        self.spill()?;
        self.runs.drain(|record, _| visit(record))
    }

    #[cold]
    fn add_anew(&mut self, record: &[u8]) -> Result<()> {
        self.spill()?;
        let bytes = self.memory.available().max(ESSENTIAL_BYTES);
        if Buffer::bytes_for(record) > bytes {
            let mut run = self.runs.writer()?;
            run.push(record, 0)?;
            return self.runs.add(run.finish()?);
        }
        let buffer = self.buffer.insert(Buffer::new(self.memory.essential(bytes)?));
        ensure!(buffer.push(record), "a record of {} bytes is too long to sort", record.len());
        Ok(())
    }

    fn drain_buffer(&mut self, visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let Some(mut buffer) = self.buffer.take() else { return Ok(()) };
        buffer.sort();
        buffer.visit(visit)
    }

    fn spill(&mut self) -> Result<()> {
        if self.buffer.is_none() {
            return Ok(());
        }
        let mut run = self.runs.writer()?;
        self.drain_buffer(|record| run.push(record, 0))?;
        self.runs.add(run.finish()?)
    }
}
