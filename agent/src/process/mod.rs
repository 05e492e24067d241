//! Child processes: held to their slot's resources, and never outliving it.
//!
//! ```text
//! agent ─► keeper ─► the program ─► whatever that starts
//!                    └── in the cgroup penstock-slot-ID/N ──┘
//! ```
//!
//! The [`keeper`] is this binary again. It adopts orphans, and kills all below it when the program
//! ends, when it is told to, and when the agent dies. That needs no cgroup. Should the keeper itself be
//! killed, what is left is found by a mark in its environment, or by its cgroup.

mod cgroup;
mod hierarchy;
pub(crate) mod keeper;
mod program;
mod strays;

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context as _, Result};
use parking_lot::Mutex;

use self::cgroup::{Limits, SlotCgroup};
use self::hierarchy::Hierarchy;
pub(crate) use self::program::{Child, Program, is_reserved_variable};
use crate::api::Profile;
use crate::config::{Config, keys};

/// In the state directory. It holds the mark of the agent that last ran there.
const MARK_FILE: &str = "children";

/// Looks after the children of one agent.
pub(crate) struct Supervisor(Arc<Shared>);

#[derive(Default)]
struct Shared {
    /// The mark of each child starts with this.
    mark: String,
    next_number: AtomicU64,
    use_cgroups: bool,
    stopped_timeout: Duration,
    /// Prepared for the first child that has a limit. `None` if limits cannot be enforced.
    hierarchy: OnceLock<Option<Hierarchy>>,
}

impl Supervisor {
    /// Ends what crashed agents have left. The caller must have the state directory to itself.
    pub(crate) fn start(config: &Config, state_dir: Option<&Path>) -> Result<Self> {
        let mark = format!("{:016x}{:016x}", getrandom::u64()?, getrandom::u64()?);
        if let Some(path) = state_dir.map(|directory| directory.join(MARK_FILE)) {
            if let Some(earlier) = fs::read_to_string(&path).ok().filter(|earlier| earlier.len() == mark.len()) {
                strays::kill_marked(&earlier);
            }
            fs::write(&path, &mark).with_context(|| format!("cannot write {}", path.display()))?;
        }
        let stopped_timeout = config.get(&keys::EXEC_STOPPED_TIMEOUT);
        let use_cgroups = config.get(&keys::EXEC_CGROUPS);
        if use_cgroups && let Ok(hierarchy) = Hierarchy::find() {
            cgroup::sweep(&hierarchy);
        }
        Ok(Self(Arc::new(Shared { mark, use_cgroups, stopped_timeout, ..Shared::default() })))
    }

    /// Costs nothing until the slot starts a program.
    pub(crate) fn slot(&self, id: &str, profile: &Profile) -> SlotProcesses {
        let memory = profile.task_heap.saturating_add(profile.task_off_heap);
        let limits = Limits { cpu: profile.cpu_cores, memory };
        SlotProcesses { supervisor: self.0.clone(), slot: id.to_owned(), limits, cgroup: Mutex::default() }
    }
}

impl Shared {
    fn number(&self) -> u64 {
        self.next_number.fetch_add(1, Ordering::Relaxed)
    }

    fn hierarchy(&self) -> Option<&Hierarchy> {
        let prepare = || {
            let prepared = Hierarchy::find()
                .and_then(|found| found.enable().and_then(|()| cgroup::try_out(&found)).map(|()| found));
            let fix = "run under a systemd unit with Delegate=yes, or set penstock.exec.cgroups to false";
            prepared
                .inspect_err(|why| tracing::warn!("programs' CPU and memory limits are not enforced: {why:#}; {fix}"))
                .ok()
        };
        self.use_cgroups.then(|| self.hierarchy.get_or_init(prepare).as_ref())?
    }
}

/// Starts one slot's programs. Each ends when its [`Child`] is dropped, and a task drops those before
/// it lets go of its slot.
#[derive(Default)]
pub(crate) struct SlotProcesses {
    supervisor: Arc<Shared>,
    slot: String,
    limits: Limits,
    cgroup: Mutex<Option<Arc<SlotCgroup>>>,
}

impl SlotProcesses {
    fn cgroup(&self) -> Result<Option<Arc<SlotCgroup>>> {
        let mut cgroup = self.cgroup.lock();
        if cgroup.is_none()
            && self.limits != Limits::default()
            && let Some(hierarchy) = self.supervisor.hierarchy()
        {
            *cgroup = Some(Arc::new(SlotCgroup::create(hierarchy, self.limits)?));
        }
        Ok(cgroup.clone())
    }
}
