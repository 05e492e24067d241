//! What the driver stores: a checkpoint's `_metadata`, and the directory's `_job`.
//!
//! Format 1 of both is one line, `penstock-checkpoint 1 CRC`, and then JSON. CRC is the CRC-32 of
//! the JSON in eight hex digits. Paths are relative, so the directory can be moved.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, Result, bail, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::api::{KeyedFile, Routing, StageSpec, StateItem, TaskSnapshot};
use crate::plan::{Plan, Subtask, Vertex};

const MAGIC: &str = "penstock-checkpoint";
const VERSION: &str = "1";

/// Whose a checkpoint directory is.
#[derive(Serialize, Deserialize)]
pub(super) struct Identity {
    pub(super) job_id: String,
    pub(super) job_name: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::driver) struct Metadata {
    pub(in crate::driver) id: u64,
    pub(super) job_id: String,
    pub(super) job_name: String,
    /// Whether it was taken after the end of the job's input.
    pub(in crate::driver) drained: bool,
    pub(super) vertices: Vec<VertexState>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct VertexState {
    pub(super) stages: Vec<StageRecord>,
    /// The stage and routing of each input.
    pub(super) inputs: Vec<(String, Routing)>,
    pub(super) key_groups: u32,
    /// One for each subtask.
    pub(super) tasks: Vec<TaskRecord>,
}

/// Enough of a stage to tell whether its state still fits.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct StageRecord {
    pub(super) name: String,
    pub(super) op: String,
    pub(super) from: Option<String>,
    pub(super) keyed: bool,
    /// Only a checksum of each, since a value may be a secret.
    pub(super) settings: BTreeMap<String, u32>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct TaskRecord {
    pub(super) items: Vec<StateItem>,
    /// Its path is a name in the checkpoint's own directory.
    pub(super) keyed: Option<KeyedFile>,
    pub(super) in_flight_bytes: u64,
}

impl Metadata {
    pub(in crate::driver) fn new(
        id: u64,
        job_id: &str,
        job_name: &str,
        plan: &Plan,
        mut snapshots: HashMap<Subtask, TaskSnapshot>,
    ) -> Result<Self> {
        let drained = snapshots.values().all(|snapshot| snapshot.drained);
        let mut task = |task: Subtask| {
            let TaskSnapshot { items, mut keyed, in_flight_bytes, .. } =
                snapshots.remove(&task).context("a snapshot is missing")?;
            if let Some(file) = &mut keyed {
                file.path = file.path.file_name().context("a snapshot names no file")?.into();
            }
            Ok(TaskRecord { items, keyed, in_flight_bytes })
        };
        let mut vertices = Vec::new();
        for (number, vertex) in plan.vertices.iter().enumerate() {
            vertices.push(VertexState {
                stages: vertex.stages.iter().map(StageRecord::new).collect(),
                inputs: inputs(plan, vertex),
                key_groups: vertex.key_groups,
                tasks: (0..vertex.parallelism)
                    .map(|index| task(Subtask { vertex: number, index }))
                    .collect::<Result<_>>()?,
            });
        }
        Ok(Self { id, job_id: job_id.into(), job_name: job_name.into(), drained, vertices })
    }

    pub(super) fn tasks(&self) -> impl Iterator<Item = &TaskRecord> {
        self.vertices.iter().flat_map(|vertex| &vertex.tasks)
    }

    pub(super) fn files(&self) -> impl Iterator<Item = &KeyedFile> {
        self.tasks().filter_map(|task| task.keyed.as_ref())
    }
}

impl StageRecord {
    pub(super) fn new(stage: &StageSpec) -> Self {
        let checksum = |value: &serde_json::Value| crc32fast::hash(value.to_string().as_bytes());
        let settings = stage.settings.iter().map(|(key, value)| (key.clone(), checksum(value))).collect();
        // `count/total` is a `count` whose input was combined, and has the same state.
        let op = stage.op.split_once('/').map_or(&*stage.op, |(op, _)| op).to_owned();
        Self { name: stage.name.clone(), op, from: stage.from.clone(), keyed: stage.keyed, settings }
    }
}

pub(super) fn inputs(plan: &Plan, vertex: &Vertex) -> Vec<(String, Routing)> {
    vertex.inputs.iter().map(|&edge| (plan.edges[edge].stage.clone(), plan.edges[edge].by)).collect()
}

pub(super) fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    let json = serde_json::to_vec(value)?;
    Ok([format!("{MAGIC} {VERSION} {:08x}\n", crc32fast::hash(&json)).into_bytes(), json].concat())
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let (head, json) = bytes.split_at(memchr::memchr(b'\n', bytes).map_or(bytes.len(), |end| end + 1));
    let head = str::from_utf8(head).ok().and_then(|head| head.strip_suffix('\n')).unwrap_or_default();
    let [MAGIC, version, rest @ ..] = &head.split(' ').collect::<Vec<_>>()[..] else {
        bail!("it is damaged, or was not written by Penstock");
    };
    ensure!(*version == VERSION, "it has format {}, and this Penstock reads format {VERSION}", version.escape_debug());
    ensure!(rest == [format!("{:08x}", crc32fast::hash(json))], "it is damaged: its checksum is wrong");
    serde_json::from_slice(json).context("it is damaged")
}
