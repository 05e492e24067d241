//! What the agent tells systemd. Without systemd, none of it does anything.

use std::sync::Arc;
use std::time::Duration;

use sd_notify::NotifyState;

use crate::worker::Worker;

const STATUS_INTERVAL: Duration = Duration::from_secs(5);

pub(super) fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}

/// Keeps the status line current, and feeds the watchdog.
///
/// It runs on the one thread that answers HTTP, takes the locks that requests take, and waits for the
/// network thread. So if any of those is stuck, the watchdog goes hungry.
pub(super) async fn report(worker: Arc<Worker>, url: String) {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return;
    }
    let watchdog = sd_notify::watchdog_enabled();
    loop {
        let (answer, answered) = tokio::sync::oneshot::channel();
        worker.network.ping(move || answer.send(()).unwrap_or(()));
        if answered.await.is_err() {
            return;
        }
        let state = if worker.is_draining() { "Draining" } else { "Serving" };
        let status = format!("{state} at {url}: {} slots, {} tasks", worker.slot_count(), worker.tasks.running());
        notify(
            &[NotifyState::Status(&status)]
                .into_iter()
                .chain(watchdog.map(|_| NotifyState::Watchdog))
                .collect::<Vec<_>>(),
        );
        tokio::time::sleep(watchdog.map_or(STATUS_INTERVAL, |limit| STATUS_INTERVAL.min(limit / 3))).await;
    }
}
