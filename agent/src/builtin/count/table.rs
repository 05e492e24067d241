//! A hash table from keys to tallies, in pages. It probes linearly, and a short key lies beside its
//! tally, so counting a word mostly touches one cache line.

use std::cmp::Ordering;
use std::hash::{BuildHasher, Hasher};

use anyhow::Result;
use foldhash::quality::RandomState;
use penstock_memory::managed::{PAGE_SIZE, Pages};

use super::arena::Arena;
use super::slot::{self, Label, SHORT_KEY_MAX, SLOT_BYTES, Slot};
use super::tally::Tally;
use crate::builtin::spill::{ESSENTIAL_BYTES, Memory};

const FREQUENT: u64 = 8;

pub(super) struct Table {
    memory: Memory,
    /// Never full, so that every probe ends.
    pages: Pages,
    arena: Arena,
    keys: usize,
    /// The number of keys at which to try to grow.
    keys_max: usize,
    /// Seeded at random, so that no input can be made to collide.
    hasher: RandomState,
}

impl Table {
    pub(super) fn new(memory: Memory) -> Result<Self> {
        Self::with_bytes(memory, PAGE_SIZE)
    }

    /// From the budget, or else as much as is essential.
    pub(super) fn with_bytes(memory: Memory, bytes: usize) -> Result<Self> {
        let pages = memory.granted(bytes).map_or_else(|| memory.essential(bytes.min(ESSENTIAL_BYTES)), Ok)?;
        pages.prefer_huge();
        let keys_max = pages.len() / SLOT_BYTES / 2;
        Ok(Self { memory, pages, arena: Arena::default(), keys: 0, keys_max, hasher: RandomState::default() })
    }

    pub(super) fn keys(&self) -> usize {
        self.keys
    }

    /// The bytes for slots that would use all of `total` on keys like these.
    pub(super) fn share_of_slots(&self) -> impl Fn(usize) -> usize + use<> {
        let slots = (self.keys * SLOT_BYTES * 4 / 3).max(1) as u128;
        let both = slots + self.arena.bytes() as u128;
        move |total| (total as u128 * slots / both) as usize / PAGE_SIZE * PAGE_SIZE
    }

    /// Starts to fetch the slot of a short key, and gives its hash.
    #[inline]
    pub(super) fn prefetch(&self, label: Label) -> u64 {
        let hash = self.hash_short(label);
        // The probe may reach into the next cache line.
        let slot = self.slots().as_ptr().wrapping_add(self.home(hash)).cast::<u8>();
        prefetch(slot);
        prefetch(slot.wrapping_add(SLOT_BYTES));
        hash
    }

    /// Adds one to a short key. False if it is not there, and perhaps if the hash is another table's.
    #[inline]
    pub(super) fn count_known(&mut self, label: Label, hash: u64) -> bool {
        let Ok(index) = self.probe(hash, |found| found == label) else { return false };
        self.add_at(index, Tally::of(1));
        true
    }

    /// False if the key is new and memory is full. An empty table takes any key.
    pub(super) fn add(&mut self, key: &[u8], tally: Tally) -> Result<bool> {
        let is_short = key.len() <= SHORT_KEY_MAX;
        let (mut label, hash, found);
        if is_short {
            label = Label::short(key);
            hash = self.hash_short(label);
            found = self.probe(hash, |found| found == label);
        } else {
            hash = self.hash_long(key);
            label = Label::long(key, hash);
            let is_key = |place| self.arena.key(place) == key;
            found = self.probe(hash, |found| found.at(0) == label && found.place().is_some_and(is_key));
        }
        let vacant = match found {
            Ok(index) => {
                self.add_at(index, tally);
                return Ok(true);
            }
            Err(_) if self.keys == self.keys_max => return Ok(self.make_room()? && self.add(key, tally)?),
            Err(vacant) => vacant,
        };
        if !is_short {
            let Some(place) = self.arena.push(key, &self.memory)? else { return Ok(false) };
            label = label.at(place);
        }
        self.pages.as_chunks_mut().0[vacant] = label.with(tally);
        self.keys += 1;
        Ok(true)
    }

    /// In no order.
    pub(super) fn entries(&self) -> impl Iterator<Item = (&[u8], Tally)> {
        let taken = self.slots().iter().filter(|slot| !Label::of(slot).is_empty());
        taken.map(|slot| (key(slot, &self.arena), slot::tally(slot)))
    }

    /// Finds the first changed key from slot `*next` on, and marks it as emitted.
    pub(super) fn take_changed(&mut self, next: &mut usize) -> Option<(&[u8], Tally)> {
        let slots = self.pages.as_chunks_mut().0.get_mut(*next..)?;
        let (skipped, slot) = slots.iter_mut().enumerate().find(|(_, slot)| slot::tally(slot).is_changed())?;
        *next += skipped + 1;
        let tally = slot::tally(slot);
        slot::set_tally(slot, tally.emitted());
        Some((key(slot, &self.arena), tally))
    }

    /// Forgets all keys, and keeps its size.
    pub(super) fn clear(&mut self) {
        if std::mem::take(&mut self.keys) > 0 {
            self.pages.fill(0);
            self.arena = Arena::default();
        }
    }

    /// Visits the keys in byte order.
    pub(super) fn into_sorted(mut self, mut visit: impl FnMut(&[u8], Tally) -> Result<()>) -> Result<()> {
        let slots = self.pages.as_chunks_mut().0;
        let mut taken = 0;
        for index in 0..slots.len() {
            slots[taken] = slots[index];
            taken += usize::from(!Label::of(&slots[index]).is_empty());
        }
        slots[..taken].sort_unstable_by(|a, b| compare(a, b, &self.arena));
        slots[..taken].iter().try_for_each(|slot| visit(key(slot, &self.arena), slot::tally(slot)))
    }

    #[inline]
    fn slots(&self) -> &[Slot] {
        self.pages.as_chunks().0
    }

    #[inline]
    fn home(&self, hash: u64) -> usize {
        ((u128::from(hash) * self.slots().len() as u128) >> 64) as usize
    }

    /// The slot that matches, or else the empty one at which the search ended.
    #[inline]
    fn probe(&self, hash: u64, matches: impl Fn(Label) -> bool) -> Result<usize, usize> {
        let slots = self.slots();
        let mut index = self.home(hash);
        loop {
            let label = Label::of(&slots[index]);
            if matches(label) {
                return Ok(index);
            }
            if label.is_empty() {
                return Err(index);
            }
            index = if index + 1 == slots.len() { 0 } else { index + 1 };
        }
    }

    #[inline]
    fn add_at(&mut self, index: usize, tally: Tally) {
        let slot = &mut self.pages.as_chunks_mut().0[index];
        slot::set_tally(slot, slot::tally(slot).plus(tally));
    }

    #[inline]
    fn hash_short(&self, label: Label) -> u64 {
        self.hasher.hash_one((label.0, label.1))
    }

    fn hash_long(&self, key: &[u8]) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(key);
        hasher.finish()
    }

    /// Doubles when half full. If the budget does not allow that, it fills up to three quarters.
    #[cold]
    fn make_room(&mut self) -> Result<bool> {
        let bytes = 2 * self.pages.len();
        let larger =
            if bytes <= ESSENTIAL_BYTES { Some(self.memory.essential(bytes)?) } else { self.memory.granted(bytes) };
        let Some(larger) = larger else {
            self.keys_max = self.slots().len() * 3 / 4;
            return Ok(self.keys < self.keys_max);
        };
        larger.prefer_huge();
        let old = std::mem::replace(&mut self.pages, larger);
        self.keys_max = self.slots().len() / 2;
        // Frequent keys move first, so that they are found at the first probe.
        let taken = old.as_chunks().0.iter().filter(|slot| !Label::of(slot).is_empty());
        let is_frequent = |slot: &&Slot| slot::tally(slot).count() >= FREQUENT;
        for slot in taken.clone().filter(is_frequent).chain(taken.filter(|slot| !is_frequent(slot))) {
            let label = Label::of(slot);
            let hash = label.place().map_or_else(|| self.hash_short(label), |at| self.hash_long(self.arena.key(at)));
            let (Ok(vacant) | Err(vacant)) = self.probe(hash, |_| false);
            self.pages.as_chunks_mut().0[vacant] = *slot;
        }
        Ok(true)
    }
}

#[inline]
fn key<'a>(slot: &'a Slot, arena: &'a Arena) -> &'a [u8] {
    Label::of(slot).place().map_or_else(|| slot::short_key(slot), |place| arena.key(place))
}

#[inline(always)]
fn compare(a: &Slot, b: &Slot, arena: &Arena) -> Ordering {
    let (first, second) = (Label::of(a), Label::of(b));
    if first.place().is_some() | second.place().is_some() && first.0 == second.0 {
        return compare_whole(a, b, arena);
    }
    let ordered = |label: Label| u128::from(label.0.swap_bytes()) << 64 | u128::from(label.1.swap_bytes());
    ordered(first).cmp(&ordered(second))
}

#[inline(never)]
fn compare_whole(a: &Slot, b: &Slot, arena: &Arena) -> Ordering {
    key(a, arena).cmp(key(b, arena))
}

#[inline]
fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has the instruction, which is a hint and faults on no address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
