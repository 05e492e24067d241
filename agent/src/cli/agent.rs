//! `penstock agent`

use std::process::ExitCode;

use super::config_args::ConfigArgs;
use super::{Failure, Outcome, block_on};
use crate::operator::Registry;
use crate::{logging, service};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArgs,
}

pub(super) fn run(args: Args, operators: Registry) -> Outcome {
    let config = args.config.load()?;
    config.resources().and_then(|resources| resources.check_cgroup_limit()).map_err(Failure::usage)?;
    logging::init(&config, true);
    block_on(service::run(config, operators, || args.config.read()))??;
    Ok(ExitCode::SUCCESS)
}
