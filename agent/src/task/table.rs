//! The tasks of one agent, and the API's calls on them.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use parking_lot::Mutex;
use penstock_memory::ConsumerWeights;
use penstock_netbuf::{Event, Network, Signal};

use super::blueprint::{self, Blueprint};
use super::events::EventLog;
use super::handle::{Handle, Order};
use super::inlet::Inlet;
use super::runner::Runner;
use super::totals::Totals;
use super::usage::TaskMetrics;
use crate::api::{ApiError, ApiResult, Command, ErrorCode, EventPage, Put, TaskSpec, TaskStatus, check_id};
use crate::operator::{Console, Registry, TaskContext};
use crate::slots::Slot;

/// Ended tasks count too, until they are removed.
const TASKS_MAX: usize = 32_768;

/// What all of an agent's tasks draw on.
pub(crate) struct Environment {
    pub(crate) network: Network,
    pub(crate) operators: Registry,
    pub(crate) spill_dir: PathBuf,
    pub(crate) weights: ConsumerWeights,
    pub(crate) exec_enabled: bool,
}

pub(crate) struct Tasks {
    environment: Environment,
    table: Mutex<Table>,
    events: Arc<EventLog>,
}

#[derive(Default)]
struct Table {
    by_id: BTreeMap<String, Arc<Handle>>,
    by_slot: HashMap<String, Vec<Arc<Handle>>>,
}

impl Tasks {
    pub(crate) fn new(environment: Environment) -> Self {
        Self { environment, table: Mutex::default(), events: Arc::default() }
    }

    /// Starts a task, or changes nothing. It may block on looking up a host name.
    pub(crate) fn deploy(&self, id: &str, spec: TaskSpec, slot: Arc<Slot>) -> ApiResult<Put<TaskStatus>> {
        check_id(id)?;
        let Blueprint { stages, gates, partitions } =
            Blueprint::new(&spec, &slot, &self.environment).map_err(invalid)?;
        let mut table = self.table.lock();
        if let Some(handle) = table.by_id.get(id) {
            if *handle.spec != spec {
                return Err(ApiError::new(
                    ErrorCode::Conflict,
                    format!("another task has the id {id:?}; choose a new one"),
                ));
            }
            return Ok(Put { created: false, value: handle.status() });
        }
        if table.by_id.len() >= TASKS_MAX {
            let message = format!("the agent holds its limit of {TASKS_MAX} tasks; remove some that have ended");
            return Err(ApiError::new(ErrorCode::Insufficient, message));
        }

        let signal = Signal::new();
        let network = &self.environment.network;
        let opened = network.open(&signal, gates, partitions);
        let (inputs, writers) = opened.map_err(|error| refused(error, network.settings().segment_size))?;
        let spec = Arc::new(spec);
        let meters = stages.iter().map(|stage| (stage.from, stage.meter.clone())).collect();
        let metrics = (inputs.metrics(), writers.iter().map(|writer| writer.metrics()).collect());
        let handle = Arc::new(Handle::new(id, spec.clone(), signal.clone(), meters, metrics, self.events.clone()));
        let inlet = Inlet::new(inputs, &spec.inputs);
        let spill_dir = self.environment.spill_dir.clone();
        let context =
            TaskContext { spec, slot, signal, spill_dir, console: handle.console.clone(), paused_until: None.into() };

        let shared = handle.clone();
        let thread = thread::Builder::new().name(format!("task {}", handle.spec.name.escape_debug()));
        thread.spawn(move || Runner::run(context, shared, stages, inlet, writers)).map_err(|error| {
            ApiError::new(ErrorCode::Insufficient, format!("cannot start a thread: {error}; raise the limit on tasks"))
        })?;
        tracing::debug!(task = ?id, slot = ?handle.spec.slot, "task deployed");
        table.by_slot.entry(handle.spec.slot.clone()).or_default().push(handle.clone());
        table.by_id.insert(id.to_owned(), handle.clone());
        Ok(Put { created: true, value: handle.status() })
    }

    pub(crate) fn list(&self, job: Option<&str>) -> Vec<TaskStatus> {
        self.select(|handle| job.is_none_or(|job| job == handle.spec.job_id))
            .iter()
            .map(|handle| handle.status())
            .collect()
    }

    pub(crate) fn running(&self) -> usize {
        self.select(Handle::is_running).len()
    }

    pub(crate) fn metrics(&self) -> Vec<TaskMetrics> {
        let read = |handle: Arc<Handle>| TaskMetrics {
            status: handle.status(),
            waits_for_output: handle.waits_for_output(),
            inputs: handle.inputs.clone(),
            outputs: handle.outputs.clone(),
        };
        self.select(Handle::is_running).into_iter().map(read).collect()
    }

    pub(crate) fn totals(&self) -> &Totals {
        &self.events.totals
    }

    pub(crate) fn command(&self, id: &str, command: Command) -> ApiResult<()> {
        let handle = self.find(id)?;
        handle.order(decode(command).map_err(invalid)?)
    }

    pub(crate) async fn remove(&self, id: &str) {
        self.stop(self.find(id).into_iter().collect()).await;
    }

    /// Removes a slot's tasks. Once it returns, they hold nothing of the slot.
    pub(crate) async fn stop_slot(&self, slot: &str) {
        let handles = self.table.lock().by_slot.get(slot).cloned().unwrap_or_default();
        self.stop(handles).await;
    }

    pub(crate) fn event_cursor(&self) -> u64 {
        self.events.cursor()
    }

    pub(crate) async fn events(&self, after: u64, job: Option<&str>, wait: Duration) -> EventPage {
        self.events.read(after, job, wait).await
    }

    pub(crate) async fn read_stdout(&self, id: &str, offset: u64, wait: Duration) -> ApiResult<Option<Bytes>> {
        self.console(id)?.read_stdout(offset, wait).await
    }

    pub(crate) async fn write_stdin(&self, id: &str, offset: u64, data: Bytes, wait: Duration) -> ApiResult<bool> {
        self.console(id)?.write_stdin(offset, data, wait).await
    }

    async fn stop(&self, handles: Vec<Arc<Handle>>) {
        handles.iter().for_each(|handle| handle.signal.cancel());
        for handle in handles {
            handle.stopped().await;
            let mut table = self.table.lock();
            // A second caller may have been quicker, and the id may be in use again.
            if table.by_id.get(&handle.id).is_some_and(|listed| Arc::ptr_eq(listed, &handle)) {
                table.by_id.remove(&handle.id);
            }
            if let Some(siblings) = table.by_slot.get_mut(&handle.spec.slot) {
                siblings.retain(|sibling| !Arc::ptr_eq(sibling, &handle));
                if siblings.is_empty() {
                    table.by_slot.remove(&handle.spec.slot);
                }
            }
        }
    }

    fn select(&self, wanted: impl Fn(&Handle) -> bool) -> Vec<Arc<Handle>> {
        self.table.lock().by_id.values().filter(|handle| wanted(handle)).cloned().collect()
    }

    fn find(&self, id: &str) -> ApiResult<Arc<Handle>> {
        let missing =
            || ApiError::new(ErrorCode::NotFound, format!("there is no task {id:?}; its slot may have been freed"));
        self.table.lock().by_id.get(id).cloned().ok_or_else(missing)
    }

    fn console(&self, id: &str) -> ApiResult<Arc<Console>> {
        let without = || ApiError::new(ErrorCode::Invalid, format!("task {id:?} was deployed without `console`"));
        self.find(id)?.console.clone().ok_or_else(without)
    }
}

fn decode(command: Command) -> anyhow::Result<Order> {
    Ok(match command {
        Command::Trigger { barrier } => match Event::decode(&hex::decode(barrier).context("`barrier` is not hex")?)? {
            Event::Barrier(barrier) => Order::Trigger(barrier),
            _ => anyhow::bail!("`barrier` is an event, but not a CheckpointBarrier"),
        },
        Command::Complete { checkpoint, hold } => Order::Complete { checkpoint, hold },
        Command::Abort { checkpoint } => Order::Abort { checkpoint },
        Command::Locate { partition, address } => {
            Order::Locate { partition: blueprint::partition(&partition)?, address: blueprint::address(&address)? }
        }
    })
}

fn invalid(error: anyhow::Error) -> ApiError {
    ApiError::new(ErrorCode::Invalid, format!("{error:#}"))
}

fn refused(error: penstock_netbuf::Error, segment_size: usize) -> ApiError {
    if let penstock_netbuf::Error::Shuffle(message) = error {
        // The disk is at fault and not the task, so another attempt may succeed.
        return ApiError::new(ErrorCode::Internal, message);
    }
    let penstock_netbuf::Error::Admission { need, free, total } = error else { return invalid(error.into()) };
    let enough = penstock_memory::format_size(((total - free + need) * segment_size) as u64);
    let code = if need > total { ErrorCode::NeverFits } else { ErrorCode::Insufficient };
    ApiError::new(
        code,
        format!("{error}; set taskmanager.memory.network.min to {enough} or more, or lower the parallelism"),
    )
}
