//! The life of one task, on its own thread.
//!
//! ```text
//! open ─► Running ─► Ended ─► commit, close the partitions ─► wait until they are read
//! ```
//!
//! An `Ended` task has sent its last record and still takes part in checkpoints. It leaves once its
//! inputs are closed and, if it is checkpointed, one of those has completed.

use std::any::Any;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use penstock_netbuf::element::Element;
use penstock_netbuf::{Barrier, BarrierKind, Event, Writer, key_group};

use super::alignment::Action;
use super::chain::{Chain, Stage, earlier};
use super::checkpointer::{self, Checkpointer};
use super::handle::{Handle, Order, Waiting};
use super::inlet::Inlet;
use super::wall_clock_ms;
use crate::api::{Change, Exchange, Failure};
use crate::operator::state::StoredState;
use crate::operator::{Commit, Permanent, TaskContext};

/// All that a task holds. It is dropped before the task's end is reported.
pub(super) struct Runner {
    // Operators go first, since they hold parts of the slot.
    chain: Chain,
    inlet: Inlet,
    checkpointer: Checkpointer,
    task: Arc<TaskContext>,
    handle: Arc<Handle>,
    phase: Phase,
    /// Whether it needs a last checkpoint: in a checkpointed job, or one that a savepoint stops.
    checkpointed: bool,
    /// A trigger for a task with inputs, whose producers have finished but whose channels are still open.
    early_trigger: Option<Barrier>,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Running,
    Ended {
        /// Whether the operators finished, rather than being suspended.
        drained: bool,
        /// The first checkpoint taken since.
        first_snapshot: Option<u64>,
        /// Whether that or a later one has completed.
        covered: bool,
    },
}

impl Runner {
    pub(super) fn run(task: TaskContext, handle: Arc<Handle>, stages: Vec<Stage>, inlet: Inlet, writers: Vec<Writer>) {
        let mut runner = Self {
            chain: Chain::new(&task, &stages, writers),
            inlet,
            checkpointer: Checkpointer::new(handle.clone()),
            checkpointed: task.spec.checkpointed,
            task: Arc::new(task),
            handle: handle.clone(),
            phase: Phase::Running,
            early_trigger: None,
        };
        let lived = guarded(|| runner.live(stages));
        if let Err(error) = &lived {
            let message = format!("{error:#}");
            runner.chain.all_writers(|writer| {
                writer.fail(&message);
                true
            });
        }
        let dropped = guarded(|| {
            drop(runner);
            Ok(())
        });
        handle.end(lived.and(dropped).err().map(|error| failure(&error)));
    }

    fn live(&mut self, stages: Vec<Stage>) -> Result<()> {
        self.open(stages)?;
        while !self.turn()? {}
        self.close()
    }

    fn open(&mut self, stages: Vec<Stage>) -> Result<()> {
        let spec = &self.task.spec;
        let own_groups = key_group::range(spec.subtask, spec.key_groups, spec.parallelism);
        let load = |restore| StoredState::load(restore, spec.key_groups, own_groups);
        let mut state = spec.restore.as_ref().map(load).transpose()?;
        if !spec.restore.as_ref().is_some_and(|restore| restore.finished) {
            self.chain.open(&self.task, stages, state.as_mut())?;
        }
        if let Some(state) = state {
            checkpointer::replay(spec, &state.into_sections(), &mut self.chain, &mut self.inlet.inputs)?;
        }
        self.chain.each_edge(|edge| {
            if spec.outputs[edge.index].exchange == Exchange::Pipelined {
                edge.writer.send_event(&Event::EndOfOutputChannelState)?;
            }
            Ok(())
        })
    }

    /// Does what is most urgent, or waits for something to do. True when the task may leave.
    fn turn(&mut self) -> Result<bool> {
        self.begin_turn()?;
        while let Some(order) = self.handle.next_order() {
            self.obey(order)?;
        }
        self.checkpointer.poll(&mut self.chain, &mut self.inlet.inputs)?;

        let mut deadline = None;
        let mut busy = false;
        let mut held = self.held();
        if held.is_none() && self.phase == Phase::Running {
            let polled = self.chain.poll()?;
            if polled.head_done && self.is_source() {
                return self.end_data(true).map(|()| false);
            }
            (busy, deadline) = (polled.again, polled.deadline);
            if self.task.signal.is_raised() {
                held = self.held();
            }
        }
        busy |= self.inlet.step(held.is_some(), &mut self.chain, &self.task.signal, &self.handle.records_in)?;
        if self.phase == Phase::Running
            && !self.is_source()
            && let Some(drain) = self.inlet.end_of_data()
        {
            self.end_data(drain)?;
        }
        deadline = earlier(deadline, self.align()?);

        if self.may_leave() {
            return Ok(true);
        }
        if !busy {
            let (waiting, until) = held.unwrap_or((Waiting::ForInput, None));
            self.handle.wait(waiting, earlier(deadline, until));
        }
        Ok(false)
    }

    /// Whatever raises the signal from here on ends the next wait.
    fn begin_turn(&mut self) -> Result<()> {
        self.task.signal.clear();
        ensure!(!self.task.signal.is_cancelled(), "the task was cancelled");
        self.chain.each_edge(|edge| Ok(edge.writer.check()?))
    }

    /// Why the task must not take another record now, and until when.
    fn held(&mut self) -> Option<(Waiting, Option<Instant>)> {
        if self.phase != Phase::Running {
            return None;
        }
        if !self.chain.all_writers(|writer| writer.is_available()) {
            return Some((Waiting::ForOutput, None));
        }
        let mut paused_until = self.task.paused_until.lock();
        paused_until.take_if(|until| *until <= Instant::now());
        paused_until.map(|until| (Waiting::Paused, Some(until)))
    }

    fn obey(&mut self, order: Order) -> Result<()> {
        match order {
            Order::Trigger(barrier) if self.inlet.is_closed() => self.trigger(barrier)?,
            Order::Trigger(barrier) => {
                if let Some(older) = self.early_trigger.replace(barrier) {
                    self.checkpointer.decline(older.id, "a newer checkpoint was triggered", &mut self.chain)?;
                }
            }
            Order::Complete { checkpoint, hold } => {
                self.chain.commit(Commit::Checkpoint(checkpoint))?;
                if let Phase::Ended { first_snapshot: Some(first), covered, .. } = &mut self.phase {
                    *covered |= *first <= checkpoint && !hold;
                }
            }
            Order::Abort { checkpoint } => {
                self.checkpointer.abandon(checkpoint, "it was aborted", &mut self.inlet.inputs);
                self.inlet.aligner.handle_abort(checkpoint);
            }
            Order::Locate { partition, address } => self.inlet.inputs.locate(partition, address),
        }
        Ok(())
    }

    fn trigger(&mut self, barrier: Barrier) -> Result<()> {
        if !self.inlet.aligner.handle_trigger(barrier.id) {
            return Ok(());
        }
        if let (Phase::Running, Some(drain)) = (self.phase, stop_mode(&barrier)) {
            self.end_data(drain)?;
        }
        self.take(barrier, wall_clock_ms())
    }

    /// Carries out what the aligner has decided, and gives the time of its next timeout.
    fn align(&mut self) -> Result<Option<Instant>> {
        if self.inlet.aligner.poll_timeout().is_some() {
            self.inlet.aligner.handle_time(wall_clock_ms());
        }
        while let Some(action) = self.inlet.aligner.poll_action() {
            match action {
                Action::Take { barrier, began } => self.take(barrier, began)?,
                Action::Decline { checkpoint, reason } => {
                    self.checkpointer.decline(checkpoint, reason, &mut self.chain)?
                }
                Action::Resume { channel } => self.inlet.inputs.resume(channel),
            }
        }
        if let Some(barrier) = self.early_trigger.take_if(|_| self.inlet.is_closed()) {
            self.trigger(barrier)?;
        }
        let left = |timeout: i64| Duration::from_millis(timeout.saturating_sub(wall_clock_ms()).max(0).unsigned_abs());
        Ok(self.inlet.aligner.poll_timeout().and_then(|timeout| Instant::now().checked_add(left(timeout))))
    }

    fn take(&mut self, barrier: Barrier, began: i64) -> Result<()> {
        self.checkpointed |= stop_mode(&barrier).is_some();
        if let Phase::Ended { first_snapshot, .. } = &mut self.phase {
            first_snapshot.get_or_insert(barrier.id);
        }
        let drained = matches!(self.phase, Phase::Ended { drained: true, .. });
        self.checkpointer.take(barrier, began, drained, &mut self.chain, &mut self.inlet.inputs)
    }

    fn end_data(&mut self, drain: bool) -> Result<()> {
        if drain {
            self.chain.finish()?;
            self.chain.each_edge(|edge| edge.announce(Element::Watermark(i64::MAX)))?;
        } else {
            self.chain.drain()?;
        }
        self.chain.each_edge(|edge| Ok(edge.writer.send_event(&Event::EndOfData { drain })?))?;
        self.phase = Phase::Ended { drained: drain, first_snapshot: None, covered: false };
        self.handle.report(Change::EndOfData);
        Ok(())
    }

    fn may_leave(&mut self) -> bool {
        let Phase::Ended { covered, .. } = self.phase else { return false };
        self.inlet.is_closed() && (!self.checkpointed || covered && self.chain.all_writers(|w| w.all_acknowledged()))
    }

    fn close(&mut self) -> Result<()> {
        self.checkpointer.abandon(u64::MAX, "the task has finished", &mut self.inlet.inputs);
        if !self.checkpointed {
            self.chain.commit(Commit::Everything)?;
        }
        self.chain.each_edge(|edge| {
            edge.writer.finish()?;
            self.handle.note_partition(edge.index, edge.writer.subpartition_bytes());
            Ok(())
        })?;
        // What is still queued lives in this task's buffers.
        loop {
            self.begin_turn()?;
            if self.chain.all_writers(|writer| writer.is_consumed()) {
                return Ok(());
            }
            self.handle.wait(Waiting::ForOutput, None);
        }
    }

    fn is_source(&self) -> bool {
        self.task.spec.inputs.is_empty()
    }
}

/// For a savepoint that stops the job: whether operators emit their results first.
fn stop_mode(barrier: &Barrier) -> Option<bool> {
    match barrier.kind {
        BarrierKind::SavepointSuspend(_) => Some(false),
        BarrierKind::SavepointTerminate(_) => Some(true),
        BarrierKind::Checkpoint | BarrierKind::FullCheckpoint | BarrierKind::Savepoint(_) => None,
    }
}

/// Turns a panic into an error, so that it fails one task and not the agent.
fn guarded(work: impl FnOnce() -> Result<()>) -> Result<()> {
    let message = |panic: &(dyn Any + Send)| {
        let text = panic.downcast_ref::<String>().map(String::as_str).or_else(|| panic.downcast_ref::<&str>().copied());
        anyhow!("panicked: {}", text.unwrap_or("no message"))
    };
    panic::catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| Err(message(&*panic)))
}

fn failure(error: &anyhow::Error) -> Failure {
    let partition = error.downcast_ref().and_then(penstock_netbuf::Error::partition);
    Failure {
        message: format!("{error:#}"),
        partition: partition.map(|partition| partition.to_string()),
        permanent: error.is::<Permanent>(),
    }
}
