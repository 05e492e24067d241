//! Running a discovery program under a time limit.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::Error;

/// Of each stream. A program that prints more is stopped.
const OUTPUT_BYTES_MAX: usize = 1 << 20;
const SHOWN_CHARS_MAX: usize = 2000;

pub(super) struct Printed {
    command: String,
    pub(super) stdout: String,
    stderr: String,
}

impl Printed {
    /// Says that the program `did` something wrong, and shows its output.
    pub(super) fn error(&self, did: &str) -> Error {
        let output = [self.stdout.trim(), self.stderr.trim()].map(|text| {
            text.chars()
                .filter(|c| !c.is_control() || matches!(c, '\n' | '\t'))
                .take(SHOWN_CHARS_MAX)
                .collect::<String>()
        });
        Error::Discovery(match output.join("\n").trim() {
            "" => format!("`{}` {did}, and printed nothing", self.command),
            output => format!("`{}` {did}. It printed:\n{output}", self.command),
        })
    }
}

pub(super) fn run(command: &mut Command, limit: Duration) -> Result<Printed, Error> {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    let name = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0);
    let mut child = command.spawn().map_err(|error| Error::Discovery(format!("cannot run `{name}`: {error}")))?;

    let mut output = [Vec::new(), Vec::new()];
    let ended = collect(&mut child, &mut output, limit);
    if ended.is_err() && matches!(child.try_wait(), Ok(None)) {
        let _ = killpg(Pid::from_raw(child.id().cast_signed()), Signal::SIGKILL);
        // A program that hangs in the GPU's driver may not die, so it is not waited for here.
        let _ = std::thread::Builder::new().spawn(move || child.wait());
    }
    let [stdout, stderr] = output.map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    let printed = Printed { command: name, stdout, stderr };
    match ended {
        Ok(status) if status.success() => Ok(printed),
        Ok(status) => Err(printed.error(&format!("failed ({status})"))),
        Err(error) => Err(printed.error(&format!("was stopped: {error}"))),
    }
}

/// Reads until the program has ended, even if something that it left running keeps the pipes open.
fn collect(child: &mut Child, output: &mut [Vec<u8>; 2], limit: Duration) -> io::Result<ExitStatus> {
    let pipes = [child.stdout.take().map(OwnedFd::from), child.stderr.take().map(OwnedFd::from)];
    let mut pipes = pipes.map(|pipe| pipe.map(File::from));
    let began = Instant::now();
    loop {
        let status = child.try_wait()?;
        let mut progressed = false;
        for (open, bytes) in pipes.iter_mut().zip(output.iter_mut()) {
            let Some(pipe) = open else { continue };
            if poll(&mut [PollFd::new(pipe.as_fd(), PollFlags::POLLIN)], 0u8).is_ok_and(|ready| ready > 0) {
                progressed = true;
                let mut buffer = [0; 8192];
                match pipe.read(&mut buffer)? {
                    0 => *open = None,
                    length => bytes.extend_from_slice(&buffer[..length]),
                }
            }
            if bytes.len() > OUTPUT_BYTES_MAX {
                return Err(io::Error::other("it printed more than 1 MiB"));
            }
        }
        match status {
            Some(status) if !progressed => return Ok(status),
            None if began.elapsed() > limit => {
                return Err(io::Error::other(format!("it did not end within {limit:?}")));
            }
            None if !progressed => std::thread::sleep(Duration::from_millis(2)),
            _ => {}
        }
    }
}
