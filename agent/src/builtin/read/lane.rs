//! One share of the input, and how far it has been read.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::files::FileSet;
use super::lines::Lines;
use super::open_file::{Fingerprint, OpenFile};
use crate::operator::{Output, Permanent};

/// A line belongs to the block in which it starts. Stored positions depend on this size.
const BLOCK: u64 = 4 << 20;

pub(super) enum Progress {
    More,
    /// It has been through all its files.
    End,
}

#[derive(Serialize, Deserialize)]
pub(super) struct LaneState {
    lane: u32,
    lanes: u32,
    files: BTreeMap<String, Position>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Position {
    /// The lane's lines that start before this have been emitted.
    offset: u64,
    /// Whether that is all of them, in a file that is not followed.
    done: bool,
    /// The file as it was when it was opened.
    fingerprint: Fingerprint,
    length: u64,
    /// When it had last changed, if it has been read to its end since. It spares opening it again.
    #[serde(skip)]
    seen: Option<SystemTime>,
}

pub(super) struct Lane {
    state: LaneState,
    /// What is left of this pass over the files; `None` between passes.
    queue: Option<VecDeque<PathBuf>>,
    current: Option<Reading>,
}

struct Reading {
    path: PathBuf,
    key: String,
    file: OpenFile,
    position: Position,
    lines: Lines,
    /// The end of the block being read, and the distance from there to the lane's next one.
    block_end: u64,
    gap: u64,
    /// Whether the line under way started before the position, and so is not for this lane to emit.
    skipping: bool,
    modified: Option<SystemTime>,
}

impl Lane {
    pub(super) fn first(lane: u32, lanes: u32) -> Self {
        Self::new(LaneState { lane, lanes, files: BTreeMap::new() })
    }

    pub(super) fn new(state: LaneState) -> Self {
        Self { state, queue: None, current: None }
    }

    pub(super) fn state(&mut self) -> &LaneState {
        if let Some(reading) = &self.current {
            self.state.files.insert(reading.key.clone(), reading.position);
        }
        &self.state
    }

    /// Does one small step.
    pub(super) fn advance(&mut self, files: &FileSet, follow: bool, out: &mut Output) -> Result<Progress> {
        if let Some(reading) = &mut self.current {
            if let Progress::End = reading.advance(follow, out)? {
                let position = Position { done: !follow, seen: reading.modified, ..reading.position };
                self.state.files.insert(std::mem::take(&mut reading.key), position);
                self.current = None;
            }
            return Ok(Progress::More);
        }
        let mut queue = match self.queue.take() {
            Some(queue) => queue,
            None => self.start_pass(files, follow)?,
        };
        let Some(path) = queue.pop_front() else { return Ok(Progress::End) };
        self.queue = Some(queue);
        self.current = match self.open(&path, files.key(&path), follow) {
            Err(error)
                if follow && error.downcast_ref().is_some_and(|e: &io::Error| e.kind() == ErrorKind::NotFound) =>
            {
                None
            }
            opened => opened.with_context(|| format!("cannot read {}", path.display()))?,
        };
        Ok(Progress::More)
    }

    fn start_pass(&mut self, files: &FileSet, follow: bool) -> Result<VecDeque<PathBuf>> {
        let paths = files.list()?;
        let present: HashSet<String> = paths.iter().map(|path| files.key(path)).collect();
        if follow {
            // Otherwise the state would grow with every file that ever passed through.
            self.state.files.retain(|key, _| present.contains(key));
        } else if let Some((key, _)) = self.state.files.iter().find(|(key, file)| !file.done && !present.contains(*key))
        {
            return Err(Permanent::error(format!(
                "{key} was partly read and is gone; put it back, or start the job anew"
            )));
        } else if paths.is_empty() && self.state.files.is_empty() {
            files.check(follow)?;
        }
        Ok(paths.into())
    }

    /// `None` if the file has nothing (new) for this lane.
    fn open(&self, path: &Path, key: String, follow: bool) -> Result<Option<Reading>> {
        let mut position = self.state.files.get(&key).copied().unwrap_or_default();
        let lanes = u64::from(self.state.lanes.max(1));
        // The name decides who starts, so that small files are spread too.
        let first_block = (u64::from(self.state.lane) + u64::from(crc32fast::hash(key.as_bytes()))) % lanes;
        if position.done || (follow && first_block > 0) {
            return Ok(None);
        }
        let metadata = fs::metadata(path)?;
        let modified = metadata.modified().ok();
        let unchanged = position.seen.is_some() && position.seen == modified && position.length == metadata.len();
        let too_short = position.length == 0 && first_block > 0 && first_block * BLOCK >= metadata.len();
        if unchanged || too_short {
            return Ok(None);
        }

        let file = OpenFile::open(path)?;
        if !file.continues(position.fingerprint, position.length) {
            if !follow {
                return Err(Permanent::error(
                    "it has changed since the checkpoint; put it back, or start the job anew",
                ));
            }
            tracing::warn!(file = ?path, "a followed file was truncated or replaced; reading it from its start");
            position.offset = 0;
        }
        let split = file.is_plain() && !follow && lanes > 1;
        if !split && first_block > 0 {
            return Ok(None);
        }
        let (mut block_end, gap) = if split { ((first_block + 1) * BLOCK, (lanes - 1) * BLOCK) } else { (u64::MAX, 0) };
        if split {
            block_end += (position.offset + 1).saturating_sub(block_end).next_multiple_of(lanes * BLOCK);
            position.offset = position.offset.max(block_end - BLOCK);
        }
        position = Position { fingerprint: file.fingerprint(), length: file.length, seen: None, ..position };
        let (path, lines) = (path.to_owned(), Lines::default());
        let mut reading = Reading { path, key, file, position, lines, block_end, gap, skipping: false, modified };
        reading.seek()?;
        Ok(Some(reading))
    }
}

impl Reading {
    /// Starts a byte early: if that is a line end, a line starts right at the position.
    fn seek(&mut self) -> io::Result<()> {
        let from = self.position.offset.saturating_sub(1);
        self.skipping = self.position.offset > 0;
        self.lines.restart(from);
        self.file.seek(from)
    }

    fn advance(&mut self, follow: bool, out: &mut Output) -> Result<Progress> {
        self.skipping = self.skipping && !self.lines.skip_line();
        let wants_more = self.skipping || self.lines.emit(self.block_end, out)?;
        self.position.offset = self.position.offset.max(self.lines.offset().min(self.block_end));

        let read = if self.lines.offset() >= self.block_end {
            self.position.offset = self.block_end + self.gap;
            self.block_end = self.position.offset + BLOCK;
            self.seek().map(|()| true)
        } else if wants_more {
            self.lines.fill(&mut self.file)
        } else {
            Ok(true)
        };
        match read {
            Ok(true) => return Ok(Progress::More),
            // A compressed file that is still being written.
            Err(error) if follow && error.kind() == ErrorKind::UnexpectedEof => {}
            Err(error) => return Err(error).with_context(|| format!("cannot read {}", self.path.display())),
            // The end of a followed line may still come.
            Ok(false) if follow => {}
            Ok(false) => self.lines.emit_rest(out)?,
        }
        Ok(Progress::End)
    }
}
