use std::ffi::OsString;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    keeper: crate::process::keeper::Args,
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

pub(super) fn run(args: Args) -> super::Outcome {
    args.keeper
        .run(&args.command)
        .ok_or_else(|| super::Failure::usage(anyhow::anyhow!("this command is not available yet")))
}
