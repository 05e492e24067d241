//! Fits a checkpoint to a job that may have changed, and deals its state out to the new tasks.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use penstock_netbuf::key_group;

use super::metadata::{self, Metadata, StageRecord, VertexState};
use super::store;
use crate::api::{KeyedFile, Restore, StateItem};
use crate::plan::{Plan, Vertex, combines_for};

const START_ANEW: &str = "run the job as it was, or set another `checkpoint.dir` to start anew";

/// Refuses a plan that the checkpoint does not fit, and gives the others its key groups. Returns the
/// changes that the user should know of.
pub(in crate::driver) fn adopt(checkpoint: &Metadata, plan: &mut Plan) -> Result<Vec<String>> {
    let changes = compare_stages(checkpoint, plan)?;
    ensure!(
        checkpoint.tasks().all(|task| task.in_flight_bytes == 0) || is_wired_alike(checkpoint, plan),
        "it is unaligned and holds data in flight, which fits only the parallelism, routing and combining that it was taken with; \
         run the job as it was with `unaligned: false` until a checkpoint completes, and change it then"
    );
    for vertex in &mut plan.vertices {
        let stored = predecessors(checkpoint, vertex).filter(|old| old.tasks.iter().any(|task| task.keyed.is_some()));
        let counts: BTreeSet<u32> = stored.map(|old| old.key_groups).collect();
        let earlier = predecessors(checkpoint, vertex).next().map(|old| old.key_groups);
        let (name, parallelism) = (&vertex.name, vertex.parallelism);
        vertex.key_groups = match Vec::from_iter(counts)[..] {
            [] => earlier.filter(|&count| count >= parallelism).unwrap_or(vertex.key_groups),
            [count] if count >= parallelism => count,
            [count] => bail!(
                "the state of `{name}` is in {count} key groups, too few for a parallelism of {parallelism}; \
                 use at most {count}, or set another `checkpoint.dir` to start anew"
            ),
            _ => bail!("`{name}` now chains stages whose state has different numbers of key groups; {START_ANEW}"),
        };
    }
    Ok(changes)
}

fn compare_stages(checkpoint: &Metadata, plan: &Plan) -> Result<Vec<String>> {
    let mut stored: Vec<&StageRecord> = checkpoint.vertices.iter().flat_map(|vertex| &vertex.stages).collect();
    stored.retain(|stage| combines_for(&stage.name).is_none());
    let mut changes = Vec::new();
    for vertex in &plan.vertices {
        for new in vertex.own_stages().map(StageRecord::new) {
            let name = &new.name;
            let Some(position) = stored.iter().position(|old| old.name == *name) else {
                bail!("it is of another job, which has no stage `{name}`; {START_ANEW}");
            };
            let old = stored.remove(position);
            ensure!(old.op == new.op, "its stage `{name}` is a `{}`, not a `{}`; {START_ANEW}", old.op, new.op);
            ensure!(old.keyed == new.keyed, "stage `{name}` has changed to or from `by: hash`; {START_ANEW}");
            let keys: BTreeSet<&String> = old.settings.keys().chain(new.settings.keys()).collect();
            for key in keys.into_iter().filter(|&key| old.settings.get(key) != new.settings.get(key)) {
                // Its positions are in other files, so the job would skip input or read none at all.
                ensure!(new.op != "read" || key != "path", "stage `{name}` read another `path` then; {START_ANEW}");
                changes.push(format!("`{key}` of stage `{name}` has changed since checkpoint {}", checkpoint.id));
            }
        }
    }
    match stored.first() {
        Some(old) => bail!("it has a stage `{}`, and this job has none; {START_ANEW}", old.name),
        None => Ok(changes),
    }
}

fn is_wired_alike(checkpoint: &Metadata, plan: &Plan) -> bool {
    let is_alike = |(old, new): (&VertexState, &Vertex)| {
        old.tasks.len() == new.parallelism as usize
            && old.inputs == metadata::inputs(plan, new)
            && old
                .stages
                .iter()
                .map(|stage| (&stage.name, &stage.from))
                .eq(new.stages.iter().map(|stage| (&stage.name, &stage.from)))
    };
    checkpoint.vertices.len() == plan.vertices.len() && checkpoint.vertices.iter().zip(&plan.vertices).all(is_alike)
}

/// The vertices that held this one's stages. Another parallelism can chain stages differently.
fn predecessors<'a>(checkpoint: &'a Metadata, vertex: &'a Vertex) -> impl Iterator<Item = &'a VertexState> {
    let is_ours = |stage: &StageRecord| vertex.own_stages().any(|own| own.name == stage.name);
    checkpoint.vertices.iter().filter(move |old| old.stages.iter().any(is_ours))
}

/// Gives each item to exactly one subtask of its stage, and each subtask the files with its key groups.
pub(in crate::driver) struct Dealer<'a> {
    checkpoint: &'a Metadata,
    directory: PathBuf,
    items: HashMap<&'a str, StageItems<'a>>,
}

struct StageItems<'a> {
    /// The stage's, when the checkpoint was taken.
    parallelism: usize,
    /// Each with the subtask that had it.
    stored: Vec<(usize, &'a StateItem)>,
}

impl<'a> Dealer<'a> {
    pub(in crate::driver) fn new(checkpoint: &'a Metadata, store: &Path) -> Self {
        let mut items = HashMap::<&str, StageItems>::new();
        for vertex in &checkpoint.vertices {
            for (subtask, task) in vertex.tasks.iter().enumerate() {
                for item in &task.items {
                    let none = StageItems { parallelism: vertex.tasks.len(), stored: Vec::new() };
                    items.entry(&item.stage).or_insert(none).stored.push((subtask, item));
                }
            }
        }
        Self { checkpoint, directory: store::directory(store, checkpoint.id), items }
    }

    pub(in crate::driver) fn restore(&self, vertex: &Vertex, subtask: u32) -> Restore {
        let parallelism = vertex.parallelism as usize;
        let mut items = Vec::new();
        for StageItems { parallelism: earlier, stored } in
            vertex.stages.iter().filter_map(|stage| self.items.get(stage.name.as_str()))
        {
            let heir = |turn: usize, owner: usize| if *earlier == parallelism { owner } else { turn % parallelism };
            let dealt = stored.iter().enumerate().filter(|&(turn, &(owner, _))| heir(turn, owner) == subtask as usize);
            items.extend(dealt.map(|(_, (_, item))| (*item).clone()));
        }
        let own = key_group::range(subtask, vertex.key_groups, vertex.parallelism);
        let overlaps = |file: &&KeyedFile| {
            file.first_group < own.end && (own.start as usize) < file.first_group as usize + file.offsets.len()
        };
        let files =
            predecessors(self.checkpoint, vertex).flat_map(|old| &old.tasks).filter_map(|task| task.keyed.as_ref());
        let keyed =
            files.filter(overlaps).map(|file| KeyedFile { path: self.directory.join(&file.path), ..file.clone() });
        Restore { checkpoint: self.checkpoint.id, items, keyed: keyed.collect(), finished: false }
    }
}
