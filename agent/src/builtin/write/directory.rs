//! The files of an output directory, and whose they are.
//!
//! A file goes through three names. RUN is a tag of the job's id and the stage, and AFTER is the checkpoint that its
//! lines follow, so any later checkpoint commits it.
//!
//! | Name | |
//! |---|---|
//! | `.open-0-SUBTASK-RUN-NONCE` | Being written, and locked. Garbage once its writer is gone |
//! | `.sealed-AFTER-SUBTASK-RUN-NONCE` | In a snapshot. Kept until a restore shows that it is in no completed one |
//! | `part-AFTER-SUBTASK-RUN` | Committed |
//!
//! A new attempt removes its predecessor's open and uncovered files. So a predecessor that was only
//! frozen finds nothing left to commit but what the new attempt commits too.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::operator::{Context, Error, Permanent};

const OPEN: &str = ".open-";
const SEALED: &str = ".sealed-";
const COMMITTED: &str = "part-";

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Part {
    pub(super) after: u64,
    subtask: u32,
    run: String,
    nonce: String,
}

impl Part {
    fn parse(name: &str, prefix: &str) -> Option<Self> {
        let mut fields = name.strip_prefix(prefix)?.splitn(4, '-');
        let (after, subtask) = (fields.next()?.parse().ok()?, fields.next()?.parse().ok()?);
        Some(Self { after, subtask, run: fields.next()?.into(), nonce: fields.next().unwrap_or_default().into() })
    }

    fn name(&self, prefix: &str) -> String {
        let name = format!("{prefix}{:010}-{:05}-{}", self.after, self.subtask, self.run);
        if prefix == COMMITTED { name } else { format!("{name}-{}", self.nonce) }
    }
}

/// One subtask's hold on an output directory.
pub(super) struct Directory {
    path: PathBuf,
    parallelism: u32,
    /// Names the open file.
    own: Part,
    /// The hidden and committed files that were there when it was claimed.
    found: Vec<String>,
}

/// What can be told before the job starts.
pub(super) fn check(path: &Path, resuming: bool) -> Result<()> {
    if path.exists() {
        ensure!(path.is_dir(), "{} is a file; `path` names a directory, which gets files `part-*`", path.display());
        if let Some(name) = list(path)?.iter().find(|name| !resuming && name.starts_with(COMMITTED)) {
            return Err(earlier_output(path, name));
        }
    }
    Ok(())
}

fn list(path: &Path) -> Result<Vec<String>> {
    let name = |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into_owned());
    let names: io::Result<_> = fs::read_dir(path).and_then(|entries| entries.map(name).collect());
    names.with_context(|| format!("cannot list {}", path.display()))
}

fn earlier_output(path: &Path, name: &str) -> Error {
    Permanent::error(format!(
        "{} holds output of an earlier run or another stage ({}); move it away, or write to another directory",
        path.display(),
        name.escape_debug()
    ))
}

impl Directory {
    /// Creates the open file before it looks around: of two runs that start together, at least one
    /// sees the other.
    pub(super) fn claim(path: PathBuf, context: &Context) -> Result<(Self, File)> {
        let run = format!("{:08x}", crc32fast::hash([&context.task.spec.job_id, context.stage()].join("/").as_bytes()));
        let own = Part { after: 0, subtask: context.subtask(), run, nonce: format!("{:08x}", fastrand::u32(..)) };
        let mut directory = Self { path, parallelism: context.parallelism(), own, found: Vec::new() };
        let created = fs::create_dir_all(&directory.path).and_then(|()| directory.create());
        let file = created.with_context(|| directory.cannot_write())?;
        directory.found = list(&directory.path)?;

        for (name, open) in directory.found(OPEN).filter(|(_, open)| open.nonce != directory.own.nonce) {
            let is_locked =
                || File::open(directory.path.join(name)).is_ok_and(|f| fs2::FileExt::try_lock_shared(&f).is_err());
            if open.run != directory.own.run && is_locked() {
                let path = directory.path.display();
                anyhow::bail!("another run is writing to {path}, or another stage of this one; use another directory");
            }
            directory.sweep(name, &open)?;
        }
        Ok((directory, file))
    }

    /// Prepares for a job that starts from nothing. Gives the runs whose files belong here.
    pub(super) fn start(&self, checkpointed: bool) -> Result<Vec<String>> {
        // Without checkpoints subtasks commit one by one, and one that runs again replaces its file.
        let runs = vec![self.own.run.clone()];
        self.refuse_others(if checkpointed { &[] } else { &runs })?;
        for (name, part) in self.found(COMMITTED).chain(self.found(SEALED)) {
            if part.run == self.own.run {
                self.sweep(name, &part)?;
            }
        }
        Ok(runs)
    }

    /// Prepares for a job that goes on from a checkpoint, which says that these runs wrote here.
    pub(super) fn resume(&self, checkpoint: u64, mut runs: BTreeSet<String>) -> Result<Vec<String>> {
        if runs.is_empty() {
            // A subtask that is new has no state. Those that have check for it.
            runs.extend(self.found(COMMITTED).chain(self.found(SEALED)).map(|(_, part)| part.run));
        }
        runs.insert(self.own.run.clone());
        let runs = Vec::from_iter(runs);
        self.refuse_others(&runs)?;
        if let Some((name, _)) = self.found(COMMITTED).find(|(_, part)| part.after >= checkpoint) {
            return Err(Permanent::error(format!(
                "{} was committed after checkpoint {checkpoint}, so going on from there would repeat its lines; \
                 resume from a later checkpoint, or remove the files from `part-{checkpoint:010}` on",
                self.path.join(name).display()
            )));
        }
        for (name, part) in self.found(SEALED).filter(|(_, part)| part.after >= checkpoint && runs.contains(&part.run))
        {
            self.sweep(name, &part)?;
        }
        Ok(runs)
    }

    /// Sets the open file aside, which must be synced, and opens the next.
    pub(super) fn seal(&self, after: u64) -> Result<(Part, File)> {
        let part = Part { after, ..self.own.clone() };
        let renamed = fs::rename(self.path.join(self.own.name(OPEN)), self.path.join(part.name(SEALED)));
        let next = renamed.and_then(|()| self.sync()).and_then(|()| self.create());
        Ok((part, next.with_context(|| self.cannot_write())?))
    }

    /// Commits sealed files. One that is committed already stays so.
    pub(super) fn publish<'a>(&self, parts: impl IntoIterator<Item = &'a Part>) -> Result<()> {
        let mut changed = false;
        for part in parts {
            let committed = self.path.join(part.name(COMMITTED));
            match fs::rename(self.path.join(part.name(SEALED)), &committed) {
                Err(error) if error.kind() == ErrorKind::NotFound && !committed.exists() => {
                    return Err(Permanent::error(format!(
                        "{} is missing, and its lines would not be written again; put it back (an empty file \
                         will do if its lines are safe elsewhere), or start the job anew",
                        committed.display()
                    )));
                }
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                renamed => renamed.with_context(|| format!("cannot commit {}", committed.display()))?,
            }
            changed = true;
        }
        if changed {
            self.sync().with_context(|| self.cannot_write())?;
        }
        Ok(())
    }

    pub(super) fn cannot_write(&self) -> String {
        format!("cannot write to {}", self.path.display())
    }

    fn create(&self) -> io::Result<File> {
        let file = File::create_new(self.path.join(self.own.name(OPEN)))?;
        fs2::FileExt::lock_exclusive(&file)?;
        Ok(file)
    }

    fn sync(&self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()
    }

    fn found(&self, prefix: &'static str) -> impl Iterator<Item = (&str, Part)> {
        self.found.iter().filter_map(move |name| Some((name.as_str(), Part::parse(name, prefix)?)))
    }

    fn refuse_others(&self, runs: &[String]) -> Result<()> {
        let is_ours = |name: &str| Part::parse(name, COMMITTED).is_some_and(|part| runs.contains(&part.run));
        let foreign = self.found.iter().find(|name| name.starts_with(COMMITTED) && !is_ours(name));
        foreign.map_or(Ok(()), |name| Err(earlier_output(&self.path, name)))
    }

    /// Removes a leftover if that falls to this subtask, so that none touches a running sibling's file.
    fn sweep(&self, name: &str, part: &Part) -> Result<()> {
        if part.subtask % self.parallelism != self.own.subtask {
            return Ok(());
        }
        match fs::remove_file(self.path.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.with_context(|| self.cannot_write()),
        }
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        // If this fails, the next run that writes here removes it.
        let _ = fs::remove_file(self.path.join(self.own.name(OPEN)));
    }
}
