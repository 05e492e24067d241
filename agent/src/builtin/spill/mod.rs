//! What `count` and `sort` share: holding more than fits in memory.
//!
//! Both keep *entries*, each some bytes and a number. When their memory is full they write it, in byte
//! order, as a *run* in a file without a name, and in the end they merge the runs.

mod entry;
mod memory;
mod merge;
mod run;
mod runs;
mod stored;
#[cfg(test)]
pub(super) mod tests;

use std::fs::File;
use std::path::Path;

pub(super) use self::entry::prefix;
pub(super) use self::memory::{ESSENTIAL_BYTES, Memory};
pub(super) use self::run::{Cursor, Run};
pub(super) use self::runs::Runs;
pub(super) use self::stored::{Layout, Store};
use crate::operator::{Context, Result};

/// What spilling needs of a task.
pub(super) trait Host {
    fn spill_file(&self) -> Result<File>;
    fn spill_dir(&self) -> &Path;
    fn count_spilled(&self, bytes: u64);
    fn check_cancelled(&self) -> Result<()>;
}

impl Host for Context {
    fn spill_file(&self) -> Result<File> {
        self.spill_file()
    }

    fn spill_dir(&self) -> &Path {
        &self.task.spill_dir
    }

    fn count_spilled(&self, bytes: u64) {
        self.count_spilled(bytes);
    }

    fn check_cancelled(&self) -> Result<()> {
        self.check_cancelled()
    }
}
