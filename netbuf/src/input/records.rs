//! Cuts a channel's buffers into records. Only a record that spans two is copied.

use crate::MAX_RECORD_BYTES;
use crate::frame::Chunk;

/// Of the memory for spanning records, so much stays with each channel, and so much with the task as its spare.
const KEPT_BYTES: usize = 128 << 10;
const SPARE_BYTES: usize = 8 << 20;

/// Records of one channel, borrowed from their buffer. Those that are not taken come again with the next poll.
#[derive(Debug)]
pub struct Records<'a> {
    channel: usize,
    rest: &'a [u8],
    /// Counted here and only stored there, which keeps the loop from waiting for its own last store.
    taken: Progress,
    progress: &'a mut Progress,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Progress {
    pub(super) bytes: usize,
    pub(super) records: usize,
}

impl Records<'_> {
    /// The index of the channel, counted across all gates.
    pub fn channel(&self) -> usize {
        self.channel
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = &'a [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (length, rest) = self.rest.split_first_chunk()?;
        let (record, rest) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        self.rest = rest;
        self.taken = Progress { bytes: self.taken.bytes + 4 + record.len(), records: self.taken.records + 1 };
        *self.progress = self.taken;
        Some(record)
    }
}

/// The buffer that a task is reading, and each channel's unfinished record.
pub(super) struct Assembler {
    partial: Vec<Vec<u8>>,
    /// Passes from one long record to the next, which would otherwise each fault fresh pages in.
    spare: Vec<u8>,
    current: Option<Current>,
    /// What has been taken of the [`Records`] handed out last, and whether those were the channel's `partial`.
    taken: Progress,
    lent_partial: bool,
}

struct Current {
    channel: usize,
    chunk: Chunk,
    position: usize,
}

impl Assembler {
    pub(super) fn new(channels: usize) -> Self {
        Self {
            partial: vec![Vec::new(); channels],
            spare: Vec::new(),
            current: None,
            taken: Progress::default(),
            lent_partial: false,
        }
    }

    pub(super) fn begin(&mut self, channel: usize, chunk: Chunk) {
        self.current = Some(Current { channel, chunk, position: 0 });
    }

    /// Books what the task took since the last call, and gives that with its channel.
    pub(super) fn settle(&mut self) -> Option<(usize, Progress)> {
        let current = self.current.as_mut().filter(|_| self.taken.records > 0)?;
        if self.lent_partial {
            let partial = &mut self.partial[current.channel];
            partial.clear();
            if partial.capacity() > KEPT_BYTES {
                self.spare = std::mem::take(partial);
                self.spare.shrink_to(SPARE_BYTES);
            }
        } else {
            current.position += self.taken.bytes;
        }
        Some((current.channel, std::mem::take(&mut self.taken)))
    }

    /// Whether [`Self::records`] has one. If not, the buffer is used up and has been dropped. The error is a
    /// channel and the length that it announced.
    pub(super) fn advance(&mut self) -> Result<bool, (usize, usize)> {
        let Some(Current { channel, chunk, position }) = &mut self.current else { return Ok(false) };
        let partial = &mut self.partial[*channel];
        self.lent_partial = !partial.is_empty() || missing(&chunk[*position..]) > 0;
        if !self.lent_partial {
            return Ok(true);
        }
        loop {
            let wanted = missing(partial);
            if partial.len() + wanted > 4 + MAX_RECORD_BYTES {
                return Err((*channel, partial.len() + wanted - 4));
            }
            let rest = &chunk[*position..];
            if wanted == 0 || rest.is_empty() {
                self.current.take_if(|_| wanted > 0);
                return Ok(wanted == 0);
            }
            if partial.len() + wanted > KEPT_BYTES && self.spare.capacity() > partial.capacity() {
                self.spare.extend_from_slice(partial);
                *partial = std::mem::take(&mut self.spare);
            }
            // It grows as bytes arrive, not by what a length promises.
            let bytes = &rest[..wanted.min(rest.len())];
            partial.extend_from_slice(bytes);
            *position += bytes.len();
        }
    }

    /// After [`Self::advance`] has said that there are some.
    pub(super) fn records(&mut self) -> Records<'_> {
        let (channel, rest) = match &self.current {
            Some(current) if self.lent_partial => (current.channel, &self.partial[current.channel][..]),
            Some(current) => (current.channel, &current.chunk[current.position..]),
            None => (0, &[][..]),
        };
        Records { channel, rest, taken: Progress::default(), progress: &mut self.taken }
    }

    /// The bytes of a channel that have left its queue and have not been taken as records.
    pub(super) fn unread(&self, channel: usize) -> Vec<u8> {
        let current = self.current.as_ref().filter(|current| current.channel == channel);
        [&self.partial[channel][..], current.map_or(&[][..], |current| &current.chunk[current.position..])].concat()
    }

    pub(super) fn is_in_record(&self, channel: usize) -> bool {
        !self.partial[channel].is_empty()
    }
}

/// How many more bytes it takes to complete the first record, or its length.
fn missing(bytes: &[u8]) -> usize {
    let needed = 4 + bytes.first_chunk().map_or(0, |length| u32::from_be_bytes(*length) as usize);
    needed.saturating_sub(bytes.len())
}
