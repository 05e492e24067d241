//! What passes from a producer's session to a consumer's link, over a socket or directly.

use std::ops::Deref;

use crate::Event;
use crate::segment::Slice;
use crate::wire::{BufferHeader, ChannelId, RemoteError};

pub(crate) enum Frame {
    /// An event's size is left 0 until it is encoded.
    Buffer(BufferHeader, Payload),
    Backlog {
        channel: ChannelId,
        backlog: u32,
    },
    Error {
        channel: ChannelId,
        error: RemoteError,
    },
}

pub(crate) enum Payload {
    Data(Chunk),
    /// Compressed buffers of these sizes, back to back. Together they cost one credit.
    Compressed(Chunk, Vec<usize>),
    Event(Event),
}

pub(crate) enum Chunk {
    Segment(Slice),
    /// Restored, decompressed, or on its way from a shuffle file to a socket.
    Heap(Vec<u8>),
}

impl Deref for Chunk {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Segment(slice) => slice,
            Self::Heap(bytes) => bytes,
        }
    }
}
