//! Starting a program in a slot, and ending it.

use std::ffi::OsStr;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{self, Command, ExitStatus};
use std::sync::Arc;

use anyhow::{Context as _, Result};
use nix::errno::Errno;
use nix::sys::signal::{self, Signal};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;
use penstock_gpu::GPU;

use super::cgroup::ProgramCgroup;
use super::{Shared, SlotProcesses, keeper, strays};
use crate::external::Device;

/// The agent's own business: its token, and what systemd tells it.
const WITHHELD: [&str; 7] = [
    "PENSTOCK_TOKEN",
    "CREDENTIALS_DIRECTORY",
    "STATE_DIRECTORY",
    "NOTIFY_SOCKET",
    "WATCHDOG_USEC",
    "WATCHDOG_PID",
    "JOURNAL_STREAM",
];

/// Whether a variable tells a program its slot, so that a job may not set it.
pub(crate) fn is_reserved_variable(name: &str) -> bool {
    name.starts_with("PENSTOCK_") || matches!(name, "CUDA_VISIBLE_DEVICES" | "CUDA_DEVICE_ORDER")
}

/// A place in a slot for one program, which may be run there many times, one after the other.
pub(crate) struct Program {
    supervisor: Arc<Shared>,
    cgroup: Option<ProgramCgroup>,
    environment: Vec<(String, String)>,
    usage_paths: Vec<PathBuf>,
}

impl SlotProcesses {
    /// `managed` is the program's share of managed memory, by which the slot's limit rises.
    pub(crate) fn program<'a>(&self, devices: impl Iterator<Item = &'a Device>, managed: u64) -> Result<Program> {
        let devices: Vec<_> = devices.collect();
        let list = |chosen: &dyn Fn(&Device) -> Option<String>| {
            devices.iter().filter_map(|device| chosen(device)).collect::<Vec<_>>().join(",")
        };
        let mut environment = Vec::from(
            [
                (
                    "CUDA_VISIBLE_DEVICES",
                    list(&|device| (device.card.kind == GPU).then(|| device.card.cuda_id.clone())),
                ),
                // Left to itself CUDA counts the fastest card first, and nvidia-smi counts along the bus.
                ("CUDA_DEVICE_ORDER", "PCI_BUS_ID".into()),
                ("PENSTOCK_SLOT", self.slot.clone()),
                ("PENSTOCK_CPU_CORES", self.limits.cpu.to_string()),
                ("PENSTOCK_MEMORY", self.limits.memory.to_string()),
                ("PENSTOCK_MANAGED_MEMORY", managed.to_string()),
            ]
            .map(|(name, value)| (name.to_owned(), value)),
        );
        for Device { resource, .. } in &devices {
            let name = resource.to_ascii_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
            let indices = list(&|device| (device.resource == *resource).then(|| device.index().to_owned()));
            let shares = list(&|device| (device.resource == *resource).then(|| device.share.to_string()));
            environment
                .extend([(format!("PENSTOCK_DEVICES_{name}"), indices), (format!("PENSTOCK_SHARES_{name}"), shares)]);
        }
        let cgroup = self.cgroup()?.map(|slot| ProgramCgroup::create(slot, self.supervisor.number(), managed));
        Ok(Program {
            supervisor: self.supervisor.clone(),
            cgroup: cgroup.transpose()?,
            environment,
            usage_paths: devices.iter().filter_map(|device| device.usage_path.clone()).collect(),
        })
    }
}

impl Program {
    /// Starts it under a keeper, which ends it if the calling *thread* ends. With `terminal`, it stays
    /// in the caller's process group. `adjust` may set its streams, directory and more variables.
    pub(crate) fn spawn(
        &self,
        words: &[impl AsRef<OsStr>],
        terminal: bool,
        adjust: impl FnOnce(&mut Command),
    ) -> Result<Child> {
        // This path is good even after an upgrade has replaced the binary.
        let mut command = Command::new("/proc/self/exe");
        command.arg0("penstock").args(["exec", "--keep-for", &process::id().to_string()]);
        for cgroup in self.cgroup.iter().flat_map(|cgroup| &cgroup.directories) {
            command.arg("--keep-in-cgroup").arg(cgroup);
        }
        for path in &self.usage_paths {
            command.arg("--keep-device").arg(std::path::absolute(path)?);
        }
        if terminal {
            command.arg("--keep-terminal");
        } else {
            let seconds = u32::try_from(self.supervisor.stopped_timeout.as_millis().div_ceil(1000)).unwrap_or(0);
            command.args(["--keep-stopped", &seconds.to_string()]);
        }
        command.arg("--").args(words);

        let inherited = std::env::vars_os().map(|(name, _)| name);
        let of_an_outer_slot =
            |name: &str| name.starts_with("PENSTOCK_DEVICES_") || name.starts_with("PENSTOCK_SHARES_");
        for name in inherited
            .filter(|name| name.to_str().is_some_and(|name| WITHHELD.contains(&name) || of_an_outer_slot(name)))
        {
            command.env_remove(name);
        }
        let mark = format!("{}.{}.", self.supervisor.mark, self.supervisor.number());
        command.envs(self.environment.iter().cloned()).env(strays::MARK_VARIABLE, &mark);
        adjust(&mut command);
        let keeper = command.spawn().context("cannot start a process")?;
        Ok(Child { keeper, mark, status: None })
    }

    /// Says so if the kernel has killed any of its processes for passing the slot's memory.
    pub(crate) fn memory_kill(&self) -> Option<String> {
        let limit = self.cgroup.as_ref()?.killed_at_limit()?;
        Some(format!(
            "ran out of memory and was killed at its slot's memory limit of {}",
            penstock_memory::format_size(limit)
        ))
    }
}

/// One run of a program. Dropping it kills the program and all that it started.
pub(crate) struct Child {
    /// Its streams are the program's.
    pub(crate) keeper: process::Child,
    mark: String,
    status: Option<ExitStatus>,
}

impl Child {
    pub(crate) fn signal(&self, signal: Signal) {
        // Until it has been waited for, the pid cannot be another's.
        if self.status.is_none() {
            let _ = signal::kill(self.pid(), signal);
        }
    }

    /// How the program ended, once all that it started is gone too.
    pub(crate) fn try_wait(&mut self) -> Result<Option<ExitStatus>> {
        if self.status.is_none() {
            self.status = self.keeper.try_wait()?;
            // It may be the keeper that was killed, and not the program.
            if self.status.is_some_and(|status| status.signal() == Some(Signal::SIGKILL as i32)) {
                strays::kill_marked(&self.mark);
            }
        }
        Ok(self.status)
    }

    /// A function for another thread, which returns once [`Self::try_wait`] has an answer.
    pub(crate) fn waiter(&self) -> impl FnOnce() + Send + 'static {
        let pid = self.pid();
        move || while waitid(Id::Pid(pid), WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT) == Err(Errno::EINTR) {}
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.keeper.id().cast_signed())
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.signal(keeper::END_ALL);
        self.signal(Signal::SIGCONT);
        if !strays::persist(|| !matches!(self.try_wait(), Ok(None))) {
            let pid = self.pid();
            tracing::warn!("a process below {pid} does not die; its devices are not granted again until it has");
            let _ = std::thread::Builder::new().spawn(move || nix::sys::wait::waitpid(pid, None));
        }
    }
}
