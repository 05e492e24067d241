//! What a run has done so far, for the progress display and the summary.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io::{self, Write};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;

use super::progress::Display;
use crate::api::StageCounters;
use crate::plan::{Plan, Vertex, combines_for};
use crate::text;

/// An endless job's summary lists only this many checkpoints, the latest.
const CHECKPOINTS_MAX: usize = 100_000;

/// How a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Status {
    Finished,
    Failed,
    Cancelled,
}

/// The totals of one vertex over its subtasks, since they last started.
#[derive(Clone, Debug, Default)]
pub(crate) struct VertexSample {
    /// In the order of the chain.
    pub(crate) stages: Vec<StageCounters>,
    pub(crate) running: u32,
    pub(crate) finished: u32,
    pub(crate) busy_ms: u64,
    pub(crate) idle_ms: u64,
    pub(crate) back_pressured_ms: u64,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct CheckpointSummary {
    pub(crate) id: u64,
    pub(crate) duration_ms: u64,
    pub(crate) bytes: u64,
}

#[derive(Default)]
pub(super) struct Facts {
    /// One for each vertex of the plan.
    pub(super) vertices: Vec<VertexSample>,
    pub(super) checkpoints: VecDeque<CheckpointSummary>,
    pub(super) restarts: u32,
}

/// Whatever runs the job tells this what happens.
pub(crate) struct Report {
    started: Instant,
    stages: Vec<String>,
    facts: Mutex<Facts>,
    display: Option<Display>,
}

impl Report {
    /// With `live`, progress is drawn on standard error.
    pub(crate) fn new(job: &str, plan: &Plan, live: bool) -> Self {
        let stages = plan.vertices.iter().flat_map(Vertex::own_stages).map(|stage| stage.name.clone()).collect();
        Self {
            started: Instant::now(),
            stages,
            facts: Mutex::default(),
            display: live.then(|| Display::new(job, plan)),
        }
    }

    /// How often [`sample`](Self::sample) is wanted while the job runs. Its last call feeds the summary.
    pub(crate) fn sample_interval(&self) -> Option<Duration> {
        self.display.as_ref().map(|_| Duration::from_millis(250))
    }

    /// Takes one sample for each vertex of the plan.
    pub(crate) fn sample(&self, mut vertices: Vec<VertexSample>) {
        fold_combiners(&mut vertices);
        let mut facts = self.facts.lock();
        facts.vertices = vertices;
        if let Some(display) = &self.display {
            display.draw(&facts, self.started.elapsed());
        }
    }

    pub(crate) fn checkpoint(&self, checkpoint: CheckpointSummary) {
        let checkpoints = &mut self.facts.lock().checkpoints;
        if checkpoints.len() == CHECKPOINTS_MAX {
            checkpoints.pop_front();
        }
        checkpoints.push_back(checkpoint);
    }

    pub(crate) fn set_restarts(&self, restarts: u32) {
        self.facts.lock().restarts = restarts;
    }

    /// Prints a line on standard error, above the progress display.
    pub(crate) fn note(&self, message: &str) {
        // Nobody is left to tell if standard error is closed.
        let _ = self.above_display(|| writeln!(io::stderr(), "{}", text::printable(message)));
    }

    /// Runs something that writes to the terminal.
    pub(super) fn above_display<T>(&self, print: impl FnOnce() -> T) -> T {
        match &self.display {
            Some(display) => display.suspend(print),
            None => print(),
        }
    }

    pub(super) fn close_display(&self) {
        self.display.iter().for_each(Display::close);
    }

    /// Leaves the last state of the display on the terminal, and gives the summary.
    pub(crate) fn finish(&self, status: Status, error: Option<String>) -> Summary {
        let (facts, elapsed) = (self.facts.lock(), self.started.elapsed());
        if let Some(display) = &self.display {
            display.finish(&facts, elapsed, status);
        }
        let counters: HashMap<&str, &StageCounters> =
            facts.vertices.iter().flat_map(|vertex| &vertex.stages).map(|stage| (stage.name.as_str(), stage)).collect();
        let totals = |name: &str| {
            counters.get(name).map_or_else(StageSummary::default, |stage| StageSummary {
                records_in: stage.records_in,
                records_out: stage.records_out,
                spilled_bytes: stage.spilled_bytes,
            })
        };
        Summary {
            status,
            error,
            seconds: elapsed.as_secs_f64(),
            restarts: facts.restarts,
            stages: self.stages.iter().map(|name| (name.clone(), totals(name))).collect(),
            checkpoints: facts.checkpoints.iter().copied().collect(),
        }
    }
}

/// A stage's input is what the job file sends it, however few records are left of that after combining.
fn fold_combiners(vertices: &mut [VertexSample]) {
    let mut inputs = HashMap::<String, u64>::new();
    for vertex in vertices.iter_mut() {
        vertex.stages.retain(|stage| {
            let owner = combines_for(&stage.name);
            owner.inspect(|&owner| *inputs.entry(owner.to_owned()).or_default() += stage.records_in).is_none()
        });
    }
    for stage in vertices.iter_mut().flat_map(|vertex| &mut vertex.stages) {
        stage.records_in = inputs.get(&stage.name).copied().unwrap_or(stage.records_in);
    }
}

/// What `--summary` writes.
#[derive(Serialize)]
pub(crate) struct Summary {
    status: Status,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    seconds: f64,
    restarts: u32,
    stages: BTreeMap<String, StageSummary>,
    checkpoints: Vec<CheckpointSummary>,
}

#[derive(Default, Serialize)]
struct StageSummary {
    records_in: u64,
    records_out: u64,
    spilled_bytes: u64,
}
