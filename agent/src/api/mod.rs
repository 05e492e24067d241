//! What an agent can be asked to do, and the JSON that says it.
//!
//! The driver and the Flink bridge are both clients of this interface. Every call may be repeated
//! with the same arguments, so a client that lost a reply asks again.

mod error;
mod event;
mod long_poll;
mod overview;
mod profile;
mod slot;
mod state;
mod task;

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;

pub(crate) use self::{error::*, event::*, long_poll::*, overview::*, profile::*, slot::*, state::*, task::*};

/// One agent, in this process or behind HTTP.
#[async_trait]
pub(crate) trait AgentApi: Send + Sync {
    /// `GET /v1/info`
    async fn info(&self) -> ApiResult<AgentInfo>;
    /// `GET /v1/resources`
    async fn resources(&self) -> ApiResult<Resources>;

    /// `PUT /v1/slots/{id}`: cuts a slot, or renews the lease of one that exists.
    async fn put_slot(&self, id: &str, request: SlotRequest) -> ApiResult<Put<SlotInfo>>;
    /// `GET /v1/slots`
    async fn slots(&self) -> ApiResult<Vec<SlotInfo>>;
    /// `DELETE /v1/slots/{id}`: answers once the slot's tasks have stopped and all it held is free.
    async fn free_slot(&self, id: &str) -> ApiResult<()>;
    /// `POST /v1/leases`: renews many leases in one call.
    async fn renew_leases(&self, request: LeaseRenewal) -> ApiResult<LeaseReply>;

    /// `PUT /v1/tasks/{id}`: reserves the task's buffers and starts it.
    async fn deploy(&self, id: &str, spec: TaskSpec) -> ApiResult<Put<TaskStatus>>;
    /// `GET /v1/tasks?job=`
    async fn tasks(&self, job: Option<&str>) -> ApiResult<Vec<TaskStatus>>;
    /// `POST /v1/tasks/{id}/commands`
    async fn command(&self, id: &str, command: Command) -> ApiResult<()>;
    /// `DELETE /v1/tasks/{id}`: cancels the task if it runs, waits until it has stopped, and forgets it.
    async fn remove_task(&self, id: &str) -> ApiResult<()>;
    /// `DELETE /v1/partitions/{id}`: drops a blocking result. One is also dropped when nobody has asked
    /// for its job's events for two minutes.
    async fn release_partition(&self, partition: &str) -> ApiResult<()>;

    /// `GET /v1/events?after=&wait_ms=&job=`: waits up to `wait` for events past the cursor.
    async fn events(&self, after: u64, job: Option<&str>, wait: Duration) -> ApiResult<EventPage>;

    /// `GET /v1/tasks/{id}/stdout?offset=&wait_ms=`: whole lines that the task wrote to `-`.
    ///
    /// Asking at `offset` confirms all before it, and the task does not finish until all is
    /// confirmed. Empty means nothing yet; `None` (204) means that the task has stopped.
    async fn read_stdout(&self, id: &str, offset: u64, wait: Duration) -> ApiResult<Option<Bytes>>;
    /// `PUT /v1/tasks/{id}/stdin?offset=&wait_ms=`: feeds a task that reads `-`. Empty `data` ends
    /// its input. Answers whether the task took it; if not, it is busy and the call is to be repeated.
    async fn write_stdin(&self, id: &str, offset: u64, data: Bytes, wait: Duration) -> ApiResult<bool>;
}

/// The result of a call that creates something at most once.
#[derive(Debug)]
pub(crate) struct Put<T> {
    /// False on a repeat.
    pub(crate) created: bool,
    pub(crate) value: T,
}

/// The longest record that an operator may send to another task.
pub(crate) const RECORD_BYTES_MAX: usize = 128 << 20;

/// Of a slot or task.
const ID_BYTES_MAX: usize = 512;

pub(crate) fn check_id(id: &str) -> ApiResult<()> {
    if id.is_empty() || id.len() > ID_BYTES_MAX {
        return Err(ApiError::new(ErrorCode::Invalid, format!("an id must have 1 to {ID_BYTES_MAX} bytes")));
    }
    Ok(())
}
