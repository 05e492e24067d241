//! What the commands that ask one running agent share.

use super::Failure;
use super::config_args::ConfigArgs;
use crate::client::{Client, ClientArgs};

#[derive(clap::Args)]
pub(super) struct AgentArgs {
    /// The agent; this host's by default
    #[arg(long, value_name = "URL")]
    agent: Option<String>,
    /// Print JSON
    #[arg(long)]
    pub(super) json: bool,
    #[command(flatten)]
    client: ClientArgs,
    #[command(flatten)]
    config: ConfigArgs,
}

impl AgentArgs {
    pub(super) fn connect(&self) -> Result<Client, Failure> {
        Ok(self.client.one(&self.config.load()?, self.agent.clone())?)
    }
}
