//! The agent as a long-lived process: start, reload, drain, stop.

#[cfg(target_env = "gnu")]
mod heap;
mod listeners;
mod systemd;

use std::time::Duration;

use anyhow::Result;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};

use crate::api::AgentApi;
use crate::config::{Config, keys};
use crate::http::Served;
use crate::logging;
use crate::operator::Registry;
use crate::state_dir::{self, StateDir};
use crate::worker::{Mode, Worker};

/// For tasks to stop once they are cancelled. One that does not is left to the end of the process.
const STOP_TIMEOUT: Duration = Duration::from_secs(20);
const DRAIN_POLL: Duration = Duration::from_millis(50);
/// The beginnings of the keys that a reload puts into effect.
const LIVE_KEYS: [&str; 6] = [
    "penstock.log.level",
    "penstock.drain.",
    "penstock.debloat.",
    "taskmanager.network.memory.buffer-debloat.",
    "taskmanager.memory.min-segment-size",
    "taskmanager.memory.starting-segment-size",
];

/// Serves until SIGTERM or SIGINT. `load` reads the configuration again, for SIGHUP.
pub(crate) async fn run(config: Config, operators: Registry, load: impl Fn() -> Result<Config>) -> Result<()> {
    let (mut hangup, mut terminate, mut interrupt) =
        (signal(SignalKind::hangup())?, signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut stop = async || tokio::select! { _ = terminate.recv() => (), _ = interrupt.recv() => () };

    let state_dir = StateDir::lock(&config)?;
    let token_file = state_dir::token_file(&config)?;
    let token = state_dir::ensure_token(&token_file)?;
    let worker = Worker::start(&config, operators, Mode::Service(&state_dir.path))?;
    let served = Served::new(worker.clone());
    let url = listeners::api(&config, &served, &token)?;
    let metrics = listeners::metrics(&config, &served, &token)?;
    let data = worker.info().await?.data;
    state_dir.publish(url.clone(), data.clone(), metrics.clone(), token_file)?;
    tracing::info!(%data, metrics = metrics.map(tracing::field::display), total = %worker.resources.total, "ready at {url}");
    systemd::notify(&[NotifyState::Ready]);
    #[cfg(target_env = "gnu")]
    tokio::spawn(heap::keep_trim(worker.clone()));
    tokio::spawn(systemd::report(worker.clone(), url));

    let mut grace = config.get(&keys::DRAIN_GRACE);
    loop {
        tokio::select! {
            () = stop() => break,
            _ = hangup.recv() => match reload(&config, &worker, &load) {
                Ok(reloaded) => grace = reloaded.get(&keys::DRAIN_GRACE),
                Err(error) => tracing::error!("the new configuration is refused, and the old one stays: {error:#}"),
            },
        }
    }

    worker.begin_drain();
    let patience = grace.saturating_add(2 * STOP_TIMEOUT).as_micros().try_into().unwrap_or(u32::MAX);
    systemd::notify(&[NotifyState::Stopping, NotifyState::ExtendTimeoutUsec(patience)]);
    tracing::info!(?grace, "draining; a second signal stops at once");
    let drained = async {
        while worker.has_work() {
            tokio::time::sleep(DRAIN_POLL).await;
        }
    };
    tokio::select! { () = stop() => (), _ = tokio::time::timeout(grace, drained) => () }
    if tokio::time::timeout(STOP_TIMEOUT, worker.shutdown()).await.is_err() {
        anyhow::bail!("{} tasks did not stop when they were cancelled", worker.tasks.running());
    }
    tracing::info!("stopped");
    Ok(())
}

fn reload(started_with: &Config, worker: &Worker, load: impl Fn() -> Result<Config>) -> Result<Config> {
    systemd::notify(&[NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()).collect::<Vec<_>>());
    let outcome = load().and_then(|config| {
        config.warnings().iter().for_each(|warning| tracing::warn!("{}", crate::text::printable(warning)));
        config.resources()?;
        logging::reload(&config)?;
        worker.network.set_debloat(config.debloat_settings());
        let mut waiting = started_with.changed_keys(&config);
        waiting.retain(|key| !LIVE_KEYS.iter().any(|live| key.starts_with(live)));
        if !waiting.is_empty() {
            tracing::warn!("these keys have changed and need a restart: {}", waiting.join(", "));
        }
        tracing::info!("reloaded the configuration");
        Ok(config)
    });
    systemd::notify(&[NotifyState::Ready]);
    outcome
}
