//! Opening and locking files in directories that every user can write to.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Read};
use std::ops::Deref;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use nix::libc::{O_DIRECTORY, O_NOFOLLOW, O_NONBLOCK};
use nix::unistd::geteuid;

use crate::Error;

/// How long to wait for a lock that its holder should only need for a moment.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);
const TEXT_BYTES_MAX: u64 = 1 << 20;

/// A file under an exclusive `flock`.
#[derive(Debug)]
pub(super) struct Locked(File);

impl Locked {
    /// Gives the file back if another has locked it.
    pub(super) fn attempt(file: File) -> io::Result<Result<Self, File>> {
        match fs2::FileExt::try_lock_exclusive(&file) {
            Ok(()) => Ok(Ok(Self(file))),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(Err(file)),
            Err(error) => Err(error),
        }
    }

    /// A blocking `flock` has no time limit, and a stopped process would hold up all others for good.
    pub(super) fn wait(mut file: File, path: &Path, deadline: Instant) -> Result<Self, Error> {
        loop {
            match Self::attempt(file).map_err(Error::file(path))? {
                Ok(locked) => return Ok(locked),
                Err(_) if Instant::now() >= deadline => return Err(Error::Busy(path.to_owned())),
                Err(unlocked) => file = unlocked,
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Deref for Locked {
    type Target = File;

    fn deref(&self) -> &File {
        &self.0
    }
}

impl Drop for Locked {
    fn drop(&mut self) {
        // Closing is not enough while another thread's child, between fork and exec, shares the file.
        let _ = fs2::FileExt::unlock(&self.0);
    }
}

/// Makes the directory, for all users, unless it exists.
pub(super) fn create_directory(path: &Path) -> io::Result<()> {
    if let Some(parent) = path.parent() {
        fs::create_dir_all(parent)?;
    }
    match fs::create_dir(path) {
        Ok(()) => open_with(path, O_DIRECTORY, false)?.set_permissions(Permissions::from_mode(0o1777)),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
        Err(error) => Err(error),
    }
}

pub(super) fn open_directory(path: &Path) -> io::Result<File> {
    let entry = fs::symlink_metadata(path)?;
    if entry.is_symlink() && entry.uid() != 0 && entry.uid() != geteuid().as_raw() {
        return Err(io::Error::other("it is a symbolic link that another user made; remove it"));
    }
    OpenOptions::new().read(true).custom_flags(O_DIRECTORY).open(path)
}

/// Opens a plain file that exists: for writing too, if that is allowed. It follows no link.
pub(super) fn open(path: &Path) -> io::Result<File> {
    let not_plain = || io::Error::new(ErrorKind::InvalidInput, "it is a link or a special file; remove it");
    if !fs::symlink_metadata(path)?.is_file() {
        return Err(not_plain());
    }
    let file = open_with(path, 0, true).or_else(|_| open_with(path, 0, false))?;
    if file.metadata()?.is_file() { Ok(file) } else { Err(not_plain()) }
}

/// Like [`open`], but makes the file, for all users, if it is missing.
pub(super) fn open_or_create(path: &Path) -> io::Result<File> {
    // A plain `O_CREAT` is refused for another user's file in a sticky directory (`fs.protected_regular`).
    match OpenOptions::new().read(true).write(true).create_new(true).open(path) {
        Ok(file) => file.set_permissions(Permissions::from_mode(0o666)).map(|()| file),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => open(path),
        Err(error) => Err(error),
    }
}

fn open_with(path: &Path, flags: i32, write: bool) -> io::Result<File> {
    OpenOptions::new().read(true).write(write).custom_flags(O_NOFOLLOW | O_NONBLOCK | flags).open(path)
}

/// The text of a file that has just been opened.
pub(super) fn read(file: &File) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    if file.take(TEXT_BYTES_MAX + 1).read_to_end(&mut text)? as u64 > TEXT_BYTES_MAX {
        return Err(io::Error::other("it is larger than 1 MiB, so it is not what it should be"));
    }
    Ok(text)
}

/// Replaces a file's lines and keeps its inode, which is what others lock.
pub(super) fn rewrite(file: &File, text: &[u8]) -> io::Result<()> {
    let metadata = file.metadata()?;
    if metadata.nlink() > 1 {
        return Err(io::Error::other("it is a hard link to another file; remove it"));
    }
    // Padded, so that a death between the two steps leaves blank lines and no piece of an old one.
    let mut padded = text.to_vec();
    padded.resize(text.len().max(metadata.len().min(TEXT_BYTES_MAX) as usize), b'\n');
    file.write_all_at(&padded, 0).map_err(|error| match error.raw_os_error() {
        Some(nix::libc::EBADF) => io::Error::new(ErrorKind::PermissionDenied, "this user may not write to it"),
        _ => error,
    })?;
    file.set_len(text.len() as u64)
}
