//! Entries in a checkpoint.
//!
//! Each section is the operator's name, a zero, a version byte, and then entries of one key group in
//! no order. Restoring adds them one by one, so it depends on neither the budget nor the parallelism.

use std::io::{BufRead, Read, Write};

use anyhow::{Context as _, Result};

use super::entry::{push_head, read_head};
use crate::operator::{Context, Permanent, Snapshot};

/// How much is gathered before it is written, as one section for each key group.
const GATHERED_BYTES_MAX: usize = 2 << 20;

/// Whose entries they are, and what their values mean.
#[derive(Clone, Copy)]
pub(in crate::builtin) struct Layout {
    pub(in crate::builtin) op: &'static str,
    pub(in crate::builtin) version: u8,
}

impl Layout {
    /// Visits the entries of the state that the stage starts from, if any.
    pub(in crate::builtin) fn restore(
        self,
        context: &Context,
        mut visit: impl FnMut(&[u8], u64) -> Result<()>,
    ) -> Result<()> {
        let Some(restored) = context.restored() else { return Ok(()) };
        if !restored.items().is_empty() {
            return Err(self.unusable("is another operator's"));
        }
        restored.read_sections(|_, section| {
            context.check_cancelled()?;
            self.read(section, &mut visit)
        })
    }

    pub(super) fn header(self) -> Vec<u8> {
        [self.op.as_bytes(), &[0, self.version]].concat()
    }

    pub(super) fn read(self, section: &mut dyn BufRead, mut visit: impl FnMut(&[u8], u64) -> Result<()>) -> Result<()> {
        let mut bytes = Vec::new();
        section.take(self.header().len() as u64).read_to_end(&mut bytes)?;
        match bytes.strip_prefix(self.op.as_bytes()) {
            Some(&[0, version]) if version == self.version => {}
            Some(&[0, version]) => {
                return Err(self.unusable(&format!("has layout {version}, and this Penstock reads {}", self.version)));
            }
            _ => return Err(self.unusable("is another operator's")),
        }
        while !section.fill_buf()?.is_empty() {
            let mut failure = None;
            let head = read_head(&mut section.bytes().map_while(|byte| byte.map_err(|e| failure = Some(e)).ok()));
            failure.map_or(Ok(()), Err)?;
            let (length, value) = head.ok_or_else(|| self.unusable("is damaged"))?;
            bytes.clear();
            if section.take(length as u64).read_to_end(&mut bytes)? < length {
                return Err(self.unusable("is damaged"));
            }
            visit(&bytes, value)?;
        }
        Ok(())
    }

    fn unusable(self, what: &str) -> anyhow::Error {
        Permanent::error(format!("the checkpoint's state for this `{}` {what}; start the job anew", self.op))
    }
}

/// Sorts entries into the sections of a snapshot.
pub(in crate::builtin) struct Store<'a, 'b> {
    layout: Layout,
    context: &'a Context,
    snapshot: &'a mut Snapshot<'b>,
    first_group: u32,
    /// One for each key group of the subtask.
    gathered: Vec<Vec<u8>>,
    gathered_bytes: usize,
}

impl<'a, 'b> Store<'a, 'b> {
    pub(in crate::builtin) fn new(layout: Layout, context: &'a Context, snapshot: &'a mut Snapshot<'b>) -> Self {
        let groups = context.key_groups();
        let gathered = vec![Vec::new(); groups.len()];
        Self { layout, context, snapshot, first_group: groups.start, gathered, gathered_bytes: 0 }
    }

    /// Stores an entry in the group of `key`.
    pub(in crate::builtin) fn push(&mut self, key: &[u8], bytes: &[u8], value: u64) -> Result<()> {
        let group = self.context.key_group_of(key);
        let gathered = self.gathered.get_mut(group.wrapping_sub(self.first_group) as usize).with_context(|| {
            format!("a key of group {group} came to subtask {}, which does not own it", self.context.subtask())
        })?;
        let before = gathered.len();
        push_head(gathered, bytes.len(), value);
        if bytes.len() > GATHERED_BYTES_MAX {
            return self.write_group(group, bytes);
        }
        gathered.extend_from_slice(bytes);
        self.gathered_bytes += gathered.len() - before;
        if self.gathered_bytes > GATHERED_BYTES_MAX { self.flush() } else { Ok(()) }
    }

    pub(in crate::builtin) fn flush(&mut self) -> Result<()> {
        self.gathered_bytes = 0;
        self.context.key_groups().try_for_each(|group| self.write_group(group, &[]))
    }

    fn write_group(&mut self, group: u32, last: &[u8]) -> Result<()> {
        let gathered = std::mem::take(&mut self.gathered[(group - self.first_group) as usize]);
        if gathered.is_empty() {
            return Ok(());
        }
        self.context.check_cancelled()?;
        let mut section = self.snapshot.section(group)?;
        let written = [&self.layout.header(), &gathered, last].iter().try_for_each(|part| section.write_all(part));
        written.context("cannot write the snapshot; check the space in the checkpoint directory")
    }
}
