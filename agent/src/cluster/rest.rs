//! The parts of Flink's REST API that a run uses.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use hyper::Method;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::client::{Answer, Server};

pub(super) struct Rest(Server);

/// What is to be known of a cluster before a job is submitted to it.
pub(super) struct Cluster {
    pub(super) version: String,
    pub(super) config: BTreeMap<String, String>,
    /// All TaskManagers, be they agents or not.
    pub(super) workers: Vec<WorkerTotal>,
    pub(super) running_jobs: Vec<String>,
}

/// Sizes are MiB, rounded down.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct WorkerTotal {
    pub(super) cpu_cores: f64,
    pub(super) task_off_heap_memory: u32,
    pub(super) managed_memory: u32,
    pub(super) network_memory: u32,
    pub(super) extended_resources: BTreeMap<String, f64>,
}

impl Rest {
    pub(super) fn new(url: &str, ca_file: Option<&Path>) -> Result<Self> {
        Server::new(url, ca_file, "a JobManager's REST address; give one like http://localhost:8081").map(Self)
    }

    pub(super) fn url(&self) -> &str {
        &self.0.url
    }

    pub(super) async fn cluster(&self) -> Result<Cluster> {
        let about: Value = self.get("/config").await?;
        let version = about["flink-version"].as_str().with_context(|| self.not_flink())?.to_owned();
        let settings: Vec<Value> = self.get("/jobmanager/config").await?;
        let config = settings.iter().map(|entry| (text(&entry["key"]), text(&entry["value"]))).collect();
        let workers: Value = self.get("/taskmanagers").await?;
        let total = |worker: &Value| WorkerTotal::deserialize(&worker["totalResource"]);
        let workers = list(&workers["taskmanagers"]).iter().map(total).collect::<Result<_, _>>();
        let jobs: Value = self.get("/jobs").await?;
        let running = list(&jobs["jobs"]).iter().filter(|job| !has_ended(&text(&job["status"])));
        let running_jobs = running.map(|job| text(&job["id"])).collect();
        Ok(Cluster { version, config, workers: workers.with_context(|| self.not_flink())?, running_jobs })
    }

    pub(super) async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        serde_json::from_slice(&self.call(Method::GET, path).await?).with_context(|| self.not_flink())
    }

    pub(super) async fn cancel(&self, job: &str) -> Result<()> {
        self.call(Method::PATCH, &format!("/jobs/{job}?mode=cancel")).await.map(drop)
    }

    async fn call(&self, method: Method, path: &str) -> Result<Bytes> {
        match self.0.ask(method, path, Bytes::new(), Duration::ZERO).await {
            Ok(Answer { status, body }) if status.is_success() => Ok(body),
            Ok(Answer { status, .. }) => bail!("{}{path} answered {status}", self.url()),
            Err(error) => bail!("cannot reach the JobManager at {}: {}", self.url(), error.root_cause()),
        }
    }

    fn not_flink(&self) -> String {
        format!("{} does not answer as a Flink JobManager does", self.url())
    }
}

pub(super) fn has_ended(job_state: &str) -> bool {
    matches!(job_state, "FINISHED" | "FAILED" | "CANCELED")
}

pub(super) fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

pub(super) fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}
