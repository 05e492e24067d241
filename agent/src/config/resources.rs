//! The worker that a configuration yields: its memory by Flink's model, its cores, slots and devices.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail};
use penstock_memory::model::{self, Basis, Bounded, Model, Part};
use penstock_memory::{Amount, format_size};
use serde::Serialize;

use super::key::Key;
use super::keys::*;
use super::spellings::is_older_size;
use super::{Config, cgroup};
use crate::api::Profile;

#[derive(Clone, Debug, Serialize)]
pub(crate) struct WorkerResources {
    /// What slots are cut from.
    pub(crate) total: Profile,
    pub(crate) default_slot: Profile,
    pub(crate) slots: u32,
    /// The eight parts, which add up to `total_process`.
    pub(crate) parts: Vec<Figure>,
    pub(crate) total_flink: Figure,
    pub(crate) total_process: Figure,
    pub(crate) cores_source: String,
    pub(crate) slots_source: String,
}

/// One size of the memory model.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Figure {
    /// Such as `task_heap`.
    pub(crate) name: &'static str,
    pub(crate) label: &'static str,
    pub(crate) bytes: u64,
    /// Where it came from, in words.
    pub(crate) source: String,
    /// Only a JVM would need it.
    pub(crate) unused: bool,
}

impl WorkerResources {
    /// Refuses a budget that the kernel would not let this process have.
    pub(crate) fn check_cgroup_limit(&self) -> Result<()> {
        self.check_limit(cgroup::memory_limit())
    }

    pub(super) fn check_limit(&self, limit_and_file: Option<(u64, PathBuf)>) -> Result<()> {
        match limit_and_file {
            Some((limit, file)) if limit < self.total_process.bytes => bail!(
                "the memory budget of {} is above the cgroup's limit of {} ({}): lower {}, or raise the limit",
                format_size(self.total_process.bytes),
                format_size(limit),
                file.display(),
                PROCESS_SIZE.name(),
            ),
            _ => Ok(()),
        }
    }
}

impl Config {
    /// Works out the worker. With no size at all, it takes memory and cores from the host and its cgroup.
    pub(crate) fn resources(&self) -> Result<WorkerResources> {
        let mut config = self.clone();
        let older = |key: &Key<_>| self.settings.get(key.name()).is_some_and(|entry| is_older_size(&entry.key));
        let mut host = None;
        if self.get(&PROCESS_SIZE).or(self.get(&FLINK_SIZE)).is_none() {
            // The older keys never needed a total, or each other.
            match (self.get(&TASK_HEAP), self.get(&MANAGED_SIZE)) {
                (Some(heap), None) if older(&TASK_HEAP) => config.set_default(&MANAGED_SIZE, heap),
                (None, managed) if managed.is_none() || older(&MANAGED_SIZE) => host = Some(config.size_from_host()?),
                _ => {}
            }
        }
        let mut resources = config.sized_resources()?;
        if let Some(host) = host {
            resources.total_process.source = host;
            if !self.settings.contains_key(CPU_CORES.name()) {
                resources.cores_source = "the cores that this process may use".to_owned();
            }
        }
        Ok(resources)
    }

    /// Sets defaults for a worker that was never a JVM, and says where its size came from.
    fn size_from_host(&mut self) -> Result<String> {
        let of_host = nix::sys::sysinfo::sysinfo().context("cannot read the host's memory")?.ram_total() / 4 * 3;
        let (bytes, source) = match cgroup::memory_limit() {
            Some((limit, file)) if limit < of_host => (limit, format!("the cgroup's limit ({})", file.display())),
            _ => (of_host, "three quarters of the host's memory".to_owned()),
        };
        let mut fill = |key: &Key<u64>, bytes: u64| {
            if !self.settings.contains_key(key.name()) {
                self.set_default(key, format!("{}m", bytes >> 20));
            }
        };
        [&FRAMEWORK_HEAP, &METASPACE, &OVERHEAD_MIN].into_iter().for_each(|key| fill(key, 0));
        fill(&FRAMEWORK_OFF_HEAP, (bytes / 8).min(128 << 20));
        fill(&NETWORK_MIN, (bytes / 8).min(64 << 20));
        self.set_default(&OVERHEAD_FRACTION, 0);
        self.set_default(&PROCESS_SIZE, bytes >> 20 << 20);

        let host_cores = Amount::whole(std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32));
        let cores = self.get(&CPU_CORES).unwrap_or(host_cores);
        self.set_default(&CPU_CORES, cores);
        if !self.settings.contains_key(NUMBER_OF_SLOTS.name()) {
            self.set_default(&NUMBER_OF_SLOTS, (cores.units() / Amount::ONE.units()).max(1));
        }
        Ok(source)
    }

    fn sized_resources(&self) -> Result<WorkerResources> {
        let cores = self.get(&CPU_CORES);
        let slots = match self.get(&NUMBER_OF_SLOTS) {
            slots @ 1.. => slots as u32,
            -1 if cores.is_some() => 1,
            _ => bail!("{} must be at least 1", self.describe(&NUMBER_OF_SLOTS)),
        };
        let (parts, total_flink, total_process) = self.figures(&self.memory_model()?);
        let bytes = |name| parts.iter().find(|part| part.name == name).map_or(0, |part| part.bytes);
        let external = self.external_resources();
        let share = |parts: u32| {
            let amount = |amount: Amount| Amount::from_units(amount.units() / u64::from(parts));
            Profile {
                cpu_cores: amount(cores.unwrap_or(Amount::whole(slots))),
                task_heap: bytes("task_heap") / u64::from(parts),
                task_off_heap: bytes("task_off_heap") / u64::from(parts),
                managed: bytes("managed") / u64::from(parts),
                network: bytes("network") / u64::from(parts),
                external: external
                    .iter()
                    .map(|each| (each.name.clone(), amount(Amount::whole(each.amount as u32))))
                    .collect(),
            }
        };
        Ok(WorkerResources {
            total: share(1),
            default_slot: share(slots),
            slots,
            parts,
            total_flink,
            total_process,
            cores_source: cores.map_or_else(|| "one for each slot".to_owned(), |_| self.describe(&CPU_CORES)),
            slots_source: self.describe(&NUMBER_OF_SLOTS),
        })
    }

    fn memory_model(&self) -> Result<Model> {
        let mut settings = model::Settings::default();
        settings.total_process = self.get(&PROCESS_SIZE);
        settings.total_flink = self.get(&FLINK_SIZE);
        settings.framework_heap = self.get(&FRAMEWORK_HEAP);
        settings.framework_off_heap = self.get(&FRAMEWORK_OFF_HEAP);
        settings.task_heap = self.get(&TASK_HEAP);
        settings.task_off_heap = self.get(&TASK_OFF_HEAP);
        settings.managed = self.get(&MANAGED_SIZE);
        settings.managed_fraction = self.get(&MANAGED_FRACTION);
        let network_max = self.get(&NETWORK_MAX).unwrap_or(settings.network.max);
        settings.network =
            Bounded { fraction: self.get(&NETWORK_FRACTION), min: self.get(&NETWORK_MIN), max: network_max };
        settings.jvm_metaspace = self.get(&METASPACE);
        settings.jvm_overhead = Bounded {
            fraction: self.get(&OVERHEAD_FRACTION),
            min: self.get(&OVERHEAD_MIN),
            max: self.get(&OVERHEAD_MAX),
        };

        settings.derive().map_err(|error| {
            let of_model = |name: &str| {
                name.starts_with("taskmanager.memory.")
                    && !name.ends_with("segment-size")
                    && name != CONSUMER_WEIGHTS.name()
            };
            let entries = self.settings.iter().filter(|(name, _)| of_model(name));
            let set: String =
                entries.map(|(_, entry)| format!("\n  {}: {} ({})", entry.key, entry.text, entry.origin)).collect();
            let fix = match error {
                model::Error::NoSize => {
                    format!("Set {}, or both {} and {}", PROCESS_SIZE.name(), TASK_HEAP.name(), MANAGED_SIZE.name())
                }
                _ if settings.total_process.or(settings.total_flink).is_some_and(|bytes| bytes < 1 << 20) => {
                    "A size without a unit is bytes".to_owned()
                }
                _ => "Change or remove one of them".to_owned(),
            };
            anyhow!("the memory settings do not add up: {error}.{set}\n{fix}.")
        })
    }

    /// The parts, total Flink memory and total process memory.
    fn figures(&self, model: &Model) -> (Vec<Figure>, Figure, Figure) {
        let figure = |name, label, part: Part, [given, min, max]: [String; 3]| {
            let source = match part.basis {
                Basis::Given | Basis::Fraction => given,
                Basis::Minimum => min,
                Basis::Maximum => max,
                Basis::Remainder => "what is left".to_owned(),
                Basis::Sum => "the sum of its parts".to_owned(),
            };
            Figure {
                name,
                label,
                bytes: part.bytes,
                source,
                unused: name == "framework_heap" || name.starts_with("jvm_"),
            }
        };
        let one = |source: String| [source, String::new(), String::new()];
        let managed = if model.managed.basis == Basis::Given {
            self.describe(&MANAGED_SIZE)
        } else {
            self.describe(&MANAGED_FRACTION)
        };
        let network = [self.describe(&NETWORK_FRACTION), self.describe(&NETWORK_MIN), self.describe(&NETWORK_MAX)];
        let overhead = [self.describe(&OVERHEAD_FRACTION), self.describe(&OVERHEAD_MIN), self.describe(&OVERHEAD_MAX)];
        let mut managed = figure("managed", "Managed", model.managed, one(managed));
        let mut total_flink = figure("total_flink", "Total Flink", model.total_flink, one(self.describe(&FLINK_SIZE)));
        let mut jvm_parts = [
            figure("framework_heap", "Framework heap", model.framework_heap, one(self.describe(&FRAMEWORK_HEAP))),
            figure("jvm_metaspace", "JVM metaspace", model.jvm_metaspace, one(self.describe(&METASPACE))),
            figure("jvm_overhead", "JVM overhead", model.jvm_overhead, overhead),
        ];
        if self.get(&RECLAIM_JVM) {
            for part in &mut jvm_parts {
                managed.bytes += std::mem::take(&mut part.bytes);
                part.source = self.describe(&RECLAIM_JVM);
            }
            managed.source += ", plus the parts that only a JVM needs";
            (total_flink.bytes, total_flink.source) = (model.total_process.bytes, self.describe(&RECLAIM_JVM));
        }
        let used_parts = [
            figure("task_heap", "Task heap", model.task_heap, one(self.describe(&TASK_HEAP))),
            figure("task_off_heap", "Task off-heap", model.task_off_heap, one(self.describe(&TASK_OFF_HEAP))),
            managed,
            figure("network", "Network", model.network, network),
            figure(
                "framework_off_heap",
                "Framework off-heap",
                model.framework_off_heap,
                one(self.describe(&FRAMEWORK_OFF_HEAP)),
            ),
        ];
        let total_process =
            figure("total_process", "Total process", model.total_process, one(self.describe(&PROCESS_SIZE)));
        (used_parts.into_iter().chain(jvm_parts).collect(), total_flink, total_process)
    }
}
