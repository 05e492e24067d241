//! What `exec` keeps in a checkpoint: one item for each subtask.

use serde::{Deserialize, Serialize};

use crate::builtin::restored_items;
use crate::operator::{Context, Permanent, Result, Snapshot};

const VERSION: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Saved {
    /// The format's version.
    pub(super) exec: u32,
    pub(super) subtask: u32,
    pub(super) parallelism: u32,
    /// A step's program need not run just to have run once.
    pub(super) has_run: bool,
    /// The program is not to run again.
    pub(super) done: bool,
    /// What a framed program last saved, or else was started with.
    #[serde(with = "hex_list")]
    pub(super) states: Vec<Vec<u8>>,
    /// What a source has given since then.
    pub(super) given: Given,
}

/// Enough about some records to know them when they come again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Given {
    pub(super) records: u64,
    /// The checksum after the first record, by which most differences show at once.
    pub(super) first: u32,
    pub(super) checksum: u32,
}

impl Saved {
    pub(super) fn new(context: &Context) -> Self {
        Self { exec: VERSION, subtask: context.subtask(), parallelism: context.parallelism(), ..Self::default() }
    }

    /// `None` at the job's first start.
    pub(super) fn restored(context: &Context) -> Result<Option<Vec<Self>>> {
        let items: Option<Vec<Self>> = context.restored().map(restored_items).transpose()?;
        if items.iter().flatten().any(|item| item.exec != VERSION) {
            return Err(Permanent::error(
                "a newer version of Penstock wrote this checkpoint; upgrade, or start the job anew",
            ));
        }
        Ok(items)
    }

    pub(super) fn store(&self, snapshot: &mut Snapshot<'_>) -> Result<()> {
        snapshot.add_item(&serde_json::to_vec(self)?);
        Ok(())
    }
}

mod hex_list {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub(super) fn serialize<S: Serializer>(list: &[Vec<u8>], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(list.iter().map(hex::encode))
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Vec<u8>>, D::Error> {
        Vec::<String>::deserialize(deserializer)?
            .iter()
            .map(|text| hex::decode(text).map_err(D::Error::custom))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_item_of_version_1_is_read() {
        let item = r#"{"exec":1,"subtask":1,"parallelism":2,"has_run":true,"done":false,"states":["00ff"],
            "given":{"records":3,"first":4,"checksum":5}}"#;
        let given = Given { records: 3, first: 4, checksum: 5 };
        let expected = Saved {
            exec: VERSION,
            subtask: 1,
            parallelism: 2,
            has_run: true,
            done: false,
            states: vec![vec![0, 255]],
            given,
        };
        assert_eq!(serde_json::from_str::<Saved>(item).unwrap(), expected);
    }
}
