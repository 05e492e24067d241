//! Job files: what they say once parameters and defaults are filled in, and what is wrong with them.

mod graph;
mod load;
mod params;
mod value;

use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;

pub(crate) use self::params::Param;
use crate::api::{Exchange, Profile, Routing};
use crate::operator::{Launch, OperatorSpec, Traits};
use crate::text;

/// The group of stages that name none.
const DEFAULT_GROUP: &str = "default";

/// A job whose file made sense.
pub(crate) struct Job {
    pub(crate) name: String,
    pub(crate) mode: Mode,
    pub(crate) checkpoint: Option<Checkpointing>,
    /// Those that have stages.
    pub(crate) groups: Vec<Group>,
    /// Each comes after its inputs.
    pub(crate) stages: Vec<Stage>,
    /// Absolute. Relative paths start here.
    pub(crate) working_dir: PathBuf,
    /// What is allowed but probably not meant.
    pub(crate) warnings: Vec<String>,
    file: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Mode {
    Streaming,
    Batch,
}

#[derive(Clone, Debug)]
pub(crate) struct Checkpointing {
    pub(crate) interval: Duration,
    /// Absolute.
    pub(crate) dir: PathBuf,
    pub(crate) barriers: Barriers,
    pub(crate) timeout: Duration,
    /// How many completed checkpoints stay on disk.
    pub(crate) keep: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Barriers {
    Aligned,
    Unaligned,
    /// Aligned for this long, then unaligned.
    AlignedFor(Duration),
}

/// A slot sharing group.
#[derive(Clone, Debug)]
pub(crate) struct Group {
    pub(crate) name: String,
    /// Without network memory, which follows from the edges. `None` is the default slot.
    pub(crate) profile: Option<Profile>,
}

pub(crate) struct Stage {
    pub(crate) name: String,
    pub(crate) op: String,
    pub(crate) settings: serde_json::Map<String, serde_json::Value>,
    pub(crate) traits: Traits,
    pub(crate) inputs: Vec<Input>,
    /// As the file says it. The default depends on the mode, and on whether the stage is chained.
    pub(crate) exchange: Option<Exchange>,
    pub(crate) parallelism: u32,
    /// An index into [`Job::groups`].
    pub(crate) group: usize,
    spec: Box<dyn OperatorSpec>,
    lines: Lines,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Input {
    /// An index into [`Job::stages`].
    pub(crate) stage: usize,
    pub(crate) by: Routing,
}

impl Job {
    /// Looks for what would make the job fail at once, such as a missing input or an earlier run's output.
    pub(crate) fn check(&self, launch: Launch) -> Result<(), JobError> {
        self.stages.iter().try_for_each(|stage| {
            let checked = stage.spec.check(launch);
            checked.map_err(|error| stage.lines.mistake(&stage.name, &error.key, error.message).in_file(&self.file))
        })
    }
}

/// Where a stage and its keys stand in the file.
struct Lines {
    stage: usize,
    keys: HashMap<String, usize>,
}

impl Lines {
    fn mistake(&self, stage: &str, key: &str, message: impl fmt::Display) -> Mistake {
        Mistake::at(self.keys.get(key).copied().unwrap_or(self.stage), format!("stage `{stage}`: {message}"))
    }
}

/// What is wrong, before it is known in which file.
#[derive(Debug)]
struct Mistake {
    line: Option<usize>,
    message: String,
}

impl Mistake {
    fn at(line: usize, message: impl Into<String>) -> Self {
        Self { line: Some(line), message: message.into() }
    }

    fn anywhere(message: impl Into<String>) -> Self {
        Self { line: None, message: message.into() }
    }

    fn in_file(self, file: &Path) -> JobError {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        JobError(text::printable(&format!("{}{line}: {}", file.display(), self.message)).to_string())
    }
}

/// A mistake in a job file, with its place and the likely fix.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct JobError(String);

/// The end of a message about a name that is none of `known`.
fn suggest<'a>(given: &str, what: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const LISTED_MAX: usize = 20;
    let known: Vec<&str> = known.into_iter().collect();
    match text::closest(given, known.iter().copied()) {
        Some(name) => format!("did you mean `{name}`?"),
        None if known.len() > LISTED_MAX => format!("the {what} are {}, …", known[..LISTED_MAX].join(", ")),
        None => format!("the {what} are {}", known.join(", ")),
    }
}

#[cfg(test)]
mod tests;
