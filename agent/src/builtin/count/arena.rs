//! The keys that are too long for a slot, each after its length.

use anyhow::Result;
use penstock_memory::managed::Pages;

use crate::builtin::spill::{ESSENTIAL_BYTES, Memory};

const LENGTH_BYTES: usize = size_of::<u32>();

// A place is the index of a chunk in 8 bits, above an offset in 32.
const CHUNKS_MAX: usize = 1 << 8;
const CHUNK_BYTES_MAX: usize = 1 << 31;

#[derive(Default)]
pub(super) struct Arena {
    chunks: Vec<Pages>,
    /// Of the last chunk.
    filled: usize,
}

impl Arena {
    pub(super) fn bytes(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.len()).sum()
    }

    /// Gives the key's place, or `None` if memory is short. An empty arena takes any key.
    pub(super) fn push(&mut self, key: &[u8], memory: &Memory) -> Result<Option<u64>> {
        let needed = LENGTH_BYTES + key.len();
        if self.chunks.last().is_none_or(|chunk| chunk.len() - self.filled < needed) && !self.grow(needed, memory)? {
            return Ok(None);
        }
        let (index, offset) = (self.chunks.len() - 1, self.filled);
        let (length, bytes) = self.chunks[index][offset..offset + needed].split_at_mut(LENGTH_BYTES);
        length.copy_from_slice(&u32::try_from(key.len())?.to_le_bytes());
        bytes.copy_from_slice(key);
        self.filled += needed;
        Ok(Some((index as u64) << 32 | offset as u64))
    }

    #[inline]
    pub(super) fn key(&self, place: u64) -> &[u8] {
        let stored = &self.chunks[(place >> 32) as usize][place as u32 as usize..];
        stored.split_first_chunk().map_or(&[], |(length, key)| &key[..u32::from_le_bytes(*length) as usize])
    }

    /// Grows by an eighth, so that chunks are few and little of the budget is left unused.
    fn grow(&mut self, needed: usize, memory: &Memory) -> Result<bool> {
        let bytes = needed.max((self.bytes() / 8).min(CHUNK_BYTES_MAX));
        let chunk = match self.chunks.len() {
            CHUNKS_MAX => None,
            count if count == 0 || self.bytes() + bytes <= ESSENTIAL_BYTES => Some(memory.essential(bytes)?),
            _ => memory.granted(bytes),
        };
        let Some(chunk) = chunk else { return Ok(false) };
        self.chunks.push(chunk);
        self.filled = 0;
        Ok(true)
    }
}
