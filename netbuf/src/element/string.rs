//! Flink's `String` values: a varint of the number of UTF-16 code units plus one, then a varint for each unit.

use crate::wire::{Cursor, WireError};

/// Appends `text` as a `String` value. Each sequence that is not UTF-8 becomes U+FFFD.
#[inline]
pub fn encode_string(text: &[u8], out: &mut Vec<u8>) {
    if text.is_ascii() {
        put_varint(out, text.len() + 1);
        out.extend_from_slice(text);
    } else {
        let text = text.utf8_chunks().flat_map(crate::key_group::code_units);
        put_varint(out, text.clone().count() + 1);
        text.for_each(|unit| put_varint(out, unit.into()));
    }
}

/// Reads a record's value as a `String` and returns it as UTF-8, or `None` for Java's `null`.
///
/// ASCII is borrowed from `value`; other text is put together in `scratch`. A lone surrogate becomes U+FFFD.
#[inline]
pub fn decode_string<'a>(value: &'a [u8], scratch: &'a mut Vec<u8>) -> Result<Option<&'a [u8]>, WireError> {
    let mut fields = Cursor::new(value, "String value");
    let units = read_varint(&mut fields)?.checked_sub(1).map(|units| units as usize);
    let text = match units {
        Some(units) if fields.rest().len() == units && fields.rest().is_ascii() => return Ok(Some(fields.rest())),
        Some(units) => Some(transcode(&mut fields, units, scratch)?),
        None => None,
    };
    WireError::check_length("String value", value.len() - fields.rest().len(), value.len())?;
    Ok(text)
}

fn transcode<'a>(fields: &mut Cursor<'_>, units: usize, out: &'a mut Vec<u8>) -> Result<&'a [u8], WireError> {
    out.clear();
    let mut failure = None;
    let units = (0..units).map_while(|_| read_unit(fields).map_err(|error| failure = Some(error)).ok());
    for decoded in char::decode_utf16(units) {
        let character = decoded.unwrap_or(char::REPLACEMENT_CHARACTER);
        out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
    }
    failure.map_or(Ok(out), Err)
}

fn read_unit(fields: &mut Cursor<'_>) -> Result<u16, WireError> {
    let unit = read_varint(fields)?;
    u16::try_from(unit).map_err(|_| WireError::field("UTF-16 code unit", unit))
}

#[inline]
fn put_varint(out: &mut Vec<u8>, mut value: usize) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

#[inline]
fn read_varint(fields: &mut Cursor<'_>) -> Result<u32, WireError> {
    let mut value = 0i64;
    for shift in [0, 7, 14, 21, 28] {
        let byte = fields.u8()?;
        value |= i64::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return u32::try_from(value).map_err(|_| WireError::field("varint", value));
        }
    }
    Err(WireError::field("varint", value))
}
