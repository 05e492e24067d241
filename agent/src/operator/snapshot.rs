use std::io::{BufRead, Write};

use super::Result;
use super::state::{Owner, Section, StateWriter};

/// Takes one operator's state for one checkpoint.
pub struct Snapshot<'a> {
    pub(crate) stage: &'a str,
    pub(crate) writer: &'a mut StateWriter,
}

impl Snapshot<'_> {
    /// The checkpoint's id. Ids grow, also across restarts, and may skip.
    pub fn checkpoint(&self) -> u64 {
        self.writer.checkpoint()
    }

    /// Stores a small piece of state, such as a source's position. At another parallelism the stage's
    /// items are dealt out, so a subtask may get none or several.
    pub fn add_item(&mut self, item: &[u8]) {
        self.writer.add_item(self.stage, item);
    }

    /// Starts a section of any size that goes to whichever subtask owns the key group. It must be one
    /// of [`Context::key_groups`](super::Context::key_groups). Groups may come in any order, and more
    /// than once. The writer is buffered.
    pub fn section(&mut self, key_group: u32) -> Result<impl Write + '_> {
        self.writer.section(key_group, Owner::Stage(self.stage.to_owned()))
    }
}

/// One operator's state from a checkpoint, with all its checksums verified.
pub struct Restored {
    pub(crate) checkpoint: u64,
    pub(crate) items: Vec<Vec<u8>>,
    pub(crate) sections: Vec<Section>,
}

impl Restored {
    /// The checkpoint's id.
    pub fn checkpoint(&self) -> u64 {
        self.checkpoint
    }

    /// The items dealt to this subtask. None means that it has nothing to do, not that it starts anew.
    pub fn items(&self) -> &[Vec<u8>] {
        &self.items
    }

    /// Calls `read` with the key group and bytes of each section of this subtask's groups. One group's
    /// sections come in the order in which they were written.
    pub fn read_sections(&self, mut read: impl FnMut(u32, &mut dyn BufRead) -> Result<()>) -> Result<()> {
        self.sections.iter().try_for_each(|section| read(section.group, &mut section.open()?))
    }
}
