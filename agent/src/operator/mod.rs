//! Writing operators.
//!
//! A stage of a job file becomes an operator in three steps. Its `op` names a function in the
//! [`Registry`], which turns the stage's [`Settings`] into an [`OperatorSpec`]. That happens wherever
//! the job is checked or deployed, and touches nothing. Then each subtask opens the spec into an
//! [`Operator`], which sees the records.
//!
//! ```no_run
//! use penstock::operator::{Context, Operator, OperatorSpec, Output, Registry, Result};
//!
//! struct NonEmpty;
//!
//! impl OperatorSpec for NonEmpty {
//!     fn open(&self, _context: Context) -> Result<Box<dyn Operator>> {
//!         Ok(Box::new(NonEmpty))
//!     }
//! }
//!
//! impl Operator for NonEmpty {
//!     fn process(&mut self, record: &[u8], out: &mut Output) -> Result<()> {
//!         if record.is_empty() { Ok(()) } else { out.emit(record) }
//!     }
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     penstock::main(Registry::default().with("non-empty", |_settings| Ok(Box::new(NonEmpty))))
//! }
//! ```

mod console;
mod context;
mod edge;
mod output;
mod registry;
mod settings;
mod snapshot;
pub(crate) mod state;

use std::fmt;
use std::time::Instant;

pub use anyhow::{Error, Result};

pub(crate) use self::console::Console;
pub(crate) use self::context::{StageMeter, TaskContext};
pub(crate) use self::edge::{Edge, key_of};
pub(crate) use self::output::Node;
pub(crate) use self::settings::STAGE_KEYS;
pub use self::{
    context::{Context, Waker},
    output::Output,
    registry::Registry,
    settings::{SettingError, Settings},
    snapshot::{Restored, Snapshot},
};
pub use crate::external::Device;

/// A stage whose settings have been read.
pub trait OperatorSpec: Send + Sync {
    /// What the planner needs to know of it.
    fn traits(&self) -> Traits {
        Traits::default()
    }

    /// Looks, before anything starts, for what would make the job fail, such as a missing input.
    fn check(&self, _launch: Launch) -> Result<(), SettingError> {
        Ok(())
    }

    /// Makes one subtask's operator, on the thread that will run it.
    fn open(&self, context: Context) -> Result<Box<dyn Operator>>;
}

/// One subtask of a stage. All calls come from its task's thread.
///
/// The order is: any mix of [`process`](Self::process) and [`poll`](Self::poll), then
/// [`finish`](Self::finish) if the input ends. Between any two calls, and after `finish`, a checkpoint
/// may call [`drain`](Self::drain) and [`snapshot`](Self::snapshot), and later [`commit`](Self::commit).
/// However the task ends, the operator is dropped. An error or a panic fails the task.
pub trait Operator {
    /// Takes one record, which is borrowed from a network buffer or from the stage before.
    fn process(&mut self, _record: &[u8], _out: &mut Output) -> Result<()> {
        anyhow::bail!("this operator is a source and takes no input")
    }

    /// Does what no record causes: a source's reading, timers, results from other threads.
    ///
    /// It is called at the start, after every batch of records, when the [`Step`] it returned says so,
    /// and after [`Waker::wake`], but not under back pressure. Checkpoints wait for it, so it should
    /// return once [`Output::is_ready`] is false, and after about a millisecond's work in any case.
    fn poll(&mut self, _out: &mut Output) -> Result<Step> {
        Ok(Step::Idle)
    }

    /// Emits the remaining results once the input has ended. Under back pressure `emit` waits.
    ///
    /// A task restored from a later snapshot calls it again, so it must leave no state that would
    /// repeat them.
    fn finish(&mut self, _out: &mut Output) -> Result<()> {
        Ok(())
    }

    /// Emits whatever it holds that will not be in the snapshot that follows.
    fn drain(&mut self, _out: &mut Output) -> Result<()> {
        Ok(())
    }

    /// Writes its state, which [`Context::restored`] gives back after a failure.
    fn snapshot(&mut self, _snapshot: &mut Snapshot<'_>) -> Result<()> {
        Ok(())
    }

    /// Makes output visible that can no longer be repeated.
    ///
    /// The call may be lost in a failure, so a restored operator commits what its snapshot prepared.
    fn commit(&mut self, _commit: Commit) -> Result<()> {
        Ok(())
    }
}

/// When an operator next wants [`Operator::poll`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Step {
    /// As soon as possible.
    Again,
    /// At this time.
    Until(Instant),
    /// Only when woken.
    Idle,
    /// A source has emitted its last record. From any other operator it means `Idle`.
    Done,
}

/// How much to commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commit {
    /// What the snapshots up to and including this checkpoint prepared.
    Checkpoint(u64),
    /// All there is: the task has finished, in a job without checkpoints.
    Everything,
}

/// How a stage fits into a job. The default is a step without managed memory.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traits {
    pub(crate) role: Role,
    pub(crate) keyed: bool,
    pub(crate) memory: Option<MemoryUse>,
    /// Whether its input may be counted before the shuffle.
    pub(crate) combine: bool,
    /// Whether subtask 0 reads the console.
    pub(crate) stdin: bool,
    /// Whether its subtasks write to the console.
    pub(crate) stdout: bool,
}

impl Traits {
    /// A stage with this role.
    pub fn new(role: Role) -> Self {
        Self { role, ..Self::default() }
    }

    /// Makes `hash` the default routing of its input.
    #[must_use]
    pub fn keyed(self) -> Self {
        Self { keyed: true, ..self }
    }

    /// Claims a share of the slot's managed memory, for [`Context::take_memory`].
    #[must_use]
    pub fn managed(self, memory: MemoryUse) -> Self {
        Self { memory: Some(memory), ..self }
    }
}

/// Where in a job a stage may stand.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It has no input.
    Source,
    /// It needs an input.
    #[default]
    Step,
    /// It needs an input and emits nothing.
    Sink,
    /// Anywhere.
    Any,
}

/// Which of Flink's consumers of managed memory a stage counts as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MemoryUse {
    /// `OPERATOR`: a share of its own.
    Operator,
    /// `STATE_BACKEND` in a streaming job, and `OPERATOR` in a batch job.
    State,
    /// `PYTHON`: for a child process.
    Python,
}

/// How a job is about to start.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Launch {
    /// Whether it takes checkpoints.
    pub checkpointed: bool,
    /// Whether it goes on from one.
    pub resuming: bool,
}

/// An error that a restart cannot cure, so that none is tried.
#[derive(Debug)]
pub struct Permanent(String);

impl Permanent {
    /// Makes the error.
    pub fn error(message: impl fmt::Display) -> Error {
        Error::new(Self(message.to_string()))
    }
}

impl fmt::Display for Permanent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Permanent {}
