use std::path::PathBuf;

use penstock_gpu::Card;
use penstock_memory::Amount;

/// A GPU or other device that a slot holds, whole or in part.
#[derive(Clone, Debug)]
pub struct Device {
    pub(crate) resource: String,
    pub(crate) card: Card,
    pub(crate) share: Amount,
    /// The file by which a program marks the device as in use, if devices are locked.
    pub(crate) usage_path: Option<PathBuf>,
}

impl Device {
    /// For a GPU its number in `nvidia-smi`, and otherwise what the discovery script called it.
    pub fn index(&self) -> &str {
        &self.card.index
    }

    /// How much of it the slot has: 1, or less if other slots may use it too.
    pub fn share(&self) -> f64 {
        self.share.to_f64()
    }

    /// What discovery said of it. A GPU has `uuid`, `name`, `memory.total` and `pci.bus_id`.
    pub fn property(&self, name: &str) -> Option<&str> {
        self.card.properties.get(name).map(String::as_str)
    }
}
