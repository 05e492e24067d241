//! All that there is to see of a worker at one moment, for the page, `penstock status` and metrics.

use std::collections::HashMap;

use super::Worker;
use super::slots::describe;
use crate::api::*;
use crate::procfs;

impl Worker {
    pub(crate) fn overview(&self) -> Overview {
        let slots = {
            let table = self.slots.lock();
            let each = table.iter().filter_map(|(id, entry)| {
                Some(SlotUse { slot: describe(&table, id).ok()?, managed_used: entry.holding.memory.used() })
            });
            each.collect()
        };
        let running = self.tasks.metrics();
        let mut buffers: HashMap<_, _> = running.iter().map(|task| (&task.status.id, task.buffers())).collect();
        let with_buffers =
            |status: TaskStatus| TaskUse { buffers: buffers.remove(&status.id).unwrap_or_default(), status };
        let devices = self.external.holders().into_iter().map(|device| DeviceShares {
            slots: device.slots.into_iter().map(|(slot, share)| (slot, share.to_f64())).collect(),
            resource: device.resource,
            index: device.index,
            held: device.held,
        });
        let debloat = self.network.debloat();
        Overview {
            info: self.describe(),
            uptime_ms: self.started.elapsed().as_millis() as u64,
            resources: self.balance(),
            memory: self.memory_parts(),
            resident_bytes: procfs::resident_bytes(),
            debloat_target_ms: debloat.enabled.then_some(debloat.target.as_millis() as u64),
            slots,
            tasks: self.tasks.list(None).into_iter().map(with_buffers).collect(),
            devices: devices.collect(),
        }
    }

    fn memory_parts(&self) -> Vec<MemoryPart> {
        let parts = self.resources.parts.iter().map(|part| MemoryPart {
            name: part.name.to_owned(),
            label: part.label.to_owned(),
            bytes: part.bytes,
            used: match part.name {
                "managed" => Some(self.managed.used()),
                "network" => Some((self.network.stats().in_use * self.network.settings().segment_size) as u64),
                _ => None,
            },
            jvm_only: part.unused,
        });
        parts.collect()
    }

    /// How many slots have been refused for this reason.
    pub(crate) fn refusals(&self, reason: ErrorCode) -> u64 {
        self.refusals.lock().get(&reason).copied().unwrap_or(0)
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
