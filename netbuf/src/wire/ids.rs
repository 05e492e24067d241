use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::str::FromStr;

/// Names one input channel on a connection. The consumer picks it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ChannelId(pub(crate) [u8; 16]);

impl ChannelId {
    /// A new id that no other channel, in this process or another, is likely to have.
    pub(crate) fn random() -> Self {
        Self(random_bytes())
    }
}

/// Names one attempt's result partition: Flink's `ResultPartitionID`. Its text form is 120 hex digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PartitionId(pub [u8; 60]);

impl PartitionId {
    /// The id of what attempt `attempt` of subtask `subtask` of a job vertex writes to a data set.
    pub fn new(data_set: [u8; 16], execution_graph: [u8; 16], vertex: [u8; 16], subtask: u32, attempt: u32) -> Self {
        let mut bytes = [0; 60];
        bytes[..16].copy_from_slice(&data_set);
        // Flink numbers the partitions of a data set by their producers' subtask indexes.
        bytes[16..20].copy_from_slice(&subtask.to_be_bytes());
        bytes[20..36].copy_from_slice(&execution_graph);
        bytes[36..52].copy_from_slice(&vertex);
        bytes[52..56].copy_from_slice(&subtask.to_be_bytes());
        bytes[56..].copy_from_slice(&attempt.to_be_bytes());
        Self(bytes)
    }

    /// A new id that no other partition is likely to have.
    pub fn random() -> Self {
        Self::new(random_bytes(), random_bytes(), random_bytes(), 0, 0)
    }
}

/// The standard hasher's keys come from the operating system, so two processes never repeat each other.
fn random_bytes() -> [u8; 16] {
    let state = RandomState::new();
    (u128::from(state.hash_one(0u8)) << 64 | u128::from(state.hash_one(1u8))).to_be_bytes()
}

/// The text is not a [`PartitionId`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a partition id is 120 hexadecimal digits")]
#[non_exhaustive]
pub struct InvalidPartitionId;

impl FromStr for PartitionId {
    type Err = InvalidPartitionId;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut bytes = [0; 60];
        hex::decode_to_slice(text, &mut bytes).map_err(|_| InvalidPartitionId)?;
        Ok(Self(bytes))
    }
}

macro_rules! format_as_hex {
    ($($format:ident for $id:ty),*) => {$(
        impl fmt::$format for $id {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.pad(&hex::encode(self.0))
            }
        }
    )*};
}

format_as_hex!(Display for ChannelId, Debug for ChannelId, Display for PartitionId, Debug for PartitionId);
