//! Decides when checkpoints start, complete and are given up. It has no I/O and no clock.
//!
//! ```text
//!        the interval is over, or all input has ended
//! Idle ───────────────────────────────────────────────► Pending ──► Done
//!   ▲                                                      │    every snapshot is `drained`
//!   └──────────────────────────────────────────────────────┘
//!        every task has answered, one declined, or the time is up
//! ```

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use crate::api::TaskSnapshot;
use crate::job::{Barriers, Checkpointing};
use crate::plan::Subtask;

/// So many checkpoints in a row may fail before the attempt does.
const FAILURES_MAX: u32 = 3;

/// Feed it with `handle_*`, then call [`poll`](Self::poll) until that gives nothing, and again by
/// [`poll_timeout`](Self::poll_timeout). Carry each action out before polling for the next.
pub(in crate::driver) struct Coordinator {
    interval: Duration,
    timeout: Duration,
    barriers: Barriers,
    tasks: usize,
    ended: HashSet<Subtask>,
    next_id: u64,
    failures: u32,
    state: State,
}

enum State {
    /// `since` is when the last checkpoint was triggered.
    Idle {
        since: Instant,
    },
    Pending(Pending),
    Done,
}

struct Pending {
    id: u64,
    triggered: Instant,
    snapshots: HashMap<Subtask, TaskSnapshot>,
    doomed: Option<String>,
}

#[derive(Debug)]
pub(in crate::driver) enum Action {
    /// Send the barrier to the sources.
    Trigger { id: u64, barriers: Barriers },
    /// Store the checkpoint, and then tell the tasks.
    Complete { id: u64, snapshots: HashMap<Subtask, TaskSnapshot>, triggered: Instant },
    /// Tell the tasks, or if it is `fatal`, fail the attempt.
    Abort { id: u64, reason: String, fatal: bool },
}

impl Coordinator {
    pub(in crate::driver) fn new(settings: &Checkpointing, tasks: usize, next_id: u64, now: Instant) -> Self {
        let Checkpointing { interval, timeout, barriers, .. } = *settings;
        Self {
            interval,
            timeout,
            barriers,
            tasks,
            ended: HashSet::new(),
            next_id,
            failures: 0,
            state: State::Idle { since: now },
        }
    }

    pub(in crate::driver) fn handle_snapshot(&mut self, task: Subtask, snapshot: TaskSnapshot) {
        if let Some(pending) = self.pending(snapshot.checkpoint) {
            pending.snapshots.insert(task, snapshot);
        }
    }

    pub(in crate::driver) fn handle_declined(&mut self, id: u64, reason: String) {
        if let Some(pending) = self.pending(id) {
            pending.doomed.get_or_insert(reason);
        }
    }

    pub(in crate::driver) fn give_up_pending(&mut self, reason: String) {
        self.handle_declined(self.next_id - 1, reason);
    }

    pub(in crate::driver) fn handle_end_of_data(&mut self, task: Subtask) {
        self.ended.insert(task);
    }

    #[must_use]
    pub(in crate::driver) fn poll(&mut self, now: Instant) -> Option<Action> {
        let is_due = self.poll_timeout().is_some_and(|timeout| timeout <= now);
        let all_ended = self.ended.len() == self.tasks;
        match &mut self.state {
            State::Idle { .. } if is_due || all_ended => {
                let id = self.next_id;
                self.next_id += 1;
                self.state = State::Pending(Pending { id, triggered: now, snapshots: HashMap::new(), doomed: None });
                // At the end nothing is in flight, and an aligned checkpoint fits any parallelism.
                Some(Action::Trigger { id, barriers: if all_ended { Barriers::Aligned } else { self.barriers } })
            }
            State::Pending(pending) if pending.snapshots.len() == self.tasks => {
                let (id, triggered, snapshots) =
                    (pending.id, pending.triggered, std::mem::take(&mut pending.snapshots));
                let is_last = snapshots.values().all(|snapshot| snapshot.drained);
                self.state = if is_last { State::Done } else { State::Idle { since: triggered } };
                self.failures = 0;
                Some(Action::Complete { id, snapshots, triggered })
            }
            State::Pending(pending) if is_due || pending.doomed.is_some() => {
                let reason = pending.doomed.take().unwrap_or_else(|| {
                    format!(
                        "{} of {} tasks had not answered after {:?}; raise `checkpoint.timeout`, set \
                         `checkpoint.unaligned`, or enable buffer debloating",
                        self.tasks - pending.snapshots.len(),
                        self.tasks,
                        self.timeout
                    )
                });
                let id = pending.id;
                self.state = State::Idle { since: pending.triggered };
                self.failures += 1;
                Some(Action::Abort { id, reason, fatal: self.failures >= FAILURES_MAX })
            }
            _ => None,
        }
    }

    pub(in crate::driver) fn poll_timeout(&self) -> Option<Instant> {
        match &self.state {
            State::Idle { since } => since.checked_add(self.interval),
            State::Pending(pending) => pending.triggered.checked_add(self.timeout),
            State::Done => None,
        }
    }

    fn pending(&mut self, id: u64) -> Option<&mut Pending> {
        match &mut self.state {
            State::Pending(pending) if pending.id == id => Some(pending),
            _ => None,
        }
    }
}
