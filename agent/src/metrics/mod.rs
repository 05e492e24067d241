//! Prometheus metrics: Flink's under their own names and labels, and the rest under `penstock_`.
//!
//! Nothing is registered. Each scrape reads what exists at that moment, so a series ends with its slot or task.
//! It reads the data path's atomic counters, and holds none of its locks while it formats.

mod exposition;
mod process;
mod rates;
mod tasks;

use std::collections::HashMap;
use std::time::UNIX_EPOCH;

use prometheus::core::Collector;

use self::exposition::{Exposition, Labels, flink_label};
use self::rates::History;
use self::tasks::Reading;
use crate::api::{Amount, ErrorCode, Overview, Profile, SlotUse};
use crate::worker::Worker;

/// Each is there from the start, since a counter that appears with its first event has no rate.
const REFUSALS: [(ErrorCode, &str); 6] = [
    (ErrorCode::Insufficient, "insufficient"),
    (ErrorCode::NeverFits, "never_fits"),
    (ErrorCode::Conflict, "conflict"),
    (ErrorCode::Invalid, "invalid"),
    (ErrorCode::Unavailable, "unavailable"),
    (ErrorCode::Internal, "internal"),
];

/// What is kept between scrapes, by the task's id.
#[derive(Default)]
pub(crate) struct Metrics(HashMap<String, History>);

pub(crate) fn render(worker: &Worker, Metrics(histories): &mut Metrics) -> String {
    let mut out = Exposition::default();
    let agent = vec![("host", flink_label(&worker.host)), ("tm_id", flink_label(&worker.name))];
    let overview = worker.overview();
    write_agent(&mut out, worker, &overview);
    write_slots(&mut out, &overview);
    write_memory(&mut out, worker, &agent);
    process::write(&mut out);
    out.collected(&worker.tasks.totals().ended.collect());
    out.collected(&worker.tasks.totals().checkpoints.collect());

    let mut earlier = std::mem::take(histories);
    let running = worker.tasks.metrics();
    let read = running.iter().map(|task| {
        let history = earlier.remove(&task.status.id).unwrap_or_default();
        Reading::new(task, &agent, histories.entry(task.status.id.clone()).or_insert(history))
    });
    tasks::write(&mut out, &read.collect::<Vec<_>>());
    out.value("penstock_tasks_running", "Running tasks.", running.len() as f64);
    out.0
}

fn write_agent(out: &mut Exposition, worker: &Worker, overview: &Overview) {
    let version = vec![("version", overview.info.version.clone())];
    out.family("penstock_build_info", "Always 1.", [(version, 1.0)]);
    let started = worker.started_at.duration_since(UNIX_EPOCH).unwrap_or_default();
    out.value("penstock_process_start_time_seconds", "When the agent started.", started.as_secs_f64());
    out.value("penstock_draining", "Whether the agent has been told to stop.", overview.info.draining.into());
    out.value("penstock_debloat_enabled", "Whether debloating is on.", overview.debloat_target_ms.is_some().into());
    out.family("penstock_resource_capacity", "What slots are cut from.", dimensions(&overview.resources.total));
    out.family("penstock_resource_free", "What no slot holds.", dimensions(&overview.resources.free));
    let refusals = REFUSALS.map(|(code, name)| (vec![("reason", name.to_owned())], worker.refusals(code) as f64));
    out.family("penstock_slot_refusals_total", "Requests for a slot that were refused.", refusals);
}

fn dimensions(profile: &Profile) -> impl Iterator<Item = (Labels, f64)> {
    let own = Profile::default().dimensions().count();
    profile.dimensions().enumerate().map(move |(position, dimension)| {
        let amount = dimension.units as f64 / Amount::ONE.units() as f64;
        let (unit, value) = match dimension.is_size {
            true => ("bytes", dimension.units as f64),
            false => (if position < own { "cores" } else { "devices" }, amount),
        };
        (vec![("resource", dimension.name.to_owned()), ("unit", unit.to_owned())], value)
    })
}

fn write_slots(out: &mut Exposition, overview: &Overview) {
    out.value("penstock_slots", "Slots held.", overview.slots.len() as f64);
    let mut spilled = HashMap::<&str, u64>::new();
    for task in overview.tasks.iter().map(|task| &task.status) {
        *spilled.entry(&task.slot).or_default() += task.stages.iter().map(|stage| stage.spilled_bytes).sum::<u64>();
    }
    let mut per_slot = |name, help, read: &dyn Fn(&SlotUse) -> u64| {
        let with_memory = overview.slots.iter().filter(|each| each.slot.profile.managed > 0);
        out.family(name, help, with_memory.map(|each| (vec![("slot", each.slot.id.clone())], read(each) as f64)));
    };
    per_slot("penstock_slot_managed_bytes", "The slot's managed memory.", &|each| each.slot.profile.managed);
    per_slot("penstock_slot_managed_used_bytes", "What its tasks use of it.", &|each| each.managed_used);
    per_slot("penstock_slot_spilled_bytes_total", "What the slot's present tasks have spilled.", &|each| {
        spilled.get(each.slot.id.as_str()).copied().unwrap_or(0)
    });

    let devices = overview.devices.iter();
    let devices = devices.map(|each| (vec![("resource", each.resource.clone()), ("index", each.index.clone())], each));
    let claimed = devices.clone().map(|(labels, device)| (labels, device.held.into()));
    out.family("penstock_device_claimed", "Whether this agent has claimed the device.", claimed);
    let allocated = devices.clone().map(|(labels, device)| (labels, device.slots.values().fold(0.0, |a, b| a + b)));
    out.family("penstock_device_allocated_ratio", "The part of the device that slots hold.", allocated);
    let holders = devices.flat_map(|(labels, device)| {
        device.slots.iter().map(move |(slot, share)| ([&labels[..], &[("slot", slot.clone())]].concat(), *share))
    });
    out.family("penstock_device_holder_ratio", "The part of the device that one slot holds.", holders);
}

fn write_memory(out: &mut Exposition, worker: &Worker, agent: &Labels) {
    let stats = worker.network.stats();
    let bytes = |segments: usize| (segments * worker.network.settings().segment_size) as f64;
    out.value("penstock_network_capacity_bytes", "All network memory.", bytes(stats.total));
    out.value("penstock_network_reserved_bytes", "Network memory guaranteed to tasks.", bytes(stats.reserved));
    out.value("penstock_network_used_bytes", "Network memory that holds data.", bytes(stats.in_use));

    // For Flink a segment is used once a pool has it, with data in it or not.
    let taken = (stats.reserved + stats.lent).min(stats.total);
    let available = stats.total - taken;
    let requested = stats.wanted * 100 / stats.total.max(1);
    for (name, help, value) in [
        ("Flink_Memory_Managed_Total", "Bytes of managed memory.", worker.managed.total() as f64),
        ("Flink_Memory_Managed_Used", "Bytes of managed memory in use.", worker.managed.used() as f64),
        ("Shuffle_Netty_TotalMemory", "Bytes of network memory.", bytes(stats.total)),
        ("Shuffle_Netty_TotalMemorySegments", "Network buffers.", stats.total as f64),
        ("Shuffle_Netty_UsedMemory", "Bytes of network memory that pools have.", bytes(taken)),
        ("Shuffle_Netty_UsedMemorySegments", "Network buffers that pools have.", taken as f64),
        ("Shuffle_Netty_AvailableMemory", "Bytes of network memory that no pool has.", bytes(available)),
        ("Shuffle_Netty_AvailableMemorySegments", "Network buffers that no pool has.", available as f64),
        ("Shuffle_Netty_RequestedMemoryUsage", "What pools would take at most, in percent of all.", requested as f64),
    ] {
        out.family(&format!("flink_taskmanager_Status_{name}"), help, [(agent.clone(), value)]);
    }
}
