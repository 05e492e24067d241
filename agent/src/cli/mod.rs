//! The command line. Each command has a file with its `Args` and its `run`.

mod agent;
mod agent_args;
mod config_args;
mod exec;
mod generate;
mod gpu;
mod job_args;
mod netperf;
mod plan;
mod resources;
mod run;
mod slot;
mod status;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::operator::Registry;

/// A Flink TaskManager's job without a JVM: slots, managed memory, GPUs and a native network stack
#[derive(Parser)]
#[command(name = "penstock", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a job: on an embedded agent, on the agents named, or through Flink
    Run(run::Args),
    /// Show a job's slots, placement, regions, buffers and managed shares, and run nothing
    Plan(plan::Args),
    /// Run the service
    Agent(agent::Args),
    /// Show the resources that a configuration yields
    Resources(resources::Args),
    /// Show a running agent's slots and tasks
    Status(status::Args),
    /// Cut, free and list slots of a running agent
    Slot(slot::Args),
    /// Run a command in a slot, and exit as it does
    Exec(exec::Args),
    /// Show who holds which GPU, or claim some for a Flink TaskManager
    Gpu(gpu::Args),
    /// Test and measure the network stack
    Netperf(netperf::Args),
    /// Print the man page, shell completions or a reference
    Generate(generate::Args),
}

/// Why a command did not succeed, which decides the exit code.
#[derive(Debug)]
enum Failure {
    /// Bad usage, configuration or job file: 2.
    Usage(anyhow::Error),
    /// The work itself failed: 1. This is what `?` makes.
    Failed(anyhow::Error),
}

impl Failure {
    fn usage(error: impl Into<anyhow::Error>) -> Self {
        Self::Usage(error.into())
    }
}

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

type Outcome = Result<ExitCode, Failure>;

/// Runs on one thread: the data path has its own, and all else is waiting.
fn block_on<T>(work: impl Future<Output = T>) -> io::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(work);
    // A read of standard input cannot be interrupted, and must not hold up the exit.
    runtime.shutdown_background();
    Ok(outcome)
}

/// Prints a result. A reader that has seen enough, as `head` has, is no error.
fn print(text: &str) -> io::Result<()> {
    match io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}

/// Runs the `penstock` command line of this process, with these operators.
pub fn main(operators: Registry) -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Run(args) => run::run(args, operators),
        Command::Plan(args) => plan::run(args, operators),
        Command::Agent(args) => agent::run(args, operators),
        Command::Resources(args) => resources::run(args),
        Command::Status(args) => status::run(args),
        Command::Slot(args) => slot::run(args),
        Command::Exec(args) => exec::run(args),
        Command::Gpu(args) => gpu::run(args),
        Command::Netperf(args) => netperf::run(args),
        Command::Generate(args) => generate::run(args),
    };
    let (error, code) = match outcome {
        Ok(code) => return code,
        Err(Failure::Failed(error)) => (error, 1),
        Err(Failure::Usage(error)) => (error, 2),
    };
    // With standard error closed, the exit code is all that can be said.
    let _ = writeln!(io::stderr(), "error: {error:#}");
    ExitCode::from(code)
}
