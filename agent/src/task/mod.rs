//! Runs tasks. A task is a chain of operators on a thread of its own, between input gates and result
//! partitions. `runner` is its main loop, and `handle` is all that other threads see of it.

mod alignment;
mod blueprint;
mod chain;
mod checkpointer;
mod console;
mod edge;
mod events;
mod handle;
mod inlet;
mod runner;
pub(crate) mod state;
mod table;
mod totals;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::sync::Notify;

pub(crate) use self::console::Console;
pub(crate) use self::edge::{Edge, key_of};
pub(crate) use self::table::{Environment, TaskMetrics, Tasks};

/// The longest record that an operator may send to another task.
pub(crate) const RECORD_BYTES_MAX: usize = 128 << 20;

/// The longest that a client may keep a request waiting.
const LONG_POLL_MAX: Duration = Duration::from_secs(60);

/// Barriers are stamped with this clock.
fn wall_clock_ms() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64)
}

/// Tries now and after each notification, until there is an answer or the time is up.
async fn long_poll<T>(changed: &Notify, wait: Duration, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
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
