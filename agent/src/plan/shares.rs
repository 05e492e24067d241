//! Divides a slot's managed memory among the stages that are in it at the same time.

use std::collections::{BTreeMap, HashMap};

use super::Vertex;
use crate::api::{ManagedShare, ManagedUse};
use crate::job::{Job, Mode};
use crate::operator::MemoryUse;

/// `members` are vertices that run together.
pub(super) fn assign(job: &Job, vertices: &mut [Vertex], members: &[usize]) {
    let claims =
        job.stages.iter().filter_map(|stage| Some((stage.name.as_str(), purpose(stage.traits.memory?, job.mode))));
    let claims: HashMap<&str, ManagedUse> = claims.collect();
    let mut sharers = HashMap::<usize, BTreeMap<ManagedUse, u32>>::new();
    for vertex in members.iter().map(|&vertex| &vertices[vertex]) {
        for &purpose in vertex.stages.iter().filter_map(|stage| claims.get(stage.name.as_str())) {
            *sharers.entry(vertex.group).or_default().entry(purpose).or_default() += 1;
        }
    }
    for &member in members {
        let Vertex { stages, group, .. } = &mut vertices[member];
        for stage in stages {
            stage.managed = claims.get(stage.name.as_str()).map(|&purpose| ManagedShare {
                purpose,
                uses_in_slot: sharers[group].keys().copied().collect(),
                weight: 1,
                total_weight: sharers[group][&purpose],
            });
        }
    }
}

fn purpose(memory: MemoryUse, mode: Mode) -> ManagedUse {
    match (memory, mode) {
        (MemoryUse::State, Mode::Streaming) => ManagedUse::StateBackend,
        (MemoryUse::State, Mode::Batch) | (MemoryUse::Operator, _) => ManagedUse::Operator,
        (MemoryUse::Python, _) => ManagedUse::Python,
    }
}
