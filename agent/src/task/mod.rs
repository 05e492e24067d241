//! Runs tasks. A task is a chain of operators on a thread of its own, between input gates and result
//! partitions. `runner` is its main loop, and `handle` is all that other threads see of it.

mod alignment;
mod blueprint;
mod chain;
mod checkpointer;
mod events;
mod handle;
mod inlet;
mod runner;
mod table;
mod totals;
mod usage;
mod watermarks;

use std::time::{SystemTime, UNIX_EPOCH};

pub(crate) use self::table::{Environment, Tasks};
pub(crate) use self::usage::{TaskMetrics, is_debloated};

/// Barriers are stamped with this clock.
fn wall_clock_ms() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64)
}
