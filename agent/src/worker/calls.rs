//! The API, as the worker answers it.

use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;

use super::Worker;
use super::slots::{describe, no_slot};
use crate::api::*;

#[async_trait]
impl AgentApi for Worker {
    async fn info(&self) -> ApiResult<AgentInfo> {
        Ok(self.describe())
    }

    async fn resources(&self) -> ApiResult<Resources> {
        Ok(self.balance())
    }

    async fn put_slot(&self, id: &str, request: SlotRequest) -> ApiResult<Put<SlotInfo>> {
        self.cut(id, request).inspect_err(|refusal| *self.refusals.lock().entry(refusal.code).or_default() += 1)
    }

    async fn slots(&self) -> ApiResult<Vec<SlotInfo>> {
        let table = self.slots.lock();
        table.iter().map(|(id, _)| describe(&table, id)).collect()
    }

    async fn free_slot(&self, id: &str) -> ApiResult<()> {
        self.free(id).await;
        Ok(())
    }

    async fn renew_leases(&self, request: LeaseRenewal) -> ApiResult<LeaseReply> {
        let (mut table, now) = (self.slots.lock(), Instant::now());
        Ok(LeaseReply { missing: request.slots.into_iter().filter(|id| !table.renew(id, None, now)).collect() })
    }

    async fn deploy(&self, id: &str, spec: TaskSpec) -> ApiResult<Put<TaskStatus>> {
        let gate = self.slots.lock().get(&spec.slot).map(|entry| entry.holding.slot.clone());
        let guard = gate.ok_or_else(|| no_slot(&spec.slot))?.read_owned().await;
        let slot = guard.clone().ok_or_else(|| no_slot(&spec.slot))?;
        let (worker, id) = (self.shared(), id.to_owned());
        blocking(move || {
            let _guard = guard;
            let stored = spec.outputs.iter().filter(|output| output.exchange == Exchange::Blocking);
            let (job, stored): (_, Vec<_>) =
                (spec.job_id.clone(), stored.filter_map(|output| output.partition.parse().ok()).collect());
            let slot_id = spec.slot.clone();
            let deployed = worker.tasks.deploy(&id, spec, slot)?;
            for partition in stored {
                worker.results.lock().add(&job, &slot_id, partition, Instant::now());
                worker.deadlines_changed.notify_one();
            }
            Ok(deployed)
        })
        .await
    }

    async fn tasks(&self, job: Option<&str>) -> ApiResult<Vec<TaskStatus>> {
        Ok(self.tasks.list(job))
    }

    async fn command(&self, id: &str, command: Command) -> ApiResult<()> {
        if !matches!(command, Command::Locate { .. }) {
            return self.tasks.command(id, command);
        }
        let (worker, id) = (self.shared(), id.to_owned());
        blocking(move || worker.tasks.command(&id, command)).await
    }

    async fn remove_task(&self, id: &str) -> ApiResult<()> {
        self.tasks.remove(id).await;
        Ok(())
    }

    async fn release_partition(&self, partition: &str) -> ApiResult<()> {
        let invalid = |_| ApiError::new(ErrorCode::Invalid, format!("{partition:?} is no partition id"));
        let partition = partition.parse().map_err(invalid)?;
        self.results.lock().remove(partition);
        self.network.release_partition(partition);
        Ok(())
    }

    async fn events(&self, after: u64, job: Option<&str>, wait: Duration) -> ApiResult<EventPage> {
        self.results.lock().watch(job, Instant::now());
        Ok(self.tasks.events(after, job, wait).await)
    }

    async fn read_stdout(&self, id: &str, offset: u64, wait: Duration) -> ApiResult<Option<Bytes>> {
        self.tasks.read_stdout(id, offset, wait).await
    }

    async fn write_stdin(&self, id: &str, offset: u64, data: Bytes, wait: Duration) -> ApiResult<bool> {
        self.tasks.write_stdin(id, offset, data, wait).await
    }
}

/// For calls that may look up a host name or run an operator's parser.
async fn blocking<T: Send + 'static>(call: impl FnOnce() -> ApiResult<T> + Send + 'static) -> ApiResult<T> {
    let failed = |error: tokio::task::JoinError| Err(ApiError::new(ErrorCode::Internal, error.to_string()));
    tokio::task::spawn_blocking(call).await.unwrap_or_else(failed)
}
