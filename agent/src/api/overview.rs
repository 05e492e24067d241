//! Everything that the page and `penstock status` show, read in one call.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{AgentInfo, CheckpointTimes, Resources, SlotInfo, TaskState, TaskStatus};

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Overview {
    pub(crate) info: AgentInfo,
    pub(crate) uptime_ms: u64,
    pub(crate) resources: Resources,
    /// The parts of Flink's memory model.
    pub(crate) memory: Vec<MemoryPart>,
    /// Of the agent's process, without the programs that it starts.
    pub(crate) resident_bytes: Option<u64>,
    /// Set while debloating is on.
    pub(crate) debloat_target_ms: Option<u64>,
    pub(crate) slots: Vec<SlotUse>,
    /// Those that run, and those that have ended in a slot that is still held.
    pub(crate) tasks: Vec<TaskUse>,
    pub(crate) devices: Vec<DeviceShares>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct MemoryPart {
    pub(crate) name: String,
    pub(crate) label: String,
    pub(crate) bytes: u64,
    /// Set for the parts whose use the agent counts.
    pub(crate) used: Option<u64>,
    pub(crate) jvm_only: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct SlotUse {
    #[serde(flatten)]
    pub(crate) slot: SlotInfo,
    pub(crate) managed_used: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct TaskUse {
    #[serde(flatten)]
    pub(crate) status: TaskStatus,
    pub(crate) buffers: TaskBuffers,
}

/// The pools of a task's gates and partitions, added up.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct TaskBuffers {
    pub(crate) exclusive: PoolUse,
    pub(crate) floating: PoolUse,
    pub(crate) output: PoolUse,
    /// Output buffers held beyond their pools.
    pub(crate) overdraft: u64,
    /// Received and not yet read.
    pub(crate) input_bytes: u64,
    /// Waiting for credit.
    pub(crate) output_bytes: u64,
    /// The largest buffer size that debloating allows.
    pub(crate) debloated_size: Option<u64>,
    pub(crate) time_to_consume_ms: Option<u64>,
}

/// In buffers.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct PoolUse {
    pub(crate) used: u64,
    pub(crate) size: u64,
}

/// One device that the agent may use.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct DeviceShares {
    pub(crate) resource: String,
    pub(crate) index: String,
    /// Whether this agent has claimed it.
    pub(crate) held: bool,
    /// Each slot's part of it, by the slot's id.
    pub(crate) slots: BTreeMap<String, f64>,
}

impl TaskState {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Finished => "finished",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        }
    }
}

impl CheckpointTimes {
    /// From the trigger until the task's state was on disk.
    pub(crate) fn total(&self) -> Duration {
        Duration::from_micros(self.start_delay_us.saturating_add(self.alignment_us).saturating_add(self.snapshot_us))
    }
}
