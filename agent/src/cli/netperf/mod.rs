#[derive(clap::Args)]
pub(super) struct Args {}

pub(super) fn run(_args: Args) -> super::Outcome {
    Err(super::Failure::usage(anyhow::anyhow!("this command is not available yet")))
}
