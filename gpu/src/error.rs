use std::io;
use std::path::{Path, PathBuf};

/// Why no cards were found or claimed. Nothing is held after any of these.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// `nvidia-smi` or a script did not give a list of cards. The text includes what it printed.
    #[error("{0}")]
    Discovery(String),
    /// Too few cards are free now.
    #[error("{wanted} wanted, but {free} free{}", taken.iter().map(|card| format!("; {card}")).collect::<String>())]
    Short {
        /// How many were asked for.
        wanted: usize,
        /// How many could have been had.
        free: usize,
        /// For each of the others, a sentence on who has it.
        taken: Vec<String>,
    },
    /// Another process kept a lock that is only meant to be held for a moment.
    #[error("{} has stayed locked for too long; `lslocks` shows by which process", .0.display())]
    Busy(PathBuf),
    /// The lock directory or Flink's coordination file cannot be used.
    #[error("cannot use {}: {cause}", path.display())]
    File {
        /// The file or directory.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
}

impl Error {
    pub(crate) fn file<E: Into<io::Error>>(path: &Path) -> impl FnOnce(E) -> Self {
        move |cause| Self::File { path: path.to_owned(), cause: cause.into() }
    }
}
