use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use crate::transport::{Crew, Helm};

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
    /// Whether the task waits in the reactor rather than on `sleeper`.
    driving: Mutex<bool>,
    crew: OnceLock<Crew>,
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
            let driving = *self.0.driving.lock();
            self.0.sleeper.notify_all();
            self.0.crew.get().filter(|_| driving).inspect(|crew| crew.interrupt());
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
    ///
    /// Only the task's own thread may call it. That may do the network's I/O meanwhile.
    pub fn wait(&self, deadline: Option<Instant>) {
        let Some(crew) = self.0.crew.get().filter(|_| !self.is_over()) else { return self.sleep(deadline) };
        *self.0.driving.lock() = true;
        crew.wait(deadline, || self.is_over(), || self.sleep(deadline));
        *self.0.driving.lock() = false;
    }

    pub(crate) fn enlist(&self, helm: &Arc<Helm>) {
        self.0.crew.get_or_init(|| helm.enlist());
    }

    fn is_over(&self) -> bool {
        self.0.raised.load(Ordering::Acquire) || self.is_cancelled()
    }

    fn sleep(&self, deadline: Option<Instant>) {
        let mut guard = self.0.driving.lock();
        *guard = false;
        while !self.is_over() {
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
