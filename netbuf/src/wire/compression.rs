//! Compressed buffers of blocking partitions: the compressed and the original length, both little-endian `i32`,
//! then a raw LZ4 block.

use super::{Cursor, WireError};

const PREFIX_BYTES: usize = 8;

/// Compresses `data` in `scratch` and returns the result, or `None` if it would be no smaller.
///
/// `scratch` grows to a little more than `data`; pass the same one each time.
pub(crate) fn compress<'a>(data: &[u8], scratch: &'a mut Vec<u8>) -> Option<&'a [u8]> {
    let room = PREFIX_BYTES + lz4_flex::block::get_maximum_output_size(data.len());
    if scratch.len() < room {
        scratch.resize(room, 0);
    }
    let block_bytes = lz4_flex::block::compress_into(data, &mut scratch[PREFIX_BYTES..]).ok()?;
    scratch[..4].copy_from_slice(&(block_bytes as u32).to_le_bytes());
    scratch[4..PREFIX_BYTES].copy_from_slice(&(data.len() as u32).to_le_bytes());
    Some(&scratch[..PREFIX_BYTES + block_bytes]).filter(|compressed| compressed.len() < data.len())
}

/// Restores a compressed buffer, or one part of it, at the start of `out`, and returns its length.
pub(crate) fn decompress(compressed: &[u8], out: &mut [u8]) -> Result<usize, WireError> {
    let mut fields = Cursor::new(compressed, "compressed buffer");
    let block_bytes = u32::from_le_bytes(fields.array()?) as usize;
    let original_bytes = u32::from_le_bytes(fields.array()?) as usize;
    WireError::check_length("compressed block", block_bytes, fields.rest().len())?;
    WireError::check_limit("decompressed buffer (taskmanager.memory.segment-size)", original_bytes, out.len())?;
    match lz4_flex::block::decompress_into(fields.rest(), &mut out[..original_bytes]) {
        Ok(written) if written == original_bytes => Ok(written),
        _ => Err(WireError::compression()),
    }
}
