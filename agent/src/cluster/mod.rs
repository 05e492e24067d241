//! Runs a job through a Flink JobManager, whose TaskManagers are agents behind the bridge in `flink/`.
//!
//! Only the submission needs Java. The checks before it, and following the job after it, use Flink's REST API.

mod follow;
mod graph;
mod resources;
mod rest;
mod resume;
mod submit;

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};

use self::graph::Graph;
use self::resources::SlotGroups;
use self::rest::{Cluster, Rest};
use self::resume::Resume;
use self::submit::Submitter;
use crate::config::Config;
use crate::driver::{Report, RunError, Status, Stop};
use crate::job::Job;
use crate::plan::Plan;

/// The submitter and the bridge build on Flink's internal classes, which change between minor versions.
const FLINK_VERSION: &str = "2.3";

#[derive(clap::Args)]
pub(crate) struct ClusterArgs {
    /// Submit the job to the Flink JobManager at this REST address. Needs a JDK, and FLINK_HOME
    #[arg(long, value_name = "URL", conflicts_with = "agent")]
    pub(crate) jobmanager: Option<String>,
    /// Print the job's id once the JobManager has it, and leave it running
    #[arg(long, requires = "jobmanager", conflicts_with_all = ["summary", "limit"])]
    detach: bool,
    /// Start from this savepoint, or retained checkpoint, of Flink's
    #[arg(long, value_name = "PATH", requires = "jobmanager")]
    from_savepoint: Option<String>,
}

/// Gives how the run ended, and its exit code.
pub(crate) async fn run(
    args: &ClusterArgs,
    ca_file: Option<&Path>,
    job: &Job,
    plan: &Plan,
    config: &Config,
    report: &Report,
    stop: &Stop,
) -> Result<(Status, ExitCode), RunError> {
    let rest = Rest::new(args.jobmanager.as_deref().unwrap_or_default(), ca_file).map_err(RunError::Refused)?;
    check_console(plan, report).map_err(RunError::Refused)?;
    let submitter = Submitter::find().map_err(RunError::Refused)?;
    let Some(cluster) = stop.or(rest.cluster()).await else { return Ok((Status::Cancelled, stop.exit_code())) };
    let cluster = cluster.map_err(RunError::Failed)?;
    check_cluster(&cluster).map_err(RunError::Refused)?;
    let groups = SlotGroups::new(plan, config);
    groups.check_room(plan, &cluster.workers)?;
    let resume = match &args.from_savepoint {
        Some(path) => Some(Resume::savepoint(path, job)),
        None => Resume::latest(job, &cluster.running_jobs).map_err(RunError::Refused)?,
    };
    let graph = Graph::new(job, plan, config, &cluster, &groups, resume).map_err(RunError::Refused)?;
    if let Some(resume) = &graph.resume {
        report.note(&format!("resuming from {}", resume.path));
    }

    // This is not cut short by Ctrl-C, since the job might then start with nobody to cancel it.
    submitter.submit(rest.url(), &graph).await.map_err(RunError::Failed)?;
    report.note(&format!("job {} is at {}/#/job/running/{0}/overview", graph.id, rest.url()));
    if args.detach && stop.or(async {}).await.is_some() {
        writeln!(io::stdout(), "{}", graph.id).context("cannot print the job's id").map_err(RunError::Failed)?;
        return Ok((Status::Finished, ExitCode::SUCCESS));
    }
    follow::follow(&rest, &graph.id, plan, report, stop).await.map_err(RunError::Failed)
}

fn check_console(plan: &Plan, report: &Report) -> Result<()> {
    for vertex in &plan.vertices {
        let name = &vertex.stages[0].name;
        ensure!(!vertex.stdin, "stage `{name}` reads standard input, which does not reach a cluster; give it a file");
    }
    if plan.vertices.iter().any(|vertex| vertex.stdout) {
        report.note("warning: in a cluster, `-` is the standard output of each agent; write to a directory instead");
    }
    Ok(())
}

fn check_cluster(cluster: &Cluster) -> Result<()> {
    let version = &cluster.version;
    ensure!(
        is_supported(version),
        "the JobManager runs Flink {version}, and Penstock is made for Flink {FLINK_VERSION}"
    );
    for (key, value) in [("jobmanager.scheduler", "adaptive"), ("scheduler-mode", "reactive")] {
        ensure!(
            !cluster.config.get(key).is_some_and(|set| set.eq_ignore_ascii_case(value)),
            "the JobManager has `{key}: {value}`; the adaptive scheduler ignores the resources of slot sharing \
             groups, so no task would reach an agent; remove that key"
        );
    }
    Ok(())
}

fn is_supported(version: &str) -> bool {
    version.strip_prefix(FLINK_VERSION).is_some_and(|patch| patch.starts_with('.'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_flink_version_and_the_adaptive_scheduler_are_refused() {
        let check = |version: &str, key: &str, value: &str| {
            let config = [(key.to_owned(), value.to_owned())].into();
            let cluster = Cluster { version: version.into(), config, workers: Vec::new(), running_jobs: Vec::new() };
            check_cluster(&cluster).map_err(|error| error.to_string())
        };
        assert_eq!(check("2.3.1", "jobmanager.scheduler", "default"), Ok(()));
        assert!(check("2.30.0", "", "").unwrap_err().contains("made for Flink 2.3"));
        assert!(check("2.3.0", "jobmanager.scheduler", "Adaptive").unwrap_err().contains("remove that key"));
        assert!(check("2.3.0", "scheduler-mode", "reactive").unwrap_err().contains("scheduler-mode"));
    }
}
