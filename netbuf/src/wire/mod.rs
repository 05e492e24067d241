//! The frames of Flink 2.3's shuffle protocol, as values. There is no I/O here.
//!
//! A consumer sends [`Request`]s and a producer sends [`Response`]s. Each `decode` takes the bytes
//! received so far and returns `None` until they hold a whole message. A bad length, magic number or
//! message id is refused as soon as its bytes are there, so nobody waits for, or allocates, what a
//! broken peer announces.

mod barrier;
pub(crate) mod compression;
mod cursor;
mod data_type;
mod error;
mod event;
mod frame;
mod ids;
mod java;
mod remote_error;
mod request;
mod response;
#[cfg(test)]
pub(crate) mod tests;

pub use barrier::{Alignment, Barrier, BarrierKind, SavepointFormat};
pub(crate) use cursor::Cursor;
pub(crate) use data_type::DataType;
pub use error::WireError;
pub use event::{Event, WatermarkValue};
pub(crate) use ids::ChannelId;
pub use ids::{InvalidPartitionId, PartitionId};
pub(crate) use remote_error::{RemoteError, RemoteErrorKind};
pub(crate) use request::Request;
pub(crate) use response::{BufferHeader, Response};

/// The largest payload of a data buffer: Flink's largest segment size.
///
/// A consumer must also hold each payload to its own segment size.
pub(crate) const MAX_DATA_BYTES: usize = 1 << 30;

/// The largest payload of an event frame. Flink's own events take at most a few hundred bytes.
pub(crate) const MAX_EVENT_BYTES: usize = 1 << 20;

/// The largest error frame. Flink's, with their stack traces, take a few kilobytes.
pub(crate) const MAX_ERROR_FRAME_BYTES: usize = 1 << 20;

/// The largest frame that a consumer may send. Only a task event can exceed 97 bytes.
pub(crate) const MAX_REQUEST_FRAME_BYTES: usize = 64 << 10;

/// The most buffers or events that one frame of a blocking partition may pack.
pub(crate) const MAX_PARTS: usize = 1 << 18;
