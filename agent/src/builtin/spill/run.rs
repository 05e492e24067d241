//! One file of entries, written once and read from front to back.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};

use super::Host;
use super::entry::{HEAD_BYTES_MAX, push_head, read_head};

const WRITE_BYTES: usize = 128 << 10;
const READ_BYTES_MIN: usize = 16 << 10;

/// A finished file. It has no name, so it goes when its last clone does, or the process.
#[derive(Clone)]
pub(in crate::builtin) struct Run {
    host: Rc<dyn Host>,
    file: Rc<File>,
    pub(super) bytes: u64,
    longest: usize,
}

impl Run {
    /// The least that a [`Cursor`] can read it with.
    pub(in crate::builtin) fn buffer_bytes(&self) -> usize {
        READ_BYTES_MIN.max(HEAD_BYTES_MAX + self.longest)
    }
}

pub(in crate::builtin) struct RunWriter {
    run: Run,
    buffer: Vec<u8>,
}

impl RunWriter {
    pub(super) fn new(host: Rc<dyn Host>) -> Result<Self> {
        let run = Run { file: Rc::new(host.spill_file()?), host, bytes: 0, longest: 0 };
        Ok(Self { run, buffer: Vec::with_capacity(WRITE_BYTES + HEAD_BYTES_MAX) })
    }

    #[inline]
    pub(in crate::builtin) fn push(&mut self, bytes: &[u8], value: u64) -> Result<()> {
        self.run.longest = self.run.longest.max(bytes.len());
        push_head(&mut self.buffer, bytes.len(), value);
        if self.buffer.len() + bytes.len() > WRITE_BYTES {
            return self.flush(bytes);
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    pub(in crate::builtin) fn finish(mut self) -> Result<Run> {
        self.flush(&[])?;
        Ok(self.run)
    }

    /// Writes the buffer and then `last`, which is copied only if it is small.
    fn flush(&mut self, last: &[u8]) -> Result<()> {
        let Run { host, file, bytes, .. } = &mut self.run;
        host.check_cancelled()?;
        let (now, later) = if last.len() > WRITE_BYTES / 2 { (last, &[][..]) } else { (&[][..], last) };
        for part in [&self.buffer[..], now] {
            (&**file).write_all(part).with_context(|| {
                let directory = host.spill_dir().display();
                format!("cannot spill to {directory} (free space there, change io.tmp.dirs, or add managed memory)")
            })?;
            host.count_spilled(part.len() as u64);
            *bytes += part.len() as u64;
        }
        self.buffer.clear();
        self.buffer.extend_from_slice(later);
        Ok(())
    }
}

/// A place in a run. Every call must bring the same buffer, of [`Run::buffer_bytes`] or more.
#[derive(Clone)]
pub(in crate::builtin) struct Cursor {
    run: Run,
    /// Where in the file the next read starts.
    position: u64,
    /// In the buffer: the current entry's bytes, and the end of what has been read.
    entry: Range<usize>,
    filled: usize,
    value: u64,
}

impl Cursor {
    /// Stands before the first entry.
    pub(in crate::builtin) fn new(run: Run) -> Self {
        Self { run, position: 0, entry: 0..0, filled: 0, value: 0 }
    }

    /// Goes on to the next entry. False at the end.
    #[inline]
    pub(in crate::builtin) fn advance(&mut self, buffer: &mut [u8]) -> Result<bool> {
        loop {
            let mut unread = buffer[self.entry.end..self.filled].iter().copied();
            if let Some((length, value)) = read_head(&mut unread)
                && length <= unread.len()
            {
                let start = self.filled - unread.len();
                (self.entry, self.value) = (start..start + length, value);
                return Ok(true);
            }
            if !self.refill(buffer)? {
                return Ok(false);
            }
        }
    }

    #[inline]
    pub(in crate::builtin) fn entry<'a>(&self, buffer: &'a [u8]) -> (&'a [u8], u64) {
        (&buffer[self.entry.clone()], self.value)
    }

    /// Visits the entries after the current one, and stays where it is.
    pub(in crate::builtin) fn visit_rest(&self, mut visit: impl FnMut(&[u8], u64) -> Result<()>) -> Result<()> {
        let position = self.position - (self.filled - self.entry.end) as u64;
        let mut cursor = Self { position, ..Self::new(self.run.clone()) };
        let mut buffer = vec![0; self.run.buffer_bytes().max(WRITE_BYTES)];
        while cursor.advance(&mut buffer)? {
            let (bytes, value) = cursor.entry(&buffer);
            visit(bytes, value)?;
        }
        Ok(())
    }

    #[inline(never)]
    fn refill(&mut self, buffer: &mut [u8]) -> Result<bool> {
        let Run { host, file, bytes, .. } = &self.run;
        host.check_cancelled()?;
        let cannot_read = || format!("cannot read back what was spilled to {}", host.spill_dir().display());
        buffer.copy_within(self.entry.end..self.filled, 0);
        let kept = self.filled - self.entry.end;
        let more = (bytes - self.position).min((buffer.len() - kept) as u64) as usize;
        ensure!(more > 0 || kept == 0, "{}: {}", cannot_read(), io::ErrorKind::InvalidData);
        file.read_exact_at(&mut buffer[kept..kept + more], self.position).with_context(cannot_read)?;
        self.position += more as u64;
        (self.entry, self.filled) = (0..0, kept + more);
        Ok(more > 0)
    }
}
