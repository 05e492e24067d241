//! The parts of Flink's REST API that a run uses.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::{Method, Request, Uri};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

const TIMEOUT: Duration = Duration::from_secs(30);
const ANSWER_BYTES_MAX: usize = 64 << 20;

pub(super) struct Rest {
    url: String,
    http: Client<HttpsConnector<HttpConnector>, Empty<Bytes>>,
}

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
    /// A URL without a scheme is taken as `http`.
    pub(super) fn new(url: &str, ca_file: Option<&Path>) -> Result<Self> {
        let url = if url.contains("://") { url.to_owned() } else { format!("http://{url}") };
        let is_web = |uri: Uri| matches!(uri.scheme_str(), Some("http" | "https")) && uri.host().is_some();
        ensure!(
            url.parse().is_ok_and(is_web) && !url.contains(['#', '?']),
            "{url:?} is not a JobManager's REST address; give one like http://localhost:8081"
        );
        let tls = HttpsConnectorBuilder::new().with_tls_config(crate::tls::http_client(ca_file)?);
        let http = Client::builder(TokioExecutor::new()).build(tls.https_or_http().enable_http1().build());
        Ok(Self { url: url.trim_end_matches('/').to_owned(), http })
    }

    pub(super) fn url(&self) -> &str {
        &self.url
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
        let exchange = async {
            let request = Request::builder().method(method).uri(format!("{}{path}", self.url)).body(Empty::new())?;
            let (head, body) = self.http.request(request).await?.into_parts();
            let body = Limited::new(body, ANSWER_BYTES_MAX).collect().await.map_err(anyhow::Error::from_boxed)?;
            anyhow::Ok((head.status, body.to_bytes()))
        };
        match tokio::time::timeout(TIMEOUT, exchange).await.context("no answer in time").flatten() {
            Ok((status, body)) if status.is_success() => Ok(body),
            Ok((status, _)) => bail!("{}{path} answered {status}", self.url),
            Err(error) => bail!("cannot reach the JobManager at {}: {}", self.url, error.root_cause()),
        }
    }

    fn not_flink(&self) -> String {
        format!("{} does not answer as a Flink JobManager does", self.url)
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
