//! A worker's own directory for spill and shuffle files. It is locked while the worker lives, so the
//! next one to start can tell and remove those of workers that were killed.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::Context;

const PREFIX: &str = "penstock-scratch-";

pub(super) struct Scratch {
    path: PathBuf,
    _lock: File,
}

impl Scratch {
    pub(super) fn create(parent: &Path) -> anyhow::Result<Self> {
        let create = || -> io::Result<Self> {
            fs::create_dir_all(parent)?;
            sweep(parent);
            // It gets the name that others sweep only once it is locked.
            let name = format!("{PREFIX}{:016x}", fastrand::u64(..));
            let (hidden, path) = (parent.join(format!(".{name}")), std::path::absolute(parent.join(name))?);
            fs::DirBuilder::new().mode(0o700).create(&hidden)?;
            let lock = File::open(&hidden)?;
            fs2::FileExt::lock_exclusive(&lock)?;
            fs::rename(hidden, &path)?;
            Ok(Self { path, _lock: lock })
        };
        create().with_context(|| format!("cannot make a scratch directory in {}; check io.tmp.dirs", parent.display()))
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn remove(&self) {
        remove(&self.path);
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        self.remove();
    }
}

fn sweep(parent: &Path) {
    for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
        let is_own =
            || entry.metadata().is_ok_and(|found| found.is_dir() && found.uid() == nix::unistd::geteuid().as_raw());
        let is_unlocked = || File::open(entry.path()).is_ok_and(|lock| fs2::FileExt::try_lock_exclusive(&lock).is_ok());
        if entry.file_name().to_string_lossy().starts_with(PREFIX) && is_own() && is_unlocked() {
            remove(&entry.path());
        }
    }
}

fn remove(path: &Path) {
    if let Some(error) = fs::remove_dir_all(path).err().filter(|error| error.kind() != ErrorKind::NotFound) {
        tracing::warn!(?path, %error, "cannot remove a scratch directory");
    }
}
