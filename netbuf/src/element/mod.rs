//! Flink's stream elements: what each record of a channel holds, after its length.
//!
//! An element is a value, with or without a timestamp, or a piece of news about time. The value's type is
//! not on the wire, so both ends must agree on it. Here it is `byte[]` or `String`.
//!
//! ```
//! use penstock_netbuf::element::{self, Element};
//!
//! // A writer takes the head and the value apart, so that nothing is copied twice.
//! let record = [&element::bytes_head(5)[..], b"hello"].concat();
//! assert_eq!(element::plain_bytes(&record), Some(&b"hello"[..]));
//!
//! let mut watermark = Vec::new();
//! Element::Watermark(1_000).encode(&mut watermark);
//! assert_eq!(element::plain_bytes(&watermark), None);
//! assert_eq!(Element::decode(&watermark), Ok(Element::Watermark(1_000)));
//! ```

mod string;

use bytes::BufMut;
pub use string::{decode_string, encode_string};

use crate::wire::{Cursor, WireError};

const TIMESTAMPED_RECORD: u8 = 0;
const RECORD: u8 = 1;
const WATERMARK: u8 = 2;
const LATENCY_MARKER: u8 = 3;
const WATERMARK_STATUS: u8 = 4;
const RECORD_ATTRIBUTES: u8 = 5;
const INTERNAL_WATERMARK: u8 = 6;

/// One decoded element, which borrows from its record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Element<'a> {
    /// A user's record.
    Record {
        /// Its event time, in milliseconds since the Unix epoch.
        timestamp: Option<i64>,
        /// The serialized value: see [`decode_bytes`] and [`decode_string`].
        value: &'a [u8],
    },
    /// No record with an event time up to this one follows. `i64::MAX` ends event time.
    Watermark(i64),
    /// A probe that a source sends to measure latency.
    LatencyMarker {
        /// When it was sent.
        marked_time: i64,
        /// The source's operator id.
        operator: [u8; 16],
        /// The source's subtask.
        subtask: i32,
    },
    /// The channel stops or starts to count towards the watermark.
    WatermarkStatus {
        /// Whether it stops.
        idle: bool,
    },
    /// Describes the records that follow.
    RecordAttributes {
        /// Whether they are old data, for which throughput matters more than latency.
        backlog: bool,
    },
    /// The watermark of one subpartition of a range.
    InternalWatermark {
        /// The subpartition.
        subpartition: i32,
        /// The watermark.
        timestamp: i64,
    },
}

impl<'a> Element<'a> {
    /// Reads a record's bytes, without their length.
    #[inline]
    pub fn decode(record: &'a [u8]) -> Result<Self, WireError> {
        let mut fields = Cursor::new(record, "stream element");
        match fields.u8()? {
            RECORD => Ok(Self::Record { timestamp: None, value: fields.rest() }),
            TIMESTAMPED_RECORD => Ok(Self::Record { timestamp: Some(fields.i64()?), value: fields.rest() }),
            tag => {
                let element = Self::decode_control(tag, &mut fields)?;
                WireError::check_length("stream element", record.len() - fields.rest().len(), record.len())?;
                Ok(element)
            }
        }
    }

    fn decode_control(tag: u8, fields: &mut Cursor<'_>) -> Result<Self, WireError> {
        Ok(match tag {
            WATERMARK => Self::Watermark(fields.i64()?),
            LATENCY_MARKER => {
                Self::LatencyMarker { marked_time: fields.i64()?, operator: fields.array()?, subtask: fields.i32()? }
            }
            WATERMARK_STATUS => match fields.i32()? {
                status @ (-1 | 0) => Self::WatermarkStatus { idle: status == -1 },
                other => return Err(WireError::field("watermark status", other)),
            },
            RECORD_ATTRIBUTES => Self::RecordAttributes { backlog: fields.bool("backlog flag")? },
            INTERNAL_WATERMARK => Self::InternalWatermark { subpartition: fields.i32()?, timestamp: fields.i64()? },
            _ => return Err(WireError::field("stream element tag", tag)),
        })
    }

    /// Appends the element, without a length. A record with an empty value gives the head for any value.
    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        match *self {
            Self::Record { timestamp: None, value } => {
                out.put_u8(RECORD);
                out.put_slice(value);
            }
            Self::Record { timestamp: Some(timestamp), value } => {
                out.put_u8(TIMESTAMPED_RECORD);
                out.put_i64(timestamp);
                out.put_slice(value);
            }
            Self::Watermark(timestamp) => {
                out.put_u8(WATERMARK);
                out.put_i64(timestamp);
            }
            Self::LatencyMarker { marked_time, operator, subtask } => {
                out.put_u8(LATENCY_MARKER);
                out.put_i64(marked_time);
                out.put_slice(&operator);
                out.put_i32(subtask);
            }
            Self::WatermarkStatus { idle } => {
                out.put_u8(WATERMARK_STATUS);
                out.put_i32(-i32::from(idle));
            }
            Self::RecordAttributes { backlog } => out.put_slice(&[RECORD_ATTRIBUTES, u8::from(backlog)]),
            Self::InternalWatermark { subpartition, timestamp } => {
                out.put_u8(INTERNAL_WATERMARK);
                out.put_i32(subpartition);
                out.put_i64(timestamp);
            }
        }
    }
}

/// What precedes the `length` bytes of a `byte[]` record without a timestamp. `length` must be below 2 GiB.
#[inline]
pub fn bytes_head(length: usize) -> [u8; 5] {
    let [a, b, c, d] = (length as u32).to_be_bytes();
    [RECORD, a, b, c, d]
}

/// What precedes the `length` bytes of a `byte[]` record with a timestamp. `length` must be below 2 GiB.
#[inline]
pub fn timestamped_bytes_head(timestamp: i64, length: usize) -> [u8; 13] {
    let mut head = [TIMESTAMPED_RECORD; 13];
    head[1..9].copy_from_slice(&timestamp.to_be_bytes());
    head[9..].copy_from_slice(&(length as u32).to_be_bytes());
    head
}

/// The bytes of a well-formed `byte[]` record without a timestamp, which is the common case.
///
/// Anything else gives `None`, and is for [`Element::decode`].
#[inline]
pub fn plain_bytes(record: &[u8]) -> Option<&[u8]> {
    match record {
        [RECORD, a, b, c, d, bytes @ ..] if u32::from_be_bytes([*a, *b, *c, *d]) as usize == bytes.len() => Some(bytes),
        _ => None,
    }
}

/// Reads a record's value as `byte[]`.
#[inline]
pub fn decode_bytes(value: &[u8]) -> Result<&[u8], WireError> {
    let mut fields = Cursor::new(value, "byte[] value");
    let length = fields.count("byte[] length")? as usize;
    WireError::check_length("byte[] value", length, fields.rest().len())?;
    Ok(fields.rest())
}
