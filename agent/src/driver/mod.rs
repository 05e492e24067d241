//! Runs one job on the agents it is given, which are all behind [`AgentApi`](crate::api::AgentApi).
//!
//! A run is a series of *attempts*. Each takes stock of the agents, cuts slots, deploys, follows the
//! tasks to the job's end or first failure, and then frees all that it held.

mod attempt;
mod checkpoint;
mod console;
mod link;
mod progress;
mod report;
mod restart;
mod schedule;
mod stop;
mod watch;
mod wiring;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use futures_util::future::join_all;

use self::attempt::Attempt;
use self::checkpoint::Store;
use self::console::Stdout;
pub(crate) use self::link::Link;
pub(crate) use self::report::{CheckpointSummary, Report, Status, VertexSample};
use self::restart::Restarts;
pub(crate) use self::stop::Stop;
use crate::config::{Config, keys};
use crate::job::Job;
use crate::operator::Launch;
use crate::plan::{Embedded, Fleet, Plan, Refusal};
use crate::text::counted;

/// How long a restart waits for an agent that may be the one that was lost.
const STOCKTAKING_PATIENCE: Duration = Duration::from_secs(3);

/// Why a job did not run to its end.
#[derive(Debug)]
pub(crate) enum RunError {
    /// The job file, the configuration or the checkpoint directory is at fault, and nothing was started.
    Refused(anyhow::Error),
    Failed(anyhow::Error),
}

impl From<Refusal> for RunError {
    fn from(refusal: Refusal) -> Self {
        if refusal.never_fits { Self::Refused(refusal.into()) } else { Self::Failed(refusal.into()) }
    }
}

/// Why an attempt failed.
#[derive(Debug)]
struct Fault {
    cause: anyhow::Error,
    /// Whether another attempt would end the same way.
    permanent: bool,
}

impl<E: Into<anyhow::Error>> From<E> for Fault {
    fn from(cause: E) -> Self {
        Self { cause: cause.into(), permanent: false }
    }
}

/// A job that has passed every check that needs no agent, and holds its checkpoint directory.
pub(crate) struct Driver<'a> {
    job: &'a Job,
    plan: Plan,
    config: &'a Config,
    report: Arc<Report>,
    job_id: String,
    /// Starts the id of each slot that this run, or an earlier one on its directory, has cut.
    slot_prefix: String,
    store: Option<Arc<Store>>,
    stdout: Stdout,
}

impl<'a> Driver<'a> {
    pub(crate) fn new(job: &'a Job, mut plan: Plan, config: &'a Config, report: Arc<Report>) -> Result<Self, RunError> {
        let store = match &job.checkpoint {
            Some(settings) => Some(Store::open(settings, &job.name).map_err(RunError::Failed)?),
            None => None,
        };
        let latest = store.as_ref().and_then(Store::latest);
        let launch = Launch { checkpointed: store.is_some(), resuming: latest.is_some() };
        job.check(launch).map_err(|error| RunError::Refused(error.into()))?;
        if let (Some(store), Some(latest)) = (&store, &latest) {
            let changes = checkpoint::adopt(latest, &mut plan)
                .map_err(|error| RunError::Refused(error.context(store.cannot_resume(latest.id))))?;
            changes.iter().for_each(|change| report.note(&format!("warning: {change}")));
            let end = if latest.drained {
                ", at which the job had finished; remove that directory to run it anew"
            } else {
                ""
            };
            report.note(&format!("resuming from checkpoint {} in {}{end}", latest.id, store.path().display()));
        }
        let job_id = store.as_ref().map_or_else(random_id, |store| store.job_id().to_owned());
        // A copy of the directory has the same job id, and its run is no predecessor of this one.
        let place = store.as_ref().map_or(0, |store| crc32fast::hash(store.path().as_os_str().as_encoded_bytes()));
        let slot_prefix = format!("job-{}-{place:08x}-", &job_id[..8]);
        let stdout = Stdout::new(report.clone());
        Ok(Self { job, plan, config, report, job_id, slot_prefix, store: store.map(Arc::new), stdout })
    }

    /// `embedded` is given if the only agent was made for this job.
    pub(crate) async fn run(
        &self,
        agents: &[Link],
        embedded: Option<&Embedded>,
        stop: &Stop,
    ) -> Result<Status, RunError> {
        // What was read from standard input cannot be read again.
        let repeatable = !self.plan.vertices.iter().any(|vertex| vertex.stdin);
        let mut restarts = Restarts::new(self.config, self.store.is_some(), repeatable);
        loop {
            let first = restarts.count() == 0;
            let Some(admitted) = stop.or(self.admit(agents, embedded, first)).await else {
                return Ok(Status::Cancelled);
            };
            let ended = match admitted {
                Ok((agents, fleet)) => Attempt::run(self, restarts.count(), agents, fleet, stop).await,
                Err(error) if first => return Err(error),
                Err(RunError::Refused(cause) | RunError::Failed(cause)) => Err(cause.into()),
            };
            let Fault { cause, permanent } = match ended {
                Ok(status) => return Ok(status),
                Err(fault) => fault,
            };
            let Some(delay) = (!permanent).then(|| restarts.handle_failure(Instant::now())).flatten() else {
                return Err(RunError::Failed(match restarts.count() {
                    count if count == 0 || permanent => cause,
                    count => cause.context(format!("gave up after {}", counted(count as usize, "restart"))),
                }));
            };
            let from = match self.store.as_ref().and_then(|store| store.latest()) {
                Some(latest) => format!("checkpoint {}", latest.id),
                None => "the beginning".into(),
            };
            self.report.note(&format!("warning: {cause:#}; restarting from {from} in {delay:.1?}"));
            if stop.or(tokio::time::sleep(delay)).await.is_none() {
                return Ok(Status::Cancelled);
            }
            self.report.set_restarts(restarts.count());
        }
    }

    /// Finds the agents that answer, and refuses a job that they cannot hold. The first attempt needs them all.
    async fn admit(
        &self,
        agents: &[Link],
        embedded: Option<&Embedded>,
        first: bool,
    ) -> Result<(Vec<link::Seen>, Fleet), RunError> {
        let leftovers = self.store.is_some() || !first;
        let look = |agent: &'_ Link| {
            let agent = if first { agent.clone() } else { agent.with_patience(STOCKTAKING_PATIENCE) };
            async move {
                if leftovers {
                    agent.free_slots_of(&self.slot_prefix).await?;
                }
                agent.take_stock().await
            }
        };
        let (mut seen, mut capacities, mut absent) = (Vec::<link::Seen>::new(), Vec::new(), Vec::new());
        for (link, stock) in agents.iter().zip(join_all(agents.iter().map(look)).await) {
            match stock {
                Ok((info, _)) if seen.iter().any(|other| other.info.run == info.run) => {}
                Ok((info, _)) if info.draining => absent.push(format!("{link} is shutting down")),
                Ok((info, capacity)) => {
                    seen.push(link::Seen { link: link.clone(), info });
                    capacities.push(capacity);
                }
                Err(error) if first => return Err(RunError::Failed(error)),
                Err(error) => absent.push(format!("{error:#}")),
            }
        }
        if seen.is_empty() {
            return Err(RunError::Failed(anyhow!("no agent is left: {}", absent.join("; "))));
        }
        absent.iter().for_each(|why| self.report.note(&format!("warning: going on without an agent: {why}")));
        let fleet = Fleet::new(capacities, self.config, embedded);
        fleet.admit(&self.plan)?;
        Ok((seen, fleet))
    }

    fn lease(&self) -> Duration {
        self.config.get(&keys::SLOT_LEASE)
    }
}

/// 32 hex digits, as in Flink's ids.
fn random_id() -> String {
    format!("{:032x}", fastrand::u128(..))
}
