//! A connection that a consumer opened: requests come in, and buffers go out in batches.

use std::io::{IoSlice, IoSliceMut};

use super::stream::{Staging, Stream};
use super::{CALLS_PER_TURN, Closed};
use crate::ChannelFault;
use crate::frame::{Chunk, Frame, Payload};
use crate::output::Session;
use crate::wire::{BufferHeader, RemoteError, RemoteErrorKind, Request, Response};

const READ_BYTES: usize = 16 << 10;
/// A batch is at most this large, so that a priority event never waits behind much.
const BATCH_BYTES: usize = 512 << 10;
/// Each takes two entries of a vectored write, of which Linux allows 1,024.
const BATCH_CHUNKS: usize = 256;
/// A smaller payload is copied next to its header, which costs less than an entry of its own.
const INLINE_BYTES: usize = 1024;

pub(super) struct Serving {
    session: Session,
    requests: Staging,
    batch: Batch,
}

/// Frames on their way out.
#[derive(Default)]
struct Batch {
    inline: Vec<u8>,
    /// Large payloads, each with the length of `inline` at the point where it belongs.
    chunks: Vec<(usize, Chunk)>,
    length: usize,
    written: usize,
}

impl Batch {
    fn push(&mut self, frame: Frame) {
        let before = self.inline.len();
        match frame {
            Frame::Backlog { channel, backlog } => Response::Backlog { channel, backlog }.encode(&mut self.inline),
            Frame::Error { channel, error } => {
                Response::Error { channel: Some(channel), error }.encode(&mut self.inline)
            }
            Frame::Buffer(header, Payload::Event(event)) => {
                let mut bytes = Vec::new();
                event.encode(&mut bytes);
                self.inline
                    .extend(BufferHeader { size: bytes.len() as u32, ..header }.encode().into_iter().chain(bytes));
            }
            Frame::Buffer(header, Payload::Data(chunk) | Payload::Compressed(chunk, _)) => {
                self.inline.extend_from_slice(&header.encode());
                if chunk.len() < INLINE_BYTES {
                    self.inline.extend_from_slice(&chunk);
                } else {
                    self.length += chunk.len();
                    self.chunks.push((self.inline.len(), chunk));
                }
            }
        }
        self.length += self.inline.len() - before;
    }

    /// False if the stream took nothing.
    fn write(&mut self, stream: &mut Stream) -> Result<bool, Closed> {
        let mut slices = Vec::with_capacity(2 * self.chunks.len() + 1);
        let mut from = 0;
        for (at, chunk) in &self.chunks {
            slices.extend([IoSlice::new(&self.inline[from..*at]), IoSlice::new(chunk)]);
            from = *at;
        }
        slices.push(IoSlice::new(&self.inline[from..]));
        let mut unwritten = &mut slices[..];
        IoSlice::advance_slices(&mut unwritten, self.written);
        let written = stream.write(unwritten)?;
        self.written += written;
        if self.written == self.length {
            self.inline.clear();
            self.chunks.clear();
            (self.length, self.written) = (0, 0);
        }
        Ok(written > 0)
    }
}

impl Serving {
    pub(super) fn new(session: Session) -> Self {
        Self { session, requests: Staging::default(), batch: Batch::default() }
    }

    /// True if there is more to do.
    pub(super) fn turn(&mut self, stream: &mut Stream) -> Result<bool, Closed> {
        for _ in 0..CALLS_PER_TURN {
            if !(self.read(stream)? | self.write(stream)?) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn read(&mut self, stream: &mut Stream) -> Result<bool, Closed> {
        match stream.read(&mut [IoSliceMut::new(self.requests.room(READ_BYTES))])? {
            None => return Ok(false),
            Some(0) if self.requests.pending().is_empty() => {
                return Err(Closed::lost("the consumer closed the connection"));
            }
            Some(0) => return Err(Closed::breach("the connection ended in the middle of a frame")),
            Some(read) => self.requests.fill(read),
        }
        while let Some((request, length)) = Request::decode(self.requests.pending())? {
            self.requests.consume(length);
            if request == Request::Close {
                self.session.close_all(None);
                return Err(Closed::lost("the consumer asked to close the connection"));
            }
            self.session.handle_request(request).map_err(Closed::breach)?;
        }
        Ok(true)
    }

    fn write(&mut self, stream: &mut Stream) -> Result<bool, Closed> {
        stream.flush()?;
        // Frames stay in their queues while the socket is full, where a priority event can overtake them.
        while stream.writable && self.batch.length < BATCH_BYTES && self.batch.chunks.len() < BATCH_CHUNKS {
            let Some(frame) = self.session.poll_frame() else { break };
            self.batch.push(frame);
        }
        Ok(self.batch.length > 0 && stream.writable && self.batch.write(stream)?)
    }

    pub(super) fn close(mut self, stream: &mut Stream, closed: &Closed) {
        if closed.fault == ChannelFault::Protocol && self.batch.written == 0 {
            let mut frame = Vec::new();
            Response::Error { channel: None, error: RemoteError::new(RemoteErrorKind::Other, &closed.why) }
                .encode(&mut frame);
            // A courtesy: the connection ends whether or not it arrives.
            let _ = stream.write(&[IoSlice::new(&frame)]);
        }
        self.session.close_all(Some(&format!("{}: {}", stream.peer, closed.why)));
    }
}
