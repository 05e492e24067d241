//! The producer's side.
//!
//! A [`Writer`] fills buffers on its task's thread and queues them in a `Partition`, whose `Subpartition`s
//! decide what may be sent. A `Session` serves all the channels of one consumer. It is told through its
//! `Doorbell` which have something to send.

mod partition;
mod registry;
mod session;
mod stored;
pub(crate) mod subpartition;
mod writer;

pub(crate) use self::registry::Registry;
pub(crate) use self::session::{Doorbell, Session};
pub use self::writer::Writer;
use crate::{Exchange, PartitionId};

/// One output of a task.
#[derive(Clone, Debug)]
pub struct PartitionSpec {
    /// What consumers ask for.
    pub id: PartitionId,
    /// When they can read it.
    pub kind: Exchange,
    /// At least 1.
    pub subpartitions: u32,
}
