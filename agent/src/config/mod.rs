//! Configuration: Flink's files, keys, defaults and arithmetic, plus keys of our own under `penstock.`.
//!
//! [`keys`] is the one table of keys. Every value is checked when it is loaded, so reading one cannot fail. Where
//! Flink would silently ignore a mistake, loading gives a warning with file, line and the likely fix.

pub(crate) mod cgroup;
mod duration;
mod external;
mod key;
pub(crate) mod keys;
mod network;
mod reference;
mod resolve;
mod resources;
mod source;
mod spellings;
mod syntax;
#[cfg(test)]
mod tests;
mod values;

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use anyhow::Result;
use penstock_memory::ConsumerWeights;

pub(crate) use self::duration::parse_duration;
pub(crate) use self::external::{ExternalSettings, GpuMode};
use self::key::Key;
pub(crate) use self::reference::reference;
pub(crate) use self::resources::WorkerResources;
use self::source::{Entry, Origin, Sources};

/// How a job's slots are placed on agents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Placement {
    FirstFit,
    Spread,
    BestFit,
}

/// Checked settings. It has no `Debug`, because it may hold passwords.
#[derive(Clone, Default)]
pub(crate) struct Config {
    settings: resolve::Settings,
    warnings: Vec<String>,
}

impl Config {
    /// Reads a file or a Flink `conf` directory, and then `key=value` definitions, which override it.
    pub(crate) fn load(path: Option<&Path>, definitions: &[String]) -> Result<Self> {
        let mut sources = Sources::default();
        path.map_or(Ok(()), |path| sources.read_path(path))?;
        definitions.iter().try_for_each(|definition| sources.define(definition))?;
        let (settings, warnings) = resolve::resolve(sources)?;
        let mut config = Self { settings, warnings };
        config.check_buffer_sizes()?;
        config.check_external_resources()?;
        Ok(config)
    }

    /// Likely mistakes that loading passed over. They quote the user's text, so make them printable.
    pub(crate) fn warnings(&self) -> &[String] {
        &self.warnings
    }

    pub(crate) fn get<T>(&self, key: &Key<T>) -> T {
        self.read(key, key.name())
    }

    fn read<T>(&self, key: &Key<T>, name: &str) -> T {
        let text = self.settings.get(name).map(|entry| entry.text.as_str());
        (key.read)(text).expect("values are checked as they are set")
    }

    /// Whether the user set it, under any of its names.
    pub(crate) fn is_set<T>(&self, key: &Key<T>) -> bool {
        self.settings.get(key.name()).is_some_and(|entry| entry.origin != Origin::Derived)
    }

    /// Replaces a key's default with a valid value. What the user set stays.
    pub(crate) fn set_default<T>(&mut self, key: &Key<T>, text: impl ToString) {
        let (name, text) = (key.name().to_owned(), text.to_string());
        assert!((key.info.check)(&text).is_ok(), "{text:?} is no default for {name}");
        if !self.is_set(key) {
            self.settings.insert(name.clone(), Entry { key: name, text, origin: Origin::Derived });
        }
    }

    /// The keys whose values differ.
    pub(crate) fn changed_keys(&self, other: &Self) -> Vec<String> {
        let mut names: Vec<_> = self.settings.keys().chain(other.settings.keys()).cloned().collect();
        names.sort();
        names.dedup();
        names.retain(|name| {
            self.settings.get(name).map(|entry| &entry.text) != other.settings.get(name).map(|entry| &entry.text)
        });
        names
    }

    pub(crate) fn consumer_weights(&self) -> ConsumerWeights {
        self.get(&keys::CONSUMER_WEIGHTS)
    }

    pub(crate) fn placement(&self) -> Placement {
        self.get(&keys::PLACEMENT).unwrap_or_else(|| self.get(&keys::LOAD_BALANCE))
    }

    /// Where spill and shuffle files go.
    pub(crate) fn tmp_dir(&self) -> PathBuf {
        let directories = self.get(&keys::TMP_DIRS).unwrap_or_default();
        directories
            .split([',', ':'])
            .map(str::trim)
            .find(|path| !path.is_empty())
            .map_or_else(std::env::temp_dir, PathBuf::from)
    }

    /// The ports to try for the listener that serves only metrics, if one is wanted.
    pub(crate) fn prometheus_ports(&self) -> Option<RangeInclusive<u16>> {
        self.get(&keys::PROM_PORT)
    }

    /// A key with its value and origin, for messages.
    fn describe<T>(&self, key: &Key<T>) -> String {
        match self.settings.get(key.name()) {
            Some(entry) => format!("{}: {} ({})", entry.key, entry.shown_text(), entry.origin),
            None => format!("{}: {} (default)", key.name(), key.info.default.unwrap_or("none")),
        }
    }
}
