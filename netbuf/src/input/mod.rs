//! The consumer's side.
//!
//! A `Link` carries the channels that lead to one producer, and puts what arrives into their task's
//! `Gates`. There `Credits` decides how much more each may be sent. [`Inputs`] takes buffers out on the
//! task's thread, and cuts them into records.

pub(crate) mod credit;
mod gates;
mod link;
mod reader;
mod records;

use std::net::SocketAddr;
use std::ops::RangeInclusive;

pub(crate) use self::link::Link;
pub use self::reader::{Input, Inputs};
pub use self::records::Records;
use crate::{Exchange, PartitionId};

/// One input of a task: channels that share floating buffers.
#[derive(Clone, Debug)]
pub struct GateSpec {
    /// That of the partitions it reads.
    pub kind: Exchange,
    /// Usually one for each producer.
    pub channels: Vec<ChannelSpec>,
}

/// What one channel reads.
#[derive(Clone, Debug)]
pub struct ChannelSpec {
    /// It need not exist yet.
    pub partition: PartitionId,
    /// More than one only of a blocking result.
    pub subpartitions: RangeInclusive<u32>,
    /// The network's own address gives a channel without TCP. `None` waits for [`Inputs::locate`].
    pub producer: Option<SocketAddr>,
}
