//! `words`: splits at ASCII white space.

use wide::u8x16;

use super::Parsed;
use crate::operator::{Context, Operator, OperatorSpec, Output, Result, Settings};

pub(super) fn parse(_settings: &mut Settings<'_>) -> Parsed {
    Ok(Box::new(Words))
}

struct Words;

impl OperatorSpec for Words {
    fn open(&self, _context: Context) -> Result<Box<dyn Operator>> {
        Ok(Box::new(Self))
    }
}

impl Operator for Words {
    fn process(&mut self, record: &[u8], out: &mut Output) -> Result<()> {
        split(record, |word| out.emit(word))
    }
}

/// Finds the words from a bit for each byte, 64 at a time. A loop over the bytes would mispredict a
/// branch at the end of nearly every word.
#[inline]
fn split(text: &[u8], mut emit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let mut start = 0;
    for base in (0..=text.len()).step_by(64) {
        let mut ends = spaces(text, base);
        // One bit past the text ends its last word.
        if text.len() - base < 64 {
            ends |= 1 << (text.len() - base);
        }
        while ends != 0 {
            let end = base + ends.trailing_zeros() as usize;
            if start < end {
                emit(&text[start..end])?;
            }
            start = end + 1;
            ends &= ends - 1;
        }
    }
    Ok(())
}

/// Bit i says whether the byte at `base + i` is white space.
#[inline]
fn spaces(text: &[u8], base: usize) -> u64 {
    let block = &text[base..text.len().min(base + 64)];
    let (chunks, tail) = block.as_chunks::<16>();
    let mask = chunks.iter().enumerate().fold(0, |mask, (i, chunk)| mask | spaces_of(*chunk) << (16 * i));
    if tail.is_empty() {
        return mask;
    }
    let tail_mask = match text.last_chunk() {
        Some(last) => spaces_of(*last) >> (16 - tail.len()),
        None => tail.iter().rev().fold(0, |mask, byte| mask << 1 | u64::from(matches!(byte, b'\t'..=b'\r' | b' '))),
    };
    mask | tail_mask << (16 * chunks.len())
}

#[inline]
fn spaces_of(bytes: [u8; 16]) -> u64 {
    let bytes = u8x16::from_array(bytes);
    let past_tab = bytes - u8x16::splat(b'\t');
    let is_control = past_tab.min(u8x16::splat(b'\r' - b'\t')).simd_eq(past_tab);
    (is_control | bytes.simd_eq(u8x16::splat(b' '))).to_bitmask().into()
}

#[cfg(test)]
mod tests {
    use super::split;

    #[test]
    fn agrees_with_a_plain_split_at_every_length() {
        let mut random = fastrand::Rng::with_seed(1);
        let alphabet = b" \t\n\x0b\x0c\r\x08\x0e\x00\x85\xa0\xffabcdefghijklmnop";
        for round in 0..4000 {
            let from = random.usize(..12);
            let text: Vec<u8> = (0..round % 200).map(|_| alphabet[random.usize(from..alphabet.len())]).collect();
            let mut words = Vec::new();
            split(&text, |word| {
                words.push(word.to_vec());
                Ok(())
            })
            .unwrap();
            let plain: Vec<_> =
                text.split(|byte| b" \t\n\x0b\x0c\r".contains(byte)).filter(|w| !w.is_empty()).collect();
            assert_eq!(words, plain);
        }
    }
}
