//! `penstock generate`: files that are derived from the code.

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::CommandFactory;

use super::{Cli, Outcome, print};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    what: What,
}

#[derive(clap::Subcommand)]
enum What {
    /// The man page
    Man {
        /// Write a page for each command into this directory, instead of printing the first
        #[arg(long, value_name = "PATH")]
        directory: Option<PathBuf>,
    },
    /// A shell's completions
    Completions {
        /// The shell that will read them
        shell: clap_complete::Shell,
    },
    /// The OpenAPI description of the agent's routes
    Openapi,
    /// Every configuration key, in Markdown
    Reference,
}

pub(super) fn run(args: Args) -> Outcome {
    let mut text = Vec::new();
    match args.what {
        What::Man { directory: None } => clap_mangen::Man::new(Cli::command()).render(&mut text)?,
        What::Man { directory: Some(directory) } => fs::create_dir_all(&directory)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &directory))
            .with_context(|| format!("cannot write to {}", directory.display()))?,
        What::Completions { shell } => clap_complete::generate(shell, &mut Cli::command(), "penstock", &mut text),
        What::Openapi => text = (crate::http::openapi().to_pretty_json()? + "\n").into_bytes(),
        What::Reference => text = crate::config::reference().into_bytes(),
    }
    print(&String::from_utf8(text)?)?;
    Ok(ExitCode::SUCCESS)
}
