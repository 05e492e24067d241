use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

use crate::arena::Arena;
use crate::input::Link;
use crate::output::Registry;
use crate::transport::{Helm, Mailbox, Message, Reactor};
use crate::{
    DebloatSettings, Error, GateSpec, Inputs, NetworkSettings, NetworkStats, PartitionId, PartitionSpec, Signal, Writer,
};

/// One worker's network stack. It runs until the last clone, and the last task opened from it, is dropped.
#[derive(Clone)]
pub struct Network {
    pub(crate) core: Arc<Core>,
    running: Option<Arc<Running>>,
}

/// What tasks and the I/O thread share.
pub(crate) struct Core {
    pub(crate) settings: NetworkSettings,
    pub(crate) bound: SocketAddr,
    pub(crate) arena: Arc<Arena>,
    pub(crate) partitions: Registry,
    /// The connections that new channels may join.
    pub(crate) links: Mutex<HashMap<SocketAddr, Arc<Link>>>,
    pub(crate) mailbox: Arc<Mailbox>,
    debloat: Mutex<DebloatSettings>,
    /// Counts the changes to `debloat`, so that tasks notice one without a lock.
    pub(crate) debloat_version: AtomicU64,
}

struct Running {
    helm: Arc<Helm>,
    mailbox: Arc<Mailbox>,
    thread: Option<JoinHandle<()>>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.mailbox.send(Message::Stop);
        // A panic there has been printed, and there is nothing to add.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Network {
    /// Reserves the arena, listens, and starts the I/O thread.
    pub fn start(settings: NetworkSettings) -> io::Result<Self> {
        let (network, reactor) = Self::without_thread(settings)?;
        let helm = Helm::new(reactor);
        let for_thread = helm.clone();
        let thread = thread::Builder::new().name("network".into()).spawn(move || for_thread.run())?;
        let running = Running { helm, mailbox: network.core.mailbox.clone(), thread: Some(thread) };
        Ok(Self { running: Some(Arc::new(running)), ..network })
    }

    pub(crate) fn without_thread(settings: NetworkSettings) -> io::Result<(Self, Reactor)> {
        if !(64..=crate::wire::MAX_DATA_BYTES).contains(&settings.segment_size) {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "a segment must have between 64 bytes and 1 GiB"));
        }
        let arena = Arena::new(settings.segments, settings.segment_size)?;
        let reactor = Reactor::new(settings, |settings, bound, mailbox| Core {
            debloat: Mutex::new(settings.debloat),
            debloat_version: AtomicU64::new(0),
            settings,
            bound,
            arena,
            partitions: Registry::default(),
            links: Mutex::default(),
            mailbox,
        })?;
        Ok((Self { core: reactor.core.clone(), running: None }, reactor))
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.core.bound
    }

    /// The settings that it was started with.
    pub fn settings(&self) -> &NetworkSettings {
        &self.core.settings
    }

    /// The state of the arena.
    pub fn stats(&self) -> NetworkStats {
        self.core.arena.stats()
    }

    /// Has the I/O thread make this call, which shows that it is not stuck.
    pub fn ping(&self, answer: impl FnOnce() + Send + 'static) {
        self.core.mailbox.call_at(std::time::Instant::now(), answer);
    }

    /// The debloating settings in force.
    pub fn debloat(&self) -> DebloatSettings {
        self.core.debloat()
    }

    /// Changes debloating, also for running tasks.
    pub fn set_debloat(&self, settings: DebloatSettings) {
        *self.core.debloat.lock() = settings;
        self.core.debloat_version.fetch_add(1, Ordering::Release);
    }

    /// Opens a task's inputs and outputs. All their minimum buffers are reserved, or nothing is, so a task
    /// that was opened never runs short. It does not block, and may be called from any thread.
    pub fn open(
        &self,
        signal: &Signal,
        gates: Vec<GateSpec>,
        partitions: Vec<PartitionSpec>,
    ) -> Result<(Inputs, Vec<Writer>), Error> {
        let buffers = &self.core.settings.buffers;
        let for_gates = gates.iter().map(|gate| buffers.gate(gate.kind, gate.channels.len()));
        let for_partitions = partitions.iter().map(|partition| buffers.partition(partition.subpartitions as usize));
        let mut pools = self.core.arena.admit(&for_gates.chain(for_partitions).collect::<Vec<_>>())?;
        self.core.mailbox.send(Message::TaskOpened);
        self.running.iter().for_each(|running| signal.enlist(&running.helm));
        let writers = partitions.into_iter().zip(pools.split_off(gates.len()));
        let writers = writers.map(|(spec, pool)| Writer::open(self, signal, &spec, pool)).collect::<Result<_, _>>()?;
        Ok((Inputs::open(self, signal, gates, pools)?, writers))
    }

    /// Drops a blocking result. Those who are reading it may finish.
    pub fn release_partition(&self, partition: PartitionId) {
        self.core.partitions.release_stored(partition);
    }
}

impl Core {
    pub(crate) fn debloat(&self) -> DebloatSettings {
        *self.debloat.lock()
    }

    pub(crate) fn is_own(&self, address: SocketAddr) -> bool {
        let port = |advertised: SocketAddr| if advertised.port() == 0 { self.bound.port() } else { advertised.port() };
        address == self.bound || self.settings.advertised.is_some_and(|own| address == (own.ip(), port(own)).into())
    }
}
