//! What `penstock plan` shows. The fields are those of its JSON.

use std::collections::BTreeMap;

use anyhow::Result;
use penstock_memory::ConsumerWeights;
use serde::Serialize;

use super::sizing::{self, Identical, PackedWorker};
use super::{Capacity, Embedded, Fleet, Placed, Plan, Refusal, Region, SharedSlot};
use crate::api::{Exchange, ManagedUse, Profile, Routing};
use crate::config::Config;
use crate::job::{Job, Mode};

#[derive(Serialize)]
pub(crate) struct PlanReport {
    pub(super) name: String,
    pub(super) mode: Mode,
    pub(super) warnings: Vec<String>,
    pub(super) tasks: Vec<TaskRow>,
    pub(super) edges: Vec<EdgeRow>,
    pub(super) regions: Vec<RegionRow>,
    /// The slots of the largest region, which is the least that the job can run in.
    pub(super) slots_needed: usize,
    /// What `penstock run` would set on the embedded agent.
    pub(super) chosen: BTreeMap<&'static str, String>,
    pub(super) identical_workers: Option<Identical>,
    pub(super) packed_workers: Option<Vec<PackedWorker>>,
}

#[derive(Serialize)]
pub(super) struct TaskRow {
    pub(super) name: String,
    pub(super) stages: Vec<String>,
    pub(super) group: String,
    pub(super) parallelism: u32,
    pub(super) key_groups: u32,
    /// For each subtask.
    pub(super) buffers_min: usize,
    pub(super) buffers_max: usize,
}

#[derive(Serialize)]
pub(super) struct EdgeRow {
    pub(super) from: String,
    pub(super) to: String,
    pub(super) by: Routing,
    pub(super) exchange: Exchange,
    pub(super) channels: u64,
    /// Whether producers combine records first.
    pub(super) combined: bool,
}

/// A region as it would be placed if it ran alone.
#[derive(Serialize)]
pub(super) struct RegionRow {
    pub(super) tasks: Vec<String>,
    /// How many regions there are of this shape, one for each subtask.
    pub(super) count: usize,
    /// Empty if it does not fit.
    pub(super) slots: Vec<SlotRow>,
    pub(super) agents: Vec<AgentRow>,
}

#[derive(PartialEq, Serialize)]
pub(super) struct SlotRow {
    pub(super) group: String,
    pub(super) agent: String,
    pub(super) profile: Profile,
    pub(super) buffers_min: usize,
    pub(super) buffers_max: usize,
    pub(super) managed: Vec<ShareRow>,
}

#[derive(PartialEq, Serialize)]
pub(super) struct ShareRow {
    pub(super) stage: String,
    #[serde(rename = "use")]
    pub(super) purpose: ManagedUse,
    pub(super) bytes: u64,
    /// How many stages draw on those bytes.
    pub(super) shared_by: u32,
}

#[derive(Serialize)]
pub(super) struct AgentRow {
    pub(super) name: String,
    pub(super) slots: usize,
    pub(super) left_over: Profile,
    pub(super) free_buffers: u64,
}

impl PlanReport {
    /// With no `agents`, the job is placed on the embedded one, or on as many of its size as it takes.
    /// A job that does not fit still gets its report.
    pub(crate) fn new(
        job: &Job,
        plan: &Plan,
        config: &Config,
        agents: Vec<Capacity>,
    ) -> Result<(Self, Option<Refusal>)> {
        let embedded = agents.is_empty().then(|| Embedded::new(plan, config)).transpose()?;
        let config = embedded.as_ref().map_or(config, |embedded| &embedded.config);
        let worker = match agents.first() {
            Some(agent) => agent.idle(),
            None => Capacity::of_config("the embedded agent".into(), config)?,
        };
        let one = Fleet::new(vec![worker.clone()], config, embedded.as_ref());
        let identical_workers = sizing::identical(plan, &one, config);
        let mut fleet = one.clone();
        match &identical_workers {
            _ if !agents.is_empty() => fleet.agents = agents,
            Some(Identical { needed: needed @ 2.., .. }) => {
                fleet.agents = (1..=*needed)
                    .map(|number| Capacity { name: format!("worker {number}"), ..worker.clone() })
                    .collect();
            }
            _ => {}
        }
        let weights = config.consumer_weights();
        let report = Self {
            name: job.name.clone(),
            mode: job.mode,
            warnings: job.warnings.clone(),
            tasks: (0..plan.vertices.len()).map(|vertex| task_row(plan, vertex, &worker)).collect(),
            edges: plan.edges.iter().map(|edge| edge_row(plan, edge)).collect(),
            regions: plan.region_shapes().map(|alike| region_row(plan, alike, fleet.clone(), &weights)).collect(),
            slots_needed: plan.regions.iter().map(|region| region.slots.len()).max().unwrap_or(0),
            packed_workers: sizing::packed(plan, &Fleet::new(vec![worker], config, None), config),
            chosen: embedded.as_ref().map(|embedded| embedded.chosen.clone()).unwrap_or_default(),
            identical_workers,
        };
        Ok((report, fleet.admit(plan).err()))
    }
}

fn task_row(plan: &Plan, index: usize, worker: &Capacity) -> TaskRow {
    let (vertex, buffers) = (&plan.vertices[index], plan.task_buffers(index, &worker.buffers));
    TaskRow {
        name: vertex.name.clone(),
        stages: vertex.own_stages().map(|stage| stage.name.clone()).collect(),
        group: plan.groups[vertex.group].name.clone(),
        parallelism: vertex.parallelism,
        key_groups: vertex.key_groups,
        buffers_min: buffers.min,
        buffers_max: buffers.max,
    }
}

fn edge_row(plan: &Plan, edge: &super::Edge) -> EdgeRow {
    let combined = edge.stage.split_once('/');
    EdgeRow {
        from: combined.map_or(&*edge.stage, |(_, input)| input).to_owned(),
        to: plan.vertices[edge.to].stages[0].name.clone(),
        by: edge.by,
        exchange: edge.exchange,
        channels: u64::from(plan.vertices[edge.from].parallelism) * u64::from(plan.subpartitions(edge)),
        combined: combined.is_some(),
    }
}

fn region_row(plan: &Plan, alike: &[Region], mut fleet: Fleet, weights: &ConsumerWeights) -> RegionRow {
    let region = &alike[0];
    let placed = fleet.place(plan, region).unwrap_or_default();
    let slot_row = |(slot, placed): (&SharedSlot, &Placed)| SlotRow {
        group: plan.groups[slot.group].name.clone(),
        agent: fleet.agents[placed.agent].name.clone(),
        profile: placed.profile.clone(),
        buffers_min: placed.buffers.min,
        buffers_max: placed.buffers.max,
        managed: share_rows(plan, slot, placed.profile.managed, weights),
    };
    let agent_row = |(index, agent): (usize, &Capacity)| AgentRow {
        name: agent.name.clone(),
        slots: placed.iter().filter(|slot| slot.agent == index).count(),
        left_over: agent.free.clone(),
        free_buffers: agent.free_segments,
    };
    RegionRow {
        tasks: region.vertices.iter().map(|&vertex| plan.vertices[vertex].name.clone()).collect(),
        count: alike.len(),
        slots: region.slots.iter().zip(&placed).map(slot_row).collect(),
        agents: fleet.agents.iter().enumerate().map(agent_row).collect(),
    }
}

fn share_rows(plan: &Plan, slot: &SharedSlot, slot_bytes: u64, weights: &ConsumerWeights) -> Vec<ShareRow> {
    let stages = slot.tasks.iter().flat_map(|task| &plan.vertices[task.vertex].stages);
    let row = |stage: &crate::api::StageSpec| {
        let share = stage.managed.as_ref()?;
        let uses: Vec<_> = share.uses_in_slot.iter().map(|&purpose| purpose.into()).collect();
        Some(ShareRow {
            stage: stage.name.clone(),
            purpose: share.purpose,
            bytes: weights.bytes(slot_bytes, share.purpose.into(), &uses, share.weight, share.total_weight),
            shared_by: if share.purpose == ManagedUse::Operator { 1 } else { share.total_weight },
        })
    };
    stages.filter_map(row).collect()
}
