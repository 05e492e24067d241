//! Java's modified UTF-8: each UTF-16 code unit by itself, and NUL in two bytes.

use bytes::BufMut;

use crate::wire::{Cursor, WireError};

/// Appends a `u16` byte count and as many whole characters of `text` as that can count.
pub(in crate::wire) fn put_utf(out: &mut impl BufMut, text: &str) {
    let (mut length, mut end) = (0u16, 0);
    for character in text.chars() {
        let bytes = match character.len_utf8() {
            _ if character == '\0' => 2,
            4 => 6,
            bytes => bytes as u16,
        };
        let Some(longer) = length.checked_add(bytes) else { break };
        (length, end) = (longer, end + character.len_utf8());
    }
    out.put_u16(length);
    for unit in text[..end].encode_utf16() {
        let tail = |shift: u16| 0x80 | (unit >> shift) as u8 & 0x3F;
        match unit {
            1..0x80 => out.put_u8(unit as u8),
            0 | 0x80..0x800 => out.put_slice(&[0xC0 | (unit >> 6) as u8, tail(0)]),
            _ => out.put_slice(&[0xE0 | (unit >> 12) as u8, tail(6), tail(0)]),
        }
    }
}

/// Reads a `u16` byte count and the text.
pub(in crate::wire) fn read_utf(fields: &mut Cursor<'_>) -> Result<String, WireError> {
    let length = fields.u16()?;
    Ok(decode(fields.take(length.into())?))
}

/// The text is only ever a name or a message, so what is malformed becomes U+FFFD.
pub(super) fn decode(mut bytes: &[u8]) -> String {
    let bits = |byte: u8, mask: u8| u16::from(byte & mask);
    let units = std::iter::from_fn(|| {
        let (unit, used) = match *bytes {
            [] => return None,
            [a @ ..0x80, ..] => (a.into(), 1),
            [a @ 0xC0..0xE0, b @ 0x80..0xC0, ..] => (bits(a, 0x1F) << 6 | bits(b, 0x3F), 2),
            [a @ 0xE0..0xF0, b @ 0x80..0xC0, c @ 0x80..0xC0, ..] => {
                (bits(a, 0x0F) << 12 | bits(b, 0x3F) << 6 | bits(c, 0x3F), 3)
            }
            _ => (0xFFFD, 1),
        };
        bytes = &bytes[used..];
        Some(unit)
    });
    char::decode_utf16(units).map(|decoded| decoded.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}
