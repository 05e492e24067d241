//! Serves one channel of a blocking result from its file.

use std::sync::Arc;

use super::subpartition::Allowance;
use crate::Event;
use crate::arena::Arena;
use crate::frame::{Chunk, Frame, Payload};
use crate::segment::Filler;
use crate::shuffle_file::ShuffleReader;
use crate::wire::{BufferHeader, ChannelId};

pub(super) struct StoredChannel {
    pub(super) reader: ShuffleReader,
    pub(super) allowance: Allowance,
    /// `None` for a range.
    pub(super) subpartition: Option<u32>,
}

impl StoredChannel {
    /// A local consumer gets plain bytes in a segment, which its credit covers. A remote one gets them as
    /// they are stored.
    pub(super) fn poll(
        &mut self,
        channel: ChannelId,
        arena: &Arc<Arena>,
        local: bool,
    ) -> Result<Option<Frame>, Box<dyn std::error::Error>> {
        let Some(data_type) = self.reader.peek()? else { return Ok(None) };
        if data_type.is_data() && !self.allowance.has_credit() {
            let frame =
                self.allowance.owes_announcement().then(|| Frame::Backlog { channel, backlog: self.reader.backlog() });
            self.allowance.announce();
            return Ok(frame);
        }
        let mut filler = Filler::from_arena(arena).ok_or("no segment is left to read the result into")?;
        let room = filler.unfilled();
        let Some(stored) = (if local { self.reader.read_plain(room)? } else { self.reader.read(room)? }) else {
            return Ok(None);
        };
        filler.advance(stored.len);
        let bytes = filler.into_slice();
        let payload = match (data_type.is_data(), local) {
            (false, _) => Payload::Event(Event::decode(&bytes)?),
            (true, true) => Payload::Data(Chunk::Segment(bytes)),
            // No pool covers it while it waits for the socket.
            (true, false) => Payload::Data(Chunk::Heap(bytes.to_vec())),
        };
        let backlog = self.reader.backlog();
        let header = BufferHeader {
            channel,
            subpartition: self.subpartition,
            parts: 0,
            sequence: self.allowance.spend(data_type.is_data(), backlog),
            backlog,
            data_type,
            compressed: stored.compressed,
            size: stored.len as u32,
        };
        Ok(Some(Frame::Buffer(header, payload)))
    }
}
