//! A slot's cgroup, which has the limits, and below it one for each program, which tells who died of them.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context as _, Result};
use parking_lot::Mutex;

use super::hierarchy::Hierarchy;
use super::strays;
use penstock_memory::Amount;

const PREFIX: &str = "penstock-slot-";
const PERIOD_US: u64 = 100_000;
/// The kernel's smallest.
const QUOTA_US_MIN: u64 = 1000;

/// What is 0 is not limited.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Limits {
    pub(super) cpu: Amount,
    pub(super) memory: u64,
}

pub(super) struct SlotCgroup {
    v2: bool,
    /// That of the memory controller is first, and that of the cpu controller last.
    directories: Vec<Owned>,
    /// With the managed memory of its programs; 0 if there is no limit.
    memory: Mutex<u64>,
}

impl SlotCgroup {
    pub(super) fn create(hierarchy: &Hierarchy, limits: Limits) -> Result<Self> {
        let directories: Vec<_> = hierarchy.directories().into_iter().map(Owned::create).collect::<Result<_>>()?;
        let v2 = matches!(hierarchy, Hierarchy::V2(_));
        let cpu = &directories[directories.len() - 1].path;
        if v2 {
            set(cpu, "cgroup.subtree_control", "+memory")?;
        } else {
            // Only older kernels can do without it.
            let _ = set(&directories[0].path, "memory.use_hierarchy", 1);
        }
        if limits.cpu.units() > 0 {
            let quota = (limits.cpu.units() / (Amount::ONE.units() / PERIOD_US)).max(QUOTA_US_MIN);
            let limited = if v2 {
                set(cpu, "cpu.max", format_args!("{quota} {PERIOD_US}"))
            } else {
                set(cpu, "cpu.cfs_quota_us", quota)
            };
            // v1 refuses a quota above that of a parent, whose own then holds.
            if let Err(error) = limited {
                tracing::debug!("{error:#}");
            }
        }
        let cgroup = Self { v2, directories, memory: Mutex::new(limits.memory) };
        cgroup.change_memory(|bytes| bytes)?;
        Ok(cgroup)
    }

    fn change_memory(&self, change: impl FnOnce(u64) -> u64) -> Result<()> {
        let mut bytes = self.memory.lock();
        if *bytes == 0 {
            return Ok(());
        }
        *bytes = change(*bytes);
        let path = &self.directories[0].path;
        // Swap would let a program past its limit crawl on. The files are missing where it is not accounted.
        if self.v2 {
            let _ = set(path, "memory.swap.max", 0);
            return set(path, "memory.max", *bytes);
        }
        let _ = set(path, "memory.memsw.limit_in_bytes", -1);
        set(path, "memory.limit_in_bytes", *bytes)?;
        let _ = set(path, "memory.memsw.limit_in_bytes", *bytes);
        Ok(())
    }
}

pub(super) struct ProgramCgroup {
    slot: Arc<SlotCgroup>,
    pub(super) directories: Vec<PathBuf>,
    managed: u64,
}

impl ProgramCgroup {
    /// The slot's memory limit is higher by `managed` bytes while this lives.
    pub(super) fn create(slot: Arc<SlotCgroup>, number: u64, managed: u64) -> Result<Self> {
        let directories = slot.directories.iter().map(|parent| parent.path.join(number.to_string())).collect();
        let cgroup = Self { slot, directories, managed };
        cgroup.slot.change_memory(|bytes| bytes + managed)?;
        for path in &cgroup.directories {
            fs::create_dir(path).with_context(|| format!("cannot create the cgroup {}", path.display()))?;
        }
        Ok(cgroup)
    }

    /// The slot's limit, if it has one and the kernel has killed a process of this program for memory.
    pub(super) fn killed_at_limit(&self) -> Option<u64> {
        let file = if self.slot.v2 { "memory.events" } else { "memory.oom_control" };
        let events = fs::read_to_string(self.directories[0].join(file)).ok()?;
        let kills = events.lines().find_map(|line| line.strip_prefix("oom_kill "))?;
        Some(*self.slot.memory.lock()).filter(|limit| kills != "0" && *limit > 0)
    }
}

impl Drop for ProgramCgroup {
    fn drop(&mut self) {
        self.directories.iter().for_each(|path| remove(path));
        let _ = self.slot.change_memory(|bytes| bytes - self.managed);
    }
}

/// A slot's directory in one hierarchy. The lock on it tells [`sweep`] that its agent lives.
struct Owned {
    path: PathBuf,
    _lock: File,
}

impl Owned {
    fn create(parent: &Path) -> Result<Self> {
        loop {
            let path = parent.join(format!("{PREFIX}{}-{:08x}", std::process::id(), getrandom::u32()?));
            fs::create_dir(&path).with_context(|| format!("cannot create a cgroup in {}", parent.display()))?;
            match File::open(&path).and_then(|lock| fs2::FileExt::lock_exclusive(&lock).map(|()| lock)) {
                Ok(lock) if path.exists() => return Ok(Self { path, _lock: lock }),
                Err(error) if error.kind() != ErrorKind::NotFound => {
                    remove(&path);
                    return Err(error).with_context(|| format!("cannot lock {}", path.display()));
                }
                // Another agent's sweep came before the lock.
                _ => {}
            }
        }
    }
}

impl Drop for Owned {
    fn drop(&mut self) {
        remove(&self.path);
    }
}

/// Fails if this process may not make cgroups.
pub(super) fn try_out(hierarchy: &Hierarchy) -> Result<()> {
    SlotCgroup::create(hierarchy, Limits::default()).map(drop)
}

/// Removes the cgroups of dead agents, with all that runs in them.
pub(super) fn sweep(hierarchy: &Hierarchy) {
    for entry in hierarchy.directories().into_iter().flat_map(fs::read_dir).flatten().flatten() {
        if entry.file_name().to_string_lossy().starts_with(PREFIX)
            && nix::unistd::access(&entry.path(), nix::unistd::AccessFlags::W_OK).is_ok()
            && let Ok(lock) = File::open(entry.path())
            && fs2::FileExt::try_lock_exclusive(&lock).is_ok()
        {
            remove(&entry.path());
        }
    }
}

fn remove(path: &Path) {
    let removed = strays::persist(|| {
        let below = fs::read_dir(path).into_iter().flatten().flatten();
        below.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir())).for_each(|entry| remove(&entry.path()));
        let members = fs::read_to_string(path.join("cgroup.procs")).unwrap_or_default();
        members.lines().filter_map(|pid| pid.parse().ok()).for_each(strays::kill);
        !fs::remove_dir(path).is_err_and(|error| error.kind() == ErrorKind::ResourceBusy)
    });
    if !removed {
        tracing::warn!("a process in the cgroup {} does not die", path.display());
    }
}

fn set(cgroup: &Path, file: &str, value: impl std::fmt::Display) -> Result<()> {
    let path = cgroup.join(file);
    fs::write(&path, value.to_string()).with_context(|| format!("cannot set {} to {value}", path.display()))
}
