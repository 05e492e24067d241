//! The settings of GPUs and other external resources, whose keys have the resource's name in them.

use anyhow::{Result, ensure};

use super::key::Key;
use super::{Config, keys};

/// The most devices of one resource.
const MAX_AMOUNT: i64 = 65_536;

/// When an agent holds its GPUs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum GpuMode {
    /// From its start, as Flink does.
    Reserve,
    /// Each only while a slot has it, so that neighbours share a pool.
    Pool,
}

#[derive(Clone, Debug)]
pub(crate) struct ExternalSettings {
    pub(crate) name: String,
    pub(crate) amount: u64,
    pub(crate) driver_class: Option<String>,
    pub(crate) script: Option<String>,
    pub(crate) script_args: Option<String>,
}

impl Config {
    /// The resources that are listed and have an amount.
    pub(crate) fn external_resources(&self) -> Vec<ExternalSettings> {
        let settings = |name: String| {
            Some(ExternalSettings {
                amount: self.amount(&name)? as u64,
                driver_class: self.of_resource(&keys::EXTERNAL_DRIVER, &name),
                script: self.of_resource(&keys::EXTERNAL_SCRIPT, &name),
                script_args: self.of_resource(&keys::EXTERNAL_SCRIPT_ARGS, &name),
                name,
            })
        };
        self.resource_names().into_iter().filter_map(settings).collect()
    }

    pub(super) fn check_external_resources(&mut self) -> Result<()> {
        let (names, list) = (self.resource_names(), self.describe(&keys::EXTERNAL_RESOURCES));
        for name in &names {
            let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_./".contains(c));
            ensure!(plain, "{list}: {name:?} is not a resource's name; separate names with `;`");
            let key = keys::EXTERNAL_AMOUNT.name().replace("<name>", name);
            match self.amount(name) {
                Some(amount) => ensure!(amount <= MAX_AMOUNT, "{key} is above the limit of {MAX_AMOUNT}"),
                None => self.warnings.push(format!("{list}: {name} is left out, because {key} is not set above 0")),
            }
        }
        for entry in self.settings.values().filter(|entry| keys::EXTERNAL_AMOUNT.info.matches(&entry.key)) {
            if !names.iter().any(|name| entry.key == keys::EXTERNAL_AMOUNT.name().replace("<name>", name)) {
                self.warnings.push(format!(
                    "{}: {} is ignored; add the resource's name to external-resources",
                    entry.origin, entry.key
                ));
            }
        }
        Ok(())
    }

    fn resource_names(&self) -> Vec<String> {
        let mut names = self.get(&keys::EXTERNAL_RESOURCES);
        // `none` is Flink's way to switch them all off.
        names.retain(|name| !name.is_empty() && name != "none");
        names.sort();
        names.dedup();
        names
    }

    fn amount(&self, resource: &str) -> Option<i64> {
        self.of_resource(&keys::EXTERNAL_AMOUNT, resource).filter(|&amount| amount > 0)
    }

    fn of_resource<T>(&self, key: &Key<T>, resource: &str) -> T {
        self.read(key, &key.name().replace("<name>", resource))
    }
}
