//! `penstock run`.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use nix::unistd::{AccessFlags, access};

use super::job_args::JobArgs;
use super::{Failure, Outcome, block_on};
use crate::cluster::{self, ClusterArgs};
use crate::config::{Config, parse_duration};
use crate::driver::{Driver, Link, Report, RunError, Status, Stop};
use crate::job::Job;
use crate::logging;
use crate::operator::Registry;
use crate::plan::{Embedded, Plan};
use crate::worker::{Mode, Worker};

#[derive(clap::Args)]
pub(super) struct Args {
    /// When the run ends, write its status, counters and checkpoints there as JSON
    #[arg(long, value_name = "FILE")]
    summary: Option<PathBuf>,
    /// Cancel the job after this time, such as 30s, and exit with 0
    #[arg(long = "for", value_name = "DURATION", value_parser = time_limit)]
    limit: Option<Duration>,
    /// Draw no progress on the terminal
    #[arg(long, short)]
    quiet: bool,
    #[command(flatten)]
    job: JobArgs,
    #[command(flatten)]
    cluster: ClusterArgs,
}

fn time_limit(text: &str) -> anyhow::Result<Duration> {
    let limit = parse_duration(text)?;
    ensure!(text.trim().ends_with(char::is_alphabetic), "give it a unit, as in {text}s");
    Ok(limit)
}

pub(super) fn run(args: Args, operators: Registry) -> Outcome {
    let (config, job, plan) = args.job.load(&operators)?;
    args.summary.as_deref().map(check_writable).transpose().map_err(Failure::usage)?;
    logging::init(&config, false);
    // The display would draw over what is being typed.
    let is_typed_in = plan.vertices.iter().any(|vertex| vertex.stdin) && io::stdin().is_terminal();
    let report = Arc::new(Report::new(&job.name, &plan, !args.quiet && !is_typed_in && io::stderr().is_terminal()));

    let ended = block_on(async {
        let stop = Stop::listen(args.limit)?;
        if args.cluster.jobmanager.is_some() {
            let ended = cluster::run(&args.cluster, args.job.ca_file(), &job, &plan, &config, &report, &stop).await;
            return ended.map_err(failure);
        }
        let status = drive(&args.job, &job, plan, &config, operators, report.clone(), &stop).await?;
        Ok((status, if status == Status::Cancelled { stop.exit_code() } else { ExitCode::SUCCESS }))
    })?;

    let summary = match &ended {
        Ok((status, _)) => report.finish(*status, None),
        Err(Failure::Usage(error) | Failure::Failed(error)) => {
            report.finish(Status::Failed, Some(format!("{error:#}")))
        }
    };
    let written = args.summary.map(|path| {
        let json = serde_json::to_string_pretty(&summary)? + "\n";
        std::fs::write(&path, json).with_context(|| format!("cannot write the summary to {}", path.display()))
    });
    let (_, code) = ended?;
    written.transpose()?;
    Ok(code)
}

async fn drive(
    args: &JobArgs,
    job: &Job,
    plan: Plan,
    config: &Config,
    operators: Registry,
    report: Arc<Report>,
    stop: &Stop,
) -> Result<Status, Failure> {
    let agents = args.agents(config)?;
    let embedded = agents.is_empty().then(|| Embedded::new(&plan, config)).transpose().map_err(Failure::usage)?;
    let driver = Driver::new(job, plan, config, report).map_err(failure)?;
    let Some(embedded) = embedded else { return driver.run(&agents, None, stop).await.map_err(failure) };
    let worker = Worker::start(&embedded.config, operators, Mode::Embedded)?;
    let ended = driver.run(&[Link::embedded(worker.clone())], Some(&embedded), stop).await;
    worker.shutdown().await;
    ended.map_err(failure)
}

fn failure(error: RunError) -> Failure {
    match error {
        RunError::Refused(error) => Failure::Usage(error),
        RunError::Failed(error) => Failure::Failed(error),
    }
}

/// So that a long run does not end with nowhere to put its summary.
fn check_writable(path: &Path) -> anyhow::Result<()> {
    ensure!(!path.is_dir(), "--summary names the directory {}; name a file", path.display());
    let directory = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let writable = access(if path.exists() { path } else { directory }, AccessFlags::W_OK).map_err(io::Error::from);
    writable.with_context(|| format!("cannot write the summary to {}", path.display()))
}
