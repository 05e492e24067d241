//! One agent: its slots, its tasks and its network, whether a driver embeds it or it serves HTTP.

mod calls;
mod overview;
mod results;
mod slots;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Instant, SystemTime};

use anyhow::Context;
use parking_lot::Mutex;
use penstock_memory::managed::ManagedMemory;
use penstock_netbuf::Network;
use tokio::sync::Notify;

use self::results::StoredResults;
use self::slots::Holding;
use crate::api::ErrorCode;
use crate::config::{Config, WorkerResources, keys};
use crate::external::ExternalResources;
use crate::operator::Registry;
use crate::process::Supervisor;
use crate::slots::SlotTable;
use crate::task::{Environment, Tasks};
use crate::tls;

#[derive(Clone, Copy)]
pub(crate) enum Mode<'a> {
    /// Inside `penstock run`.
    Embedded,
    /// With the state directory that it has locked.
    Service(&'a Path),
}

pub(crate) struct Worker {
    pub(crate) name: String,
    /// The name by which other workers reach this one.
    pub(crate) host: String,
    pub(crate) resources: WorkerResources,
    pub(crate) tasks: Tasks,
    pub(crate) network: Network,
    pub(crate) managed: ManagedMemory,
    pub(crate) started_at: SystemTime,
    pub(crate) slot_freed: Notify,
    started: Instant,
    run: String,
    data_address: String,
    slots: Mutex<SlotTable<Holding>>,
    refusals: Mutex<BTreeMap<ErrorCode, u64>>,
    results: Mutex<StoredResults>,
    external: ExternalResources,
    supervisor: Supervisor,
    draining: AtomicBool,
    /// Tells the task that ends leases of an earlier deadline.
    deadlines_changed: Arc<Notify>,
    this: Weak<Self>,
}

impl Worker {
    /// Call it inside a runtime. It blocks while devices are discovered.
    pub(crate) fn start(config: &Config, operators: Registry, mode: Mode<'_>) -> anyhow::Result<Arc<Self>> {
        raise_descriptor_limit();
        let resources = config.resources()?;
        let supervisor =
            Supervisor::start(config, if let Mode::Service(state_dir) = mode { Some(state_dir) } else { None })?;
        let external = ExternalResources::start(config)?;
        let tmp_dir = config.tmp_dir();
        fs::create_dir_all(&tmp_dir).and_then(|()| tempfile::tempfile_in(&tmp_dir)).with_context(|| {
            format!("cannot make spill and shuffle files in {}; check io.tmp.dirs", tmp_dir.display())
        })?;

        let mut settings = config.network_settings(tls::data_port(config)?)?;
        if let Mode::Embedded = mode {
            // All its channels are local, and the configured port may be that of this host's service.
            (settings.bind, settings.fallback_ports, settings.advertised) = (([127, 0, 0, 1], 0).into(), None, None);
        }
        let network = Network::start(settings).context("cannot start the network; check taskmanager.data.port")?;
        let mut address = network.settings().advertised.unwrap_or(network.address());
        if address.port() == 0 {
            address.set_port(network.address().port());
        }
        let host = config.get(&keys::HOST).unwrap_or_else(|| address.ip().to_string());
        let environment = Environment {
            network: network.clone(),
            operators,
            spill_dir: tmp_dir,
            weights: config.consumer_weights(),
            exec_enabled: config.get(&keys::EXEC_ENABLED),
        };

        let worker = Arc::new_cyclic(|this| Self {
            name: config.get(&keys::RESOURCE_ID).unwrap_or_else(|| format!("{host}:{}", address.port())),
            host,
            tasks: Tasks::new(environment),
            network,
            managed: ManagedMemory::new(resources.total.managed),
            started_at: SystemTime::now(),
            slot_freed: Notify::new(),
            started: Instant::now(),
            run: format!("{:016x}", fastrand::u64(..)),
            data_address: address.to_string(),
            slots: Mutex::new(SlotTable::new(resources.total.clone(), config.get(&keys::SLOTS_MAX) as usize)),
            resources,
            refusals: Mutex::default(),
            results: Mutex::default(),
            external,
            supervisor,
            draining: AtomicBool::new(false),
            deadlines_changed: Arc::default(),
            this: this.clone(),
        });
        tokio::spawn(Self::end_leases(Arc::downgrade(&worker), worker.deadlines_changed.clone()));
        Ok(worker)
    }

    /// Refuses new slots from now on.
    pub(crate) fn begin_drain(&self) {
        self.draining.store(true, Ordering::Relaxed);
    }

    pub(crate) fn stored_results(&self) -> Vec<crate::api::StoredResult> {
        self.results.lock().list()
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.draining.load(Ordering::Relaxed)
    }

    /// Whether stopping now would take anything from a client that is still there.
    pub(crate) fn has_work(&self) -> bool {
        self.tasks.running() > 0
            || self.slots.lock().poll_timeout().is_some()
            || self.results.lock().poll_timeout().is_some()
    }

    /// Cancels all tasks and frees all slots.
    pub(crate) async fn shutdown(&self) {
        self.begin_drain();
        let ids: Vec<String> = self.slots.lock().iter().map(|(id, _)| id.clone()).collect();
        futures_util::future::join_all(ids.iter().map(|id| self.free(id))).await;
    }

    fn shared(&self) -> Arc<Self> {
        self.this.upgrade().expect("a worker exists only inside its Arc")
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.deadlines_changed.notify_one();
    }
}

/// The usual soft limit of 1,024 is there for `select`, and a task has several files open.
fn raise_descriptor_limit() {
    use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
    // Children inherit it, and some close every descriptor up to the limit, so it stays moderate.
    let raise = |(soft, hard): (u64, u64)| setrlimit(RLIMIT_NOFILE, hard.min(65_536).max(soft), hard);
    if let Err(error) = getrlimit(RLIMIT_NOFILE).and_then(raise) {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
}

#[cfg(test)]
mod tests;
