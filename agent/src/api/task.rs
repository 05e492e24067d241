//! Deploying, commanding and watching a task.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Restore;

/// One subtask of a chain of stages, with its place in the job.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct TaskSpec {
    pub(crate) slot: String,
    /// The same across restarts of one job, and different for every other job.
    pub(crate) job_id: String,
    pub(crate) job_name: String,
    /// Identifies the chain within the job.
    pub(crate) vertex_id: String,
    pub(crate) name: String,
    pub(crate) subtask: u32,
    pub(crate) parallelism: u32,
    /// Flink's maximum parallelism.
    pub(crate) key_groups: u32,
    #[serde(default)]
    pub(crate) attempt: u32,
    /// Where relative paths start. Without it, in the agent's own working directory.
    #[schema(value_type = Option<String>)]
    pub(crate) working_dir: Option<PathBuf>,
    /// Whether the client relays `-` through the task's `stdin` and `stdout` routes. If not, `write`
    /// prints to the agent's standard output and `read` is refused.
    #[serde(default)]
    pub(crate) console: bool,
    /// The first takes the inputs, or is the source. Each other one follows the stage it names.
    pub(crate) stages: Vec<StageSpec>,
    #[serde(default)]
    pub(crate) inputs: Vec<InputSpec>,
    #[serde(default)]
    pub(crate) outputs: Vec<OutputSpec>,
    /// Whether the task, at the end of its input, waits for a last checkpoint before it commits.
    #[serde(default)]
    pub(crate) checkpointed: bool,
    /// Holds a `chk-ID` directory for each checkpoint whose barrier names no location.
    #[schema(value_type = Option<String>)]
    pub(crate) checkpoint_dir: Option<PathBuf>,
    pub(crate) restore: Option<Restore>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct StageSpec {
    pub(crate) name: String,
    pub(crate) op: String,
    /// The operator's own keys of the job file.
    #[serde(default)]
    #[schema(value_type = Object)]
    pub(crate) settings: serde_json::Map<String, serde_json::Value>,
    /// The earlier stage of this chain that feeds it.
    pub(crate) from: Option<String>,
    /// Whether its input is hashed, so that it only sees keys of its own key groups.
    #[serde(default)]
    pub(crate) keyed: bool,
    pub(crate) managed: Option<ManagedShare>,
}

/// A stage's claim on its slot's managed memory. The agent's consumer weights turn it into bytes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ManagedShare {
    #[serde(rename = "use")]
    pub(crate) purpose: ManagedUse,
    /// The uses of all stages that can run in the slot at the same time, this one included.
    pub(crate) uses_in_slot: Vec<ManagedUse>,
    pub(crate) weight: u32,
    /// The sum over those stages with the same use. It divides `OPERATOR` memory; for a shared
    /// pool, where every weight is 1, it counts the sharers.
    pub(crate) total_weight: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub(crate) enum ManagedUse {
    Operator,
    StateBackend,
    Python,
}

/// One input gate.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct InputSpec {
    pub(crate) exchange: Exchange,
    #[serde(default)]
    pub(crate) format: RecordFormat,
    pub(crate) channels: Vec<ChannelSpec>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ChannelSpec {
    /// The 60 bytes of Flink's `ResultPartitionID`, in hex.
    pub(crate) partition: String,
    /// The subpartitions to read, inclusive.
    pub(crate) first: u32,
    pub(crate) last: u32,
    /// The producer's `host:port`. If it is not known yet, a `locate` command brings it.
    pub(crate) address: Option<String>,
}

/// A blocking result that an agent keeps.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub(crate) struct StoredResult {
    pub(crate) id: String,
    /// The slot of the task that made it, which may be gone.
    pub(crate) slot: String,
}

/// One result partition.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct OutputSpec {
    /// The stage whose records it carries.
    pub(crate) from: String,
    pub(crate) partition: String,
    pub(crate) exchange: Exchange,
    pub(crate) by: Routing,
    pub(crate) subpartitions: u32,
    /// The consumer's.
    pub(crate) key_groups: u32,
    #[serde(default)]
    pub(crate) format: RecordFormat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Exchange {
    Pipelined,
    /// Kept on disk from the producer's end until it is released, whatever becomes of task and slot.
    Blocking,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Routing {
    Forward,
    Rebalance,
    Hash,
    Broadcast,
}

/// The Java type of a record on the wire. Operators see a `String` as UTF-8.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum RecordFormat {
    #[default]
    Bytes,
    String,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Command {
    /// Starts a checkpoint at a task that has no running producer. The barrier is a
    /// `CheckpointBarrier` event as it is on the wire, in hex.
    Trigger {
        barrier: String,
    },
    /// This checkpoint has completed, so what it and earlier ones prepared is to be committed.
    Complete {
        checkpoint: u64,
        /// Keeps a task running even if this was its last checkpoint, so that it can take part in more.
        #[serde(default)]
        hold: bool,
    },
    Abort {
        checkpoint: u64,
    },
    /// Gives the `host:port` of a producer that was unknown at deployment.
    Locate {
        partition: String,
        address: String,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum TaskState {
    Running,
    Finished,
    Failed,
    Cancelled,
}

/// A task as it is now. It stays readable after its end, until it is removed or its slot is freed.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct TaskStatus {
    pub(crate) id: String,
    pub(crate) slot: String,
    pub(crate) job_id: String,
    pub(crate) job_name: String,
    pub(crate) vertex_id: String,
    pub(crate) name: String,
    pub(crate) subtask: u32,
    pub(crate) parallelism: u32,
    pub(crate) attempt: u32,
    pub(crate) state: TaskState,
    pub(crate) end_of_data: bool,
    pub(crate) failure: Option<Failure>,
    /// In the order of the chain.
    pub(crate) stages: Vec<StageCounters>,
    /// Records written to all its partitions.
    pub(crate) records_sent: u64,
    /// Totals since the start.
    pub(crate) busy_ms: u64,
    pub(crate) idle_ms: u64,
    pub(crate) back_pressured_ms: u64,
    /// Once finished: the bytes in each subpartition, by partition.
    pub(crate) partition_bytes: BTreeMap<String, Vec<u64>>,
    pub(crate) last_checkpoint: Option<CheckpointTimes>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct StageCounters {
    pub(crate) name: String,
    pub(crate) records_in: u64,
    pub(crate) records_out: u64,
    pub(crate) spilled_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Failure {
    pub(crate) message: String,
    /// Set if the task failed because it could not read this partition, so the cause lies upstream.
    pub(crate) partition: Option<String>,
    /// Whether running it again cannot help, as with a damaged snapshot or output of an earlier run.
    pub(crate) permanent: bool,
}

/// What one checkpoint cost one task.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct CheckpointTimes {
    pub(crate) checkpoint: u64,
    /// From the trigger until the first barrier arrived.
    pub(crate) start_delay_us: u64,
    pub(crate) alignment_us: u64,
    /// From the end of alignment until the state was on disk.
    pub(crate) snapshot_us: u64,
}
