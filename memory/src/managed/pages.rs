//! Memory straight from the kernel. An allocator would keep what is freed; a mapping goes back whole.

use std::ops::{Deref, DerefMut};

use memmap2::{MmapMut, MmapOptions};

use super::{Budget, Refused, Reservation};

/// The unit in which [`Pages`] are taken, in bytes. It is Flink's default.
pub const PAGE_SIZE: usize = 32 * 1024;

/// Adjacent pages, as one slice of bytes that starts out as zeros.
///
/// They become resident as they are written to, and return to the system when this is dropped.
#[derive(Debug)]
pub struct Pages {
    // Fields drop in this order, so the memory is gone before its budget can be used again.
    map: MmapMut,
    _reservation: Reservation,
}

impl Pages {
    pub(super) fn map(budget: &Budget, count: usize) -> Result<Self, Refused> {
        let bytes = count.saturating_mul(PAGE_SIZE);
        let reservation = budget.reserve(bytes as u64)?;
        let map = MmapOptions::new().len(bytes).no_reserve_swap().map_anon()?;
        Ok(Self { map, _reservation: reservation })
    }

    /// Asks for huge pages, which speed up random access but become resident 2 MiB at a time.
    pub fn prefer_huge(&self) {
        // It is only advice, which a kernel without transparent huge pages refuses.
        #[cfg(target_os = "linux")]
        let _ = self.map.advise(memmap2::Advice::HugePage);
    }
}

impl Deref for Pages {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.map
    }
}

impl DerefMut for Pages {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.map
    }
}
