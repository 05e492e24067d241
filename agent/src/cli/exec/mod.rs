//! `penstock exec`

mod booking;

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use anyhow::{Result, anyhow};
use nix::libc::SI_KERNEL;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use penstock_gpu::GPU;
use penstock_memory::{Amount, parse_size};
use tokio::sync::mpsc::{Receiver, channel};
use tokio::time::{sleep, timeout};

use self::booking::{Booking, Desk};
use super::config_args::ConfigArgs;
use super::{Outcome, block_on};
use crate::api::{ErrorCode, Profile};
use crate::client::ClientArgs;
use crate::logging;
use crate::process::{Child, Supervisor, keeper};

const RETRY: Duration = Duration::from_millis(200);
/// Between SIGTERM and SIGKILL, for a command that has lost its slot.
const GRACE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Cores. Without any of --cpu, --memory and --gpu, it is the agent's default slot
    #[arg(long, value_name = "N")]
    cpu: Option<Amount>,
    /// Memory, as in 8g
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,
    /// GPUs
    #[arg(long, value_name = "N")]
    gpu: Option<Amount>,
    /// Wait until that much is free, rather than fail
    #[arg(long)]
    wait: bool,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    keeper: keeper::Args,
    #[command(flatten)]
    client: ClientArgs,
    #[command(flatten)]
    config: ConfigArgs,
}

pub(super) fn run(args: Args) -> Outcome {
    if let Some(code) = args.keeper.run(&args.command) {
        return Ok(code);
    }
    let config = args.config.load()?;
    logging::init(&config, false);
    let profile = (args.cpu.is_some() || args.memory.is_some() || args.gpu.is_some()).then(|| Profile {
        cpu_cores: args.cpu.unwrap_or_default(),
        task_heap: args.memory.unwrap_or_default(),
        external: args.gpu.filter(|gpus| *gpus > Amount::ZERO).map(|gpus| (GPU.into(), gpus)).into_iter().collect(),
        ..Profile::default()
    });
    let supervisor = Supervisor::start(&config, None)?;
    let desk = Desk::find(&config, &args.client, profile)?;
    let mut signals = take_signals()?;

    let status = block_on(async {
        let mut said = false;
        let booking = loop {
            match desk.book().await {
                Err(refusal) if refusal.code == ErrorCode::Insufficient && args.wait => {
                    if !std::mem::replace(&mut said, true) {
                        say(&format!("waiting: {refusal}"));
                    }
                    if let Ok(Some(Caught { signal, .. })) = timeout(RETRY, signals.recv()).await
                        && signal != Signal::SIGCHLD
                    {
                        return Ok(ExitStatus::from_raw(signal as i32));
                    }
                }
                Err(refusal) if refusal.code == ErrorCode::Insufficient => {
                    return Err(anyhow!("{refusal}; add --wait to wait for it"));
                }
                booked => break booked?,
            }
        };
        let ended = run_in(&booking, &supervisor, &args.command, &mut signals).await;
        booking.end().await;
        ended
    })??;
    Ok(keeper::end_like(status))
}

async fn run_in(
    booking: &Booking<'_>,
    supervisor: &Supervisor,
    command: &[OsString],
    signals: &mut Receiver<Caught>,
) -> Result<ExitStatus> {
    let program = supervisor.slot(booking.id(), &booking.profile).program(booking.devices.iter(), 0)?;
    let mut child = program.spawn(command, true, |_| {})?;
    let lost = tokio::select! {
        status = pass_signals(&mut child, signals) => {
            if let Some(kill) = program.memory_kill() {
                say(&format!("error: the command {kill}; ask for more with --memory"));
            }
            return status;
        }
        lost = booking.keep() => lost,
    };
    child.signal(Signal::SIGTERM);
    tokio::select! {
        _ = pass_signals(&mut child, signals) => {}
        () = sleep(GRACE) => {}
    }
    Err(lost.context("the command was stopped"))
}

async fn pass_signals(child: &mut Child, signals: &mut Receiver<Caught>) -> Result<ExitStatus> {
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        match signals.recv().await.ok_or_else(|| anyhow!("cannot receive signals"))? {
            // The terminal has sent these to the whole process group, and so to the command too.
            Caught { signal: Signal::SIGINT | Signal::SIGQUIT, by_kernel: true } => {}
            Caught { signal: Signal::SIGCHLD, .. } => {}
            Caught { signal, .. } => child.signal(signal),
        }
    }
}

struct Caught {
    signal: Signal,
    by_kernel: bool,
}

/// Must come before any other thread is started, since those inherit the mask.
fn take_signals() -> Result<Receiver<Caught>> {
    use Signal::{SIGALRM, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
    let set = SigSet::from_iter([SIGALRM, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2]);
    set.thread_block()?;
    let source = SignalFd::with_flags(&set, SfdFlags::SFD_CLOEXEC)?;
    let (sender, receiver) = channel(16);
    std::thread::Builder::new().spawn(move || {
        while !sender.is_closed() {
            if let Ok(Some(info)) = source.read_signal()
                && let Ok(signal) = Signal::try_from(info.ssi_signo.cast_signed())
            {
                let _ = sender.blocking_send(Caught { signal, by_kernel: info.ssi_code == SI_KERNEL });
            }
        }
    })?;
    Ok(receiver)
}

fn say(text: &str) {
    let _ = writeln!(io::stderr(), "{text}");
}
