//! External resources: GPUs and other devices, and which slot has which.
//!
//! The slot table counts amounts. This module turns an amount into devices, for the resources that
//! have a [`driver`].

mod device;
mod driver;
mod packing;
mod pool;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Context as _;
use penstock_gpu::{GPU, Locks};

pub use self::device::Device;
pub(crate) use self::driver::{flink_file, visible_gpus};
use self::pool::{Pool, Share};
use crate::api::ApiError;
use crate::config::{Config, ExternalSettings, GpuMode, keys};
use penstock_memory::Amount;

/// An agent's devices.
pub(crate) struct ExternalResources {
    pools: BTreeMap<String, Arc<Pool>>,
}

/// One device that the agent may use.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct DeviceUse {
    pub(crate) resource: String,
    pub(crate) index: String,
    /// Whether this agent has claimed it.
    pub(crate) held: bool,
    pub(crate) slots: Vec<(String, Amount)>,
}

impl ExternalResources {
    /// Runs discovery and, unless devices are pooled, claims them. It blocks.
    pub(crate) fn start(config: &Config) -> anyhow::Result<Self> {
        let mut pools = BTreeMap::new();
        for resource in config.external_resources() {
            let name = &resource.name;
            let Some(pool) = discover(config, &resource)? else { continue };
            if config.get(&keys::GPU_MODE) == GpuMode::Reserve {
                pool.reserve().with_context(|| {
                    format!(
                        "cannot reserve the devices of `{name}` (lower external-resource.{name}.amount, or set \
                         penstock.gpu.mode to `pool` to take them only while a slot needs them)"
                    )
                })?;
            }
            pools.insert(name.clone(), Arc::new(pool));
        }
        Ok(Self { pools })
    }

    /// For a command that runs without an agent: a pool of the host's GPUs, even if none is configured.
    pub(crate) fn gpus_for(config: &Config, amount: Amount) -> anyhow::Result<Self> {
        let amount = amount.units().div_ceil(Amount::ONE.units());
        let settings = ExternalSettings { amount, ..driver::gpu_settings(config) };
        let pool = if amount > 0 { discover(config, &settings)? } else { None };
        Ok(Self { pools: pool.map(|pool| (GPU.to_owned(), Arc::new(pool))).into_iter().collect() })
    }

    /// Gives a slot all the devices that it asks for, or none. It may wait a moment for file locks.
    pub(crate) fn grant(&self, slot: &str, amounts: &BTreeMap<String, Amount>) -> Result<Grant, ApiError> {
        let mut shares = BTreeMap::new();
        for (name, amount) in amounts.iter().filter(|(_, amount)| amount.units() > 0) {
            if let Some(pool) = self.pools.get(name) {
                shares.insert(name.clone(), pool.take(slot, *amount)?);
            }
        }
        Ok(Grant { shares })
    }

    pub(crate) fn holders(&self) -> Vec<DeviceUse> {
        self.pools.values().flat_map(|pool| pool.uses()).collect()
    }
}

fn discover(config: &Config, resource: &ExternalSettings) -> anyhow::Result<Option<Pool>> {
    let Some(driver) = driver::of(resource)? else { return Ok(None) };
    let (name, amount) = (&resource.name, usize::try_from(resource.amount)?);
    let cards = driver
        .discover(amount, config.get(&keys::GPU_DISCOVERY_TIMEOUT))
        .with_context(|| format!("cannot find {amount} of the external resource `{name}`"))?;
    let locks = Locks::new(config.get(&keys::GPU_LOCK_DIR)).with_flink_file(driver.flink_file());
    Ok(Some(Pool::new(name, cards, amount, config.get(&keys::GPU_COORDINATION).then_some(locks))))
}

/// A slot's devices. They are free again once it is dropped.
#[derive(Default)]
pub(crate) struct Grant {
    shares: BTreeMap<String, Share>,
}

impl Grant {
    pub(crate) fn indices(&self) -> BTreeMap<String, Vec<String>> {
        let indices = |share: &Share| share.devices.iter().map(|device| device.index().to_owned()).collect();
        self.shares.iter().map(|(name, share)| (name.clone(), indices(share))).collect()
    }

    pub(crate) fn devices(&self, resource: &str) -> &[Device] {
        self.shares.get(resource).map_or(&[], |share| &share.devices)
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Device> {
        self.shares.values().flat_map(|share| &share.devices)
    }
}
