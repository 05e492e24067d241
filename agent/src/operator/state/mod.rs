//! How a task's state is stored.
//!
//! Format 1. An *item* is `u8 version, u32 CRC-32 of the stage's name and the data`, then the data.
//! A *state file* has a header, the sections back to back, then an index for each key group:
//!
//! ```text
//! header   "PENSTATE", u32 version
//! index    u32 length, u32 CRC-32, that many bytes of JSON (`GroupIndex`)
//! ```
//!
//! Integers are big-endian. A JobManager remembers only where each key group starts, and hands a
//! rescaled task slices of several files; so each index stands alone, and that is where a group starts.

mod reader;
mod writer;

use serde::{Deserialize, Serialize};

pub(crate) use self::reader::{Section, StoredState};
pub(crate) use self::writer::StateWriter;

const MAGIC: &[u8; 8] = b"PENSTATE";
const VERSION: u8 = 1;
const HEADER_LENGTH: usize = MAGIC.len() + 4;

/// Whose bytes a section holds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Owner {
    Stage(String),
    /// Overtaken by an unaligned barrier.
    InFlight {
        wiring: Wiring,
        port: Port,
    },
}

/// The place of a task among its channels. Data in flight fits no other.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Wiring {
    pub(crate) stages: Vec<String>,
    pub(crate) subtask: u32,
    pub(crate) parallelism: u32,
    /// The number of channels of each input, and of subpartitions of each output.
    pub(crate) inputs: Vec<u32>,
    pub(crate) outputs: Vec<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Port {
    Input { channel: usize },
    Output { partition: usize, subpartition: usize },
}

#[derive(Serialize, Deserialize)]
struct GroupIndex {
    /// The file's own name, which is unique: it tells a file that was put in another's place.
    file: String,
    key_groups: u32,
    group: u32,
    sections: Vec<SectionEntry>,
}

#[derive(Clone, Serialize, Deserialize)]
struct SectionEntry {
    owner: Owner,
    offset: u64,
    length: u64,
    crc: u32,
}

fn item_checksum(stage: &str, data: &[u8]) -> [u8; 4] {
    let mut crc = crc32fast::Hasher::new();
    crc.update(stage.as_bytes());
    crc.update(data);
    crc.finalize().to_be_bytes()
}

#[cfg(test)]
mod tests;
