//! One place of the table: 16 bytes that hold or lead to a key, and its tally.
//!
//! ```text
//! empty       zeros
//! short key   the key, padded with zeros to 15 bytes | its length + 1 | tally
//! long key    its first 8 bytes | 5 of its place in the arena | 2 of its hash | 0xFF | tally
//! ```

use std::hint::select_unpredictable;

use super::tally::Tally;

pub(super) const SLOT_BYTES: usize = 24;
pub(super) const SHORT_KEY_MAX: usize = 15;

const LONG: u8 = 0xFF;
const PLACE_BITS: u32 = 40;

pub(super) type Slot = [u8; SLOT_BYTES];

/// The first 16 bytes of a slot, as two little-endian words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Label(pub(super) u64, pub(super) u64);

impl Label {
    /// Loads a key of up to [`SHORT_KEY_MAX`] bytes.
    ///
    /// The lengths of words follow no pattern, so a branch on the length would be mispredicted about
    /// as often as not. Instead all loads are done, overlapping, and those too wide for the key read zeros.
    #[inline]
    pub(super) fn short(key: &[u8]) -> Self {
        let length = key.len();
        let tag = (length as u64 + 1) << 56;
        if length == 0 {
            return Self(0, tag);
        }
        let front = &key[..length.min(8)];
        let byte = |index: usize| u64::from(front[index]) << (8 * index);
        let bytes = byte(0) | byte(front.len() / 2) | byte(front.len() - 1);

        let four = select_unpredictable(length >= 4, front, &[0; 4]);
        let quad = |chunk: Option<&[u8; 4]>| chunk.map_or(0, |chunk| u64::from(u32::from_le_bytes(*chunk)));
        let quads = quad(four.first_chunk()) | quad(four.last_chunk()) << (8 * (four.len() - 4));

        let eight = select_unpredictable(length >= 8, key, &[0; 8]);
        let last = eight.last_chunk().map_or(0, |chunk| u64::from_le_bytes(*chunk));
        Self(bytes | quads, last >> 8 >> (8 * (SHORT_KEY_MAX - eight.len())) | tag)
    }

    /// A long key's label, still without its place.
    pub(super) fn long(key: &[u8], hash: u64) -> Self {
        let first = key.first_chunk().map_or(0, |chunk| u64::from_le_bytes(*chunk));
        Self(first, u64::from(LONG) << 56 | (hash & 0xFFFF) << PLACE_BITS)
    }

    #[inline]
    pub(super) fn of(slot: &Slot) -> Self {
        Self(word(slot, 0), word(slot, 1))
    }

    #[inline]
    pub(super) fn is_empty(self) -> bool {
        self.1 == 0
    }

    /// Where in the arena the key is, if it is long.
    #[inline]
    pub(super) fn place(self) -> Option<u64> {
        (self.1 >> 56 == u64::from(LONG)).then_some(self.1 & ((1 << PLACE_BITS) - 1))
    }

    pub(super) fn at(self, place: u64) -> Self {
        Self(self.0, self.1 >> PLACE_BITS << PLACE_BITS | place)
    }

    pub(super) fn with(self, tally: Tally) -> Slot {
        let mut slot = [0; SLOT_BYTES];
        slot.copy_from_slice([self.0, self.1, tally.0].map(u64::to_le_bytes).as_flattened());
        slot
    }
}

#[inline]
pub(super) fn short_key(slot: &Slot) -> &[u8] {
    &slot[..usize::from(slot[SHORT_KEY_MAX]) - 1]
}

#[inline]
pub(super) fn tally(slot: &Slot) -> Tally {
    Tally(word(slot, 2))
}

#[inline]
pub(super) fn set_tally(slot: &mut Slot, tally: Tally) {
    slot[16..].copy_from_slice(&tally.0.to_le_bytes());
}

#[inline]
fn word(slot: &Slot, index: usize) -> u64 {
    u64::from_le_bytes(slot.as_chunks().0[index])
}
