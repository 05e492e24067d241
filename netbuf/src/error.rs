use crate::{MAX_RECORD_BYTES, PartitionId};

/// Why a task cannot be opened or go on.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Its [`Signal`](crate::Signal) was cancelled while it waited.
    #[error("the task was cancelled")]
    Cancelled,
    /// The arena cannot guarantee its minimum.
    #[error("the task needs {need} network buffers, and {free} of {total} are not reserved")]
    Admission {
        /// In segments, as are the others.
        need: usize,
        /// What no other task is guaranteed.
        free: usize,
        /// The whole arena.
        total: usize,
    },
    /// A spec or a call makes no sense.
    #[error("{0}")]
    Invalid(String),
    /// A record was written that no consumer would take.
    #[error("a record of {0} bytes is above the limit of {MAX_RECORD_BYTES}")]
    RecordTooLarge(usize),
    /// An input cannot be read.
    #[error("{fault}: {}", message.escape_debug())]
    Channel {
        /// What the channel reads.
        partition: Box<PartitionId>,
        /// The kind of failure.
        fault: ChannelFault,
        /// The details, which may be the peer's words.
        message: String,
    },
    /// The connection of a consumer broke before it had been sent everything.
    #[error("lost the connection to a consumer: {0}")]
    ConsumerLost(String),
    /// A blocking result cannot be written.
    #[error("{0}")]
    Shuffle(String),
}

impl Error {
    /// The partition that could not be read, if the cause lies upstream.
    pub fn partition(&self) -> Option<PartitionId> {
        match self {
            Self::Channel { partition, .. } => Some(**partition),
            _ => None,
        }
    }
}

/// What went wrong with an input channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message says it")]
pub enum ChannelFault {
    #[error("an input's partition was never registered")]
    NotFound,
    #[error("an input's partition has been released")]
    Released,
    #[error("an input's producer failed")]
    ProducerFailed,
    #[error("an input's connection failed")]
    ConnectionLost,
    #[error("an input broke the protocol")]
    Protocol,
}
