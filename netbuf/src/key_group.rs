//! Where Flink's `keyBy` sends a `String` key.
//!
//! A key belongs to one of a fixed number of key groups, and each subtask owns a range of groups. State that is
//! stored by group can therefore be handed out again at another parallelism.
//!
//! Keys are UTF-8. A sequence that is not counts as U+FFFD, as it does once the key is a Java `String`.

use std::ops::Range;
use std::str::Utf8Chunk;

/// The most key groups, and so the highest parallelism, that Flink allows.
pub const MAX_COUNT: u32 = 1 << 15;

/// The group of `key`, out of `groups`, which must not be 0.
#[inline]
pub fn of_key(key: &[u8], groups: u32) -> u32 {
    let hash = scramble(string_hash(key));
    if groups.is_power_of_two() { hash & (groups - 1) } else { hash % groups }
}

/// The subtask that owns `group`.
#[inline]
pub fn subtask(group: u32, groups: u32, parallelism: u32) -> u32 {
    let scaled = u64::from(group) * u64::from(parallelism);
    // Default counts are powers of two, which spares each record a division.
    (if groups.is_power_of_two() { scaled >> groups.trailing_zeros() } else { scaled / u64::from(groups) }) as u32
}

/// The groups that `subtask` owns.
pub fn range(subtask: u32, groups: u32, parallelism: u32) -> Range<u32> {
    let first = |subtask: u64| (subtask * u64::from(groups)).div_ceil(parallelism.into()) as u32;
    first(subtask.into())..first(u64::from(subtask) + 1)
}

/// The number of groups that Flink gives an operator which first runs at `parallelism`.
pub fn default_count(parallelism: u32) -> u32 {
    let parallelism = parallelism.min(MAX_COUNT);
    (parallelism + parallelism / 2).next_power_of_two().clamp(128, MAX_COUNT)
}

/// Java's `String.hashCode`: `h = 31 h + unit` over the UTF-16 code units.
///
/// ASCII goes eight bytes at a time. Leading zeros leave the hash unchanged, so the odd bytes come first,
/// in a word of their own, and most words need no loop at all.
#[inline]
fn string_hash(key: &[u8]) -> u32 {
    const HIGH_BITS: u64 = 0x8080_8080_8080_8080;
    let (odd, words) = key.as_rchunks::<8>();
    let mut all_bits = short_word(odd);
    let mut hash = word_hash(all_bits);
    for &word in words {
        let word = u64::from_be_bytes(word);
        all_bits |= word;
        hash = hash.wrapping_mul(const { 31u32.wrapping_pow(8) }).wrapping_add(word_hash(word));
    }
    if all_bits & HIGH_BITS == 0 { hash } else { unicode_hash(key) }
}

/// Up to eight bytes as a big-endian number, from loads that overlap instead of from a loop.
#[inline]
fn short_word(bytes: &[u8]) -> u64 {
    let length = bytes.len();
    if let (Some(&first), Some(&last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        u64::from(u32::from_be_bytes(first)) << (8 * (length - 4)) | u64::from(u32::from_be_bytes(last))
    } else if length > 0 {
        let placed = |index: usize| u64::from(bytes[index]) << (8 * (length - 1 - index));
        placed(0) | placed(length / 2) | placed(length - 1)
    } else {
        0
    }
}

/// The hash of a word's eight bytes: neighbours are folded into pairs, then fours, in lanes that cannot overflow.
#[inline]
fn word_hash(word: u64) -> u32 {
    const BYTES: u64 = 0x00FF_00FF_00FF_00FF;
    const PAIRS: u64 = 0x0000_FFFF_0000_FFFF;
    let pairs = (word >> 8 & BYTES) * 31 + (word & BYTES);
    let fours = (pairs >> 16 & PAIRS) * (31 * 31) + (pairs & PAIRS);
    ((fours >> 32) as u32).wrapping_mul(31 * 31 * 31 * 31).wrapping_add(fours as u32)
}

#[inline(never)]
fn unicode_hash(key: &[u8]) -> u32 {
    key.utf8_chunks().flat_map(code_units).fold(0, |hash, unit| hash.wrapping_mul(31).wrapping_add(unit.into()))
}

/// A stretch of text as Java holds it.
pub(crate) fn code_units(chunk: Utf8Chunk<'_>) -> impl Iterator<Item = u16> + Clone + use<'_> {
    chunk.valid().encode_utf16().chain((!chunk.invalid().is_empty()).then_some(0xFFFD))
}

/// MurmurHash3 (x86, 32 bits, seed 0) of the hash's four bytes, made non-negative as Flink does it.
#[inline]
fn scramble(hash: u32) -> u32 {
    let block = hash.wrapping_mul(0xCC9E_2D51).rotate_left(15).wrapping_mul(0x1B87_3593);
    let mut mixed = block.rotate_left(13).wrapping_mul(5).wrapping_add(0xE654_6B64) ^ 4;
    mixed = (mixed ^ mixed >> 16).wrapping_mul(0x85EB_CA6B);
    mixed = (mixed ^ mixed >> 13).wrapping_mul(0xC2B2_AE35);
    // The mask turns `i32::MIN`, which has no opposite, into 0.
    (mixed ^ mixed >> 16).cast_signed().unsigned_abs() & i32::MAX as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_go_where_flink_sends_them() {
        // Key, Java's hash, Flink's scrambled hash, group of 128, subtask of 3 and of 7.
        let observed = [
            ("", 0, 593_689_054, 94, 2, 5),
            ("a", 97, 1_455_541_201, 81, 1, 4),
            ("hello", 99_162_322, 1_715_862_179, 35, 0, 1),
            ("hé€😀", 112_798_190, 1_462_746_778, 26, 0, 1),
            ("polygenelubricants", i32::MIN, 1_718_298_732, 108, 2, 5),
        ];
        for (key, hash, scrambled, group, of_3, of_7) in observed {
            assert_eq!(string_hash(key.as_bytes()).cast_signed(), hash, "{key}");
            assert_eq!(of_key(key.as_bytes(), 128), group, "{key}");
            assert_eq!(of_key(key.as_bytes(), 1_000), scrambled % 1_000, "{key}");
            assert_eq!((subtask(group, 128, 3), subtask(group, 128, 7)), (of_3, of_7), "{key}");
        }
        assert_eq!(scramble((-2_089_875_627i32).cast_unsigned()), 0);
    }

    #[test]
    fn the_fast_hash_equals_the_definition_for_any_bytes() {
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..20_000 {
            let highest = if round % 3 == 0 { 0xFF } else { 0x7F };
            let key: Vec<u8> = (0..round % 41).map(|_| random.u8(..=highest)).collect();
            let text = String::from_utf8_lossy(&key);
            let expected = text.encode_utf16().fold(0u32, |hash, unit| hash.wrapping_mul(31).wrapping_add(unit.into()));
            assert_eq!(string_hash(&key), expected, "{key:?}");
        }
    }

    #[test]
    fn ranges_hold_exactly_the_groups_of_their_subtask() {
        for (groups, parallelism) in [(128, 1), (128, 7), (128, 128), (100, 33), (MAX_COUNT, 1_000)] {
            let owned = (0..parallelism).flat_map(|owner| range(owner, groups, parallelism).map(move |g| (g, owner)));
            assert!(owned.eq((0..groups).map(|group| (group, subtask(group, groups, parallelism)))));
        }
    }

    #[test]
    fn the_default_count_leaves_room_to_grow_by_half() {
        let counts = [1, 85, 86, 1_000, 30_000, u32::MAX].map(default_count);
        assert_eq!(counts, [128, 128, 256, 2_048, MAX_COUNT, MAX_COUNT]);
    }
}
