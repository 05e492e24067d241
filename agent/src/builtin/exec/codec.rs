//! The two protocols on a child's pipes.
//!
//! Under `framed`, each message is a byte for its kind, the length of its body in four bytes,
//! big-endian, and the body. The kinds are control characters, so stray text is never taken for a frame.

use anyhow::{Result, bail, ensure};

use crate::api::RECORD_BYTES_MAX;

const HEADER_BYTES: usize = 5;
const STATE_BYTES_MAX: usize = 16 << 20;
/// A larger buffer is given back once its record has passed.
const KEPT_BYTES_MAX: usize = 1 << 20;

const START: u8 = 1;
const RECORD: u8 = 2;
const BARRIER: u8 = 3;
const STATE: u8 = 4;
const VERSION: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Protocol {
    Lines,
    Framed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Message<'a> {
    /// Follows the restored states. From a child it means nothing, so `cat` is a valid one.
    Start,
    Record(&'a [u8]),
    /// To a child: emit all that earlier records cause. From it: that is done.
    Barrier,
    /// To a child: a state to start from. From it: the state to keep in place of any earlier one.
    State(&'a [u8]),
}

impl Protocol {
    #[inline]
    pub(super) fn encode(self, message: Message<'_>, bytes: &mut Vec<u8>) -> Result<()> {
        let (kind, body) = match message {
            Message::Start => (START, &[VERSION][..]),
            Message::Record(record) => (RECORD, record),
            Message::Barrier => (BARRIER, &[][..]),
            Message::State(state) => (STATE, state),
        };
        if self == Self::Framed {
            bytes.push(kind);
            bytes.extend_from_slice(&u32::try_from(body.len())?.to_be_bytes());
            bytes.extend_from_slice(body);
        } else if kind == RECORD {
            ensure!(
                memchr::memchr(b'\n', body).is_none(),
                "a record holds a line break, so the program would take it for two; use `protocol: framed`"
            );
            bytes.extend_from_slice(body);
            bytes.push(b'\n');
        }
        Ok(())
    }
}

/// Cuts a child's output into messages. Its errors complete a sentence that begins with the program.
pub(super) struct Decoder {
    protocol: Protocol,
    bytes: Vec<u8>,
    /// Where the next message starts.
    start: usize,
    /// How many bytes from there are known to hold no line break.
    searched: usize,
}

impl Decoder {
    pub(super) fn new(protocol: Protocol) -> Self {
        Self { protocol, bytes: Vec::new(), start: 0, searched: 0 }
    }

    pub(super) fn push(&mut self, chunk: &[u8]) {
        if self.start > 0 {
            self.bytes.drain(..std::mem::take(&mut self.start));
            self.bytes.shrink_to(KEPT_BYTES_MAX);
        }
        self.bytes.extend_from_slice(chunk);
    }

    /// The output has ended well, so an unfinished line is a record. True if that makes one.
    pub(super) fn end(&mut self) -> Result<bool> {
        let unfinished = self.start < self.bytes.len();
        if unfinished {
            ensure!(self.protocol == Protocol::Lines, "ended in the middle of a frame; does it flush its output?");
            self.bytes.push(b'\n');
        }
        Ok(unfinished)
    }

    #[inline]
    pub(super) fn next(&mut self) -> Result<Option<Message<'_>>> {
        let rest = &self.bytes[self.start..];
        if self.protocol == Protocol::Lines {
            let end = memchr::memchr(b'\n', &rest[self.searched..]).map(|at| self.searched + at);
            let length = end.unwrap_or(rest.len());
            ensure!(length <= RECORD_BYTES_MAX, "wrote a line longer than the limit of {} MiB", RECORD_BYTES_MAX >> 20);
            (self.start, self.searched) =
                if end.is_some() { (self.start + length + 1, 0) } else { (self.start, length) };
            return Ok(end.map(|end| Message::Record(&rest[..end])));
        }

        let (what, limit) = match rest.first() {
            None => return Ok(None),
            Some(&START) => ("start", 1),
            Some(&RECORD) => ("record", RECORD_BYTES_MAX),
            Some(&BARRIER) => ("barrier", 0),
            Some(&STATE) => ("state", STATE_BYTES_MAX),
            Some(_) => bail!(
                "wrote \"{}\" where a frame should start; under `protocol: framed`, other output belongs on standard error",
                rest[..rest.len().min(40)].escape_ascii()
            ),
        };
        let Some((&[kind, length @ ..], rest)) = rest.split_first_chunk::<HEADER_BYTES>() else { return Ok(None) };
        let length = u32::from_be_bytes(length) as usize;
        ensure!(
            length <= limit,
            "wrote a {what} frame of {length} bytes, and the limit is {limit}; lengths are big-endian"
        );
        let Some(body) = rest.get(..length) else { return Ok(None) };
        self.start += HEADER_BYTES + length;
        Ok(Some(match kind {
            RECORD => Message::Record(body),
            STATE => Message::State(body),
            BARRIER => Message::Barrier,
            _ => Message::Start,
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Decodes in pieces of random sizes, and encodes again what came out.
    fn echo(protocol: Protocol, mut bytes: &[u8], random: &mut fastrand::Rng) -> Result<Vec<u8>> {
        let (mut decoder, mut echoed) = (Decoder::new(protocol), Vec::new());
        loop {
            while let Some(message) = decoder.next()? {
                protocol.encode(message, &mut echoed)?;
            }
            if let Some(piece) =
                bytes.split_off(..random.usize(1..9).min(bytes.len())).filter(|piece| !piece.is_empty())
            {
                decoder.push(piece);
            } else if !decoder.end()? {
                return Ok(echoed);
            }
        }
    }

    const FRAMES: &[u8] = b"\x04\0\0\0\x02st\x02\0\0\0\x03a\nb\x02\0\0\0\0\x03\0\0\0\0";

    #[test]
    fn frames_are_as_the_manual_says() {
        let mut bytes = Vec::new();
        for message in
            [Message::Start, Message::State(b"st"), Message::Record(b"a\nb"), Message::Record(b""), Message::Barrier]
        {
            Protocol::Framed.encode(message, &mut bytes).unwrap();
        }
        assert_eq!(bytes, [b"\x01\0\0\0\x01\x01", FRAMES].concat());
    }

    #[test]
    fn lines_keep_every_byte_and_the_last_needs_no_break() {
        let echoed = echo(Protocol::Lines, b"a long line\r\n\n\xff\0\nlast", &mut fastrand::Rng::with_seed(1));
        assert_eq!(echoed.unwrap(), b"a long line\r\n\n\xff\0\nlast\n");
        assert!(Protocol::Lines.encode(Message::Record(b"a\nb"), &mut Vec::new()).is_err());
    }

    #[test]
    fn a_huge_length_is_refused_before_its_body_comes() {
        let mut decoder = Decoder::new(Protocol::Framed);
        decoder.push(b"\x02\xff\0\0\0");
        assert!(decoder.next().unwrap_err().to_string().contains("the limit is"));
    }

    #[test]
    fn damaged_frames_are_refused_or_read_exactly() {
        let cases = std::env::var("PENSTOCK_SEEDS").map_or(5000, |cases| cases.parse().unwrap());
        let mut refused = 0;
        for seed in 0..cases {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut bytes = FRAMES.repeat(2);
            for _ in 0..random.usize(..3) {
                let at = random.usize(..bytes.len());
                // The body of a start frame is not kept, so one would not echo exactly.
                bytes[at] = Some(random.u8(..) >> random.u8(..8)).filter(|byte| *byte != START).unwrap_or(0);
            }
            if random.bool() {
                bytes.truncate(random.usize(..bytes.len()));
            }
            match echo(Protocol::Framed, &bytes, &mut random) {
                Ok(echoed) => assert_eq!(echoed, bytes, "seed {seed}"),
                Err(_) => refused += 1,
            }
        }
        assert!(0 < refused && refused < cases);
    }
}
