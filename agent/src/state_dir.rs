//! The directory that one agent owns, and by which commands on its host find it.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::config::{Config, keys};

/// Where the packaged unit keeps its state.
const SYSTEM_DIR: &str = "/var/lib/penstock";
const CONTACT_FILE: &str = "agent.json";
/// Nothing else in a state directory outlives the agent, but for its token.
const CONTACT_VERSION: u32 = 1;
/// A command that looks for the agent holds the lock for an instant.
const LOCK_PATIENCE: Duration = Duration::from_millis(200);

/// `agent.json`
#[derive(Serialize, Deserialize)]
pub(crate) struct Contact {
    version: u32,
    pub(crate) http: String,
    data: String,
    metrics: Option<String>,
    pid: u32,
    pub(crate) token_file: PathBuf,
}

/// Locked until it is dropped, or the process dies.
pub(crate) struct StateDir {
    pub(crate) path: PathBuf,
    _lock: File,
}

fn path(config: &Config) -> Result<PathBuf> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
    let path = config
        .get(&keys::STATE_DIR)
        .or_else(|| std::env::split_paths(&variable("STATE_DIRECTORY")?).next())
        .or_else(|| Some(Path::new(&variable("XDG_STATE_HOME")?).join("penstock")))
        .or_else(|| Some(std::env::home_dir()?.join(".local/state/penstock")));
    Ok(std::path::absolute(path.context("there is no home directory to keep state in; set penstock.state-dir")?)?)
}

pub(crate) fn token_file(config: &Config) -> Result<PathBuf> {
    match config.get(&keys::TOKEN_FILE) {
        Some(file) => Ok(std::path::absolute(file)?),
        None => Ok(path(config)?.join("token")),
    }
}

/// The user's own agent or, unless a state directory is configured, the system's.
pub(crate) fn find_running(config: &Config) -> Option<Contact> {
    let system = (!config.is_set(&keys::STATE_DIR)).then(|| PathBuf::from(SYSTEM_DIR));
    path(config).into_iter().chain(system).find_map(|directory| {
        // A file that a killed agent left means nothing.
        fs2::FileExt::try_lock_shared(&File::open(&directory).ok()?).err()?;
        serde_json::from_slice(&fs::read(directory.join(CONTACT_FILE)).ok()?).ok()
    })
}

pub(crate) fn read_token(file: &Path) -> Result<String> {
    let text = fs::read_to_string(file).with_context(|| format!("cannot read the token file {}", file.display()))?;
    let token = text.trim_start_matches('\u{feff}').trim();
    let is_valid = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
    ensure!(is_valid, "{} must hold one word of printable ASCII; remove it to have a token made", file.display());
    Ok(token.to_owned())
}

/// Makes the token if there is none. Of several agents that share the file, the first one's stands.
pub(crate) fn ensure_token(file: &Path) -> Result<String> {
    if !file.exists() {
        let mut secret = [0; 32];
        getrandom::fill(&mut secret).map_err(|error| anyhow::anyhow!("no random bytes for a token: {error}"))?;
        let written = written_beside(file, format!("{}\n", hex::encode(secret)).as_bytes(), 0o600);
        // An empty file after a power cut would keep the agent from starting.
        let synced = written.and_then(|written| written.as_file().sync_all().map(|()| written));
        match synced.and_then(|written| Ok(written.persist_noclobber(file)?)) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                return Err(error)
                    .with_context(|| format!("cannot create {}; check penstock.http.token-file", file.display()));
            }
            _ => {}
        }
    }
    if fs::metadata(file).is_ok_and(|found| found.permissions().mode() & 0o004 != 0) {
        tracing::warn!(?file, "every user can read the token, and so run programs as this agent; chmod o-r it");
    }
    read_token(file)
}

fn written_beside(file: &Path, content: &[u8], mode: u32) -> io::Result<tempfile::NamedTempFile> {
    let mut written = tempfile::NamedTempFile::new_in(file.parent().unwrap_or(file))?;
    written.write_all(content)?;
    written.as_file().set_permissions(fs::Permissions::from_mode(mode))?;
    Ok(written)
}

impl StateDir {
    pub(crate) fn lock(config: &Config) -> Result<Self> {
        let path = path(config)?;
        let opened = fs::DirBuilder::new().recursive(true).mode(0o700).create(&path).and_then(|()| File::open(&path));
        let lock = opened
            .with_context(|| format!("cannot use the state directory {}; check penstock.state-dir", path.display()))?;
        let started = Instant::now();
        while fs2::FileExt::try_lock_exclusive(&lock).is_err() {
            if started.elapsed() > LOCK_PATIENCE {
                bail!(
                    "another agent uses the state directory {}; give each its own penstock.state-dir",
                    path.display()
                );
            }
            std::thread::sleep(LOCK_PATIENCE / 20);
        }
        let directory = Self { path, _lock: lock };
        directory.withdraw();
        Ok(directory)
    }

    pub(crate) fn publish(
        &self,
        http: String,
        data: String,
        metrics: Option<String>,
        token_file: PathBuf,
    ) -> Result<()> {
        let contact = Contact { version: CONTACT_VERSION, http, data, metrics, pid: std::process::id(), token_file };
        let file = self.path.join(CONTACT_FILE);
        let written = written_beside(&file, &serde_json::to_vec_pretty(&contact)?, 0o644);
        written
            .and_then(|written| Ok(written.persist(&file)?))
            .with_context(|| format!("cannot write {}", file.display()))?;
        Ok(())
    }

    fn withdraw(&self) {
        // Without the lock it is not believed in any case.
        let _ = fs::remove_file(self.path.join(CONTACT_FILE));
    }
}

impl Drop for StateDir {
    fn drop(&mut self) {
        self.withdraw();
    }
}
