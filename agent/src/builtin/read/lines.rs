//! Cuts a stream of bytes into lines.

use std::io::{self, Read};

use anyhow::Result;

use crate::api::RECORD_BYTES_MAX;
use crate::operator::Output;

/// Small enough to stay in the cache between the read and the split.
const CHUNK: usize = 64 << 10;
const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

#[derive(Default)]
pub(super) struct Lines {
    buffer: Vec<u8>,
    /// `start..end` is not emitted yet, and `start..searched` is known to hold no line end.
    start: usize,
    searched: usize,
    end: usize,
    /// Where in the stream `start` is.
    offset: u64,
}

impl Lines {
    pub(super) fn offset(&self) -> u64 {
        self.offset
    }

    pub(super) fn pending(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// Forgets what it holds, for a stream that goes on at `offset`.
    pub(super) fn restart(&mut self, offset: u64) {
        (self.start, self.searched, self.end, self.offset) = (0, 0, 0, offset);
    }

    /// Reads once. False at the end of the stream.
    pub(super) fn fill(&mut self, mut stream: impl Read) -> io::Result<bool> {
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.searched, self.end, self.start) = (self.searched - self.start, self.end - self.start, 0);
        }
        // A full record may still be followed by CR LF.
        if self.end > RECORD_BYTES_MAX + 1 {
            let limit = penstock_memory::format_size(RECORD_BYTES_MAX as u64);
            let message = format!("the line at byte {} is longer than the limit for a record, {limit}", self.offset);
            return Err(io::Error::new(io::ErrorKind::InvalidData, message));
        }
        let room = self.end..self.end + CHUNK;
        if self.buffer.len() < room.end {
            self.buffer.resize(room.end, 0);
        } else if self.buffer.len() > 16 * room.end {
            self.buffer.truncate(room.end);
            self.buffer.shrink_to_fit();
        }
        let read = stream.read(&mut self.buffer[room])?;
        self.end += read;
        Ok(read > 0)
    }

    /// Drops all up to and including the next line end. False if none has been read yet.
    pub(super) fn skip_line(&mut self) -> bool {
        let found = memchr::memchr(b'\n', self.pending());
        self.consume(found.map_or(self.end - self.start, |end| end + 1));
        found.is_some()
    }

    /// Emits the whole lines that start before `limit`, while the task lets it. True if it stopped for
    /// lack of one.
    pub(super) fn emit(&mut self, limit: u64, out: &mut Output) -> Result<bool> {
        while self.offset < limit {
            let Some(end) = memchr::memchr(b'\n', &self.buffer[self.searched..self.end]) else {
                self.searched = self.end;
                return Ok(true);
            };
            let length = self.searched + end - self.start;
            out.emit(self.line(length))?;
            self.consume(length + 1);
            if !out.is_ready() {
                break;
            }
        }
        Ok(false)
    }

    /// At the end of the stream, emits a last line that has no line end.
    pub(super) fn emit_rest(&mut self, out: &mut Output) -> Result<()> {
        let length = self.end - self.start;
        if length > 0 && !(self.offset == 0 && self.pending() == UTF8_BOM) {
            out.emit(self.line(length))?;
        }
        self.consume(length);
        Ok(())
    }

    fn line(&self, length: usize) -> &[u8] {
        let mut line = &self.buffer[self.start..self.start + length];
        if self.offset == 0 {
            line = line.strip_prefix(UTF8_BOM).unwrap_or(line);
        }
        line.strip_suffix(b"\r").unwrap_or(line)
    }

    fn consume(&mut self, length: usize) {
        self.start += length;
        self.searched = self.start;
        self.offset += length as u64;
    }
}
