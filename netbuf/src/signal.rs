use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

/// The one thing that a task sleeps on, and checks between records.
///
/// A task clears it, looks at everything that it waits for, and then waits: whatever changed in between
/// has raised it again. Its inputs and writers raise it when data comes for an idle task, a priority
/// event arrives, back pressure begins or ends, a capture or the last acknowledgement is in, or they fail.
#[derive(Clone, Debug, Default)]
pub struct Signal(Arc<Shared>);

// On a cache line of its own, since it is read for every record.
#[derive(Debug, Default)]
#[repr(align(64))]
struct Shared {
    raised: AtomicBool,
    cancelled: AtomicBool,
    lock: Mutex<()>,
    sleeper: Condvar,
}

impl Signal {
    /// A signal that is not raised.
    pub fn new() -> Self {
        Self::default()
    }

    /// Ends the task's wait, or its next one.
    pub fn raise(&self) {
        if !self.0.raised.swap(true, Ordering::AcqRel) {
            // The sleeper holds the lock from its last look at the flag until it sleeps.
            drop(self.0.lock.lock());
            self.0.sleeper.notify_all();
        }
    }

    /// One plain load.
    #[inline]
    pub fn is_raised(&self) -> bool {
        self.0.raised.load(Ordering::Relaxed)
    }

    /// Lowers it. What was done before it was raised is visible afterwards.
    pub fn clear(&self) {
        self.0.raised.swap(false, Ordering::AcqRel);
    }

    /// Sleeps until it is raised or cancelled, or until the deadline.
    pub fn wait(&self, deadline: Option<Instant>) {
        let mut guard = self.0.lock.lock();
        while !self.0.raised.load(Ordering::Acquire) && !self.is_cancelled() {
            match deadline {
                Some(deadline) if self.0.sleeper.wait_until(&mut guard, deadline).timed_out() => return,
                Some(_) => {}
                None => self.0.sleeper.wait(&mut guard),
            }
        }
    }

    /// Makes every wait end from now on, and a writer that waits for a buffer fail.
    pub fn cancel(&self) {
        self.0.cancelled.store(true, Ordering::Release);
        self.raise();
    }

    /// Whether [`Self::cancel`] was called.
    pub fn is_cancelled(&self) -> bool {
        self.0.cancelled.load(Ordering::Acquire)
    }
}
