//! Reads several frames straight into their segments with one call, before their headers are known.
//!
//! A busy producer sends one full buffer after another. So after a run of equal frames, a read is laid out for
//! more of the same: header, segment, header, segment. If the guess was wrong, the bytes are merely copied again.

use std::io::IoSliceMut;
use std::sync::Arc;

use crate::arena::Arena;
use crate::segment::Filler;
use crate::wire::BufferHeader;

/// More would not stay in the cache until the task reads them.
const FRAMES_MAX: usize = 8;
/// Smaller payloads are cheaper to read in bulk and copy.
const DIRECT_BYTES: usize = 8 << 10;

#[derive(Default)]
pub(super) struct Forecast {
    /// Of the latest payloads, and how many in a row had it.
    size: usize,
    run: usize,
}

/// Room for one expected frame.
pub(super) struct Place {
    pub(super) header: [u8; BufferHeader::BYTES],
    pub(super) payload: Filler,
    pub(super) size: usize,
}

impl Forecast {
    pub(super) fn note(&mut self, size: usize) {
        (self.run, self.size) = (if size == self.size { self.run.saturating_add(1) } else { 0 }, size);
    }

    pub(super) fn is_direct(&self) -> bool {
        self.size >= DIRECT_BYTES
    }

    /// It stakes half of what the run has gained so far.
    pub(super) fn places(&self, arena: &Arc<Arena>) -> Vec<Place> {
        let count = if self.is_direct() { FRAMES_MAX.min(self.run / 2) } else { 0 };
        let place = |payload| Place { header: [0; BufferHeader::BYTES], payload, size: self.size };
        (0..count).map_while(|_| Filler::from_arena(arena)).map(place).collect()
    }
}

impl Place {
    pub(super) fn slices(&mut self) -> [IoSliceMut<'_>; 2] {
        [IoSliceMut::new(&mut self.header), IoSliceMut::new(&mut self.payload.unfilled()[..self.size])]
    }
}
