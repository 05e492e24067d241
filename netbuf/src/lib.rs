//! Flink's network stack without a JVM: buffer pools, result partitions, input gates, credit-based flow
//! control and debloating, speaking Flink 2.3's shuffle protocol. Either end of a channel may be a
//! TaskManager.
//!
//! A [`Network`] owns one arena of equal segments and one thread for all sockets. Each task, on a thread
//! of its own, [opens](Network::open) its [`Inputs`] and [`Writer`]s, and sleeps on one [`Signal`] when
//! they have nothing for it. Tasks of one `Network` hand buffers over without TCP or a copy.
//!
//! ```
//! use penstock_netbuf::*;
//!
//! let [sender, receiver] = [(); 2].map(|()| Network::start(NetworkSettings::default()).unwrap());
//! let id = PartitionId::random();
//!
//! let partition = PartitionSpec { id, kind: Exchange::Pipelined, subpartitions: 1 };
//! let (_, mut writers) = sender.open(&Signal::new(), vec![], vec![partition])?;
//! writers[0].write(0, b"hello, ", b"world")?;
//! writers[0].finish()?;
//!
//! let signal = Signal::new();
//! let channel = ChannelSpec { partition: id, subpartitions: 0..=0, producer: Some(sender.address()) };
//! let gate = GateSpec { kind: Exchange::Pipelined, channels: vec![channel] };
//! let (mut inputs, _) = receiver.open(&signal, vec![gate], vec![])?;
//! let mut received = Vec::new();
//! loop {
//!     signal.clear();
//!     match inputs.poll()? {
//!         Input::Records(records) => received.extend(records.map(<[u8]>::to_vec)),
//!         Input::Idle => signal.wait(None),
//!         Input::Finished => break,
//!         Input::Event { .. } | Input::Announced { .. } => {}
//!     }
//! }
//! assert_eq!(received, [b"hello, world"]);
//! # Ok::<(), Error>(())
//! ```

mod arena;
mod debloat;
pub mod element;
mod error;
mod frame;
mod input;
pub mod key_group;
mod metrics;
mod network;
mod output;
mod segment;
mod settings;
mod shuffle_file;
mod signal;
mod sync;
#[cfg(all(test, not(feature = "loom")))]
mod tests;
mod transport;
mod wire;

pub use error::{ChannelFault, Error};
pub use input::{ChannelSpec, GateSpec, Input, Inputs, Records};
pub use metrics::{Counter, GateCounters, InputMetrics, NetworkStats, OutputCounters, OutputMetrics};
pub use network::Network;
pub use output::{PartitionSpec, Writer};
pub use settings::{
    BufferSettings, Buffers, DebloatPolicy, DebloatSettings, Exchange, KeepAlive, NetworkSettings, TlsSettings,
};
pub use signal::Signal;
pub use wire::{
    Alignment, Barrier, BarrierKind, Event, InvalidPartitionId, PartitionId, SavepointFormat, WatermarkValue, WireError,
};

/// The longest record, without its length. A consumer holds one that spans buffers on the heap.
pub const MAX_RECORD_BYTES: usize = 256 << 20;

/// The bytes of one channel that an unaligned barrier overtook. They may begin and end inside a record.
#[derive(Debug, PartialEq, Eq)]
pub struct InFlight {
    /// The index of the channel, or of the subpartition.
    pub channel: usize,
    /// To be given to [`Inputs::restore`] or [`Writer::restore`].
    pub bytes: Vec<u8>,
}
