//! An entry as runs and snapshots hold it: `length, value, bytes`, the numbers in LEB128.

const NUMBER_BYTES_MAX: usize = 10;
pub(super) const HEAD_BYTES_MAX: usize = 2 * NUMBER_BYTES_MAX;

/// The first eight bytes, padded with zeros. Where two prefixes differ, they order as their bytes do.
#[inline]
pub(in crate::builtin) fn prefix(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(first) => u64::from_be_bytes(*first),
        None => bytes.iter().enumerate().fold(0, |prefix, (i, &byte)| prefix | u64::from(byte) << (56 - 8 * i)),
    }
}

#[inline]
pub(super) fn push_head(buffer: &mut Vec<u8>, length: usize, value: u64) {
    for mut number in [length as u64, value] {
        while number >= 0x80 {
            buffer.push(number as u8 | 0x80);
            number >>= 7;
        }
        buffer.push(number as u8);
    }
}

/// Gives the length and the value, or `None` if the bytes end first or are no head.
#[inline]
pub(super) fn read_head(bytes: &mut impl Iterator<Item = u8>) -> Option<(usize, u64)> {
    Some((read_number(bytes)?.try_into().ok()?, read_number(bytes)?))
}

#[inline]
fn read_number(bytes: &mut impl Iterator<Item = u8>) -> Option<u64> {
    let mut number = 0;
    for index in 0..NUMBER_BYTES_MAX {
        let byte = bytes.next()?;
        number |= u64::from(byte & 0x7F) << (7 * index);
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}
