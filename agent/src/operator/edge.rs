//! Routes a stage's records into one result partition.

use anyhow::{Result, ensure};
use penstock_netbuf::element::{self, Element};
use penstock_netbuf::{Writer, key_group};
use wide::u8x16;

use super::Permanent;
use crate::api::{OutputSpec, RECORD_BYTES_MAX, RecordFormat, Routing};

pub(crate) struct Edge {
    pub(crate) writer: Writer,
    /// Its place among the task's outputs.
    pub(crate) index: usize,
    route: Route,
    format: RecordFormat,
    scratch: Vec<u8>,
}

enum Route {
    InTurn { next: u32, subpartitions: u32 },
    Hash { key_groups: u32, subpartitions: u32 },
    Broadcast,
}

impl Route {
    /// `None` is all of them.
    #[inline]
    fn subpartition(&mut self, record: &[u8]) -> Option<u32> {
        match self {
            Self::InTurn { next, subpartitions } => {
                let chosen = *next;
                *next = if chosen + 1 == *subpartitions { 0 } else { chosen + 1 };
                Some(chosen)
            }
            Self::Hash { key_groups, subpartitions } => {
                Some(key_group::subtask(key_group::of_key(key_of(record), *key_groups), *key_groups, *subpartitions))
            }
            Self::Broadcast => None,
        }
    }
}

/// What precedes the first tab, or all of the record.
#[inline]
pub(crate) fn key_of(record: &[u8]) -> &[u8] {
    if is_short_without_tab(record) { record } else { &record[..memchr::memchr(b'\t', record).unwrap_or(record.len())] }
}

/// Looks at both ends at once. Below 16 bytes `memchr` loops, and mispredicts the end of nearly every word.
#[inline]
fn is_short_without_tab(record: &[u8]) -> bool {
    fn ends<const N: usize>(record: &[u8]) -> Option<[[u8; N]; 2]> {
        Some([*record.first_chunk()?, *record.last_chunk()?])
    }
    let lacks_tab = |bytes: u8x16| bytes.simd_eq(u8x16::splat(b'\t')).to_bitmask() == 0;
    let padded = |ends: &[u8]| u8x16::from_array(std::array::from_fn(|index| ends[index % ends.len()]));
    match (record, ends::<8>(record), ends::<4>(record)) {
        (_, Some(ends), _) => record.len() <= 16 && lacks_tab(padded(ends.as_flattened())),
        (_, _, Some(ends)) => lacks_tab(padded(ends.as_flattened())),
        ([], ..) => true,
        _ => (record[0] != b'\t') & (record[record.len() / 2] != b'\t') & (record[record.len() - 1] != b'\t'),
    }
}

impl Edge {
    pub(crate) fn new(writer: Writer, index: usize, spec: &OutputSpec, subtask: u32) -> Self {
        let OutputSpec { subpartitions, key_groups, .. } = *spec;
        let route = match spec.by {
            Routing::Broadcast => Route::Broadcast,
            Routing::Hash if subpartitions > 1 => Route::Hash { key_groups, subpartitions },
            // Producers start at different consumers, so that few records still spread.
            Routing::Hash | Routing::Forward | Routing::Rebalance => {
                Route::InTurn { next: subtask % subpartitions, subpartitions }
            }
        };
        Self { writer, index, route, format: spec.format, scratch: Vec::new() }
    }

    #[inline]
    pub(crate) fn write(&mut self, record: &[u8], timestamp: Option<i64>) -> Result<()> {
        ensure!(record.len() <= RECORD_BYTES_MAX, too_long(record.len()));
        let subpartition = self.route.subpartition(record);
        match (self.format, timestamp) {
            (RecordFormat::Bytes, None) => {
                send(&mut self.writer, subpartition, &element::bytes_head(record.len()), record)
            }
            _ => self.write_for_java(subpartition, record, timestamp),
        }
    }

    /// Kept out of line: only mixed jobs have timestamps or strings.
    #[inline(never)]
    fn write_for_java(&mut self, subpartition: Option<u32>, record: &[u8], timestamp: Option<i64>) -> Result<()> {
        if let (RecordFormat::Bytes, Some(timestamp)) = (self.format, timestamp) {
            return send(
                &mut self.writer,
                subpartition,
                &element::timestamped_bytes_head(timestamp, record.len()),
                record,
            );
        }
        self.scratch.clear();
        Element::Record { timestamp, value: &[] }.encode(&mut self.scratch);
        element::encode_string(record, &mut self.scratch);
        send(&mut self.writer, subpartition, &[], &self.scratch)
    }

    /// Sends news about time to every consumer.
    pub(crate) fn announce(&mut self, element: Element<'_>) -> Result<()> {
        self.scratch.clear();
        element.encode(&mut self.scratch);
        send(&mut self.writer, None, &[], &self.scratch)
    }
}

#[inline(always)]
fn send(writer: &mut Writer, subpartition: Option<u32>, head: &[u8], body: &[u8]) -> Result<()> {
    match subpartition {
        Some(subpartition) => writer.write(subpartition as usize, head, body)?,
        None => writer.broadcast(head, body)?,
    }
    Ok(())
}

#[cold]
fn too_long(length: usize) -> anyhow::Error {
    let limit = penstock_memory::format_size(RECORD_BYTES_MAX as u64);
    Permanent::error(format!("a record of {length} bytes is above the limit of {limit}; split it"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_key_ends_at_a_tab_in_any_place_of_a_record_of_any_length() {
        for length in 0..40 {
            for tab in 0..=length {
                let record: Vec<u8> = (0..length).map(|index| if index == tab { b'\t' } else { b'a' }).collect();
                assert_eq!(super::key_of(&record).len(), tab, "of {length}");
            }
        }
    }
}
