//! What flows from `produce` to `consume`. Both ends build it from the same flags.

use anyhow::{Context, Result};
use clap::value_parser;
use penstock_netbuf::{Exchange, PartitionId, element};

/// As in Flink, where no vertex has more subtasks.
pub(super) const MAX_PARALLELISM: i64 = penstock_netbuf::key_group::MAX_COUNT as i64;
pub(super) const MAX_PAYLOAD_BYTES: i64 = 1 << 30;
/// A payload's first eight bytes hold the record's number in this many bits, under the producer's.
const INDEX_BITS: u32 = 48;

#[derive(Clone, Copy, Debug, clap::Args)]
#[command(next_help_heading = "Workload (give both ends the same)")]
pub(super) struct Workload {
    /// Producers, each with a thread and a partition
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=MAX_PARALLELISM))]
    pub(super) producers: u32,
    /// Subpartitions of each producer
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=MAX_PARALLELISM))]
    pub(super) subpartitions: u32,
    /// Records of each producer
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u64).range(..1 << INDEX_BITS))]
    pub(super) records: u64,
    /// Payload bytes of each record, at least 8
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(8..=MAX_PAYLOAD_BYTES))]
    pub(super) size: u32,
    /// The Java type of the records
    #[arg(long, value_enum, default_value_t = Format::Bytes, ignore_case = true)]
    pub(super) format: Format,
    /// Send a checkpoint barrier after every K records; 0 is none
    #[arg(long, value_name = "K", default_value_t = 0, conflicts_with = "blocking")]
    pub(super) barrier_every: u64,
    /// Give records timestamps, and send a watermark after every W; 0 is none
    #[arg(long, value_name = "W", default_value_t = 0, conflicts_with = "blocking")]
    pub(super) watermark_every: u64,
    /// Use a batch job's exchange: results go to disk first, and are served until standard input ends
    #[arg(long)]
    pub(super) blocking: bool,
    /// Part of the partition ids
    #[arg(long, default_value_t = 1)]
    pub(super) seed: u64,
    /// Part of the partition ids
    #[arg(long, default_value_t = 0)]
    pub(super) attempt: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Format {
    /// `byte[]`
    Bytes,
    /// `String`, with a character from U+0000 to U+00FF for each payload byte
    String,
}

impl Workload {
    pub(super) fn kind(&self) -> Exchange {
        if self.blocking { Exchange::Blocking } else { Exchange::Pipelined }
    }

    /// The id that a JobManager would have handed out.
    pub(super) fn partition(&self, producer: u32) -> PartitionId {
        let [data_set, graph, vertex] = [1, 2, 3].map(|tag| (u128::from(self.seed) << 64 | tag).to_be_bytes());
        PartitionId::new(data_set, graph, vertex, producer, self.attempt)
    }

    /// Overwrites `payload` with that of a producer's record number `index`.
    pub(super) fn fill(payload: &mut [u8], producer: u32, index: u64) {
        let base = (31 * index + 17 * u64::from(producer)) as u8;
        for (offset, byte) in payload.iter_mut().enumerate() {
            *byte = base.wrapping_add(offset as u8);
        }
        payload[..8].copy_from_slice(&(u64::from(producer) << INDEX_BITS | index).to_be_bytes());
    }

    /// The record number that a payload claims.
    pub(super) fn index_of(payload: &[u8]) -> Option<u64> {
        payload.first_chunk().map(|&head| u64::from_be_bytes(head) & ((1 << INDEX_BITS) - 1))
    }
}

/// Converts between payloads and serialized `String`s, in buffers that it keeps.
#[derive(Default)]
pub(super) struct Strings {
    utf8: Vec<u8>,
    converted: Vec<u8>,
}

impl Strings {
    pub(super) fn value(&mut self, payload: &[u8]) -> &[u8] {
        self.utf8.clear();
        for &byte in payload {
            self.utf8.extend_from_slice(char::from(byte).encode_utf8(&mut [0; 2]).as_bytes());
        }
        self.converted.clear();
        element::encode_string(&self.utf8, &mut self.converted);
        &self.converted
    }

    pub(super) fn payload(&mut self, value: &[u8]) -> Result<&[u8]> {
        let text = element::decode_string(value, &mut self.utf8)?.context("the string is null")?;
        self.converted.clear();
        for character in str::from_utf8(text)?.chars() {
            self.converted.push(u8::try_from(character).context("the string has a character above U+00FF")?);
        }
        Ok(&self.converted)
    }
}

/// The wrapping sum of each payload's CRC-32, so the sums of disjoint ranges add up to the producer's.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Checksum(u64);

impl Checksum {
    pub(super) fn add(&mut self, payload: &[u8]) {
        self.0 = self.0.wrapping_add(crc32fast::hash(payload).into());
    }

    pub(super) fn total(parts: impl IntoIterator<Item = Self>) -> String {
        format!("{:016x}", parts.into_iter().fold(0u64, |sum, part| sum.wrapping_add(part.0)))
    }
}
