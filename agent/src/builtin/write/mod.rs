//! `write`: lines in files that appear only when they are committed, or on standard output.

mod directory;
mod stdout;

use std::fs::File;
use std::io::{BufWriter, Write as _};
use std::path::PathBuf;

use anyhow::Context as _;
use serde::{Deserialize, Serialize};

use self::directory::{Directory, Part};
use super::{Parsed, path_or_console, restored_items};
use crate::operator::{
    Commit, Context, Launch, Operator, OperatorSpec, Output, Result, Role, SettingError, Settings, Snapshot, Traits,
};

const BUFFER: usize = 128 << 10;

pub(super) fn parse(settings: &mut Settings<'_>) -> Parsed {
    Ok(match path_or_console(settings)? {
        Some(path) => Box::new(Spec(settings.working_dir().join(path))),
        None => Box::new(stdout::Spec),
    })
}

struct Spec(PathBuf);

impl OperatorSpec for Spec {
    fn traits(&self) -> Traits {
        Traits::new(Role::Sink)
    }

    fn check(&self, launch: Launch) -> Result<(), SettingError> {
        directory::check(&self.0, launch.resuming).map_err(|error| SettingError::new("path", format!("{error:#}")))
    }

    fn open(&self, context: Context) -> Result<Box<dyn Operator>> {
        let (directory, file) = Directory::claim(self.0.clone(), &context)?;
        let (after, runs) = match context.restored() {
            Some(restored) => {
                let states: Vec<State> = restored_items(restored)?;
                let runs = states.iter().flat_map(|state| state.runs.iter().cloned()).collect();
                let runs = directory.resume(restored.checkpoint(), runs)?;
                directory.publish(states.iter().flat_map(|state| &state.sealed))?;
                (restored.checkpoint(), runs)
            }
            None => (0, directory.start(context.task.spec.checkpointed)?),
        };
        let state = State { runs, sealed: Vec::new() };
        Ok(Box::new(Write { directory, file: BufWriter::with_capacity(BUFFER, file), is_empty: true, after, state }))
    }
}

#[derive(Serialize, Deserialize)]
struct State {
    /// The tags of the runs whose files belong here: this one, and those that it continues.
    runs: Vec<String>,
    /// Synced, and waiting for their checkpoint to complete.
    sealed: Vec<Part>,
}

struct Write {
    directory: Directory,
    file: BufWriter<File>,
    is_empty: bool,
    /// The checkpoint that the open file's lines follow.
    after: u64,
    state: State,
}

impl Write {
    fn seal(&mut self) -> Result<()> {
        if !self.is_empty {
            let synced = self.file.flush().and_then(|()| self.file.get_ref().sync_data());
            synced.with_context(|| self.directory.cannot_write())?;
            let (part, next) = self.directory.seal(self.after)?;
            self.state.sealed.push(part);
            *self.file.get_mut() = next;
            self.is_empty = true;
        }
        Ok(())
    }
}

impl Operator for Write {
    fn process(&mut self, record: &[u8], _out: &mut Output) -> Result<()> {
        self.is_empty = false;
        self.file
            .write_all(record)
            .and_then(|()| self.file.write_all(b"\n"))
            .with_context(|| self.directory.cannot_write())
    }

    fn snapshot(&mut self, snapshot: &mut Snapshot<'_>) -> Result<()> {
        self.seal()?;
        self.after = snapshot.checkpoint();
        snapshot.add_item(&serde_json::to_vec(&self.state)?);
        Ok(())
    }

    fn commit(&mut self, commit: Commit) -> Result<()> {
        let covered = match commit {
            Commit::Checkpoint(checkpoint) => self.state.sealed.partition_point(|part| part.after < checkpoint),
            Commit::Everything => self.seal().map(|()| self.state.sealed.len())?,
        };
        self.directory.publish(&self.state.sealed[..covered])?;
        self.state.sealed.drain(..covered);
        Ok(())
    }
}
