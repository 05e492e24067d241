//! The state behind the routes.

use std::sync::Arc;

use axum::extract::FromRef;

use crate::api::{ApiError, ApiResult, ErrorCode};
use crate::metrics::Metrics;
use crate::worker::Worker;

/// What all of an agent's ports serve.
#[derive(Clone)]
pub(crate) struct Served {
    pub(crate) worker: Arc<Worker>,
    /// Scrapes take turns, so that a crowd of them costs one thread.
    metrics: Arc<tokio::sync::Mutex<Metrics>>,
}

impl Served {
    pub(crate) fn new(worker: Arc<Worker>) -> Self {
        Self { worker, metrics: Arc::default() }
    }

    /// Reads all slots and tasks on another thread: with many, it takes long enough to hold up a checkpoint's calls.
    pub(super) async fn survey<T: Send + 'static>(self, read: fn(&Worker, &mut Metrics) -> T) -> ApiResult<T> {
        let mut turn = self.metrics.lock_owned().await;
        let outcome = tokio::task::spawn_blocking(move || read(&self.worker, &mut turn)).await;
        outcome.map_err(|error| ApiError::new(ErrorCode::Internal, error.to_string()))
    }
}

impl FromRef<Served> for Arc<Worker> {
    fn from_ref(served: &Served) -> Self {
        served.worker.clone()
    }
}
