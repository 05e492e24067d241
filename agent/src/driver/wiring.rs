//! The ids of one attempt's slots, tasks and partitions, and the spec of each task.

use penstock_netbuf::PartitionId;

use super::Driver;
use super::link::Seen;
use super::schedule::Schedule;
use crate::api::{ChannelSpec, InputSpec, OutputSpec, RecordFormat, Restore, Routing, TaskSpec};
use crate::plan::Subtask;

pub(super) struct Wiring<'a> {
    driver: &'a Driver<'a>,
    attempt: u32,
    /// In every id, so that nothing of an earlier attempt or run is taken for this one's.
    nonce: [u8; 16],
    prefix: String,
}

impl<'a> Wiring<'a> {
    pub(super) fn new(driver: &'a Driver<'a>, attempt: u32) -> Self {
        let nonce = fastrand::u128(..).to_be_bytes();
        Self { driver, attempt, nonce, prefix: format!("{}{}-", driver.slot_prefix, hex::encode(&nonce[..4])) }
    }

    pub(super) fn slot_id(&self, region: usize, slot: usize) -> String {
        format!("{}r{region}-s{slot}", self.prefix)
    }

    pub(super) fn task_id(&self, task: Subtask) -> String {
        format!("{}v{}-{}", self.prefix, task.vertex, task.index)
    }

    /// `None` for a task of another attempt.
    pub(super) fn task(&self, id: &str) -> Option<Subtask> {
        let (vertex, index) = id.strip_prefix(&self.prefix)?.strip_prefix('v')?.split_once('-')?;
        let task = Subtask { vertex: vertex.parse().ok()?, index: index.parse().ok()? };
        (task.index < self.driver.plan.vertices.get(task.vertex)?.parallelism).then_some(task)
    }

    pub(super) fn partition_id(&self, edge: usize, producer: u32) -> String {
        let vertex = self.driver.plan.edges[edge].from;
        PartitionId::new(wide(edge), self.nonce, wide(vertex), producer, self.attempt).to_string()
    }

    pub(super) fn spec(
        &self,
        task: Subtask,
        slot: String,
        schedule: &Schedule,
        agents: &[Seen],
        restore: Option<Restore>,
    ) -> TaskSpec {
        let Driver { job, plan, job_id, store, .. } = self.driver;
        let vertex = &plan.vertices[task.vertex];
        let input = |&index: &usize| {
            let edge = &plan.edges[index];
            let subpartition = if edge.by == Routing::Forward { 0 } else { task.index };
            let channel = |producer| ChannelSpec {
                partition: self.partition_id(index, producer),
                first: subpartition,
                last: subpartition,
                address: schedule.source(edge, producer).map(|agent| agents[agent].info.data.clone()),
            };
            let channels = plan.producers(edge, task.index).map(channel).collect();
            InputSpec { exchange: edge.exchange, format: RecordFormat::Bytes, channels }
        };
        let output = |&index: &usize| {
            let edge = &plan.edges[index];
            OutputSpec {
                from: edge.stage.clone(),
                partition: self.partition_id(index, task.index),
                exchange: edge.exchange,
                by: edge.by,
                subpartitions: plan.subpartitions(edge),
                key_groups: plan.vertices[edge.to].key_groups,
                format: RecordFormat::Bytes,
            }
        };
        TaskSpec {
            slot,
            job_id: job_id.clone(),
            job_name: job.name.clone(),
            vertex_id: hex::encode(wide(task.vertex)),
            name: vertex.name.clone(),
            subtask: task.index,
            parallelism: vertex.parallelism,
            key_groups: vertex.key_groups,
            attempt: self.attempt,
            working_dir: Some(job.working_dir.clone()),
            console: vertex.stdin || vertex.stdout,
            stages: vertex.stages.clone(),
            inputs: vertex.inputs.iter().map(input).collect(),
            outputs: vertex.outputs.iter().map(output).collect(),
            checkpointed: store.is_some(),
            checkpoint_dir: store.as_ref().map(|store| store.path().to_owned()),
            restore,
        }
    }
}

fn wide(index: usize) -> [u8; 16] {
    (index as u128).to_be_bytes()
}
