//! The layout of a shuffle file. Numbers are big-endian.
//!
//! ```text
//! file    = magic, u32 version, region…, summary, trailer
//! region  = buffer… (sorted by subpartition), run (one for each subpartition)
//! buffer  = u8 data type, u8 compressed, u32 length, u32 checksum, payload (as it goes on the wire)
//! run     = u64 offset of its first buffer, u32 buffers, u32 checksum
//! summary = u64 offset of the runs (for each region), u64 data buffers (for each subpartition)
//! trailer = u64 regions, u32 subpartitions, u32 checksum
//! ```
//!
//! Each checksum is the CRC-32 of its item's offset in the file, its other fields, and the payload or summary that it
//! describes. So bytes that are intact but in the wrong place fail too.

use bytes::{Buf, BufMut};

use crate::wire::DataType;

pub(super) const MAGIC: [u8; 8] = *b"PENSHUFL";
pub(super) const VERSION: u32 = 1;
pub(super) const HEADER_BYTES: u64 = 12;

/// Fields followed by their checksum, `N` bytes in all.
#[derive(Debug, Clone, Copy)]
pub(super) struct Sealed<const N: usize>(pub(super) [u8; N]);

pub(super) type BufferHead = Sealed<10>;
pub(super) type Run = Sealed<16>;
/// Like a run, it is a long and a short number.
pub(super) type Trailer = Sealed<16>;

impl<const N: usize> Sealed<N> {
    pub(super) const BYTES: u64 = N as u64;

    fn seal(offset: u64, described: &[u8], put_fields: impl FnOnce(&mut &mut [u8])) -> Self {
        let mut item = Self([0; N]);
        put_fields(&mut &mut item.0[..N - 4]);
        let checksum = item.checksum(offset, described);
        item.0[N - 4..].copy_from_slice(&checksum);
        item
    }

    pub(super) fn is_intact(&self, offset: u64, described: &[u8]) -> bool {
        self.0[N - 4..] == self.checksum(offset, described)
    }

    fn checksum(&self, offset: u64, described: &[u8]) -> [u8; 4] {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&offset.to_be_bytes());
        hasher.update(&self.0[..N - 4]);
        hasher.update(described);
        hasher.finalize().to_be_bytes()
    }
}

impl BufferHead {
    pub(super) fn of_buffer(offset: u64, data_type: DataType, compressed: bool, payload: &[u8]) -> Self {
        Self::seal(offset, payload, |fields| {
            fields.put_slice(&[data_type as u8, compressed.into()]);
            fields.put_u32(payload.len() as u32);
        })
    }

    pub(super) fn data_type(&self) -> Option<DataType> {
        self.0[0].try_into().ok()
    }

    pub(super) fn is_compressed(&self) -> bool {
        self.0[1] != 0
    }

    pub(super) fn payload_bytes(&self) -> usize {
        (&self.0[2..]).get_u32() as usize
    }
}

impl Sealed<16> {
    pub(super) fn of_numbers(offset: u64, (long, short): (u64, u32), described: &[u8]) -> Self {
        Self::seal(offset, described, |fields| {
            fields.put_u64(long);
            fields.put_u32(short);
        })
    }

    pub(super) fn numbers(&self) -> (u64, u32) {
        let mut fields = &self.0[..];
        (fields.get_u64(), fields.get_u32())
    }
}
