/// Why bytes from a peer cannot be decoded. A connection cannot go on after one of these.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    /// The frame does not carry the protocol's magic number.
    #[error(
        "wrong magic number {0:#010x}, expected 0xbadc0ffe: the peer does not speak Flink's shuffle protocol \
         (check the port, and that TLS is on at both ends or at neither)"
    )]
    Magic(u32),

    /// The message id is unknown, or belongs to the other direction.
    #[error("unexpected message id {id} from a {sender}")]
    MessageId {
        /// The id in the frame.
        id: u8,
        /// The peer's role.
        sender: &'static str,
    },

    /// A length is beyond its stated limit.
    #[error("oversized {what}: {size} is above the limit of {limit}")]
    Oversized {
        /// What the length describes.
        what: &'static str,
        /// The length that the peer announced.
        size: usize,
        /// The most that is accepted.
        limit: usize,
    },

    /// A length disagrees with the contents that it describes.
    #[error("{what} is {found} bytes long, but its contents need {expected}")]
    Length {
        /// What the length describes.
        what: &'static str,
        /// The length that the contents imply.
        expected: usize,
        /// The length that the peer announced.
        found: usize,
    },

    /// The bytes end in the middle of a field.
    #[error("truncated {0}")]
    Truncated(&'static str),

    /// A field holds a value that the protocol does not allow.
    #[error("invalid {field} {value}")]
    Field {
        /// The field's name.
        field: &'static str,
        /// What it holds.
        value: i64,
    },

    /// A compressed buffer does not decompress.
    #[error("a compressed buffer is not valid LZ4 (taskmanager.network.compression.codec must be LZ4 or NONE)")]
    Compression,
}

impl WireError {
    pub(crate) fn field(field: &'static str, value: impl Into<i64>) -> Self {
        Self::Field { field, value: value.into() }
    }

    pub(crate) fn check_limit(what: &'static str, size: usize, limit: usize) -> Result<(), Self> {
        if size <= limit { Ok(()) } else { Err(Self::Oversized { what, size, limit }) }
    }

    pub(crate) fn check_length(what: &'static str, expected: usize, found: usize) -> Result<(), Self> {
        if expected == found { Ok(()) } else { Err(Self::Length { what, expected, found }) }
    }
}
