//! A plan as the input of `flink/submit/Submit.java`.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use serde_json::{Value, json};

use super::resources::SlotGroups;
use super::rest::Cluster;
use super::resume::{self, Resume};
use crate::api::Exchange;
use crate::config::{Config, keys};
use crate::job::{Barriers, Checkpointing, Job, Mode};
use crate::plan::{Edge, Plan, Vertex};

/// Flink's lower limit on the interval and the timeout of checkpoints.
const CHECKPOINT_TIME_MIN: Duration = Duration::from_millis(10);

type Settings = BTreeMap<String, String>;

#[derive(Serialize)]
pub(super) struct Graph {
    pub(super) id: String,
    name: String,
    batch: bool,
    config: Settings,
    groups: Vec<Value>,
    vertices: Vec<Value>,
    edges: Vec<Value>,
    pub(super) resume: Option<Resume>,
}

impl Graph {
    pub(super) fn new(
        job: &Job,
        plan: &Plan,
        config: &Config,
        cluster: &Cluster,
        groups: &SlotGroups,
        resume: Option<Resume>,
    ) -> Result<Self> {
        let batch = job.mode == Mode::Batch || plan.edges.iter().any(|edge| edge.exchange == Exchange::Blocking);
        ensure!(
            !batch || resume.is_none() && job.checkpoint.is_none(),
            "Flink has no checkpoints or savepoints for a batch job; use `mode: streaming` without blocking exchanges"
        );
        let working_dir = job.working_dir.to_str().context("the working directory's name is not UTF-8")?;
        let vertex = |(vertex, group): (&Vertex, &usize)| {
            let Vertex { name, stages, parallelism, key_groups, .. } = vertex;
            json!({
                "name": name, "stages": stages, "parallelism": parallelism, "key_groups": key_groups, "group": group,
                "working_dir": working_dir,
            })
        };
        let edge = |Edge { from, to, stage, by, exchange }: &Edge| json!({"from": from, "to": to, "stage": stage, "by": by, "exchange": exchange});
        let mut settings = restarts(config, cluster, job.checkpoint.is_some());
        settings.extend(job.checkpoint.iter().flat_map(checkpointing));
        Ok(Self {
            id: format!("{:032x}", fastrand::u128(..)),
            name: job.name.clone(),
            batch,
            config: settings,
            groups: groups.for_flink(),
            vertices: plan.vertices.iter().zip(&groups.of_vertex).map(vertex).collect(),
            edges: plan.edges.iter().map(edge).collect(),
            resume,
        })
    }
}

fn checkpointing(settings: &Checkpointing) -> Settings {
    let aligned_for = if let Barriers::AlignedFor(time) = settings.barriers { time } else { Duration::ZERO };
    let values = [
        ("interval", millis(settings.interval.max(CHECKPOINT_TIME_MIN))),
        ("timeout", millis(settings.timeout.max(CHECKPOINT_TIME_MIN))),
        ("storage", "filesystem".into()),
        ("dir", resume::uri(&settings.dir)),
        ("create-subdir", "true".into()),
        ("num-retained", settings.keep.to_string()),
        ("unaligned.enabled", (settings.barriers != Barriers::Aligned).to_string()),
        ("aligned-checkpoint-timeout", millis(aligned_for)),
    ];
    values.into_iter().map(|(key, value)| (format!("execution.checkpointing.{key}"), value)).collect()
}

/// Flink would not restart a job without checkpoints, not even to make a lost blocking result again.
fn restarts(config: &Config, cluster: &Cluster, checkpointed: bool) -> Settings {
    let mut settings = Settings::new();
    let limited = config.is_set(&keys::RESTART_ATTEMPTS);
    if !limited && ["restart-strategy.type", "restart-strategy"].iter().any(|key| cluster.config.contains_key(*key)) {
        return settings;
    }
    let attempts = if limited || !checkpointed { config.get(&keys::RESTART_ATTEMPTS) } else { u32::MAX };
    settings.insert("restart-strategy.type".into(), if attempts == 0 { "none" } else { "exponential-delay" }.into());
    let first = config.get(&keys::RESTART_BACKOFF).max(Duration::from_millis(1));
    let values = [
        ("initial-backoff", millis(first)),
        ("max-backoff", millis(config.get(&keys::RESTART_BACKOFF_MAX).max(first))),
        ("backoff-multiplier", "2".into()),
        ("attempts-before-reset-backoff", i32::try_from(attempts).unwrap_or(i32::MAX).to_string()),
    ];
    settings.extend(values.map(|(key, value)| (format!("restart-strategy.exponential-delay.{key}"), value)));
    settings
}

fn millis(duration: Duration) -> String {
    format!("{} ms", duration.as_millis())
}
