use std::fmt::Display;

/// Why bytes from a peer cannot be decoded. A connection cannot go on after one of these.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct WireError(Box<str>);

impl WireError {
    #[cold]
    fn new(message: impl Display) -> Self {
        Self(message.to_string().into())
    }

    pub(super) fn magic(found: u32) -> Self {
        Self::new(format_args!(
            "wrong magic number {found:#010x}, expected 0xbadc0ffe: the peer does not speak Flink's shuffle protocol \
             (check the port, and that TLS is on at both ends or at neither)"
        ))
    }

    /// The id is unknown, or belongs to the other direction.
    pub(super) fn message_id(id: u8, sender: &str) -> Self {
        Self::new(format_args!("unexpected message id {id} from a {sender}"))
    }

    pub(super) fn length(what: &str, expected: usize, found: usize) -> Self {
        Self::new(format_args!("{what} is {found} bytes long, but its contents need {expected}"))
    }

    pub(super) fn truncated(what: &str) -> Self {
        Self::new(format_args!("truncated {what}"))
    }

    pub(super) fn compression() -> Self {
        Self::new("a compressed buffer is not valid LZ4 (taskmanager.network.compression.codec must be LZ4 or NONE)")
    }

    /// A field holds a value that the protocol does not allow.
    pub(crate) fn field(field: &str, value: impl Into<i64>) -> Self {
        Self::new(format_args!("invalid {field} {}", value.into()))
    }

    #[inline]
    pub(crate) fn check_limit(what: &str, size: usize, limit: usize) -> Result<(), Self> {
        if size > limit {
            return Err(Self::new(format_args!("oversized {what}: {size} is above the limit of {limit}")));
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn check_length(what: &str, expected: usize, found: usize) -> Result<(), Self> {
        if expected == found { Ok(()) } else { Err(Self::length(what, expected, found)) }
    }
}
