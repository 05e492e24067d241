//! `penstock netperf`: tests and measures the network stack through the writers and inputs that tasks use.
//!
//! `produce`, `consume` and `bench` are twins of the modes of `flink/peer`, so either can be either end.

mod bench;
mod buffers;
mod check;
mod consume;
mod latency;
mod produce;
mod stack;
mod threads;
mod workload;

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::anyhow;
use serde_json::{Value, json};
use tokio::signal::unix::{SignalKind, signal};

use self::stack::{Stack, StackArgs};
use super::{Failure, Outcome, block_on};

const FAILED: u8 = 1;
const BAD_USAGE: u8 = 2;
const TIMED_OUT: u8 = 3;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    mode: Mode,
}

#[derive(clap::Subcommand)]
enum Mode {
    /// Serve a known workload to `consume`, here or on another host
    Produce(WithCommon<produce::Args>),
    /// Read and check the workload of `produce`
    Consume(WithCommon<consume::Args>),
    /// Measure throughput between two network stacks in this process, over loopback TCP
    Bench(WithCommon<bench::Args>),
    /// Time one record there and back, beside a bare TCP ping-pong
    Latency(WithCommon<latency::Args>),
    /// Be the far end of one `latency` run
    Echo(Common),
    /// Work out the buffers that keep a link busy: throughput × round trip ÷ buffer size
    Buffers(WithCommon<buffers::Args>),
}

#[derive(clap::Args)]
struct WithCommon<T: clap::Args> {
    #[command(flatten)]
    own: T,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
#[command(next_help_heading = "All modes")]
struct Common {
    /// Seconds until it gives up with exit code 3; 0 is never [default: 120, but 0 for bench]
    #[arg(long, value_name = "SECONDS")]
    timeout: Option<u32>,
    #[command(flatten)]
    stack: StackArgs,
}

/// The fields of a mode's last line.
type Report = Result<Value, Failure>;

pub(super) fn run(args: Args) -> Outcome {
    let (code, error) = match run_mode(args.mode) {
        Ok(Some(report)) => {
            print_line("done", report);
            return Ok(ExitCode::SUCCESS);
        }
        Ok(None) => (TIMED_OUT, anyhow!("not finished within its --timeout")),
        Err(Failure::Failed(error)) => (FAILED, error),
        Err(Failure::Usage(error)) => (BAD_USAGE, error),
    };
    let message = format!("{error:#}");
    print_line("error", json!({"error": message}));
    // The message may quote a peer, which must not be able to drive the terminal.
    let _ = writeln!(io::stderr(), "error: {}", message.replace(char::is_control, " "));
    Ok(ExitCode::from(code))
}

fn run_mode(mode: Mode) -> Result<Option<Value>, Failure> {
    const PATIENCE_SECONDS: u32 = 120;
    match mode {
        Mode::Produce(args) => supervise(args.common, PATIENCE_SECONDS, move |stack| produce::run(args.own, stack)),
        Mode::Consume(args) => supervise(args.common, PATIENCE_SECONDS, move |stack| consume::run(args.own, stack)),
        Mode::Bench(args) => supervise(args.common, 0, move |stack| bench::run(args.own, stack)),
        Mode::Latency(args) => supervise(args.common, PATIENCE_SECONDS, move |stack| latency::run(args.own, stack)),
        Mode::Echo(common) => supervise(common, PATIENCE_SECONDS, latency::run_echo),
        Mode::Buffers(args) => supervise(args.common, PATIENCE_SECONDS, move |stack| buffers::run(args.own, stack)),
    }
}

/// Runs a mode until it ends, its time is up (`None`) or a signal comes.
fn supervise(
    common: Common,
    default_timeout: u32,
    mode: impl FnOnce(&Stack) -> Report + Send + 'static,
) -> Result<Option<Value>, Failure> {
    let timeout = common.timeout.unwrap_or(default_timeout);
    block_on(async {
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        let stack = Stack::new(common.stack)?;
        let (sender, report) = tokio::sync::oneshot::channel();
        std::thread::Builder::new().name("netperf".into()).spawn(move || drop(sender.send(mode(&stack))))?;
        tokio::select! {
            report = report => report.map_err(|_| anyhow!("the run panicked"))?.map(Some),
            () = tokio::time::sleep(Duration::from_secs(timeout.into())), if timeout > 0 => Ok(None),
            _ = interrupt.recv() => Err(anyhow!("interrupted").into()),
            _ = terminate.recv() => Err(anyhow!("terminated").into()),
        }
    })?
}

/// Prints one JSON line. A closed standard output does not stop a run, whose other end may still need it.
fn print_line(status: &str, mut fields: Value) {
    fields["status"] = status.into();
    let _ = writeln!(io::stdout(), "{fields}");
}

/// A measured figure, to three decimals. JSON has `null` for what is not finite.
fn figure(value: f64) -> Value {
    ((value * 1000.0).round() / 1000.0).into()
}

const MIB: f64 = (1 << 20) as f64;
