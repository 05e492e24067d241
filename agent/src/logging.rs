//! Logs go to the journal, with their fields, if that is where standard error leads; else to standard error.

use std::io::{self, IsTerminal};
use std::sync::OnceLock;

use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, fmt, reload};

use crate::config::{Config, keys};

static LEVEL: OnceLock<reload::Handle<LevelFilter, Registry>> = OnceLock::new();

/// A command that is not the service shows only warnings, unless a level is configured.
pub(crate) fn init(config: &Config, is_service: bool) {
    let level =
        if is_service || config.is_set(&keys::LOG_LEVEL) { config.get(&keys::LOG_LEVEL) } else { LevelFilter::WARN };
    let (filter, handle) = reload::Layer::new(level);
    let journal =
        is_journal().then(|| tracing_journald::layer().ok()).flatten().map(|layer| layer.with_field_prefix(None));
    let plain = fmt::layer()
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .with_target(false)
        .log_internal_errors(false);
    let plain = journal.is_none().then_some(plain);
    // A program that embeds Penstock may have set up its own.
    if tracing_subscriber::registry().with(filter).with(journal).with(plain).try_init().is_ok() {
        LEVEL.get_or_init(|| handle);
    }
}

pub(crate) fn reload(config: &Config) -> anyhow::Result<()> {
    let level = config.get(&keys::LOG_LEVEL);
    Ok(LEVEL.get().map_or(Ok(()), |handle| handle.reload(level))?)
}

/// The variable is inherited, so it counts only if it names the file that standard error is.
fn is_journal() -> bool {
    let stream = nix::sys::stat::fstat(io::stderr()).map(|file| format!("{}:{}", file.st_dev, file.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM").is_ok_and(|journal| journal == stream))
}
