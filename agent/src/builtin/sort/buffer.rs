//! Records in one stretch of pages, and the index that is sorted in their place.
//!
//! ```text
//! length, record, length, record ──►      free      ◄── item, item
//! ```
//!
//! An item is eight bytes of its record and where that lies. Sorting moves and compares only items.

use anyhow::Result;
use penstock_memory::managed::Pages;

use crate::builtin::spill::prefix;

const LENGTH_BYTES: usize = size_of::<u32>();
const ITEM_BYTES: usize = size_of::<Item>();

/// Fewer items than this, with equal prefixes, are compared whole.
const FEW: usize = 8;

/// So are records that agree in more bytes than this, which bounds the recursion.
const DEPTH_MAX: usize = 256;

/// How many records are looked up at once, so that their cache misses overlap.
const BATCH: usize = 32;

type Item = [u8; 16];

pub(super) struct Buffer {
    pages: Pages,
    records_end: usize,
    items_start: usize,
}

impl Buffer {
    pub(super) fn new(pages: Pages) -> Self {
        pages.prefer_huge();
        Self { records_end: 0, items_start: pages.len(), pages }
    }

    pub(super) fn bytes_for(record: &[u8]) -> usize {
        LENGTH_BYTES + record.len() + ITEM_BYTES
    }

    /// False if it does not fit.
    #[inline]
    pub(super) fn push(&mut self, record: &[u8]) -> bool {
        let Ok(length) = u32::try_from(record.len()) else { return false };
        if Self::bytes_for(record) > self.items_start - self.records_end {
            return false;
        }
        let offset = self.records_end;
        self.records_end += LENGTH_BYTES + record.len();
        self.items_start -= ITEM_BYTES;
        self.pages[offset..][..LENGTH_BYTES].copy_from_slice(&length.to_ne_bytes());
        self.pages[offset + LENGTH_BYTES..self.records_end].copy_from_slice(record);
        self.pages[self.items_start..][..ITEM_BYTES].copy_from_slice(&item(prefix(record), offset));
        true
    }

    /// In byte order after [`sort`](Self::sort), and else in none.
    pub(super) fn visit(&self, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let (records, items) = self.pages.split_at(self.items_start);
        for items in items.as_chunks().0.chunks(BATCH) {
            let mut batch = [&[][..]; BATCH];
            for (found, item) in batch.iter_mut().zip(items) {
                *found = record(records, item);
                // Fetches the cache line of its end as well.
                std::hint::black_box(found.last().copied());
            }
            batch[..items.len()].iter().try_for_each(|record| visit(record))?;
        }
        Ok(())
    }

    pub(super) fn sort(&mut self) {
        let (records, items) = self.pages.split_at_mut(self.items_start);
        sort(items.as_chunks_mut().0, records, 0);
    }
}

/// Sorts items whose records agree up to `depth`, and whose prefixes start there. Those that tie get
/// their next eight bytes, so a long common start, such as a date, costs no comparisons of records.
fn sort(items: &mut [Item], records: &[u8], depth: usize) {
    items.sort_unstable_by_key(prefix_of);
    let depth = depth + 8;
    for tied in items.chunk_by_mut(|a, b| prefix_of(a) == prefix_of(b)).filter(|tied| tied.len() > 1) {
        if tied.len() >= FEW && depth < DEPTH_MAX && load_prefixes(tied, records, depth) {
            sort(tied, records, depth);
        } else {
            tied.sort_unstable_by_key(|item| record(records, item));
        }
    }
}

/// False if no record reaches that far.
fn load_prefixes(items: &mut [Item], records: &[u8], depth: usize) -> bool {
    let mut any = false;
    for tied in items {
        let rest = record(records, tied).get(depth..).unwrap_or_default();
        any |= !rest.is_empty();
        *tied = item(prefix(rest), offset_of(tied));
    }
    any
}

#[inline]
fn item(prefix: u64, offset: usize) -> Item {
    (u128::from(prefix) << 64 | offset as u128).to_ne_bytes()
}

#[inline]
fn prefix_of(item: &Item) -> u64 {
    (u128::from_ne_bytes(*item) >> 64) as u64
}

#[inline]
fn offset_of(item: &Item) -> usize {
    u128::from_ne_bytes(*item) as u64 as usize
}

#[inline]
fn record<'a>(records: &'a [u8], item: &Item) -> &'a [u8] {
    let stored = records[offset_of(item)..].split_first_chunk();
    stored.map_or(&[], |(length, record)| &record[..u32::from_ne_bytes(*length) as usize])
}
