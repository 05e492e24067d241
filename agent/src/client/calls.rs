//! The API, as requests.

use std::fmt::Display;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use hyper::{Method, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Answer, Client};
use crate::api::*;

fn escaped(text: &str) -> impl Display {
    utf8_percent_encode(text, NON_ALPHANUMERIC)
}

fn job_filter(job: Option<&str>) -> String {
    job.map(|job| format!("job={}", escaped(job))).unwrap_or_default()
}

impl Client {
    /// Unlike `free_slot`, it fails if there is no such slot.
    pub(crate) async fn delete_slot(&self, id: &str) -> ApiResult<()> {
        self.delete(&format!("/v1/slots/{}", escaped(id))).await
    }

    async fn send(&self, method: Method, path: &str, body: impl Serialize) -> ApiResult<Answer> {
        let body = serde_json::to_vec(&body).map_err(|error| ApiError::new(ErrorCode::Invalid, error.to_string()))?;
        self.call(method, path, body.into(), Duration::ZERO).await
    }

    async fn put<T: DeserializeOwned>(&self, path: &str, body: impl Serialize) -> ApiResult<Put<T>> {
        let answer = self.send(Method::PUT, path, body).await?;
        Ok(Put { created: answer.status == StatusCode::CREATED, value: self.json(&answer)? })
    }

    async fn delete(&self, path: &str) -> ApiResult<()> {
        self.call(Method::DELETE, path, Bytes::new(), Duration::ZERO).await.map(drop)
    }
}

#[async_trait]
impl AgentApi for Client {
    async fn info(&self) -> ApiResult<AgentInfo> {
        self.get("/v1/info").await
    }

    async fn resources(&self) -> ApiResult<Resources> {
        self.get("/v1/resources").await
    }

    async fn put_slot(&self, id: &str, request: SlotRequest) -> ApiResult<Put<SlotInfo>> {
        check_id(id)?;
        self.put(&format!("/v1/slots/{}", escaped(id)), request).await
    }

    async fn slots(&self) -> ApiResult<Vec<SlotInfo>> {
        self.get("/v1/slots").await
    }

    async fn free_slot(&self, id: &str) -> ApiResult<()> {
        match self.delete_slot(id).await {
            Err(error) if error.code == ErrorCode::NotFound => Ok(()),
            outcome => outcome,
        }
    }

    async fn renew_leases(&self, request: LeaseRenewal) -> ApiResult<LeaseReply> {
        self.json(&self.send(Method::POST, "/v1/leases", request).await?)
    }

    async fn deploy(&self, id: &str, spec: TaskSpec) -> ApiResult<Put<TaskStatus>> {
        self.put(&format!("/v1/tasks/{}", escaped(id)), spec).await
    }

    async fn tasks(&self, job: Option<&str>) -> ApiResult<Vec<TaskStatus>> {
        self.get(&format!("/v1/tasks?{}", job_filter(job))).await
    }

    async fn command(&self, id: &str, command: Command) -> ApiResult<()> {
        self.send(Method::POST, &format!("/v1/tasks/{}/commands", escaped(id)), command).await.map(drop)
    }

    async fn remove_task(&self, id: &str) -> ApiResult<()> {
        self.delete(&format!("/v1/tasks/{}", escaped(id))).await
    }

    async fn release_partition(&self, partition: &str) -> ApiResult<()> {
        self.delete(&format!("/v1/partitions/{}", escaped(partition))).await
    }

    async fn events(&self, after: u64, job: Option<&str>, wait: Duration) -> ApiResult<EventPage> {
        let path = format!("/v1/events?after={after}&wait_ms={}&{}", wait.as_millis(), job_filter(job));
        self.json(&self.call(Method::GET, &path, Bytes::new(), wait).await?)
    }

    async fn read_stdout(&self, id: &str, offset: u64, wait: Duration) -> ApiResult<Option<Bytes>> {
        let path = format!("/v1/tasks/{}/stdout?offset={offset}&wait_ms={}", escaped(id), wait.as_millis());
        let answer = self.call(Method::GET, &path, Bytes::new(), wait).await?;
        Ok((answer.status != StatusCode::NO_CONTENT).then_some(answer.body))
    }

    async fn write_stdin(&self, id: &str, offset: u64, data: Bytes, wait: Duration) -> ApiResult<bool> {
        let path = format!("/v1/tasks/{}/stdin?offset={offset}&wait_ms={}", escaped(id), wait.as_millis());
        self.json(&self.call(Method::PUT, &path, data, wait).await?)
    }
}
