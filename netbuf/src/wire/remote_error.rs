use bytes::BufMut;

use super::java::{self, Class, THROWABLE, Throwable};
use super::{ChannelId, WireError};

const PARTITION_NOT_FOUND: Class =
    Class { name: "org.apache.flink.runtime.io.network.partition.PartitionNotFoundException", serial_version: 0 };
const PRODUCER_FAILED: Class = Class {
    name: "org.apache.flink.runtime.io.network.partition.ProducerFailedException",
    serial_version: 0xEA69_C7AB_A289_B705,
};
/// Flink's stand-in for a cause, whose message already names the original class.
const SERIALIZED_THROWABLE: &str = "org.apache.flink.util.SerializedThrowable";

/// Flink has no class for a released partition, and its recovery needs "not found", so the message tells them apart.
const RELEASED_PREFIX: &str = "Released: ";

/// Longer messages are cut, in both directions.
const MAX_MESSAGE_BYTES: usize = 8 << 10;

/// A failure that a producer reports to a consumer. On the wire it is a serialized Java exception.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub(crate) struct RemoteError {
    /// What a consumer should make of it.
    pub(crate) kind: RemoteErrorKind,
    /// The cause in words, with those of the exceptions behind it. It is the peer's text: escape it for display.
    pub(crate) message: String,
}

/// The classes of [`RemoteError`] that consumers treat differently.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RemoteErrorKind {
    /// The producer does not have the partition, or not yet. The request may be repeated.
    PartitionNotFound,
    /// The producer had the partition and released it. Flink reads this as `PartitionNotFound`, and never sends it.
    PartitionReleased,
    /// The producer's task failed.
    ProducerFailed,
    /// Anything else, such as a breach of the protocol.
    Other,
}

impl RemoteError {
    /// An error of `kind`, explained by `message`.
    pub(crate) fn new(kind: RemoteErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    /// The body of an error frame: the exception, and the channel that it is addressed to, if any.
    pub(super) fn encode_body(&self, channel: Option<ChannelId>) -> Vec<u8> {
        let (class, prefix) = match self.kind {
            RemoteErrorKind::PartitionNotFound => (&PARTITION_NOT_FOUND, ""),
            RemoteErrorKind::PartitionReleased => (&PARTITION_NOT_FOUND, RELEASED_PREFIX),
            RemoteErrorKind::ProducerFailed => (&PRODUCER_FAILED, ""),
            RemoteErrorKind::Other => (&THROWABLE, ""),
        };
        let mut body = Vec::new();
        java::put_throwable(&mut body, class, &[prefix, clip(&self.message)].concat());
        body.put_u8(u8::from(channel.is_some()));
        body.extend(channel.iter().flat_map(|channel| channel.0));
        body
    }

    pub(super) fn decode_body(body: &[u8]) -> Result<(Self, Option<ChannelId>), WireError> {
        let class = java::read_class_name(body)?;
        let (message, address) = match java::read_throwable(body) {
            Ok((throwable, address)) => (describe(&throwable), address),
            // The stream has no length, so if it cannot be followed the address must be found from the end.
            Err(_) => match body.last_chunk::<17>() {
                Some(address @ [1, ..]) => (clip(&class).to_owned(), &address[..]),
                _ => (clip(&class).to_owned(), &body[body.len() - 1..]),
            },
        };
        let channel = match address {
            [0] => None,
            [1, id @ ..] if let Ok(id) = id.try_into() => Some(ChannelId(id)),
            _ => return Err(WireError::truncated("address of an error frame")),
        };
        let error = match message.strip_prefix(RELEASED_PREFIX) {
            Some(why) if class == PARTITION_NOT_FOUND.name => Self::new(RemoteErrorKind::PartitionReleased, why),
            None if class == PARTITION_NOT_FOUND.name => Self::new(RemoteErrorKind::PartitionNotFound, message),
            _ if class == PRODUCER_FAILED.name => Self::new(RemoteErrorKind::ProducerFailed, message),
            _ => Self::new(RemoteErrorKind::Other, message),
        };
        Ok((error, channel))
    }
}

/// Joins the messages of an exception and its causes, leaving out those that an earlier one quotes.
fn describe(throwable: &Throwable) -> String {
    let mut text = String::new();
    for link in std::iter::successors(Some(throwable), |link| link.cause.as_deref()) {
        let class = clip(&link.class);
        let class_adds_nothing =
            [THROWABLE.name, PARTITION_NOT_FOUND.name, PRODUCER_FAILED.name, SERIALIZED_THROWABLE].contains(&class);
        let part = match link.message.as_deref().map(clip) {
            Some(message) if class_adds_nothing => message.to_owned(),
            Some(message) => format!("{class}: {message}"),
            None => class.to_owned(),
        };
        if text.is_empty() {
            text = part;
        } else if text.len() < MAX_MESSAGE_BYTES && !text.contains(&part) {
            text = format!("{text}; caused by {part}");
        }
    }
    clip(&text).to_owned()
}

fn clip(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_MESSAGE_BYTES)]
}
