//! Calls that wait for an answer.

use std::time::Duration;

use tokio::sync::Notify;

/// The longest that a client may keep a request waiting.
const LONG_POLL_MAX: Duration = Duration::from_secs(60);

/// Tries now and after each notification, until there is an answer or the time is up.
pub(crate) async fn long_poll<T>(
    changed: &Notify,
    wait: Duration,
    mut attempt: impl FnMut() -> Option<T>,
) -> Option<T> {
    let deadline = tokio::time::Instant::now() + wait.min(LONG_POLL_MAX);
    loop {
        let notified = changed.notified();
        if let Some(answer) = attempt() {
            return Some(answer);
        }
        if wait.is_zero() || tokio::time::timeout_at(deadline, notified).await.is_err() {
            return None;
        }
    }
}
