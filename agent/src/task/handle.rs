//! What a task's thread and the rest of the agent share: orders one way, progress the other.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crossbeam::utils::CachePadded;
use parking_lot::Mutex;
use penstock_netbuf::{Barrier, InputMetrics, OutputMetrics, PartitionId, Signal};
use tokio::sync::Notify;

use super::events::EventLog;
use crate::api::{
    ApiError, ApiResult, Change, CheckpointTimes, ErrorCode, Event, Failure, StageCounters, TaskSpec, TaskState,
    TaskStatus,
};
use crate::operator::{Console, StageMeter};

/// Besides one for each channel, whose producer may be located late.
const ORDERS_MAX: usize = 1024;

/// A command, decoded.
pub(super) enum Order {
    Trigger(Barrier),
    Complete { checkpoint: u64, hold: bool },
    Abort { checkpoint: u64 },
    Locate { partition: PartitionId, address: SocketAddr },
}

#[derive(Clone, Copy)]
pub(super) enum Waiting {
    ForInput,
    ForOutput,
    /// By an operator, which counts as being busy.
    Paused,
}

pub(super) struct Handle {
    pub(super) id: String,
    pub(super) spec: Arc<TaskSpec>,
    pub(super) signal: Signal,
    pub(super) console: Option<Arc<Console>>,
    pub(super) records_in: CachePadded<AtomicU64>,
    pub(super) inputs: InputMetrics,
    pub(super) outputs: Vec<OutputMetrics>,
    /// For each stage, the index of the one that feeds it, and its counters.
    stages: Vec<(Option<usize>, Arc<StageMeter>)>,
    orders: Mutex<VecDeque<Order>>,
    progress: Mutex<Progress>,
    events: Arc<EventLog>,
    ended: Notify,
}

struct Progress {
    state: TaskState,
    end_of_data: bool,
    failure: Option<Failure>,
    partition_bytes: BTreeMap<String, Vec<u64>>,
    last_checkpoint: Option<CheckpointTimes>,
    started: Instant,
    stopped: Option<Instant>,
    waiting: Option<(Waiting, Instant)>,
    /// Indexed by [`Waiting`].
    waited: [Duration; 3],
}

impl Handle {
    pub(super) fn new(
        id: &str,
        spec: Arc<TaskSpec>,
        signal: Signal,
        stages: Vec<(Option<usize>, Arc<StageMeter>)>,
        (inputs, outputs): (InputMetrics, Vec<OutputMetrics>),
        events: Arc<EventLog>,
    ) -> Self {
        let progress = Progress {
            state: TaskState::Running,
            end_of_data: false,
            failure: None,
            partition_bytes: BTreeMap::new(),
            last_checkpoint: None,
            started: Instant::now(),
            stopped: None,
            waiting: None,
            waited: [Duration::ZERO; 3],
        };
        Self {
            id: id.to_owned(),
            console: spec.console.then(|| Arc::new(Console::new(signal.clone()))),
            spec,
            signal,
            records_in: CachePadded::default(),
            inputs,
            outputs,
            stages,
            orders: Mutex::default(),
            progress: Mutex::new(progress),
            events,
            ended: Notify::new(),
        }
    }

    pub(super) fn order(&self, order: Order) -> ApiResult<()> {
        // Under this lock, so that `end` sees every trigger that was accepted.
        let mut orders = self.orders.lock();
        if !self.is_running() {
            self.decline_late(&order);
            return Ok(());
        }
        if orders.len() >= ORDERS_MAX + self.spec.inputs.iter().map(|input| input.channels.len()).sum::<usize>() {
            return Err(ApiError::new(
                ErrorCode::Unavailable,
                "the task has too many commands waiting; try again later",
            ));
        }
        orders.push_back(order);
        self.signal.raise();
        Ok(())
    }

    pub(super) fn next_order(&self) -> Option<Order> {
        self.orders.lock().pop_front()
    }

    /// Waits for the signal, and books the time.
    pub(super) fn wait(&self, waiting: Waiting, deadline: Option<Instant>) {
        if self.signal.is_raised() {
            return;
        }
        let since = Instant::now();
        self.progress.lock().waiting = Some((waiting, since));
        self.signal.wait(deadline);
        let mut progress = self.progress.lock();
        progress.waiting = None;
        progress.waited[waiting as usize] += since.elapsed();
    }

    pub(super) fn report(&self, change: Change) {
        match &change {
            Change::Snapshot { snapshot } => self.progress.lock().last_checkpoint = Some(snapshot.times),
            Change::EndOfData => self.progress.lock().end_of_data = true,
            Change::Declined { .. } | Change::Ended { .. } => {}
        }
        self.events.push(Event { job_id: self.spec.job_id.clone(), task: self.id.clone(), change });
    }

    pub(super) fn note_partition(&self, output: usize, bytes: Vec<u64>) {
        self.progress.lock().partition_bytes.insert(self.spec.outputs[output].partition.clone(), bytes);
    }

    pub(super) fn end(&self, failure: Option<Failure>) {
        let (state, failure) = match failure {
            None => (TaskState::Finished, None),
            Some(_) if self.signal.is_cancelled() => (TaskState::Cancelled, None),
            Some(failure) => (TaskState::Failed, Some(failure)),
        };
        let (task, job) = (&self.id, &self.spec.job_name);
        // The journal shows only the message unless it is asked for fields.
        let cause = failure.as_ref().map(|failure| format!(": {:?}", failure.message)).unwrap_or_default();
        tracing::info!(?task, ?job, state = state.name(), "task {:?} {}{cause}", self.spec.name, state.name());
        if let Some(console) = &self.console {
            console.close();
        }
        let mut orders = self.orders.lock();
        orders.drain(..).for_each(|order| self.decline_late(&order));
        {
            let mut progress = self.progress.lock();
            (progress.state, progress.failure, progress.stopped) = (state, failure, Some(Instant::now()));
        }
        self.report(Change::Ended { status: Box::new(self.status()) });
        self.ended.notify_waiters();
    }

    /// A trigger that crosses the task's end would otherwise stay pending until its timeout.
    fn decline_late(&self, order: &Order) {
        if let Order::Trigger(barrier) = order {
            self.report(Change::Declined { checkpoint: barrier.id, reason: "the task has finished".into() });
        }
    }

    pub(super) fn is_running(&self) -> bool {
        self.progress.lock().state == TaskState::Running
    }

    pub(super) fn waits_for_output(&self) -> bool {
        matches!(self.progress.lock().waiting, Some((Waiting::ForOutput, _)))
    }

    pub(super) async fn stopped(&self) {
        let ended = self.ended.notified();
        if self.is_running() {
            ended.await;
        }
    }

    pub(super) fn status(&self) -> TaskStatus {
        let spec = &self.spec;
        let records_out = |stage: usize| self.stages[stage].1.records_out.load(Ordering::Relaxed);
        let counters =
            spec.stages.iter().zip(&self.stages).enumerate().map(|(index, (stage, (from, meter)))| StageCounters {
                name: stage.name.clone(),
                records_in: from.map_or_else(|| self.records_in.load(Ordering::Relaxed), records_out),
                records_out: records_out(index),
                spilled_bytes: meter.spilled_bytes.load(Ordering::Relaxed),
            });
        let stages: Vec<_> = counters.collect();
        let sent = spec.outputs.iter().filter_map(|output| stages.iter().find(|stage| stage.name == output.from));

        let progress = self.progress.lock();
        let now = progress.stopped.unwrap_or_else(Instant::now);
        let mut waited = progress.waited;
        if let Some((waiting, since)) = progress.waiting {
            waited[waiting as usize] += now - since;
        }
        let idle = waited[Waiting::ForInput as usize];
        let in_mid_record: Duration = self.outputs.iter().map(|output| output.blocked_time()).sum();
        let back_pressured = waited[Waiting::ForOutput as usize] + in_mid_record;
        TaskStatus {
            id: self.id.clone(),
            slot: spec.slot.clone(),
            job_id: spec.job_id.clone(),
            job_name: spec.job_name.clone(),
            vertex_id: spec.vertex_id.clone(),
            name: spec.name.clone(),
            subtask: spec.subtask,
            parallelism: spec.parallelism,
            attempt: spec.attempt,
            state: progress.state,
            end_of_data: progress.end_of_data,
            failure: progress.failure.clone(),
            records_sent: sent.map(|stage| stage.records_out).sum(),
            stages,
            busy_ms: (now - progress.started).saturating_sub(idle + back_pressured).as_millis() as u64,
            idle_ms: idle.as_millis() as u64,
            back_pressured_ms: back_pressured.as_millis() as u64,
            partition_bytes: progress.partition_bytes.clone(),
            last_checkpoint: progress.last_checkpoint,
        }
    }
}
