//! One segment of the arena, which one thread fills while others read what it has published.

use std::ops::{Deref, Range};
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::Signal;
use crate::arena::{Arena, Pool};
use crate::sync::AtomicUsize;

/// It goes back to the arena when its [`Filler`] and all its [`Slice`]s are gone.
///
/// The bytes before `published` never change again, and those after it belong to the filler alone.
pub(crate) struct Segment {
    owner: Owner,
    index: u32,
    base: NonNull<u8>,
    published: AtomicUsize,
}

enum Owner {
    /// A producer's segment carries its permit.
    Pool(Arc<Pool>),
    /// A consumer's gate keeps count of permits itself.
    Arena(Arc<Arena>),
}

// SAFETY: `base` points into the arena, which `owner` keeps mapped, and access is divided as described above.
unsafe impl Send for Segment {}
// SAFETY: as for `Send`.
unsafe impl Sync for Segment {}

impl Segment {
    pub(crate) fn published(&self) -> usize {
        self.published.load(Ordering::Acquire)
    }

    /// What has been published from `start` on.
    pub(crate) fn slice_from(self: &Arc<Self>, start: usize) -> Slice {
        let end = self.published();
        Slice { segment: self.clone(), range: start.min(end)..end }
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        match &self.owner {
            Owner::Pool(pool) => pool.arena.recycle(self.index, Some(pool)),
            Owner::Arena(arena) => arena.recycle(self.index, None),
        }
    }
}

/// Published bytes of a segment.
pub(crate) struct Slice {
    segment: Arc<Segment>,
    range: Range<usize>,
}

impl Deref for Slice {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the range ends at or before a value of `published` that was loaded with `Acquire`.
        unsafe { slice::from_raw_parts(self.segment.base.as_ptr().add(self.range.start), self.range.len()) }
    }
}

/// The only writer of a segment.
pub(crate) struct Filler {
    segment: Arc<Segment>,
    /// The segment's, which spares each record a dependent load.
    base: NonNull<u8>,
    position: usize,
    /// Where [`Self::try_put_record`] stops, at most `size`.
    limit: u32,
    size: u32,
}

// SAFETY: `base` is that of `segment`, which is `Send`.
unsafe impl Send for Filler {}

impl Filler {
    pub(crate) fn from_arena(arena: &Arc<Arena>) -> Option<Self> {
        Some(Self::new(arena, Owner::Arena(arena.clone()), arena.take_segment()?))
    }

    /// See [`Pool::take_segment`].
    pub(crate) fn from_pool(pool: &Arc<Pool>, overdraft: usize, waiter: &Signal) -> Option<(Self, bool)> {
        let (index, has_room) = pool.take_segment(overdraft, waiter)?;
        Some((Self::new(&pool.arena, Owner::Pool(pool.clone()), index), has_room))
    }

    fn new(arena: &Arena, owner: Owner, index: u32) -> Self {
        let segment = Arc::new(Segment { owner, index, base: arena.address(index), published: AtomicUsize::new(0) });
        let size = arena.segment_size as u32;
        Self { base: segment.base, segment, position: 0, limit: size, size }
    }

    pub(crate) fn segment(&self) -> &Arc<Segment> {
        &self.segment
    }

    pub(crate) fn len(&self) -> usize {
        self.position
    }

    pub(crate) fn set_limit(&mut self, limit: usize) {
        self.limit = limit.min(self.size as usize) as u32;
    }

    pub(crate) fn is_at_limit(&self) -> bool {
        self.position >= self.limit as usize
    }

    pub(crate) fn is_full(&self) -> bool {
        self.position == self.size as usize
    }

    /// Appends and publishes a record with its length, if that leaves the buffer below its limit.
    #[inline(always)]
    pub(crate) fn try_put_record(&mut self, head: &[u8], body: &[u8]) -> bool {
        let length = head.len() + body.len();
        let end = self.position + 4 + length;
        if end >= self.limit as usize {
            return false;
        }
        // SAFETY: `position..end` is inside the segment and unpublished, so no slice covers it. Checking
        // each of the three copies again would double the cost of a small record.
        unsafe {
            let at = self.base.as_ptr().add(self.position);
            at.cast::<[u8; 4]>().write((length as u32).to_be_bytes());
            copy(head, at.add(4));
            copy(body, at.add(4 + head.len()));
            prefetch(at.add(4 + length), length);
        }
        self.position = end;
        self.segment.published.store(end, Ordering::Release);
        true
    }

    /// Appends and publishes as much as fits the segment, and gives the rest.
    pub(crate) fn put<'a>(&mut self, bytes: &'a [u8]) -> &'a [u8] {
        let room = self.unfilled();
        let (now, rest) = bytes.split_at(bytes.len().min(room.len()));
        room[..now.len()].copy_from_slice(now);
        self.advance(now.len());
        rest
    }

    /// The rest of the segment. It holds zeros or earlier data.
    pub(crate) fn unfilled(&mut self) -> &mut [u8] {
        // SAFETY: it is mapped, unpublished, and borrowed from the only filler.
        unsafe { slice::from_raw_parts_mut(self.base.as_ptr().add(self.position), self.size as usize - self.position) }
    }

    /// Publishes so many bytes of [`Self::unfilled`].
    pub(crate) fn advance(&mut self, bytes: usize) {
        assert!(bytes <= self.size as usize - self.position);
        self.position += bytes;
        self.segment.published.store(self.position, Ordering::Release);
    }

    pub(crate) fn into_slice(self) -> Slice {
        Slice { range: 0..self.position, segment: self.segment }
    }
}

/// Asks for the cache lines that a next record of this length will go to. With many channels the
/// processor cannot tell, and a store that misses holds up all those behind it.
#[inline(always)]
#[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
fn prefetch(end: *const u8, length: usize) {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: a prefetch accesses nothing, whatever the address, and every x86-64 processor has it.
        let fetch = |offset: usize| unsafe { _mm_prefetch::<_MM_HINT_T0>(end.wrapping_add(offset).cast()) };
        fetch(64);
        if length >= 64 {
            fetch(128);
            fetch(192);
        }
        if length >= 256 {
            fetch(256);
            fetch(320);
        }
    }
}

/// Copies short values with two overlapping moves, where a call to `memcpy` would cost more than the copy.
///
/// # Safety
/// `to` must be valid for writing `from.len()` bytes that do not overlap `from`.
#[inline(always)]
unsafe fn copy(from: &[u8], to: *mut u8) {
    /// # Safety
    /// As above, and `from` must have between `N` and `2 × N` bytes.
    #[inline(always)]
    unsafe fn both_ends<const N: usize>(from: &[u8], to: *mut u8) {
        // SAFETY: both ranges lie within the length, by the caller's promise.
        unsafe {
            ptr::copy_nonoverlapping(from.as_ptr(), to, N);
            ptr::copy_nonoverlapping(from.as_ptr().add(from.len() - N), to.add(from.len() - N), N);
        }
    }
    // SAFETY: each arm meets the bounds of its callee, and the caller vouches for `to`.
    unsafe {
        match from.len() {
            0 => {}
            17.. => ptr::copy_nonoverlapping(from.as_ptr(), to, from.len()),
            8.. => both_ends::<8>(from, to),
            4.. => both_ends::<4>(from, to),
            2.. => both_ends::<2>(from, to),
            1 => both_ends::<1>(from, to),
        }
    }
}
