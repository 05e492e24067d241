//! Which files a `path` means.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

/// Deeper than any real tree, and shallower than where the kernel gives up on a loop of links.
const DEPTH_MAX: usize = 32;

/// A file, a directory with all below it, or a glob.
#[derive(Clone)]
pub(super) struct FileSet {
    working_dir: PathBuf,
    path: PathBuf,
}

impl FileSet {
    pub(super) fn new(working_dir: &Path, path: PathBuf) -> Self {
        Self { working_dir: working_dir.to_owned(), path }
    }

    /// Fails unless there is something to read, or to wait for.
    pub(super) fn check(&self, follow: bool) -> Result<()> {
        let files = self.list()?;
        let full = self.working_dir.join(&self.path);
        if files.is_empty() && !full.is_dir() {
            let shown = full.display();
            ensure!(self.pattern().is_some(), "the input {shown} does not exist; check `path`");
            ensure!(follow, "no file matches {shown}; check `path`");
        }
        for file in files {
            File::open(&file).with_context(|| format!("cannot read {}", file.display()))?;
        }
        Ok(())
    }

    /// In order of their names. What is not there (yet) is left out.
    pub(super) fn list(&self) -> Result<Vec<PathBuf>> {
        let mut files = Vec::new();
        let full = self.working_dir.join(&self.path);
        match self.pattern() {
            // A name may hold `[` or `*` and mean just that.
            Some(pattern) if !full.exists() => {
                let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
                let matches = glob::glob_with(&pattern, options);
                for path in matches.with_context(|| format!("{} is neither a file nor a glob", full.display()))? {
                    collect(path?, 0, &mut files)?;
                }
            }
            _ => collect(full, 0, &mut files)?,
        }
        files.sort();
        files.dedup();
        Ok(files)
    }

    /// A file's name in a checkpoint. It is relative, so that the job's directory can be moved.
    pub(super) fn key(&self, file: &Path) -> String {
        file.strip_prefix(&self.working_dir).unwrap_or(file).as_os_str().as_bytes().escape_ascii().to_string()
    }

    fn pattern(&self) -> Option<String> {
        let path = self.path.to_str().filter(|path| path.contains(['*', '?', '[']))?;
        let base = glob::Pattern::escape(&self.working_dir.to_string_lossy());
        Some(Path::new(&base).join(path).to_string_lossy().into_owned())
    }
}

fn collect(path: PathBuf, depth: usize, files: &mut Vec<PathBuf>) -> Result<()> {
    let cannot_read = || format!("cannot read {}", path.display());
    let metadata = match fs::metadata(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound && !path.is_symlink() => return Ok(()),
        metadata => metadata.with_context(cannot_read)?,
    };
    if metadata.is_file() {
        files.push(path);
        return Ok(());
    }
    if !metadata.is_dir() {
        bail!("{} is a pipe, socket or device, not a file; to read a stream, pipe it in and use `-`", path.display());
    }
    ensure!(
        depth < DEPTH_MAX,
        "{} is more than {DEPTH_MAX} directories deep; is there a loop of links?",
        path.display()
    );
    for entry in fs::read_dir(&path).with_context(cannot_read)? {
        let entry = entry.with_context(cannot_read)?;
        // As in Flink and Hadoop, such names mark unfinished files and bookkeeping.
        if !matches!(entry.file_name().as_bytes().first(), Some(b'.' | b'_')) {
            collect(entry.path(), depth + 1, files)?;
        }
    }
    Ok(())
}
