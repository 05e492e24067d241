//! Where a submitted job starts from.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use serde::Serialize;

use crate::job::Job;

#[derive(Debug, Serialize)]
pub(super) struct Resume {
    /// A URI of Flink's.
    pub(super) path: String,
    /// Whether Flink deletes it once a newer checkpoint has completed.
    claim: bool,
}

impl Resume {
    pub(super) fn savepoint(path: &str, job: &Job) -> Self {
        let is_uri = path.split_once(":/").is_some_and(|(scheme, _)| !scheme.contains('/'));
        Self { path: if is_uri { path.to_owned() } else { uri(&job.working_dir.join(path)) }, claim: false }
    }

    /// The checkpoint that a cancelled or failed run left in the job's directory.
    pub(super) fn latest(job: &Job, running_jobs: &[String]) -> Result<Option<Self>> {
        job.checkpoint.as_ref().map_or(Ok(None), |settings| Self::latest_in(&settings.dir, running_jobs))
    }

    /// Flink writes `JOB_ID/chk-N/_metadata` last of a checkpoint's files.
    fn latest_in(directory: &Path, running_jobs: &[String]) -> Result<Option<Self>> {
        if let Some(id) = running_jobs.iter().find(|id| directory.join(id).is_dir()) {
            let directory = directory.display();
            bail!(
                "job {id} is running and keeps its checkpoints in {directory}; cancel it, or use another `checkpoint.dir`"
            );
        }
        let completed = |checkpoint: PathBuf| {
            let number: u64 = checkpoint.file_name()?.to_str()?.strip_prefix("chk-")?.parse().ok()?;
            Some((fs::metadata(checkpoint.join("_metadata")).ok()?.modified().ok()?, number, checkpoint))
        };
        let latest = entries(directory).flat_map(|job| entries(&job)).filter_map(completed).max();
        Ok(latest.map(|(_, _, path)| Self { path: uri(&path), claim: true }))
    }
}

/// None if it cannot be read: the submitting host need not have the cluster's storage.
fn entries(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// Flink takes the characters of a path as they are, with no percent-encoding.
pub(super) fn uri(path: &Path) -> String {
    format!("file:{}", path.display())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_completed_checkpoint_is_taken_unless_its_job_runs() {
        let directory = tempfile::tempdir().unwrap();
        let latest = |running: &str| Resume::latest_in(directory.path(), &[running.to_owned()]);
        assert!(latest("c").unwrap().is_none());
        for (checkpoint, file) in [("a/chk-9", "_metadata"), ("b/chk-10", "_metadata"), ("b/chk-11", "state")] {
            fs::create_dir_all(directory.path().join(checkpoint)).unwrap();
            fs::write(directory.path().join(checkpoint).join(file), "").unwrap();
        }
        assert!(latest("c").unwrap().unwrap().path.ends_with("b/chk-10"));
        assert!(latest("b").unwrap_err().to_string().contains("job b is running"));
    }
}
