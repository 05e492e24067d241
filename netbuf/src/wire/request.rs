use std::ops::RangeInclusive;

use bytes::BufMut;

use super::frame::{self, HEADER_BYTES};
use super::{ChannelId, Cursor, MAX_REQUEST_FRAME_BYTES, PartitionId, WireError};

/// The bytes of a task event's frame, but for the event.
const TASK_EVENT_OVERHEAD: usize = 89;

/// A message from a consumer to a producer.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant's text explains its fields")]
pub(crate) enum Request {
    /// Opens `channel` to `subpartitions` of `partition`, with `credit` to begin with. Success is not acknowledged.
    Partition { channel: ChannelId, partition: PartitionId, subpartitions: RangeInclusive<u32>, credit: u32 },
    /// Sends an encoded [`Event`](super::Event) against the flow of data. Only Flink's batch iterations do.
    TaskEvent { channel: ChannelId, partition: PartitionId, event: Vec<u8> },
    /// Closes a channel. It is also the normal goodbye after the end of a partition.
    Cancel { channel: ChannelId },
    /// Asks the producer to close the connection.
    Close,
    /// Allows `credit` more data buffers, which must be above zero.
    AddCredit { channel: ChannelId, credit: u32 },
    /// Lets a channel go on after a blocking event.
    Resume { channel: ChannelId },
    /// Everything before the end of data has been processed.
    AckAllRecordsProcessed { channel: ChannelId },
    /// Caps the buffers that the producer starts from now on at `bytes`, which must be above zero.
    NewBufferSize { channel: ChannelId, bytes: u32 },
    /// Asks for a segment of a hybrid shuffle. Other producers ignore it.
    SegmentId { channel: ChannelId, subpartition: u32, segment: u32 },
}

impl Request {
    /// Appends the whole frame.
    pub(crate) fn encode(&self, out: &mut impl BufMut) {
        let channel = match self {
            Self::Partition { channel, partition, subpartitions, credit } => {
                put_fixed_header(out, frame::PARTITION_REQUEST);
                out.put_slice(&partition.0);
                out.put_u32(*subpartitions.start());
                out.put_u32(*subpartitions.end());
                out.put_slice(&channel.0);
                return out.put_u32(*credit);
            }
            Self::Close => return put_fixed_header(out, frame::CLOSE_REQUEST),
            Self::TaskEvent { channel, partition, event } => {
                frame::put_header(out, frame::TASK_EVENT_REQUEST, TASK_EVENT_OVERHEAD + event.len());
                out.put_u32(event.len() as u32);
                out.put_slice(event);
                out.put_slice(&partition.0);
                channel
            }
            Self::Cancel { channel } => {
                put_fixed_header(out, frame::CANCEL_PARTITION_REQUEST);
                channel
            }
            Self::AddCredit { channel, credit } => {
                put_fixed_header(out, frame::ADD_CREDIT);
                out.put_u32(*credit);
                channel
            }
            Self::Resume { channel } => {
                put_fixed_header(out, frame::RESUME_CONSUMPTION);
                channel
            }
            Self::AckAllRecordsProcessed { channel } => {
                put_fixed_header(out, frame::ACK_ALL_USER_RECORDS_PROCESSED);
                channel
            }
            Self::NewBufferSize { channel, bytes } => {
                put_fixed_header(out, frame::NEW_BUFFER_SIZE);
                out.put_u32(*bytes);
                channel
            }
            Self::SegmentId { channel, subpartition, segment } => {
                put_fixed_header(out, frame::SEGMENT_ID);
                out.put_u32(*subpartition);
                out.put_u32(*segment);
                channel
            }
        };
        out.put_slice(&channel.0);
    }

    /// Reads the first frame of `bytes` and returns it with its length, or `None` if more bytes are needed.
    ///
    /// It never needs more than [`MAX_REQUEST_FRAME_BYTES`].
    pub(crate) fn decode(bytes: &[u8]) -> Result<Option<(Self, usize)>, WireError> {
        let Some((id, length)) = frame::peek_header(bytes)? else { return Ok(None) };
        WireError::check_limit("request frame", length, MAX_REQUEST_FRAME_BYTES)?;
        match fixed_frame_bytes(id) {
            Some(expected) => WireError::check_length("request frame", expected, length)?,
            None if id == frame::TASK_EVENT_REQUEST => {}
            None => return Err(WireError::message_id(id, "consumer")),
        }
        let Some(body) = bytes.get(HEADER_BYTES..length) else { return Ok(None) };
        Ok(Some((Self::decode_body(id, body)?, length)))
    }

    /// Fields are read in the order in which they are written here.
    fn decode_body(id: u8, body: &[u8]) -> Result<Self, WireError> {
        let fields = &mut Cursor::new(body, "request frame");
        let channel = |fields: &mut Cursor<'_>| fields.array().map(ChannelId);
        Ok(match id {
            frame::PARTITION_REQUEST => Self::Partition {
                partition: PartitionId(fields.array()?),
                subpartitions: subpartition_range(fields)?,
                channel: channel(fields)?,
                credit: fields.count("initial credit")?,
            },
            frame::TASK_EVENT_REQUEST => {
                let size = fields.count("task event size")? as usize;
                WireError::check_length("task event frame", TASK_EVENT_OVERHEAD + size, HEADER_BYTES + body.len())?;
                Self::TaskEvent {
                    event: fields.take(size)?.to_vec(),
                    partition: PartitionId(fields.array()?),
                    channel: channel(fields)?,
                }
            }
            frame::CANCEL_PARTITION_REQUEST => Self::Cancel { channel: channel(fields)? },
            frame::CLOSE_REQUEST => Self::Close,
            frame::ADD_CREDIT => Self::AddCredit { credit: fields.positive("credit")?, channel: channel(fields)? },
            frame::RESUME_CONSUMPTION => Self::Resume { channel: channel(fields)? },
            frame::ACK_ALL_USER_RECORDS_PROCESSED => Self::AckAllRecordsProcessed { channel: channel(fields)? },
            frame::NEW_BUFFER_SIZE => {
                Self::NewBufferSize { bytes: fields.positive("buffer size")?, channel: channel(fields)? }
            }
            frame::SEGMENT_ID => Self::SegmentId {
                subpartition: fields.count("subpartition")?,
                segment: fields.count("segment id")?,
                channel: channel(fields)?,
            },
            _ => return Err(WireError::message_id(id, "consumer")),
        })
    }
}

fn subpartition_range(fields: &mut Cursor<'_>) -> Result<RangeInclusive<u32>, WireError> {
    let range = fields.count("first subpartition")?..=fields.count("last subpartition")?;
    if range.is_empty() { Err(WireError::field("last subpartition", *range.end())) } else { Ok(range) }
}

/// The length of each request that has only one.
fn fixed_frame_bytes(id: u8) -> Option<usize> {
    match id {
        frame::PARTITION_REQUEST => Some(97),
        frame::CANCEL_PARTITION_REQUEST | frame::RESUME_CONSUMPTION | frame::ACK_ALL_USER_RECORDS_PROCESSED => Some(25),
        frame::CLOSE_REQUEST => Some(HEADER_BYTES),
        frame::ADD_CREDIT | frame::NEW_BUFFER_SIZE => Some(29),
        frame::SEGMENT_ID => Some(33),
        _ => None,
    }
}

fn put_fixed_header(out: &mut impl BufMut, id: u8) {
    frame::put_header(out, id, fixed_frame_bytes(id).expect("the request has a fixed length"));
}
