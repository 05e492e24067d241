//! The process between an agent and a program. It ends as the program did, after all that it started.

use std::ffi::OsString;
use std::fs::OpenOptions;
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Command, ExitCode, ExitStatus};

use anyhow::{Context as _, Result, ensure};
use nix::sys::signal::{self, SigHandler, SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::{prctl, resource};
use nix::unistd::{self, Pid, alarm};
use nix::{errno::Errno, libc};
use penstock_gpu::Usage;

use super::strays;

/// Tells a keeper to kill all below it. It passes any other signal from its parent on to the program.
pub(super) const END_ALL: Signal = Signal::SIGPWR;

/// Hidden flags of `penstock exec`, which [`Program`](super::Program) sets.
#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Args {
    #[arg(long, hide = true)]
    keep_for: Option<i32>,
    #[arg(long, hide = true, requires = "keep_for")]
    keep_in_cgroup: Vec<PathBuf>,
    #[arg(long, hide = true, requires = "keep_for")]
    keep_device: Vec<PathBuf>,
    #[arg(long, hide = true, requires = "keep_for")]
    keep_terminal: bool,
    /// The seconds for which the program may stay stopped; 0 is for ever.
    #[arg(long, hide = true, requires = "keep_for")]
    keep_stopped: Option<u32>,
}

impl Args {
    /// Keeps the command, if this process was started as a keeper.
    pub(crate) fn run(&self, command: &[OsString]) -> Option<ExitCode> {
        Some(match self.keep(Pid::from_raw(self.keep_for?), command) {
            Ok(status) => end_like(status),
            Err(error) => {
                let _ = writeln!(io::stderr(), "error: {error:#}");
                // The codes of a shell.
                let missing =
                    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == ErrorKind::NotFound);
                ExitCode::from(if missing { 127 } else { 126 })
            }
        })
    }

    fn keep(&self, parent: Pid, command: &[OsString]) -> Result<ExitStatus> {
        SigSet::all().thread_block()?;
        // SAFETY: no handler is installed. Were it ignored by inheritance, no child could be waited for.
        unsafe { signal::signal(Signal::SIGCHLD, SigHandler::SigDfl) }?;
        let signals = SignalFd::with_flags(&SigSet::all(), SfdFlags::SFD_CLOEXEC)?;
        prctl::set_name(c"penstock-keeper")?;
        prctl::set_child_subreaper(true)?;
        prctl::set_pdeathsig(END_ALL)?;
        let usages: Vec<_> = self.keep_device.iter().map(|path| Usage::begin(path)).collect::<Result<_, _>>()?;
        usages.iter().try_for_each(Usage::pass_to_children)?;
        // Only now is it certain that the devices were marked while their holder lived.
        ensure!(unistd::getppid() == parent, "the process that asked for the program has ended");

        let program = self.spawn(command)?;
        // The pipes must close when the program closes them.
        if let Ok(null) = OpenOptions::new().read(true).write(true).open("/dev/null") {
            let _ = unistd::dup2_stdin(null.as_fd()).and(unistd::dup2_stdout(null.as_fd()));
        }
        let ended = watch(&signals, parent, program, self.keep_stopped.unwrap_or(0));
        kill_all();
        ended
    }

    /// Leaves keeper and program in different process groups, so that no signal to one group hits both.
    fn spawn(&self, words: &[OsString]) -> Result<Pid> {
        let (name, arguments) = words.split_first().context("there is no command")?;
        let mut command = Command::new(name);
        command.args(arguments);
        if !self.keep_terminal {
            unistd::setsid()?;
            command.process_group(0);
        }
        let open = |cgroup: &PathBuf| OpenOptions::new().write(true).open(cgroup.join("cgroup.procs"));
        let cgroups: Vec<_> =
            self.keep_in_cgroup.iter().map(open).collect::<Result<_, _>>().context("cannot join a cgroup")?;
        let keeper = unistd::getpid();
        let prepare = move || {
            prctl::set_pdeathsig(Signal::SIGKILL)?;
            if unistd::getppid() != keeper {
                return Err(Errno::ESRCH.into());
            }
            cgroups.iter().try_for_each(|mut members| members.write_all(b"0"))?;
            Ok(SigSet::empty().thread_set_mask()?)
        };
        // SAFETY: `prepare` only makes system calls. It neither allocates nor takes a lock.
        let child = unsafe { command.pre_exec(prepare) }.spawn().with_context(|| format!("cannot run {name:?}"))?;
        if self.keep_terminal {
            let _ = unistd::setpgid(keeper, keeper);
        }
        Ok(Pid::from_raw(child.id().cast_signed()))
    }
}

fn watch(signals: &SignalFd, parent: Pid, program: Pid, stopped_seconds_max: u32) -> Result<ExitStatus> {
    let mut is_stopped = false;
    loop {
        while let Ok(Some((pid, status))) = reap(libc::WNOHANG | libc::WUNTRACED | libc::WCONTINUED) {
            if pid != program {
                continue;
            }
            is_stopped = status.stopped_signal().is_some();
            if !is_stopped && !status.continued() {
                return Ok(status);
            }
            if is_stopped && stopped_seconds_max > 0 {
                alarm::set(stopped_seconds_max);
            }
        }
        let Ok(Some(info)) = signals.read_signal() else { continue };
        match Signal::try_from(info.ssi_signo.cast_signed()) {
            Ok(END_ALL) => return Ok(ExitStatus::from_raw(libc::SIGKILL)),
            Ok(signal) if info.ssi_pid.cast_signed() == parent.as_raw() => drop(signal::kill(program, signal)),
            Ok(Signal::SIGALRM) if is_stopped && stopped_seconds_max > 0 => {
                let why = "resume it sooner, or raise penstock.exec.stopped-timeout";
                let _ = writeln!(io::stderr(), "error: a signal had stopped it for {stopped_seconds_max} s; {why}");
                return Ok(ExitStatus::from_raw(libc::SIGKILL));
            }
            _ => {}
        }
    }
}

/// Each child that dies leaves its own children to this process. Their pids are certain, since nobody
/// else can wait for them.
fn kill_all() {
    loop {
        match reap(libc::WNOHANG) {
            Ok(Some(_)) => {}
            Ok(None) => {
                strays::own_children().for_each(strays::kill);
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
            Err(_) => return,
        }
    }
}

/// Fails once there is no child. `nix`'s own function loses a child that a real-time signal ended.
fn reap(flags: i32) -> nix::Result<Option<(Pid, ExitStatus)>> {
    let mut status = 0;
    // SAFETY: `status` is valid for the call.
    let pid = Errno::result(unsafe { libc::waitpid(-1, &raw mut status, flags) })?;
    Ok((pid > 0).then(|| (Pid::from_raw(pid), ExitStatus::from_raw(status))))
}

/// Has this process die of the same signal, or gives the same exit code.
pub(crate) fn end_like(status: ExitStatus) -> ExitCode {
    if let Some(signal) = status.signal().and_then(|number| Signal::try_from(number).ok()) {
        // The program has left its own core, if that is wanted.
        let _ = resource::setrlimit(resource::Resource::RLIMIT_CORE, 0, 0).and(prctl::set_dumpable(false));
        // SAFETY: no handler is installed.
        let _ = unsafe { signal::signal(signal, SigHandler::SigDfl) };
        let _ = SigSet::from(signal).thread_unblock().and_then(|()| signal::raise(signal));
    }
    ExitCode::from(status.code().or(status.signal().map(|number| 128 + number)).unwrap_or(1) as u8)
}
