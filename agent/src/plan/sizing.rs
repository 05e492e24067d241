//! How many workers a job needs, worked out without any running.

use std::collections::BTreeMap;

use penstock_memory::Amount;
use serde::Serialize;

use super::strategy::FirstFit;
use super::{Capacity, Fleet, Plan, Region};
use crate::api::Profile;
use crate::config::{Config, keys};

#[derive(Serialize)]
pub(super) struct Identical {
    pub(super) worker: Profile,
    pub(super) needed: usize,
    pub(super) redundant: usize,
    /// The sum of those two.
    pub(super) workers: usize,
    /// On the needed ones together, while the largest region runs.
    pub(super) left_over: Profile,
}

/// `one` has a single agent, of which there may be any number. Gives as many as the largest region
/// takes, or nothing if no number would do.
pub(super) fn identical(plan: &Plan, one: &Fleet, config: &Config) -> Option<Identical> {
    let filled = plan.region_shapes().map(|alike| fill(plan, &alike[0], one)).collect::<Option<Vec<_>>>()?;
    let largest = filled.into_iter().rev().max_by_key(Vec::len)?;
    let left_over = largest.iter().fold(Profile::default(), |sum, worker| sum.plus(&worker.free));
    let (needed, redundant) = (largest.len(), config.get(&keys::REDUNDANT_WORKERS) as usize);
    Some(Identical { worker: one.agents[0].total.clone(), needed, redundant, workers: needed + redundant, left_over })
}

fn fill(plan: &Plan, region: &Region, one: &Fleet) -> Option<Vec<Capacity>> {
    let mut fleet = one.clone();
    for slot in one.largest_first(plan, region).into_iter().map(|index| &region.slots[index]) {
        if fleet.take(&FirstFit, plan, slot).is_none() {
            fleet.agents.push(one.agents[0].clone());
            fleet.take(&FirstFit, plan, slot)?;
        }
    }
    Some(fleet.agents)
}

/// A worker that is exactly as large as its slots.
#[derive(Clone, Default, PartialEq, Serialize)]
pub(super) struct PackedWorker {
    /// The group of each slot.
    pub(super) slots: Vec<String>,
    pub(super) resources: Profile,
    pub(super) config: BTreeMap<String, String>,
    /// A single slot may be larger than the limits, and then has its worker to itself.
    pub(super) above_limits: bool,
    /// A default slot is an equal part of its worker, so it can share one only with its like.
    #[serde(skip)]
    of_default_slots: bool,
}

/// Packs slots into workers of up to `taskmanager.multi-slots.max.*`, if one of those is set.
/// Regions run one after another, so they use the same workers.
pub(super) fn packed(plan: &Plan, one: &Fleet, config: &Config) -> Option<Vec<PackedWorker>> {
    let (memory_max, cores_max) = (config.get(&keys::MULTI_SLOTS_MEMORY_MB), config.get(&keys::MULTI_SLOTS_CPU));
    if memory_max.is_none() && cores_max.is_none() {
        return None;
    }
    // Network memory comes on top, as the framework's own does.
    let is_within = |worker: &Profile| {
        memory_max.is_none_or(|mib| worker.task_heap + worker.task_off_heap + worker.managed <= u64::from(mib) << 20)
            && cores_max.is_none_or(|cores| worker.cpu_cores <= cores)
    };
    let segment_size = one.agents[0].segment_size;
    let mut workers = Vec::<PackedWorker>::new();
    for region in plan.region_shapes().map(|alike| &alike[0]) {
        let mut used = vec![(Profile::default(), 0); workers.len()];
        for slot in one.largest_first(plan, region).into_iter().map(|index| &region.slots[index]) {
            let sized = one.sized(plan, slot, 0);
            let profile = Profile { network: sized.buffers.max as u64 * segment_size, ..sized.profile };
            let grown = |worker: &PackedWorker, used: &Profile| covering(&worker.resources, &used.plus(&profile));
            let takes = |(worker, (used, _)): (&PackedWorker, &(Profile, usize))| {
                let grown = grown(worker, used);
                let needs_no_more = Profile { network: worker.resources.network, ..grown.clone() } == worker.resources;
                worker.of_default_slots == sized.is_default && (needs_no_more || is_within(&grown))
            };
            let index = workers.iter().zip(&used).position(takes).unwrap_or_else(|| {
                workers.push(PackedWorker { of_default_slots: sized.is_default, ..PackedWorker::default() });
                used.push((Profile::default(), 0));
                workers.len() - 1
            });
            let (worker, (used, count)) = (&mut workers[index], &mut used[index]);
            worker.resources = grown(worker, used);
            *used = used.plus(&profile);
            *count += 1;
            if *count > worker.slots.len() {
                worker.slots.push(plan.groups[slot.group].name.clone());
            }
        }
    }
    for worker in &mut workers {
        worker.resources.network = worker.resources.network.max(segment_size);
        worker.above_limits = !is_within(&worker.resources);
        worker.config = worker_config(worker);
    }
    Some(workers)
}

fn worker_config(PackedWorker { resources, slots, .. }: &PackedWorker) -> BTreeMap<String, String> {
    let size = |bytes: u64| match bytes {
        _ if bytes.is_multiple_of(1 << 20) => format!("{}m", bytes >> 20),
        _ if bytes.is_multiple_of(1 << 10) => format!("{}k", bytes >> 10),
        _ => format!("{bytes}b"),
    };
    let fixed = [
        (keys::CPU_CORES.name(), resources.cpu_cores.to_string()),
        (keys::TASK_HEAP.name(), size(resources.task_heap)),
        (keys::TASK_OFF_HEAP.name(), size(resources.task_off_heap)),
        (keys::MANAGED_SIZE.name(), size(resources.managed)),
        (keys::NETWORK_MIN.name(), size(resources.network)),
        (keys::NETWORK_MAX.name(), size(resources.network)),
        (keys::NUMBER_OF_SLOTS.name(), slots.len().to_string()),
    ];
    let mut config: BTreeMap<String, String> = fixed.into_iter().map(|(key, value)| (key.to_owned(), value)).collect();
    for (name, amount) in &resources.external {
        config.insert(
            format!("external-resource.{name}.amount"),
            amount.units().div_ceil(Amount::ONE.units()).to_string(),
        );
        config
            .entry("external-resources".into())
            .and_modify(|list| *list += &format!(";{name}"))
            .or_insert(name.clone());
    }
    config
}

/// The least that holds either.
pub(super) fn covering(a: &Profile, b: &Profile) -> Profile {
    a.plus(&b.minus(a))
}
