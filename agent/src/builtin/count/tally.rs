//! What `count` knows of one key.

/// A count, above one bit that says whether the key's total has changed since it was last emitted.
/// Runs and snapshots store the number as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Tally(pub(super) u64);

impl Tally {
    /// So many new records.
    #[inline]
    pub(super) fn of(count: u64) -> Self {
        Self(count << 1 | 1)
    }

    #[inline]
    pub(super) fn plus(self, other: Self) -> Self {
        Self(self.0.wrapping_add(other.0 & !1) | other.0 & 1)
    }

    pub(super) fn count(self) -> u64 {
        self.0 >> 1
    }

    pub(super) fn is_changed(self) -> bool {
        self.0 & 1 == 1
    }

    pub(super) fn emitted(self) -> Self {
        Self(self.0 & !1)
    }
}
