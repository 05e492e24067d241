//! The file that holds a blocking result: all subpartitions of one task, compressed and checksummed.
//!
//! The producer fills as many buffers as its pool has and writes them as one *region*, sorted by subpartition. So
//! memory is bounded by the pool, there is one file however many consumers there are, and each of them reads long
//! runs. The file has no name, so it goes with its last [`ShuffleFile`] or [`ShuffleReader`], also if the process
//! is killed or the disk has turned read-only. For that reason it is not synced. [`format`] has the layout.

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
    #[error("no space left for a shuffle file in {}: free some, or point io.tmp.dirs at a larger disk", .0.display())]
    DiskFull(PathBuf),
    #[error("cannot {action} a shuffle file in {}: {error}; check io.tmp.dirs", directory.display())]
    Io { action: &'static str, directory: PathBuf, error: io::Error },
    #[error("a shuffle file in {} is damaged: {what}", directory.display())]
    Damaged { directory: PathBuf, what: &'static str },
    #[error("a shuffle file in {} has format version {found}, and this build reads {}", directory.display(), format::VERSION)]
    Version { directory: PathBuf, found: u32 },
    #[error("subpartitions {first} to {last} were asked of a result that has {count}")]
    NoSuchSubpartition { first: u32, last: u32, count: u32 },
    #[error("a stored buffer of {size} bytes does not fit a segment of {room}")]
    BufferTooLarge { size: usize, room: usize },
}

type Result<T> = std::result::Result<T, ShuffleFileError>;

/// An open file, and where it is, for messages.
#[derive(Debug)]
struct ScratchFile {
    file: File,
    directory: PathBuf,
}

impl ScratchFile {
    fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.file.read_exact_at(out, offset).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => self.damaged("it is cut short"),
            _ => io_error("read", self.directory.clone(), error),
        })
    }

    fn read_array<const N: usize>(&self, offset: u64) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read_at(offset, &mut bytes)?;
        Ok(bytes)
    }

    fn damaged(&self, what: &'static str) -> ShuffleFileError {
        ShuffleFileError::Damaged { directory: self.directory.clone(), what }
    }
}

fn io_error(action: &'static str, directory: PathBuf, error: io::Error) -> ShuffleFileError {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => ShuffleFileError::DiskFull(directory),
        _ => ShuffleFileError::Io { action, directory, error },
    }
}

/// How many files this process has open in a directory.
#[cfg(test)]
pub(crate) fn open_files(directory: &std::path::Path) -> usize {
    let descriptors = std::fs::read_dir("/proc/self/fd").unwrap();
    let files = descriptors.filter_map(|descriptor| std::fs::read_link(descriptor.ok()?.path()).ok());
    files.filter(|file| file.parent() == Some(directory)).count()
}
