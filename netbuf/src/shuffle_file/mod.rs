//! The file that holds a blocking result: all subpartitions of one task, compressed and checksummed.
//!
//! The producer fills as many buffers as its pool has and writes them as one *region*, sorted by subpartition. So
//! memory is bounded by the pool, there is one file however many consumers there are, and each of them reads long
//! runs. The file lasts while a [`ShuffleFile`] or a [`ShuffleReader`] of it does. It is not synced: it does not
//! outlive its process. [`format`] has the layout.

mod format;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

pub(crate) use reader::{ShuffleFile, ShuffleReader};
pub(crate) use writer::ShuffleWriter;

/// Why a shuffle file cannot be written or read.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ShuffleFileError {
    #[error("no space left for the shuffle file {}: free some, or point io.tmp.dirs at a larger disk", .0.display())]
    DiskFull(PathBuf),
    #[error("cannot {action} the shuffle file {}: {error}", path.display())]
    Io { action: &'static str, path: PathBuf, error: io::Error },
    #[error("the shuffle file {} is damaged: {what}", path.display())]
    Damaged { path: PathBuf, what: &'static str },
    #[error("the shuffle file {} has format version {found}, and this build reads {}", path.display(), format::VERSION)]
    Version { path: PathBuf, found: u32 },
    #[error("subpartitions {first} to {last} were asked of a result that has {count}")]
    NoSuchSubpartition { first: u32, last: u32, count: u32 },
    #[error("a stored buffer of {size} bytes does not fit a segment of {room}")]
    BufferTooLarge { size: usize, room: usize },
}

type Result<T> = std::result::Result<T, ShuffleFileError>;

/// An open file that is deleted when dropped.
#[derive(Debug)]
struct ScratchFile {
    file: File,
    path: PathBuf,
}

impl ScratchFile {
    fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.file.read_exact_at(out, offset).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => self.damaged("it is cut short"),
            _ => io_error("read", self.path.clone(), error),
        })
    }

    fn read_array<const N: usize>(&self, offset: u64) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read_at(offset, &mut bytes)?;
        Ok(bytes)
    }

    fn damaged(&self, what: &'static str) -> ShuffleFileError {
        ShuffleFileError::Damaged { path: self.path.clone(), what }
    }
}

impl Drop for ScratchFile {
    fn drop(&mut self) {
        if let Err(error) = std::fs::remove_file(&self.path)
            && error.kind() != io::ErrorKind::NotFound
        {
            tracing::warn!("cannot delete the shuffle file {}: {error}", self.path.display());
        }
    }
}

fn io_error(action: &'static str, path: PathBuf, error: io::Error) -> ShuffleFileError {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => ShuffleFileError::DiskFull(path),
        _ => ShuffleFileError::Io { action, path, error },
    }
}
