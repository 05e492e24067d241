//! From a job's stages to tasks, slots and agents. Nothing here does I/O.
//!
//! Stages are chained into *vertices*, each of which runs as one task for every subtask. Tasks that
//! must run at the same time form a *region*, which gets slots of its own while it runs.

mod chain;
mod embedded;
mod placement;
mod refusal;
mod region;
mod report;
mod shares;
mod sizing;
mod strategy;
mod text;

use std::ops::Range;

use penstock_netbuf::{BufferSettings, Buffers};

pub(crate) use self::embedded::Embedded;
pub(crate) use self::placement::{Capacity, Fleet, Placed};
pub(crate) use self::refusal::Refusal;
pub(crate) use self::report::PlanReport;
use crate::api::{Exchange, Routing, StageSpec};
use crate::config::{Config, keys};
use crate::job::{Group, Job};

pub(crate) struct Plan {
    pub(crate) groups: Vec<Group>,
    /// Each comes after its producers.
    pub(crate) vertices: Vec<Vertex>,
    pub(crate) edges: Vec<Edge>,
    /// A job without blocking edges in streaming mode has exactly one.
    pub(crate) regions: Vec<Region>,
}

/// A tree of chained stages.
pub(crate) struct Vertex {
    /// The names of its stages. The first is unique in the job, and identifies the vertex.
    pub(crate) name: String,
    pub(crate) stages: Vec<StageSpec>,
    /// An index into [`Plan::groups`].
    pub(crate) group: usize,
    pub(crate) parallelism: u32,
    pub(crate) key_groups: u32,
    /// Indices into [`Plan::edges`]: one gate or one partition each.
    pub(crate) inputs: Vec<usize>,
    pub(crate) outputs: Vec<usize>,
    /// Whether subtask 0 reads the console.
    pub(crate) stdin: bool,
    pub(crate) stdout: bool,
}

pub(crate) struct Edge {
    /// Indices into [`Plan::vertices`].
    pub(crate) from: usize,
    pub(crate) to: usize,
    /// The stage of `from` whose records it carries.
    pub(crate) stage: String,
    pub(crate) by: Routing,
    pub(crate) exchange: Exchange,
}

/// One task.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Subtask {
    pub(crate) vertex: usize,
    pub(crate) index: u32,
}

/// Tasks that start together.
pub(crate) struct Region {
    /// In ascending order.
    pub(crate) vertices: Vec<usize>,
    pub(crate) slots: Vec<SharedSlot>,
}

/// The subtasks of one index from those vertices of a region that are in one group.
pub(crate) struct SharedSlot {
    pub(crate) group: usize,
    pub(crate) tasks: Vec<Subtask>,
}

impl Plan {
    pub(crate) fn new(job: &Job, config: &Config) -> Self {
        Self::with_blocking(job, config.get(&keys::ALL_BLOCKING))
    }

    fn with_blocking(job: &Job, all_blocking: bool) -> Self {
        let (mut vertices, edges) = chain::chain(job, all_blocking);
        let together = region::together(job.mode, &vertices, &edges);
        for members in &together {
            shares::assign(job, &mut vertices, members);
        }
        let regions = together.iter().flat_map(|members| region::split(job.mode, members, &vertices, &edges)).collect();
        Self { groups: job.groups.clone(), vertices, edges, regions }
    }

    /// The subtasks of an edge's producer that this subtask of its consumer reads.
    pub(crate) fn producers(&self, edge: &Edge, consumer: u32) -> Range<u32> {
        match edge.by {
            Routing::Forward => consumer..consumer + 1,
            _ => 0..self.vertices[edge.from].parallelism,
        }
    }

    pub(crate) fn subpartitions(&self, edge: &Edge) -> u32 {
        if edge.by == Routing::Forward { 1 } else { self.vertices[edge.to].parallelism }
    }

    /// The network buffers of one task of a vertex.
    fn task_buffers(&self, vertex: usize, settings: &BufferSettings) -> Buffers {
        let Vertex { inputs, outputs, .. } = &self.vertices[vertex];
        let gate = |edge: &Edge| settings.gate(edge.exchange.into(), self.producers(edge, 0).len());
        let gates = inputs.iter().map(|&edge| gate(&self.edges[edge]));
        sum(gates.chain(outputs.iter().map(|&edge| settings.partition(self.subpartitions(&self.edges[edge]) as usize))))
    }

    pub(crate) fn slot_buffers(&self, slot: &SharedSlot, settings: &BufferSettings) -> Buffers {
        sum(slot.tasks.iter().map(|task| self.task_buffers(task.vertex, settings)))
    }

    fn region_buffers(&self, region: &Region, settings: &BufferSettings) -> Buffers {
        sum(region.slots.iter().map(|slot| self.slot_buffers(slot, settings)))
    }

    /// Runs of regions that differ only in the index of their subtasks, and so need the same.
    fn region_shapes(&self) -> impl Iterator<Item = &[Region]> {
        self.regions.chunk_by(|a, b| a.vertices == b.vertices)
    }
}

impl Vertex {
    /// The stages that the job file has.
    pub(crate) fn own_stages(&self) -> impl Iterator<Item = &StageSpec> {
        self.stages.iter().filter(|stage| combines_for(&stage.name).is_none())
    }
}

impl Region {
    pub(crate) fn tasks(&self) -> impl Iterator<Item = Subtask> {
        self.slots.iter().flat_map(|slot| slot.tasks.iter().copied())
    }
}

/// If the planner added this stage to combine records before a shuffle: the stage that it does so for.
pub(crate) fn combines_for(stage: &str) -> Option<&str> {
    stage.split_once('/').map(|(owner, _)| owner)
}

fn sum(pools: impl Iterator<Item = Buffers>) -> Buffers {
    pools.fold(Buffers { min: 0, max: 0 }, |sum, pool| Buffers { min: sum.min + pool.min, max: sum.max + pool.max })
}

#[cfg(test)]
mod tests;
