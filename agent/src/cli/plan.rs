//! `penstock plan`.

use std::process::ExitCode;

use futures_util::future::try_join_all;

use super::job_args::JobArgs;
use super::{Failure, Outcome, block_on, print};
use crate::operator::Registry;
use crate::plan::PlanReport;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Print one JSON document
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    job: JobArgs,
}

pub(super) fn run(args: Args, operators: Registry) -> Outcome {
    let (config, job, plan) = args.job.load(&operators)?;
    let mut stock = block_on(async {
        let agents = args.job.agents(&config)?;
        Ok::<_, Failure>(try_join_all(agents.iter().map(|agent| agent.take_stock())).await?)
    })??;
    let mut seen = std::collections::HashSet::new();
    stock.retain(|(info, _)| seen.insert(info.run.clone()));
    let agents = stock.into_iter().map(|(_, capacity)| capacity).collect();
    let (report, refusal) = PlanReport::new(&job, &plan, &config, agents).map_err(Failure::usage)?;
    print(&if args.json { serde_json::to_string_pretty(&report)? + "\n" } else { report.to_string() })?;
    match refusal {
        None => Ok(ExitCode::SUCCESS),
        Some(refusal) if refusal.never_fits => Err(Failure::usage(refusal)),
        Some(refusal) => Err(refusal.into()),
    }
}
