//! Carries out what the checkpoint coordinator decides.

use std::time::{Instant, SystemTime};

use anyhow::{Context, anyhow};
use penstock_netbuf::{Alignment, Barrier, Event};

use super::Attempt;
use crate::api::Command;
use crate::driver::checkpoint::{Action, Coordinator, Metadata};
use crate::driver::{CheckpointSummary, Driver, Fault};
use crate::job::Barriers;
use crate::plan::Subtask;

impl Attempt<'_> {
    /// A checkpointed job has one region, so all its tasks are running by now.
    pub(super) fn start_checkpoints(&mut self) {
        if let Driver { job, plan, store: Some(store), .. } = self.driver
            && let Some(settings) = &job.checkpoint
        {
            let tasks = plan.vertices.iter().map(|vertex| vertex.parallelism as usize).sum();
            self.coordinator = Some(Coordinator::new(settings, tasks, store.next_id(), Instant::now()));
        }
    }

    /// Gives the time at which it wants to be called again.
    pub(super) async fn drive_checkpoints(&mut self) -> Result<Option<Instant>, Fault> {
        let Driver { job, plan, report, store: Some(store), .. } = self.driver else { return Ok(None) };
        let tasks = || plan.regions.iter().flat_map(|region| region.tasks());
        while let Some(action) = self.coordinator.as_mut().and_then(|coordinator| coordinator.poll(Instant::now())) {
            match action {
                Action::Trigger { id, barriers } => {
                    store.begin(id)?;
                    let is_source = |task: &Subtask| plan.vertices[task.vertex].inputs.is_empty();
                    self.command(tasks().filter(is_source), &Command::Trigger { barrier: barrier(id, barriers) })
                        .await?;
                }
                Action::Complete { id, snapshots, triggered } => {
                    let metadata = Metadata::new(id, &self.driver.job_id, &job.name, plan, snapshots)?;
                    let (hold, writer) = (!metadata.drained, store.clone());
                    let bytes = tokio::task::spawn_blocking(move || writer.publish(metadata)).await??;
                    report.checkpoint(CheckpointSummary {
                        id,
                        duration_ms: triggered.elapsed().as_millis() as u64,
                        bytes,
                    });
                    self.command(tasks(), &Command::Complete { checkpoint: id, hold }).await?;
                    self.prune().await?;
                }
                Action::Abort { id, reason, fatal: true } => {
                    return Err(anyhow!("checkpoints keep failing; the last was checkpoint {id}: {reason}").into());
                }
                Action::Abort { id, reason, fatal: false } => {
                    report.note(&format!("warning: gave up checkpoint {id}: {reason}"));
                    self.command(tasks(), &Command::Abort { checkpoint: id }).await?;
                    self.prune().await?;
                }
            }
        }
        Ok(self.coordinator.as_ref().and_then(Coordinator::poll_timeout))
    }

    async fn prune(&self) -> anyhow::Result<()> {
        let Some(store) = self.driver.store.clone() else { return Ok(()) };
        // A directory that stays only takes space, and the next round tries it again.
        if let Err(error) =
            tokio::task::spawn_blocking(move || store.prune()).await.context("cannot prune checkpoints")?
        {
            self.driver.report.note(&format!("warning: {error:#}"));
        }
        Ok(())
    }
}

fn barrier(id: u64, barriers: Barriers) -> String {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64;
    let barrier = match barriers {
        Barriers::Aligned => Barrier::checkpoint(id, now, Alignment::Aligned),
        Barriers::Unaligned => Barrier::checkpoint(id, now, Alignment::Unaligned),
        Barriers::AlignedFor(timeout) => {
            Barrier { aligned_timeout: Some(timeout), ..Barrier::checkpoint(id, now, Alignment::Aligned) }
        }
    };
    let mut bytes = Vec::new();
    Event::Barrier(barrier).encode(&mut bytes);
    hex::encode(bytes)
}
