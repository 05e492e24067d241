//! A job's groups as Flink's fine-grained slot sharing groups, and whether the agents can hold them.

use anyhow::anyhow;
use serde_json::{Value, json};

use super::rest::WorkerTotal;
use crate::api::{Amount, Profile, StageSpec};
use crate::config::{Config, keys};
use crate::driver::RunError;
use crate::plan::Plan;

/// Only agents have this external resource, so a group that asks for it stays off Java TaskManagers.
const MARKER: &str = "penstock";
/// Agents offer next to no heap, which keeps Java groups off them. Their real heap is this external resource.
const HEAP: &str = "penstock-heap-bytes";

const MIB: u64 = 1 << 20;

pub(super) struct SlotGroups {
    /// For each group of the plan.
    profiles: Vec<Profile>,
    /// For each of Flink's groups: the first vertex of its region, and its group in the plan.
    ///
    /// Flink may run two regions at once, and each counts on all the managed memory of its slots. So they share none.
    /// They do ask for the same profile, so that a later region can take over the slots of an earlier one.
    flink_groups: Vec<(usize, usize)>,
    /// For each vertex, an index into `flink_groups`.
    pub(super) of_vertex: Vec<usize>,
}

impl SlotGroups {
    pub(super) fn new(plan: &Plan, config: &Config) -> Self {
        let (buffers, segment) = (config.buffer_settings(), u64::from(config.get(&keys::SEGMENT_SIZE)));
        let profile = |(index, group): (usize, &crate::job::Group)| {
            let stages = plan.vertices.iter().filter(|vertex| vertex.group == index).flat_map(|vertex| &vertex.stages);
            let slots = plan.regions.iter().flat_map(|region| &region.slots).filter(|slot| slot.group == index);
            let most = slots.map(|slot| plan.slot_buffers(slot, &buffers).max as u64).max().unwrap_or(0);
            Profile { network: most * segment, ..group.profile.clone().unwrap_or_else(|| default_profile(stages)) }
        };
        let mut flink_groups = Vec::new();
        let mut of_vertex = vec![0; plan.vertices.len()];
        for regions in plan.regions.chunk_by(|a, b| a.vertices == b.vertices) {
            for &vertex in &regions[0].vertices {
                let key = (regions[0].vertices[0], plan.vertices[vertex].group);
                of_vertex[vertex] = flink_groups.iter().position(|known| *known == key).unwrap_or_else(|| {
                    flink_groups.push(key);
                    flink_groups.len() - 1
                });
            }
        }
        Self { profiles: plan.groups.iter().enumerate().map(profile).collect(), flink_groups, of_vertex }
    }

    pub(super) fn for_flink(&self) -> Vec<Value> {
        self.flink_groups.iter().map(|&(_, group)| for_flink(&self.profiles[group])).collect()
    }

    /// Refuses a job that would wait for slots even with the cluster to itself.
    pub(super) fn check_room(&self, plan: &Plan, workers: &[WorkerTotal]) -> Result<(), RunError> {
        let agents: Vec<Profile> = workers.iter().filter_map(agent_total).collect();
        if agents.is_empty() {
            return Err(RunError::Failed(anyhow!(
                "the JobManager has no Penstock agent; start flink/bridge, or see its log"
            )));
        }
        for (group, profile) in plan.groups.iter().zip(&self.profiles) {
            let missing = |agent: &&Profile| {
                let units: Vec<u64> = profile.minus(agent).dimensions().map(|dimension| dimension.units).collect();
                (units.iter().filter(|&&short| short > 0).count(), units)
            };
            if let Some(least) = agents.iter().min_by_key(missing).and_then(|closest| profile.shortfall(closest)) {
                let name = &group.name;
                return Err(RunError::Refused(anyhow!(
                    "a slot of group `{name}` fits no agent of the cluster; on the closest, {least}"
                )));
            }
        }
        let total = agents.iter().fold(Profile::default(), |sum, agent| sum.plus(agent));
        for region in &plan.regions {
            let need = region.slots.iter().fold(Profile::default(), |sum, slot| sum.plus(&self.profiles[slot.group]));
            if let Some(short) = need.shortfall(&total) {
                return Err(RunError::Refused(anyhow!(
                    "the {} slots that must run at once need more than all agents of the cluster have: {short}; \
                     lower the parallelism or the groups' sizes, or add agents",
                    region.slots.len()
                )));
            }
        }
        Ok(())
    }
}

/// For stages that name no group. Flink's default slot would not do, since that is how Java jobs are kept off agents.
fn default_profile<'a>(stages: impl Iterator<Item = &'a StageSpec>) -> Profile {
    let (mut programs, mut managed_users) = (0, 0);
    for stage in stages {
        programs += u64::from(stage.op == "exec");
        managed_users += u64::from(stage.managed.is_some());
    }
    Profile {
        cpu_cores: Amount::from_units((1 + 2 * programs) * Amount::ONE.units() / 4),
        task_heap: (32 + 256 * programs) * MIB,
        managed: 128 * managed_users * MIB,
        ..Profile::default()
    }
}

fn for_flink(profile: &Profile) -> Value {
    let mut flink = json!(profile);
    // Flink allows no less.
    flink["task_heap"] = 1.into();
    flink["external"][MARKER] = 1.into();
    flink["external"][HEAP] = profile.task_heap.into();
    flink
}

/// `None` for a Java TaskManager.
fn agent_total(worker: &WorkerTotal) -> Option<Profile> {
    let mut external = worker.extended_resources.clone();
    external.remove(MARKER)?;
    // Flink rounds down. Rounding up refuses no job that fits.
    let bytes = |mebibytes: u32| if mebibytes == 0 { 0 } else { (u64::from(mebibytes) + 1) * MIB - 1 };
    Some(Profile {
        cpu_cores: Amount::from_f64(worker.cpu_cores)?,
        task_heap: external.remove(HEAP).unwrap_or(0.0) as u64,
        task_off_heap: bytes(worker.task_off_heap_memory),
        managed: bytes(worker.managed_memory),
        network: bytes(worker.network_memory),
        external: external.into_iter().filter_map(|(name, amount)| Some((name, Amount::from_f64(amount)?))).collect(),
    })
}
