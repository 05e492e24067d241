//! The memory of all buffers, and who may use how much of it.
//!
//! A pool holds *permits*, not memory. A segment is taken from the arena only when there is data to put
//! in it, and the one that was freed last comes first, so unused credit costs nothing and the segments in
//! use stay in the cache. One lock guards all of it, and no other is taken while it is held.
//!
//! A pool can always have its minimum. Beyond that, the segments that nobody is guaranteed are lent in
//! proportion to what each pool could use, worked out at each request. A loan cannot be called in, since
//! it holds data. So if a new task's guarantee takes segments that a stalled pool has borrowed, the arena
//! exceeds its size by those until they return; the alternative would be to hang.

use std::io;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;

use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};
use slab::Slab;

use crate::sync::Mutex;
use crate::{Buffers, Error, NetworkStats, OutputMetrics, Signal};

/// Segments start a cache line further apart than their size. Otherwise the write positions of many
/// channels, which advance together, would compete for the same few cache sets.
const STAGGER: usize = 64;
/// A multiple of every page size that Linux uses.
const PAGE: usize = 64 << 10;
/// The part of the arena that is on huge pages, which save TLB misses. What precedes it keeps a light load light, and
/// what follows it is for many channels, whose buffers are often nearly empty.
const HUGE: Range<usize> = 2 << 20..64 << 20;
/// For connections, which read a frame into a segment before they know whose permit covers it.
const SEGMENTS_IN_TRANSIT: usize = 4096;

pub(crate) struct Arena {
    map: MmapRaw,
    pub(crate) segment_size: usize,
    ledger: Mutex<Ledger>,
}

struct Ledger {
    total: usize,
    /// The sums, over all pools, of their minimum, of what they could use beyond it, and of what they hold beyond it.
    reserved: usize,
    wished: usize,
    lent: usize,
    pools: Slab<Account>,
    /// Free segments that are resident, the most recently used last.
    warm: Vec<u32>,
    /// How many at the bottom of `warm` have not been used since the last trim.
    stale: usize,
    /// Free segments that were given back to the system.
    cold: Vec<u32>,
    /// The segments from here up to `capacity` have never been used.
    fresh: u32,
    capacity: u32,
    in_use: usize,
}

struct Account {
    limits: Buffers,
    held: usize,
    /// Keeps the pool at its minimum.
    restricted: bool,
    /// Raised when a permit comes back.
    waiter: Option<Signal>,
    counters: Option<OutputMetrics>,
}

impl Ledger {
    fn size(&self, pool: usize) -> usize {
        let Account { limits: Buffers { min, max }, restricted, .. } = self.pools[pool];
        let spare = (self.total - self.reserved).min(self.wished);
        // Rounded up, or many small pools would leave all of it unused. `has_room` keeps to the total.
        if restricted { min } else { min + ((max - min) * spare).div_ceil(self.wished.max(1)) }
    }

    fn has_room(&self, pool: usize, overdraft: usize) -> bool {
        let Account { limits, held, .. } = self.pools[pool];
        held < limits.min || (held < self.size(pool) + overdraft && self.reserved + self.lent < self.total)
    }

    fn set_held(&mut self, pool: usize, held: usize) {
        let size = self.size(pool);
        let account = &mut self.pools[pool];
        self.lent =
            self.lent + held.saturating_sub(account.limits.min) - account.held.saturating_sub(account.limits.min);
        account.held = held;
        if let Some(counters) = &account.counters {
            counters.held.set(held);
            counters.pool_size.set(size);
        }
    }

    fn take_segment(&mut self) -> Option<u32> {
        let index = self.warm.pop().or_else(|| self.cold.pop()).or_else(|| {
            let index = (self.fresh < self.capacity).then_some(self.fresh)?;
            self.fresh += 1;
            Some(index)
        })?;
        self.stale = self.stale.min(self.warm.len());
        self.in_use += 1;
        Some(index)
    }
}

impl Arena {
    pub(crate) fn new(segments: usize, segment_size: usize) -> io::Result<Arc<Self>> {
        let too_large = || io::Error::other(format!("{segments} segments of {segment_size} bytes cannot be mapped"));
        // Guarantees and loans can each reach the total.
        let capacity = segments.saturating_mul(2).saturating_add(SEGMENTS_IN_TRANSIT);
        let length = capacity.checked_mul(segment_size + STAGGER).ok_or_else(too_large)?;
        let ledger = Ledger {
            total: segments,
            reserved: 0,
            wished: 0,
            lent: 0,
            pools: Slab::new(),
            warm: Vec::new(),
            stale: 0,
            cold: Vec::new(),
            fresh: 0,
            capacity: capacity.try_into().map_err(|_| too_large())?,
            in_use: 0,
        };
        let length = length.max(HUGE.end);
        let map: MmapRaw = MmapOptions::new().len(length).no_reserve_swap().map_anon()?.into();
        // Only a hint, which a kernel without huge pages refuses.
        let _ = map.advise_range(Advice::HugePage, HUGE.start, HUGE.len());
        Ok(Arc::new(Self { map, segment_size, ledger: Mutex::new(ledger) }))
    }

    /// Opens all of these pools, or none.
    pub(crate) fn admit(self: &Arc<Self>, pools: &[Buffers]) -> Result<Vec<Pool>, Error> {
        let mut ledger = self.ledger.lock();
        let (need, free) = (pools.iter().map(|pool| pool.min).sum(), ledger.total - ledger.reserved);
        if need > free {
            return Err(Error::Admission { need, free, total: ledger.total });
        }
        let open = |&limits: &Buffers| {
            ledger.reserved += limits.min;
            ledger.wished += limits.max - limits.min;
            let account = Account { limits, held: 0, restricted: false, waiter: None, counters: None };
            Pool { arena: self.clone(), key: ledger.pools.insert(account) }
        };
        Ok(pools.iter().map(open).collect())
    }

    pub(crate) fn stats(&self) -> NetworkStats {
        let ledger = self.ledger.lock();
        let Ledger { total, reserved, lent, in_use, .. } = *ledger;
        NetworkStats {
            total,
            reserved,
            lent,
            wanted: reserved + ledger.wished,
            in_use,
            resident: in_use + ledger.warm.len(),
        }
    }

    /// A segment whose permit the caller holds, or is about to check.
    pub(crate) fn take_segment(&self) -> Option<u32> {
        self.ledger.lock().take_segment()
    }

    pub(crate) fn recycle(&self, index: u32, permit: Option<&Pool>) {
        let mut ledger = self.ledger.lock();
        ledger.warm.push(index);
        ledger.in_use -= 1;
        let waiter = permit.and_then(|pool| {
            let held = ledger.pools[pool.key].held;
            ledger.set_held(pool.key, held - 1);
            ledger.pools[pool.key].waiter.take()
        });
        drop(ledger);
        waiter.inspect(|waiter| waiter.raise());
    }

    pub(crate) fn address(&self, index: u32) -> NonNull<u8> {
        let address = self.map.as_mut_ptr().wrapping_add(index as usize * (self.segment_size + STAGGER));
        NonNull::new(address).expect("a mapping does not cover address 0")
    }

    /// Gives the segments that were not used since the last call back to the system.
    pub(crate) fn trim(&self) {
        let mut stale: Vec<u32> = {
            let ledger = &mut *self.ledger.lock();
            let stale = ledger.warm.drain(..ledger.stale).collect();
            ledger.stale = ledger.warm.len();
            stale
        };
        stale.sort_unstable();
        let stride = self.segment_size + STAGGER;
        let base = self.map.as_ptr().addr();
        for run in stale.chunk_by(|a, b| a + 1 == *b) {
            let start = (base + run[0] as usize * stride).next_multiple_of(PAGE) - base;
            let end = ((base + (run[0] as usize + run.len()) * stride) / PAGE * PAGE).saturating_sub(base);
            if start < end {
                // SAFETY: these pages lie wholly inside segments that are free and on no list, so nothing
                // refers to their contents. If the call fails, they merely stay resident.
                let _ = unsafe { self.map.unchecked_advise_range(UncheckedAdvice::DontNeed, start, end - start) };
            }
        }
        self.ledger.lock().cold.extend(stale.iter().rev());
    }
}

/// The permits of one gate or partition. Dropping it returns them, and its guarantee.
pub(crate) struct Pool {
    pub(crate) arena: Arc<Arena>,
    key: usize,
}

impl Pool {
    pub(crate) fn report_to(&self, counters: OutputMetrics) {
        self.arena.ledger.lock().pools[self.key].counters = Some(counters);
    }

    pub(crate) fn restrict(&self, restricted: bool) {
        self.arena.ledger.lock().pools[self.key].restricted = restricted;
    }

    /// Takes up to so many permits, and says how many it got.
    pub(crate) fn acquire(&self, wanted: usize) -> usize {
        let mut ledger = self.arena.ledger.lock();
        let before = ledger.pools[self.key].held;
        let mut granted = 0;
        while granted < wanted && ledger.has_room(self.key, 0) {
            granted += 1;
            ledger.set_held(self.key, before + granted);
        }
        granted
    }

    pub(crate) fn release(&self, permits: usize) {
        let mut ledger = self.arena.ledger.lock();
        let held = ledger.pools[self.key].held;
        ledger.set_held(self.key, held - permits);
    }

    /// A permit with its segment, and whether the pool has room for another without overdraft. If there
    /// is none, `waiter` is raised when one comes back.
    pub(crate) fn take_segment(&self, overdraft: usize, waiter: &Signal) -> Option<(u32, bool)> {
        let mut ledger = self.arena.ledger.lock();
        let Some(index) = ledger.has_room(self.key, overdraft).then(|| ledger.take_segment()).flatten() else {
            ledger.pools[self.key].waiter = Some(waiter.clone());
            return None;
        };
        let held = ledger.pools[self.key].held;
        ledger.set_held(self.key, held + 1);
        Some((index, ledger.has_room(self.key, 0)))
    }

    /// Whether a writer that is filling so many buffers may start another record. It may if all that it
    /// holds is being filled, since nothing would come back. If not, `waiter` is raised when one does.
    pub(crate) fn is_available(&self, filling: usize, waiter: &Signal) -> bool {
        let mut ledger = self.arena.ledger.lock();
        let available = ledger.has_room(self.key, 0) || ledger.pools[self.key].held <= filling;
        ledger.pools[self.key].waiter = (!available).then(|| waiter.clone());
        available
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let mut ledger = self.arena.ledger.lock();
        ledger.set_held(self.key, 0);
        let Buffers { min, max } = ledger.pools.remove(self.key).limits;
        ledger.reserved -= min;
        ledger.wished -= max - min;
    }
}

#[cfg(all(test, feature = "loom"))]
mod model;
