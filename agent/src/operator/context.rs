use std::fs::File;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use anyhow::Context as _;
use crossbeam::utils::CachePadded;
use parking_lot::Mutex;
use penstock_memory::managed::Budget;
use penstock_netbuf::{Signal, key_group};

use super::{Console, Device, Restored, Result};
use crate::api::TaskSpec;
use crate::slots::Slot;

/// What all the operators of one task have in common.
pub(crate) struct TaskContext {
    pub(crate) spec: Arc<TaskSpec>,
    pub(crate) slot: Arc<Slot>,
    pub(crate) signal: Signal,
    pub(crate) spill_dir: PathBuf,
    pub(crate) console: Option<Arc<Console>>,
    /// The task takes no input before this time.
    pub(crate) paused_until: Mutex<Option<Instant>>,
}

/// A stage's counters. Only its task writes them.
#[derive(Debug, Default)]
pub(crate) struct StageMeter {
    pub(crate) records_out: CachePadded<AtomicU64>,
    pub(crate) spilled_bytes: AtomicU64,
}

/// An operator's place in its job, and its way to the slot's resources. The operator may keep it.
pub struct Context {
    pub(crate) task: Arc<TaskContext>,
    /// The index in the task's stages.
    pub(crate) stage: usize,
    pub(crate) meter: Arc<StageMeter>,
    pub(crate) memory: Option<Budget>,
    pub(crate) restored: Option<Restored>,
}

impl Context {
    /// The stage's name in the job file.
    pub fn stage(&self) -> &str {
        &self.task.spec.stages[self.stage].name
    }

    /// Counts from 0.
    pub fn subtask(&self) -> u32 {
        self.task.spec.subtask
    }

    /// The number of subtasks.
    pub fn parallelism(&self) -> u32 {
        self.task.spec.parallelism
    }

    /// The key groups that this subtask owns; never empty.
    pub fn key_groups(&self) -> Range<u32> {
        let spec = &self.task.spec;
        key_group::range(spec.subtask, spec.key_groups, spec.parallelism)
    }

    /// The group under which to store a key's state. If the input is not hashed, any subtask may see
    /// any key, and this is the first group that it owns.
    pub fn key_group_of(&self, key: &[u8]) -> u32 {
        if self.task.spec.stages[self.stage].keyed {
            key_group::of_key(key, self.task.spec.key_groups)
        } else {
            self.key_groups().start
        }
    }

    /// The state to start from, unless this is the job's first start.
    pub fn restored(&self) -> Option<&Restored> {
        self.restored.as_ref()
    }

    /// The stage's managed memory, once, if its [`Traits`](super::Traits) claim some. It may be of size 0.
    pub fn take_memory(&mut self) -> Option<Budget> {
        self.memory.take()
    }

    /// A file without a name, so that it goes when it is closed or the process dies.
    pub fn spill_file(&self) -> Result<File> {
        let directory = &self.task.spill_dir;
        tempfile::tempfile_in(directory)
            .with_context(|| format!("cannot create a spill file in {}; check io.tmp.dirs", directory.display()))
    }

    /// Adds to the stage's `spilled_bytes`.
    pub fn count_spilled(&self, bytes: u64) {
        self.meter.spilled_bytes.fetch_add(bytes, Ordering::Relaxed);
    }

    /// The devices of an external resource, such as `gpu`, that the slot holds.
    pub fn devices(&self, resource: &str) -> &[Device] {
        self.task.slot.devices.devices(resource)
    }

    /// For other threads, to have the operator polled.
    pub fn waker(&self) -> Waker {
        Waker(self.task.signal.clone())
    }

    /// Fails once the task is cancelled. Long work that emits nothing should ask now and then.
    pub fn check_cancelled(&self) -> Result<()> {
        anyhow::ensure!(!self.task.signal.is_cancelled(), "the task was cancelled");
        Ok(())
    }

    /// Blocks until `probe` gives a value, asking it after each [`Waker::wake`]. Gives `None` at the
    /// deadline, and fails if the task is cancelled. Checkpoints wait meanwhile.
    pub fn wait_for<T>(&self, deadline: Option<Instant>, mut probe: impl FnMut() -> Option<T>) -> Result<Option<T>> {
        let signal = &self.task.signal;
        let outcome = loop {
            signal.clear();
            self.check_cancelled()?;
            let value = probe();
            if value.is_some() || deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                break value;
            }
            signal.wait(deadline);
        };
        // A wake-up that was meant for the task itself may have been cleared above.
        signal.raise();
        Ok(outcome)
    }

    /// Has the task take no input before this time. Unlike sleeping, it lets checkpoints through.
    pub(crate) fn pause_until(&self, time: Instant) {
        let mut paused = self.task.paused_until.lock();
        *paused = (*paused).max(Some(time));
        self.task.signal.raise();
    }

    pub(crate) fn has_input(&self) -> bool {
        self.stage > 0 || !self.task.spec.inputs.is_empty()
    }

    /// Whether any stage takes its records.
    pub(crate) fn has_output(&self) -> bool {
        let spec = &self.task.spec;
        spec.stages.iter().any(|stage| stage.from.as_deref() == Some(self.stage()))
            || spec.outputs.iter().any(|output| output.from == self.stage())
    }
}

/// Wakes an operator's task from any thread.
#[derive(Clone)]
pub struct Waker(Signal);

impl Waker {
    /// Has the task poll its operators soon, or ask the probe of [`Context::wait_for`] again.
    pub fn wake(&self) {
        self.0.raise();
    }
}
