//! A job's checkpoint directory.
//!
//! | Name | |
//! |---|---|
//! | `_lock` | Locked while a run uses the directory |
//! | `_job` | The job's id and name |
//! | `chk-ID/` | Made before the trigger. The newest always stays, so no id is used twice |
//! | `chk-ID/_metadata` | Its appearance completes the checkpoint |
//! | `chk-ID/_complete` | Made after that, so that a lost `_metadata` does not pass for an unfinished checkpoint |

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;

use super::metadata::{self, Identity, Metadata};
use crate::job::Checkpointing;

const METADATA: &str = "_metadata";
const COMPLETE: &str = "_complete";

pub(in crate::driver) struct Store {
    path: PathBuf,
    keep: usize,
    job_id: String,
    next_id: AtomicU64,
    latest: Mutex<Option<Arc<Metadata>>>,
    _lock: File,
}

impl Store {
    /// Locks the directory, and reads its newest completed checkpoint. If that is unusable, no older one is tried.
    pub(in crate::driver) fn open(settings: &Checkpointing, job_name: &str) -> Result<Self> {
        let cannot_use = || format!("cannot use {} for checkpoints; check `checkpoint.dir`", settings.dir.display());
        let path =
            fs::create_dir_all(&settings.dir).and_then(|()| settings.dir.canonicalize()).with_context(cannot_use)?;
        let lock = File::options().create(true).append(true).open(path.join("_lock")).with_context(cannot_use)?;
        match fs2::FileExt::try_lock_exclusive(&lock) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => bail!(
                "the checkpoint directory {} is in use by another run; stop that one, or set another `checkpoint.dir`",
                path.display()
            ),
            locked => locked.with_context(cannot_use)?,
        }
        let ids = list(&path).with_context(cannot_use)?;
        let next_id = ids.last().map_or(1, |id| id + 1).into();
        let mut store =
            Self { path, keep: settings.keep, job_id: String::new(), next_id, latest: None.into(), _lock: lock };
        let completed: Vec<u64> = ids.into_iter().filter(|&id| store.is_complete(id)).collect();
        store.job_id = store.identify(job_name, !completed.is_empty())?;
        if let [older @ .., id] = &completed[..] {
            let latest = store.load(*id).map_err(|error| {
                let instead =
                    older.last().map_or("start anew".into(), |older| format!("go on from checkpoint {older}"));
                let directory = store.directory(*id);
                anyhow::anyhow!(
                    "{}: {error:#}; put back an intact copy, or remove {} to {instead}",
                    store.cannot_resume(*id),
                    directory.display()
                )
            })?;
            *store.latest.get_mut() = Some(Arc::new(latest));
        }
        Ok(store)
    }

    /// The job keeps its id from run to run, by which it knows its own output and slots.
    fn identify(&self, job_name: &str, has_checkpoints: bool) -> Result<String> {
        let file = self.path.join("_job");
        let start_anew = format!("set another `checkpoint.dir`, or remove {} to start anew", self.path.display());
        let identity = match fs::read(&file) {
            Ok(bytes) => metadata::decode(&bytes),
            Err(error) if error.kind() == ErrorKind::NotFound && !has_checkpoints => {
                let identity = Identity { job_id: crate::driver::random_id(), job_name: job_name.into() };
                let written = write_atomically(&file, &metadata::encode(&identity)?);
                written
                    .and_then(|()| sync(self.path.parent().unwrap_or(&self.path)))
                    .map(|()| identity)
                    .map_err(Into::into)
            }
            Err(error) => Err(error.into()),
        };
        let Identity { job_id, job_name: owner } = identity.map_err(|error| {
            anyhow::anyhow!("cannot tell whose checkpoints these are from {}: {error:#}; {start_anew}", file.display())
        })?;
        ensure!(job_id.len() == 32 && job_id.is_ascii(), "{} has no valid job id; {start_anew}", file.display());
        ensure!(
            owner == job_name,
            "the checkpoints in {} belong to another job, {owner:?}; {start_anew}",
            self.path.display()
        );
        Ok(job_id)
    }

    fn load(&self, id: u64) -> Result<Metadata> {
        let read = || metadata::decode::<Metadata>(&fs::read(self.directory(id).join(METADATA))?);
        let metadata = read().context(METADATA)?;
        ensure!(metadata.job_id == self.job_id, "it belongs to another job or run, {:?}", metadata.job_name);
        ensure!(metadata.id == id, "its {METADATA} is that of checkpoint {}", metadata.id);
        self.check_files(&metadata)?;
        Ok(metadata)
    }

    /// Tasks verify the contents, all of them before they use any.
    fn check_files(&self, metadata: &Metadata) -> Result<()> {
        metadata.files().try_for_each(|file| {
            let name = file.path.display();
            let size =
                fs::metadata(self.directory(metadata.id).join(&file.path)).with_context(|| name.to_string())?.len();
            ensure!(size == file.size, "{name} is damaged: it has {size} bytes instead of {}", file.size);
            Ok(())
        })
    }

    pub(in crate::driver) fn begin(&self, id: u64) -> Result<()> {
        self.next_id.store(id + 1, Ordering::Relaxed);
        fs::create_dir(self.directory(id)).with_context(|| self.cannot_write(id))
    }

    /// Completes a checkpoint for good. Gives its size.
    pub(in crate::driver) fn publish(&self, metadata: Metadata) -> Result<u64> {
        let (id, bytes) = (metadata.id, metadata::encode(&metadata)?);
        self.check_files(&metadata).with_context(|| {
            format!(
                "checkpoint {id} lacks a task's file; the driver and every agent must share {}",
                self.path.display()
            )
        })?;
        let size = bytes.len() as u64 + metadata.files().map(|file| file.size).sum::<u64>();
        let directory = self.directory(id);
        let written = sync(&self.path).and_then(|()| write_atomically(&directory.join(METADATA), &bytes));
        // If only the last sync failed, the next run would find the checkpoint, so this one goes on from it too.
        if written.is_ok() || self.is_complete(id) {
            *self.latest.lock() = Some(Arc::new(metadata));
        }
        written.and_then(|()| File::create(directory.join(COMPLETE))).with_context(|| self.cannot_write(id))?;
        Ok(size)
    }

    /// Removes all but the completed checkpoints to keep and the newest directory.
    pub(in crate::driver) fn prune(&self) -> Result<()> {
        let ids = list(&self.path).with_context(|| format!("cannot list {}", self.path.display()))?;
        let mut kept = 0;
        for (age, &id) in ids.iter().rev().enumerate() {
            let keep = kept < self.keep && self.is_complete(id);
            kept += usize::from(keep);
            if !keep && age > 0 {
                match fs::remove_dir_all(self.directory(id)) {
                    // A task that had not heard of the abort is still writing there.
                    Err(error) if matches!(error.kind(), ErrorKind::DirectoryNotEmpty | ErrorKind::NotFound) => {}
                    removed => removed.with_context(|| format!("cannot remove {}", self.directory(id).display()))?,
                }
            }
        }
        Ok(())
    }

    pub(in crate::driver) fn latest(&self) -> Option<Arc<Metadata>> {
        self.latest.lock().clone()
    }

    pub(in crate::driver) fn next_id(&self) -> u64 {
        self.next_id.load(Ordering::Relaxed)
    }

    pub(in crate::driver) fn job_id(&self) -> &str {
        &self.job_id
    }

    pub(in crate::driver) fn path(&self) -> &Path {
        &self.path
    }

    pub(in crate::driver) fn cannot_resume(&self, id: u64) -> String {
        format!("cannot resume from checkpoint {id} in {}", self.path.display())
    }

    fn cannot_write(&self, id: u64) -> String {
        format!("cannot write checkpoint {id} to {}", self.path.display())
    }

    fn directory(&self, id: u64) -> PathBuf {
        directory(&self.path, id)
    }

    /// In doubt it is, so that loading it reports the trouble.
    fn is_complete(&self, id: u64) -> bool {
        [METADATA, COMPLETE].iter().any(|name| self.directory(id).join(name).try_exists().unwrap_or(true))
    }
}

pub(super) fn directory(store: &Path, id: u64) -> PathBuf {
    store.join(format!("chk-{id}"))
}

/// The ids of all checkpoint directories, in ascending order.
fn list(path: &Path) -> io::Result<Vec<u64>> {
    let mut ids = Vec::new();
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        // A barrier's id is a Java long.
        let id = entry.file_name().to_str().and_then(|name| name.strip_prefix("chk-")?.parse::<i64>().ok());
        ids.extend(id.and_then(|id| u64::try_from(id).ok()).filter(|&id| directory(path, id) == entry.path()));
    }
    ids.sort_unstable();
    Ok(ids)
}

fn write_atomically(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let unfinished = path.with_extension("unfinished");
    let mut file = File::create(&unfinished)?;
    file.write_all(bytes)?;
    file.sync_data()?;
    fs::rename(unfinished, path)?;
    path.parent().map_or(Ok(()), sync)
}

fn sync(directory: &Path) -> io::Result<()> {
    File::open(directory)?.sync_all()
}
