//! One input file, whatever way it was saved.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Result, bail};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use serde::{Deserialize, Serialize};

const HEAD_LENGTH: usize = 1024;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Encoding {
    Plain,
    Gzip,
    Utf16,
}

impl Encoding {
    /// By the mark that a stream starts with. What cannot be read is refused, not taken for lines.
    pub(super) fn detect(head: &[u8]) -> Result<Self> {
        let unreadable = match head {
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => bail!("it is UTF-32; convert it to UTF-8"),
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => return Ok(Self::Utf16),
            [1..=127, 0, 1..=127, 0, 1..=127, 0, ..] | [0, 1..=127, 0, 1..=127, 0, 1..=127, ..] => {
                bail!("it looks like UTF-16 without a byte-order mark; convert it to UTF-8")
            }
            [0x1f, 0x8b, 8, ..] => return Ok(Self::Gzip),
            [0x28, 0xb5, 0x2f, 0xfd, ..] => "zstd",
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => "xz",
            [b'B', b'Z', b'h', _, b'1', b'A', b'Y', b'&', b'S', b'Y', ..] => "bzip2",
            [b'P', b'K', 3, 4, ..] => "zip",
            _ => return Ok(Self::Plain),
        };
        bail!("it is compressed with {unreadable}; unpack it, or compress it with gzip")
    }
}

/// The checksum of a file's first bytes, which tells it from another under the same name.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Fingerprint {
    length: usize,
    crc: u32,
}

impl Fingerprint {
    fn of(head: &[u8]) -> Self {
        Self { length: head.len(), crc: crc32fast::hash(head) }
    }
}

pub(super) struct OpenFile {
    file: File,
    head: Vec<u8>,
    pub(super) length: u64,
    /// For a file that is not plain. Offsets then count decoded bytes, and it cannot be split.
    decoder: Option<Box<dyn Read>>,
}

impl OpenFile {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let file = File::open(path)?;
        let mut head = vec![0; HEAD_LENGTH];
        let read = file.read_at(&mut head, 0)?;
        head.truncate(read);
        // Without a byte-order mark, this passes the bytes on as they are.
        let text = |stream: Box<dyn Read>| -> Box<dyn Read> {
            Box::new(DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(stream))
        };
        let decoder = match Encoding::detect(&head)? {
            Encoding::Plain => None,
            Encoding::Gzip => Some(text(Box::new(MultiGzDecoder::new(file.try_clone()?)))),
            Encoding::Utf16 => Some(text(Box::new(file.try_clone()?))),
        };
        Ok(Self { length: file.metadata()?.len(), file, head, decoder })
    }

    pub(super) fn is_plain(&self) -> bool {
        self.decoder.is_none()
    }

    pub(super) fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(&self.head)
    }

    /// Whether this is the file that had that fingerprint and length, at most grown since.
    pub(super) fn continues(&self, fingerprint: Fingerprint, length: u64) -> bool {
        self.length >= length && self.head.get(..fingerprint.length).map(Fingerprint::of) == Some(fingerprint)
    }

    /// A file that is not plain can do this only once, before it is read.
    pub(super) fn seek(&mut self, offset: u64) -> io::Result<()> {
        match &mut self.decoder {
            Some(decoder) => io::copy(&mut decoder.take(offset), &mut io::sink()),
            None => self.file.seek(SeekFrom::Start(offset)),
        }
        .map(drop)
    }
}

impl Read for OpenFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.decoder {
            Some(decoder) => decoder.read(buffer),
            None => self.file.read(buffer),
        }
    }
}
