use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Profile;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct AgentInfo {
    pub(crate) name: String,
    /// Differs each time the agent starts.
    pub(crate) run: String,
    pub(crate) version: String,
    /// `host:port` at which other workers reach its partitions.
    pub(crate) data: String,
    pub(crate) draining: bool,
    /// The cursor of its newest event.
    pub(crate) event_cursor: u64,
    pub(crate) network: NetworkInfo,
}

/// What a planner needs to work out a task's buffers on this agent.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct NetworkInfo {
    pub(crate) segment_size: u64,
    pub(crate) total_segments: u64,
    /// Segments that no task is guaranteed.
    pub(crate) unreserved_segments: u64,
    pub(crate) buffers_per_channel: u32,
    pub(crate) floating_buffers_per_gate: u32,
    pub(crate) required_per_gate_max: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Resources {
    pub(crate) total: Profile,
    pub(crate) free: Profile,
    pub(crate) default_slot: Profile,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct SlotRequest {
    /// Without one, the default slot.
    pub(crate) profile: Option<Profile>,
    /// A duration such as `30s`, after which the slot is freed unless it is renewed.
    pub(crate) lease: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct SlotInfo {
    pub(crate) id: String,
    pub(crate) profile: Profile,
    /// The indices of the devices it holds, by resource.
    pub(crate) external: BTreeMap<String, Vec<String>>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct LeaseRenewal {
    pub(crate) slots: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct LeaseReply {
    /// The slots that are gone, with their tasks.
    pub(crate) missing: Vec<String>,
}
