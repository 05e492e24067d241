use bytes::BufMut;

use super::frame::{self, HEADER_BYTES};
use super::{
    ChannelId, Cursor, DataType, MAX_DATA_BYTES, MAX_ERROR_FRAME_BYTES, MAX_EVENT_BYTES, MAX_PARTS, RemoteError,
    WireError,
};

const BACKLOG_FRAME_BYTES: usize = 29;

/// A message from a producer to a consumer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Response {
    /// The start of a buffer's frame. [`BufferHeader::body_bytes`] more bytes follow, which the caller moves
    /// itself, so that a payload goes between a segment and the socket without a copy.
    Buffer(BufferHeader),
    /// Data waits on a channel that has no credit and no exclusive buffers.
    Backlog {
        /// The channel.
        channel: ChannelId,
        /// How many data buffers wait: above zero.
        backlog: u32,
    },
    /// Something failed at the producer.
    Error {
        /// The channel that failed, or `None` for the whole connection.
        channel: Option<ChannelId>,
        /// What failed.
        error: RemoteError,
    },
}

/// All of a buffer's frame up to its part sizes and payload.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct BufferHeader {
    /// The channel that the buffer belongs to.
    pub(crate) channel: ChannelId,
    /// The subpartition that was requested, or `None` when a range is served.
    pub(crate) subpartition: Option<u32>,
    /// How many buffers a blocking partition packed into the payload; 0 for a single, plain one.
    pub(crate) parts: u32,
    /// Counts the channel's buffers, events included, from 0, and wraps.
    pub(crate) sequence: u32,
    /// How many data buffers are queued behind this one.
    pub(crate) backlog: u32,
    /// What the payload, or each of its parts, holds.
    pub(crate) data_type: DataType,
    /// Whether the payload, or each of its parts, is [compressed](super::compression).
    pub(crate) compressed: bool,
    /// The payload's length.
    pub(crate) size: u32,
}

impl Response {
    /// Appends the whole frame or, for a buffer, its header.
    pub(crate) fn encode(&self, out: &mut impl BufMut) {
        match self {
            Self::Buffer(header) => out.put_slice(&header.encode()),
            Self::Backlog { channel, backlog } => {
                frame::put_header(out, frame::BACKLOG_ANNOUNCEMENT, BACKLOG_FRAME_BYTES);
                out.put_u32(*backlog);
                out.put_slice(&channel.0);
            }
            Self::Error { channel, error } => {
                let body = error.encode_body(*channel);
                frame::put_header(out, frame::ERROR_RESPONSE, HEADER_BYTES + body.len());
                out.put_slice(&body);
            }
        }
    }

    /// Reads the first message of `bytes` and returns it with the number of bytes used, or `None` if more are needed.
    ///
    /// It needs at most [`BufferHeader::BYTES`], but for an error, which may take [`MAX_ERROR_FRAME_BYTES`].
    #[inline]
    pub(crate) fn decode(bytes: &[u8]) -> Result<Option<(Self, usize)>, WireError> {
        match frame::peek_header(bytes)? {
            Some((frame::BUFFER_RESPONSE, length)) => {
                Ok(BufferHeader::decode(bytes, length)?.map(|header| (Self::Buffer(header), BufferHeader::BYTES)))
            }
            Some((id, length)) => Ok(Self::decode_control(bytes, id, length)?.map(|response| (response, length))),
            None => Ok(None),
        }
    }

    fn decode_control(bytes: &[u8], id: u8, length: usize) -> Result<Option<Self>, WireError> {
        match id {
            frame::BACKLOG_ANNOUNCEMENT => WireError::check_length("backlog frame", BACKLOG_FRAME_BYTES, length)?,
            frame::ERROR_RESPONSE => WireError::check_limit("error frame", length, MAX_ERROR_FRAME_BYTES)?,
            _ => return Err(WireError::message_id(id, "producer")),
        }
        let Some(body) = bytes.get(HEADER_BYTES..length) else { return Ok(None) };
        Ok(Some(if id == frame::ERROR_RESPONSE {
            let (error, channel) = RemoteError::decode_body(body)?;
            Self::Error { channel, error }
        } else {
            let mut fields = Cursor::new(body, "backlog frame");
            Self::Backlog { backlog: fields.positive("backlog")?, channel: ChannelId(fields.array()?) }
        }))
    }
}

impl BufferHeader {
    /// The length of an encoded header.
    pub(crate) const BYTES: usize = 47;

    /// The length of the table of part sizes that lies between the header and the payload.
    #[inline]
    pub(crate) fn part_table_bytes(&self) -> usize {
        4 * self.parts as usize
    }

    /// How many bytes of the frame follow the header: the table of part sizes, then the payload.
    #[inline]
    pub(crate) fn body_bytes(&self) -> usize {
        self.part_table_bytes() + self.size as usize
    }

    /// The sequence number of the channel's next frame: each part takes one.
    #[inline]
    pub(crate) fn next_sequence(&self) -> u32 {
        self.sequence.wrapping_add(self.parts.max(1))
    }

    /// The lengths of the payload's parts, from the table that follows the header. They add up to `size`.
    ///
    /// A plain buffer has an empty table and one part.
    pub(crate) fn part_sizes<'a>(&self, table: &'a [u8]) -> Result<impl Iterator<Item = usize> + use<'a>, WireError> {
        WireError::check_length("table of part sizes", self.part_table_bytes(), table.len())?;
        let whole = (self.parts == 0).then_some(self.size as usize);
        let sizes = table.as_chunks().0.iter().map(|&size| u32::from_be_bytes(size) as usize).chain(whole);
        WireError::check_length("payload", sizes.clone().fold(0, usize::saturating_add), self.size as usize)?;
        Ok(sizes)
    }

    /// The header's bytes.
    #[inline]
    pub(crate) fn encode(&self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..4].copy_from_slice(&((Self::BYTES + self.body_bytes()) as u32).to_be_bytes());
        bytes[4..8].copy_from_slice(&frame::MAGIC.to_be_bytes());
        bytes[8] = frame::BUFFER_RESPONSE;
        bytes[9..25].copy_from_slice(&self.channel.0);
        bytes[25..29].copy_from_slice(&self.subpartition.map_or(-1, u32::cast_signed).to_be_bytes());
        bytes[29..33].copy_from_slice(&self.parts.to_be_bytes());
        bytes[33..37].copy_from_slice(&self.sequence.to_be_bytes());
        bytes[37..41].copy_from_slice(&self.backlog.to_be_bytes());
        bytes[41] = self.data_type as u8;
        bytes[42] = u8::from(self.compressed);
        bytes[43..].copy_from_slice(&self.size.to_be_bytes());
        bytes
    }

    #[inline]
    fn decode(bytes: &[u8], frame_bytes: usize) -> Result<Option<Self>, WireError> {
        if frame_bytes < Self::BYTES {
            return Err(WireError::length("buffer frame", Self::BYTES, frame_bytes));
        }
        WireError::check_limit("buffer frame", frame_bytes, Self::BYTES + 4 * MAX_PARTS + MAX_DATA_BYTES)?;
        let Some(fields) = bytes.get(HEADER_BYTES..Self::BYTES) else { return Ok(None) };
        let mut fields = Cursor::new(fields, "buffer frame");
        let header = Self {
            channel: ChannelId(fields.array()?),
            subpartition: match fields.i32()? {
                -1 => None,
                index @ 0.. => Some(index.cast_unsigned()),
                other => return Err(WireError::field("subpartition", other)),
            },
            parts: fields.count("number of parts")?,
            sequence: fields.i32()?.cast_unsigned(),
            backlog: fields.count("backlog")?,
            data_type: fields.u8()?.try_into()?,
            compressed: fields.bool("compression flag")?,
            size: fields.count("payload size")?,
        };
        WireError::check_limit("number of parts", header.parts as usize, MAX_PARTS)?;
        let (what, limit) =
            if header.data_type.is_data() { ("data buffer", MAX_DATA_BYTES) } else { ("event", MAX_EVENT_BYTES) };
        WireError::check_limit(what, header.size as usize, limit)?;
        WireError::check_length("buffer frame", Self::BYTES + header.body_bytes(), frame_bytes)?;
        Ok(Some(header))
    }
}
