//! The nine bytes that open every frame: its whole length, the magic number and the message id.

use bytes::BufMut;

use super::WireError;

pub(super) const HEADER_BYTES: usize = 9;
pub(super) const MAGIC: u32 = 0xBADC_0FFE;

pub(super) const BUFFER_RESPONSE: u8 = 0;
pub(super) const ERROR_RESPONSE: u8 = 1;
pub(super) const PARTITION_REQUEST: u8 = 2;
pub(super) const TASK_EVENT_REQUEST: u8 = 3;
pub(super) const CANCEL_PARTITION_REQUEST: u8 = 4;
pub(super) const CLOSE_REQUEST: u8 = 5;
pub(super) const ADD_CREDIT: u8 = 6;
pub(super) const RESUME_CONSUMPTION: u8 = 7;
pub(super) const ACK_ALL_USER_RECORDS_PROCESSED: u8 = 8;
pub(super) const BACKLOG_ANNOUNCEMENT: u8 = 9;
pub(super) const NEW_BUFFER_SIZE: u8 = 10;
pub(super) const SEGMENT_ID: u8 = 11;

#[inline]
pub(super) fn put_header(out: &mut impl BufMut, id: u8, frame_bytes: usize) {
    out.put_u32(frame_bytes as u32);
    out.put_u32(MAGIC);
    out.put_u8(id);
}

/// Returns the message id and the frame's length, once nine bytes are there.
#[inline]
pub(super) fn peek_header(bytes: &[u8]) -> Result<Option<(u8, usize)>, WireError> {
    let Some(&[l0, l1, l2, l3, m0, m1, m2, m3, id]) = bytes.first_chunk::<HEADER_BYTES>() else {
        return Ok(None);
    };
    let magic = u32::from_be_bytes([m0, m1, m2, m3]);
    if magic != MAGIC {
        return Err(WireError::magic(magic));
    }
    let length = u32::from_be_bytes([l0, l1, l2, l3]) as usize;
    if length < HEADER_BYTES {
        return Err(WireError::length("frame", HEADER_BYTES, length));
    }
    Ok(Some((id, length)))
}
