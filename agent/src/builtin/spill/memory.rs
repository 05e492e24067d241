//! A stage's budget, and the little that it needs beyond one that is too small.

use anyhow::Result;
use penstock_memory::Use;
use penstock_memory::managed::{Budget, ManagedMemory, PAGE_SIZE, Pages};

/// The size to which a table or a buffer may grow whatever the budget. Below it, spilling would crawl.
pub(in crate::builtin) const ESSENTIAL_BYTES: usize = 256 << 10;

#[derive(Clone)]
pub(in crate::builtin) struct Memory(Budget);

impl Memory {
    pub(in crate::builtin) fn new(budget: Option<Budget>) -> Self {
        budget.map_or_else(|| Self::unmanaged(0), Self)
    }

    /// Memory that counts as the task's heap.
    pub(in crate::builtin) fn unmanaged(bytes: u64) -> Self {
        Self(ManagedMemory::new(bytes).cut(bytes).budget(Use::Operator, bytes, 1, ""))
    }

    /// In whole pages.
    pub(in crate::builtin) fn available(&self) -> usize {
        usize::try_from(self.0.available()).unwrap_or(usize::MAX) / PAGE_SIZE * PAGE_SIZE
    }

    /// At least `bytes`, if the budget has them.
    pub(in crate::builtin) fn granted(&self, bytes: usize) -> Option<Pages> {
        self.0.pages(bytes.div_ceil(PAGE_SIZE)).ok()
    }

    /// At least `bytes`, from the task's heap if the budget does not have them.
    pub(in crate::builtin) fn essential(&self, bytes: usize) -> Result<Pages> {
        match self.granted(bytes) {
            Some(pages) => Ok(pages),
            None => Ok(Self::unmanaged(u64::MAX).0.pages(bytes.div_ceil(PAGE_SIZE))?),
        }
    }
}
