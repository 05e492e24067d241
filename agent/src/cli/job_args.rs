//! What `run` and `plan` share.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::Failure;
use super::config_args::ConfigArgs;
use crate::client::ClientArgs;
use crate::config::{Config, keys};
use crate::driver::Link;
use crate::job::{Job, Param};
use crate::operator::Registry;
use crate::plan::Plan;
use crate::text::printable;

#[derive(clap::Args)]
pub(super) struct JobArgs {
    /// The job file
    #[arg(value_name = "JOB.yaml")]
    job: PathBuf,
    /// Set a parameter of the job, overriding its default
    #[arg(short = 'p', long = "param", value_name = "NAME=VALUE")]
    params: Vec<Param>,
    /// Use this running agent instead of an embedded one; repeat it for more
    #[arg(long, value_name = "URL")]
    agent: Vec<String>,
    #[command(flatten)]
    client: ClientArgs,
    #[command(flatten)]
    config: ConfigArgs,
}

impl JobArgs {
    /// Prints the warnings of both files.
    pub(super) fn load(&self, operators: &Registry) -> Result<(Config, Job, Plan), Failure> {
        let config = self.config.load()?;
        let job = Job::load(&self.job, &self.params, operators).map_err(Failure::usage)?;
        for warning in &job.warnings {
            let _ = writeln!(io::stderr(), "warning: {}", printable(warning));
        }
        let plan = Plan::new(&job, &config);
        Ok((config, job, plan))
    }

    pub(super) fn ca_file(&self) -> Option<&Path> {
        self.client.ca_file.as_deref()
    }

    /// The agents that were named, if any.
    pub(super) fn agents(&self, config: &Config) -> Result<Vec<Link>, Failure> {
        if self.agent.is_empty() {
            return Ok(Vec::new());
        }
        let clients = self.client.connect(config, &self.agent).map_err(Failure::usage)?;
        Ok(clients.into_iter().map(|client| Link::remote(client, config.get(&keys::SLOT_LEASE))).collect())
    }
}
