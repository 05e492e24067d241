//! A task's state, in the two shapes that a JobManager can deal out again.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::CheckpointTimes;

/// One task's part of a checkpoint, synced to disk.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct TaskSnapshot {
    pub(crate) checkpoint: u64,
    /// Taken after the task had processed all its input and emitted all its results.
    pub(crate) drained: bool,
    pub(crate) items: Vec<StateItem>,
    pub(crate) keyed: Option<KeyedFile>,
    /// Bytes that an unaligned barrier overtook. They are in the keyed file, and fit no other parallelism.
    pub(crate) in_flight_bytes: u64,
    pub(crate) times: CheckpointTimes,
}

/// A small piece of state that any one subtask of its stage can take over.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct StateItem {
    pub(crate) stage: String,
    /// Opaque, in hex. It carries its own version and checksum.
    pub(crate) data: String,
}

/// Consecutive key groups of a state file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct KeyedFile {
    #[schema(value_type = String)]
    pub(crate) path: PathBuf,
    /// Of the whole file.
    pub(crate) size: u64,
    pub(crate) first_group: u32,
    /// Where each group starts.
    pub(crate) offsets: Vec<u64>,
}

/// The state to start from. With none in it, the task's work is done or went to another subtask.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Restore {
    pub(crate) checkpoint: u64,
    #[serde(default)]
    pub(crate) items: Vec<StateItem>,
    /// The task takes its own key groups and stages from these, and passes over the rest.
    #[serde(default)]
    pub(crate) keyed: Vec<KeyedFile>,
    /// The whole chain had finished: the task runs no operator, and only passes on the end.
    #[serde(default)]
    pub(crate) finished: bool,
}
