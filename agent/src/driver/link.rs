//! Calls to one agent, which ride out a short outage and never hang.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::{sleep, timeout};

use crate::api::{AgentApi, AgentInfo, ApiError, ApiResult, ErrorCode};
use crate::client::Client;
use crate::plan::Capacity;

/// How many calls of one kind are under way at a time.
pub(super) const CALLS_MAX: usize = 32;
/// How long a long poll waits for something to happen.
pub(super) const POLL_WAIT: Duration = Duration::from_secs(1);
/// The pauses before a call that failed to get through is repeated.
const RETRY_PAUSES_MS: &[u64] = &[10, 100, 400];

#[derive(Clone)]
pub(crate) struct Link {
    /// `None` for the embedded agent.
    url: Option<Arc<str>>,
    api: Arc<dyn AgentApi>,
    /// An agent that is silent for this long counts as lost.
    patience: Duration,
    retry_pauses_ms: &'static [u64],
}

/// An agent as an attempt found it.
pub(super) struct Seen {
    pub(super) link: Link,
    pub(super) info: AgentInfo,
}

impl Link {
    /// An agent in this process cannot be lost, however slow the machine is.
    pub(crate) fn embedded(api: Arc<dyn AgentApi>) -> Self {
        Self { url: None, api, patience: Duration::MAX, retry_pauses_ms: RETRY_PAUSES_MS }
    }

    pub(crate) fn remote(client: Client, lease: Duration) -> Self {
        Self {
            url: Some(client.url().into()),
            api: Arc::new(client),
            patience: lease,
            retry_pauses_ms: RETRY_PAUSES_MS,
        }
    }

    pub(super) fn is_remote(&self) -> bool {
        self.url.is_some()
    }

    /// For an agent that may well be gone: it waits less, and repeats nothing.
    pub(super) fn with_patience(&self, patience: Duration) -> Self {
        Self { patience: if self.is_remote() { patience } else { self.patience }, retry_pauses_ms: &[], ..self.clone() }
    }

    /// Every call of the API may be repeated, so one that did not get through is.
    pub(super) async fn call<'a, T, F>(&'a self, call: impl Fn(&'a dyn AgentApi) -> F) -> ApiResult<T>
    where
        F: Future<Output = ApiResult<T>>,
    {
        let mut pauses = self.retry_pauses_ms.iter().copied();
        let silent = |_| ApiError::new(ErrorCode::Unreachable, format!("no answer for {:?}", self.patience));
        loop {
            let answer = timeout(self.patience.saturating_add(POLL_WAIT), call(&*self.api)).await.map_err(silent)?;
            let passing =
                matches!(&answer, Err(error) if matches!(error.code, ErrorCode::Unreachable | ErrorCode::Unavailable));
            match pauses.next() {
                Some(pause) if passing => sleep(Duration::from_millis(pause)).await,
                _ => return answer,
            }
        }
    }

    pub(crate) async fn take_stock(&self) -> anyhow::Result<(AgentInfo, Capacity)> {
        let stock = tokio::try_join!(self.call(|api| api.info()), self.call(|api| api.resources()));
        let (info, resources) = stock.with_context(|| format!("cannot use {self}"))?;
        let capacity = Capacity::of_agent(self.to_string(), &info.network, resources);
        Ok((info, capacity))
    }

    /// Frees the slots whose ids start so, and with them their tasks.
    pub(super) async fn free_slots_of(&self, prefix: &str) -> anyhow::Result<()> {
        let slots = self.call(|api| api.slots()).await.with_context(|| format!("cannot use {self}"))?;
        let ids = slots.into_iter().map(|slot| slot.id).filter(|id| id.starts_with(prefix));
        self.free_slots(ids).await.with_context(|| format!("cannot free the slots of an earlier run on {self}"))
    }

    pub(super) async fn free_slots(&self, ids: impl IntoIterator<Item = String>) -> ApiResult<()> {
        let free = |id: String| async move {
            match self.call(|api| api.free_slot(&id)).await {
                Err(error) if error.code == ErrorCode::NotFound => Ok(()),
                freed => freed,
            }
        };
        stream::iter(ids).map(Ok).try_for_each_concurrent(CALLS_MAX, free).await
    }

    pub(super) async fn release_partitions(&self, ids: impl IntoIterator<Item = String>) -> ApiResult<()> {
        let release = |id: String| async move { self.call(|api| api.release_partition(&id)).await };
        stream::iter(ids).map(Ok).try_for_each_concurrent(CALLS_MAX, release).await
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.url {
            Some(url) => write!(f, "agent {url}"),
            None => f.write_str("the embedded agent"),
        }
    }
}
