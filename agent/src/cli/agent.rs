//! `penstock agent`

use std::process::ExitCode;

use super::config_args::ConfigArgs;
use super::{Failure, Outcome, block_on};
use crate::operator::Registry;
use crate::service;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArgs,
}

pub(super) fn run(args: Args, operators: Registry) -> Outcome {
    let load = || {
        let config = args.config.load()?;
        config.resources().map_err(Failure::usage)?;
        Ok(config)
    };
    let config = load()?;
    config.check_memory_limit().map_err(Failure::usage)?;
    service::logging::init(&config, true).map_err(Failure::usage)?;
    let reload = || load().map_err(|(Failure::Usage(error) | Failure::Failed(error))| error);
    block_on(service::run(config, operators, reload))??;
    Ok(ExitCode::SUCCESS)
}
