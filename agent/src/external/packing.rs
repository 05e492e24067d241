//! Choosing devices for an amount.

use penstock_memory::Amount;

/// One whole device.
pub(super) const WHOLE: u64 = Amount::ONE.units();

/// How an amount is to be laid on devices.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Packing {
    /// A device that is partly in use, and the part that joins it.
    pub(super) joins: Option<(usize, u64)>,
    /// The parts that each need an empty device.
    pub(super) fresh: Vec<u64>,
}

/// Whole devices are never shared, and the fraction is never split. It goes to the fullest device that
/// has room, so that the empty ones stay whole.
pub(super) fn pack(amount: u64, used: impl Iterator<Item = u64>) -> Packing {
    let fraction = amount % WHOLE;
    let fitting = used.enumerate().filter(|&(_, used)| fraction > 0 && used > 0 && used + fraction <= WHOLE);
    let joins = fitting.min_by_key(|&(_, used)| WHOLE - used).map(|(device, _)| (device, fraction));
    let mut fresh = vec![WHOLE; (amount / WHOLE) as usize];
    fresh.extend((fraction > 0 && joins.is_none()).then_some(fraction));
    Packing { joins, fresh }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fraction_goes_to_the_fullest_device_with_room() {
        let tenths = |count: u64| count * WHOLE / 10;
        let pack = |amount| pack(tenths(amount), [0, 3, 6, 10].into_iter().map(tenths));
        assert_eq!(pack(4), Packing { joins: Some((2, tenths(4))), fresh: vec![] });
        assert_eq!(pack(15), Packing { joins: Some((1, tenths(5))), fresh: vec![WHOLE] });
        assert_eq!(pack(8), Packing { joins: None, fresh: vec![tenths(8)] });
        assert_eq!(pack(20), Packing { joins: None, fresh: vec![WHOLE; 2] });
    }
}
