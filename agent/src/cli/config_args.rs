//! The options by which every command finds its configuration.

use std::io::{self, Write};
use std::path::PathBuf;

use super::Failure;
use crate::config::Config;
use crate::text::printable;

#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Configuration")]
pub(crate) struct ConfigArgs {
    /// A configuration file, or a Flink conf directory [default: $PENSTOCK_CONF_DIR]
    #[arg(long, value_name = "PATH")]
    config: Option<PathBuf>,
    /// Set a key, overriding the file
    #[arg(short = 'D', value_name = "KEY=VALUE")]
    definitions: Vec<String>,
}

impl ConfigArgs {
    /// Reads the configuration as it is now, and leaves its warnings to the caller.
    pub(crate) fn read(&self) -> anyhow::Result<Config> {
        let from_environment =
            || std::env::var_os("PENSTOCK_CONF_DIR").filter(|path| !path.is_empty()).map(PathBuf::from);
        Config::load(self.config.clone().or_else(from_environment).as_deref(), &self.definitions)
    }

    /// Reads the configuration, prints its warnings, and makes sure that it yields a worker.
    pub(super) fn load(&self) -> Result<Config, Failure> {
        let config = self.read().map_err(Failure::usage)?;
        for warning in config.warnings() {
            let _ = writeln!(io::stderr(), "warning: {}", printable(warning));
        }
        config.resources().map_err(Failure::usage)?;
        Ok(config)
    }
}
