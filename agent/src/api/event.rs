use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{TaskSnapshot, TaskStatus};

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct EventPage {
    pub(crate) events: Vec<Event>,
    /// The `after` of the next call.
    pub(crate) cursor: u64,
    /// The agent keeps only so many events, and dropped some past the cursor it was given. The list
    /// of tasks has their present state; a checkpoint under way is to be given up.
    pub(crate) missed: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Event {
    pub(crate) job_id: String,
    pub(crate) task: String,
    #[serde(flatten)]
    pub(crate) change: Change,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(tag = "event", rename_all = "snake_case")]
pub(crate) enum Change {
    Snapshot {
        snapshot: TaskSnapshot,
    },
    /// The task takes no part in this checkpoint, and goes on running.
    Declined {
        checkpoint: u64,
        reason: String,
    },
    /// The task has emitted its last record. If it is checkpointed, it now waits for one more checkpoint.
    EndOfData,
    /// The task's thread has ended and holds nothing any more. Always its last event.
    Ended {
        status: Box<TaskStatus>,
    },
}
