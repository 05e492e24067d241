//! All that there is to see of a worker at one moment, for the page, `penstock status` and metrics.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Worker;
use super::slots::describe;
use crate::api::{AgentInfo, ErrorCode, NetworkInfo, Resources, SlotInfo, TaskStatus};
use crate::external::DeviceUse;

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Overview {
    pub(crate) info: AgentInfo,
    pub(crate) resources: Resources,
    /// What `penstock resources --json` prints.
    #[schema(value_type = Object)]
    pub(crate) memory_model: serde_json::Value,
    pub(crate) slots: Vec<SlotOverview>,
    pub(crate) tasks: Vec<TaskStatus>,
    #[schema(value_type = Vec<Object>)]
    pub(crate) devices: Vec<DeviceUse>,
    /// Slots refused since the start, by reason.
    pub(crate) refusals: BTreeMap<ErrorCode, u64>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct SlotOverview {
    #[serde(flatten)]
    pub(crate) slot: SlotInfo,
    pub(crate) managed_used: u64,
}

impl Worker {
    pub(crate) fn overview(&self) -> Overview {
        let slots = {
            let table = self.slots.lock();
            let each = table.iter().filter_map(|(id, entry)| {
                Some(SlotOverview { slot: describe(&table, id).ok()?, managed_used: entry.holding.memory.used() })
            });
            each.collect()
        };
        Overview {
            info: self.describe(),
            resources: self.balance(),
            memory_model: serde_json::to_value(&self.resources).unwrap_or_default(),
            slots,
            tasks: self.tasks.list(None),
            devices: self.external.holders(),
            refusals: self.refusals.lock().clone(),
        }
    }

    pub(crate) fn slot_count(&self) -> usize {
        self.slots.lock().iter().len()
    }

    pub(super) fn balance(&self) -> Resources {
        let free = self.slots.lock().free().clone();
        Resources { total: self.resources.total.clone(), free, default_slot: self.resources.default_slot.clone() }
    }

    pub(super) fn describe(&self) -> AgentInfo {
        let (settings, stats) = (self.network.settings(), self.network.stats());
        AgentInfo {
            name: self.name.clone(),
            run: self.run.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            data: self.data_address.clone(),
            draining: self.is_draining(),
            event_cursor: self.tasks.event_cursor(),
            network: NetworkInfo {
                segment_size: settings.segment_size as u64,
                total_segments: stats.total as u64,
                unreserved_segments: (stats.total - stats.reserved) as u64,
                buffers_per_channel: settings.buffers.per_channel,
                floating_buffers_per_gate: settings.buffers.floating_per_gate,
                required_per_gate_max: settings.buffers.required_per_gate_max,
            },
        }
    }
}
