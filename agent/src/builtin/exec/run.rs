//! One run of a stage's program. Threads block on its pipes, so that the task never does.

use std::io::{ErrorKind, Read};
use std::os::unix::process::ExitStatusExt;
use std::process::{ChildStdout, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context as _, Result, anyhow, bail};
use crossbeam::channel::{Receiver, Sender, TryRecvError, bounded};
use nix::sys::signal::Signal;

use super::Stage;
use super::codec::{Decoder, Message, Protocol};
use super::feeder::Feeder;
use super::stderr::Stderr;
use crate::operator::{self, Waker};
use crate::process::Child;

const READ_BYTES: usize = 64 << 10;
/// With the pipe, this is all the output that a back-pressured child gets rid of.
const CHUNKS_QUEUED: usize = 2;

/// Tells the task that one of the run's threads has news.
pub(super) struct Bell {
    rung: AtomicBool,
    waker: Waker,
}

impl Bell {
    pub(super) fn ring(&self) {
        self.rung.store(true, Ordering::Release);
        self.waker.wake();
    }
}

/// How far [`Run::receive`] got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Flow {
    More,
    /// Nothing happens until the bell rings.
    Waiting,
    /// The program has exited with 0, and all its output has been received.
    Ended,
}

impl Flow {
    pub(super) fn step(self) -> operator::Step {
        match self {
            Self::More => operator::Step::Again,
            Self::Waiting => operator::Step::Idle,
            Self::Ended => operator::Step::Done,
        }
    }
}

pub(super) struct Run {
    child: Child,
    /// `None` once the input is closed.
    pub(super) feeder: Option<Feeder>,
    output: Receiver<Vec<u8>>,
    decoder: Decoder,
    stderr: Stderr,
    bell: Arc<Bell>,
    exited: Arc<AtomicBool>,
}

impl Run {
    /// `records_done` is what a source that goes on by itself has given already.
    pub(super) fn start(stage: &Stage, subtask: u32, states: &[Vec<u8>], records_done: u64) -> Result<Self> {
        let Stage { spec, context, .. } = stage;
        let framed = spec.protocol == Protocol::Framed;
        let role = match (context.has_input(), context.has_output()) {
            (false, _) => "source",
            (true, true) => "step",
            (true, false) => "sink",
        };
        let variables = [
            ("PENSTOCK_JOB", context.task.spec.job_name.clone()),
            ("PENSTOCK_STAGE", context.stage().to_owned()),
            ("PENSTOCK_ROLE", role.to_owned()),
            ("PENSTOCK_PROTOCOL", if framed { "framed" } else { "lines" }.to_owned()),
            ("PENSTOCK_SUBTASK", subtask.to_string()),
            ("PENSTOCK_PARALLELISM", context.parallelism().to_string()),
            ("PENSTOCK_RECORDS_DONE", records_done.to_string()),
        ];
        let spawned = stage.program.spawn(&spec.command, false, |command| {
            command.envs(&spec.env).envs(variables).stdout(Stdio::piped()).stderr(Stdio::piped());
            command.stdin(if framed || context.has_input() { Stdio::piped() } else { Stdio::null() });
            if !spec.working_dir.as_os_str().is_empty() {
                command.current_dir(&spec.working_dir);
            }
        });
        let mut child = spawned.with_context(|| format!("cannot run {} in {:?}", stage.name(), spec.working_dir))?;

        let bell = Arc::new(Bell { rung: false.into(), waker: context.waker() });
        let mut feeder = child.keeper.stdin.take().map(|pipe| Feeder::start(pipe, bell.clone())).transpose()?;
        if let Some(feeder) = &mut feeder {
            for message in states.iter().map(|state| Message::State(state)).chain([Message::Start]) {
                spec.protocol.encode(message, &mut feeder.pending)?;
            }
            // The first chunk always has room.
            feeder.offer();
        }
        let (stdout, stderr) =
            child.keeper.stdout.take().zip(child.keeper.stderr.take()).context("there are no pipes")?;
        let stderr = Stderr::start(stderr, context.stage().to_owned(), subtask)?;
        let (chunks, output) = bounded(CHUNKS_QUEUED);
        let reader_bell = bell.clone();
        spawn_thread("exec-stdout", move || read(stdout, chunks, &reader_bell))?;
        let exited = Arc::new(AtomicBool::new(false));
        let (wait, waiter_exited, waiter_bell) = (child.waiter(), exited.clone(), bell.clone());
        spawn_thread("exec-exit", move || {
            wait();
            waiter_exited.store(true, Ordering::Release);
            waiter_bell.ring();
        })?;
        Ok(Self { child, feeder, output, decoder: Decoder::new(spec.protocol), stderr, bell, exited })
    }

    /// Passes messages to `take` while it returns true, but no more than one chunk's. It never waits.
    pub(super) fn receive(&mut self, stage: &Stage, mut take: impl FnMut(Message<'_>) -> Result<bool>) -> Result<Flow> {
        let misspoke = |error| anyhow!("{} {error}", stage.name());
        let mut may_load = true;
        loop {
            while let Some(message) = self.decoder.next().map_err(misspoke)? {
                may_load = false;
                if !take(message)? {
                    return Ok(Flow::More);
                }
            }
            if !std::mem::take(&mut may_load) {
                return Ok(Flow::More);
            }
            match self.output.try_recv() {
                Ok(chunk) => self.decoder.push(&chunk),
                Err(lack) => {
                    if !(self.has_succeeded(stage)? && lack == TryRecvError::Disconnected) {
                        return Ok(Flow::Waiting);
                    }
                    if !self.decoder.end().map_err(misspoke)? {
                        return Ok(Flow::Ended);
                    }
                }
            }
        }
    }

    /// Blocks until there is news, or the task is cancelled.
    pub(super) fn wait(&self, stage: &Stage) -> Result<()> {
        stage.context.wait_for(None, || self.bell.rung.swap(false, Ordering::AcqRel).then_some(())).map(drop)
    }

    /// False while it runs, and an error if it has failed.
    fn has_succeeded(&mut self, stage: &Stage) -> Result<bool> {
        let status = if self.exited.load(Ordering::Acquire) { self.child.try_wait()? } else { None };
        let Some(status) = status else { return Ok(false) };
        // Even after exit code 0: a shell does not notice when the first half of a pipeline is killed.
        let failure = match stage.program.memory_kill() {
            Some(kill) => format!("{kill}; give the stage a `group` with more `heap` or `off-heap`"),
            None if status.success() => return Ok(true),
            None => describe(status),
        };
        bail!("{} {failure}{}", stage.name(), self.stderr.last_words())
    }
}

fn describe(status: ExitStatus) -> String {
    match (status.code(), status.signal().map(Signal::try_from)) {
        (Some(code), _) => format!("ended with exit code {code}"),
        (_, Some(Ok(signal))) => format!("was killed by {signal}"),
        _ => format!("ended with {status}"),
    }
}

fn read(mut pipe: ChildStdout, chunks: Sender<Vec<u8>>, bell: &Bell) {
    let mut buffer = vec![0; READ_BYTES];
    loop {
        match pipe.read(&mut buffer) {
            Ok(length) if length > 0 && chunks.send(buffer[..length].to_vec()).is_ok() => bell.ring(),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            _ => break,
        }
    }
    drop(chunks);
    bell.ring();
}

/// The thread ends by itself once the child or the run is gone.
pub(super) fn spawn_thread(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(work).map(drop).context("cannot start a thread")
}
