use std::collections::BTreeMap;
use std::fmt::Write;

/// The kind of the cards that `nvidia-smi` lists.
pub const GPU: &str = "gpu";

/// One device of a host.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Card {
    /// What it is, such as [`GPU`] or `fpga`. Cards of different kinds never share a lock.
    pub kind: String,
    /// Its number in `nvidia-smi`, or whatever text a script gave.
    pub index: String,
    /// Stays the same when cards are renumbered.
    pub uuid: Option<String>,
    /// What names it in `CUDA_VISIBLE_DEVICES`, under `CUDA_DEVICE_ORDER=PCI_BUS_ID`.
    pub cuda_id: String,
    /// Whatever else discovery said of it.
    pub properties: BTreeMap<String, String>,
}

impl Card {
    /// A card of which only the index is known.
    pub fn new(kind: &str, index: &str) -> Self {
        Self { kind: kind.into(), index: index.into(), uuid: None, cuda_id: index.into(), properties: BTreeMap::new() }
    }

    /// Names its files in the lock directory. Different cards have different keys, and none is a path.
    pub(crate) fn key(&self) -> String {
        let mut key = String::new();
        for part in [&self.kind, self.uuid.as_ref().unwrap_or(&self.index)] {
            if !key.is_empty() {
                key.push('_');
            }
            for byte in part.bytes() {
                if byte.is_ascii_alphanumeric() || byte == b'-' {
                    key.push(byte.into());
                } else {
                    let _ = write!(key, "%{byte:02X}");
                }
            }
        }
        key
    }
}
