//! Fits the embedded agent to its one job, in whatever the configuration leaves open.

use std::collections::BTreeMap;

use anyhow::Result;
use penstock_memory::Amount;

use super::sizing::covering;
use super::{Plan, Region};
use crate::api::Profile;
use crate::config::{Config, keys};

pub(crate) struct Embedded {
    pub(crate) config: Config,
    /// The settings that were chosen for the job.
    pub(super) chosen: BTreeMap<&'static str, String>,
    /// Default slots add up to the whole agent. So beside groups with a profile, the others get this
    /// instead: an equal part of what those leave.
    pub(super) remainder: Option<Profile>,
}

impl Embedded {
    pub(crate) fn new(plan: &Plan, config: &Config) -> Result<Self> {
        let mut embedded = Self { config: config.clone(), chosen: BTreeMap::new(), remainder: None };
        embedded.fit_network(plan)?;

        let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get());
        let default_slots = |alike: &[Region]| {
            let each = alike[0].slots.iter().filter(|slot| plan.groups[slot.group].profile.is_none()).count();
            // More regions at a time than there are cores would only divide the memory further.
            each * alike.len().min(cores.div_ceil(each.max(1)))
        };
        let slots = plan.region_shapes().map(default_slots).max().unwrap_or(0);
        let slots = slots.min(config.get(&keys::SLOT_COUNT_MAX) as usize) as u32;
        let follows_slots = slots > 0 && !config.is_set(&keys::NUMBER_OF_SLOTS);
        if follows_slots {
            embedded.config.set_default(&keys::NUMBER_OF_SLOTS, slots);
            embedded.chosen.insert(keys::NUMBER_OF_SLOTS.name(), slots.to_string());
        }

        let profiled = plan
            .region_shapes()
            .map(|alike| profiled(plan, &alike[0]))
            .fold(Profile::default(), |a, b| covering(&a, &b));
        if profiled.is_zero() {
            return Ok(embedded);
        }
        let wanted = Amount::from_units(profiled.cpu_cores.units() + Amount::whole(slots).units());
        if !config.is_set(&keys::CPU_CORES) && embedded.config.resources()?.total.cpu_cores < wanted {
            embedded.config.set_default(&keys::CPU_CORES, wanted);
            embedded.chosen.insert(keys::CPU_CORES.name(), wanted.to_string());
        }
        // Flink's model gives task off-heap memory only to those who ask.
        if profiled.task_off_heap > 0 && is_sized_by_host(config) && !config.is_set(&keys::TASK_OFF_HEAP) {
            let mut config = embedded.config.clone();
            config.set_default(&keys::TASK_OFF_HEAP, profiled.task_off_heap);
            embedded.adopt(config, keys::TASK_OFF_HEAP.name(), profiled.task_off_heap);
        }
        let total = embedded.config.resources()?.total;
        let part = |total: u64, taken: u64| total.saturating_sub(taken) / u64::from(slots);
        embedded.remainder = follows_slots.then(|| Profile {
            cpu_cores: Amount::from_units(part(total.cpu_cores.units(), profiled.cpu_cores.units()).max(1)),
            task_heap: part(total.task_heap, profiled.task_heap).max(1),
            task_off_heap: part(total.task_off_heap, profiled.task_off_heap),
            managed: part(total.managed, profiled.managed),
            ..Profile::default()
        });
        Ok(embedded)
    }

    /// Grows the arena to what the job can use if the host has that to spare, else to what it needs.
    fn fit_network(&mut self, plan: &Plan) -> Result<()> {
        let config = &self.config;
        let is_set = config.is_set(&keys::NETWORK_MIN)
            || config.is_set(&keys::NETWORK_MAX)
            || config.is_set(&keys::NETWORK_FRACTION);
        if is_set || !is_sized_by_host(config) {
            return Ok(());
        }
        let (resources, segment) = (config.resources()?, u64::from(config.get(&keys::SEGMENT_SIZE)));
        let regions = plan.region_shapes().map(|alike| plan.region_buffers(&alike[0], &config.buffer_settings()));
        let (min, max) = regions.fold((0, 0), |(min, max), region| (region.min.max(min), region.max.max(max)));
        let bytes = (max as u64).min(resources.total_process.bytes / 4 / segment).max(min as u64) * segment;
        if bytes > resources.total.network {
            let mut config = config.clone();
            config.set_default(&keys::NETWORK_MIN, bytes);
            self.adopt(config, keys::NETWORK_MIN.name(), bytes);
        }
        Ok(())
    }

    /// If the host is too small for it, admission says what the job lacks.
    fn adopt(&mut self, config: Config, key: &'static str, bytes: u64) {
        if config.resources().is_ok() {
            self.config = config;
            self.chosen.insert(key, format!("{}kb", bytes.div_ceil(1024)));
        }
    }
}

fn is_sized_by_host(config: &Config) -> bool {
    ![&keys::PROCESS_SIZE, &keys::FLINK_SIZE, &keys::TASK_HEAP].into_iter().any(|key| config.is_set(key))
}

/// The sum over a region's slots that have a profile.
fn profiled(plan: &Plan, region: &Region) -> Profile {
    let profiles = region.slots.iter().filter_map(|slot| plan.groups[slot.group].profile.as_ref());
    profiles.fold(Profile::default(), |sum, profile| sum.plus(profile))
}
