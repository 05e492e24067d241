//! The threads that stand in for tasks.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use crossbeam::channel::{Receiver, Sender, unbounded};
use penstock_netbuf::{Signal, Writer};

/// A group of threads. The first to fail ends the wait for all, since the others may wait for it for ever.
pub(super) struct Threads<T> {
    /// Each thread sends once.
    sender: Sender<Result<T>>,
    outcomes: Receiver<Result<T>>,
    results: Vec<T>,
}

impl<T: Send + 'static> Threads<T> {
    pub(super) fn new() -> Self {
        let (sender, outcomes) = unbounded();
        Self { sender, outcomes, results: Vec::new() }
    }

    pub(super) fn spawn(&self, name: String, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<()> {
        let sender = self.sender.clone();
        let run = move || {
            let outcome = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(anyhow!("a thread panicked")));
            drop(sender.send(outcome));
        };
        std::thread::Builder::new().name(name).spawn(run).context("cannot start a thread")?;
        Ok(())
    }

    /// Lets `time` pass, unless a thread fails first.
    pub(super) fn watch(&mut self, time: Duration) -> Result<()> {
        let deadline = Instant::now() + time;
        while let Ok(outcome) = self.outcomes.recv_deadline(deadline) {
            self.results.push(outcome?);
        }
        Ok(())
    }

    /// The results of all threads, in the order in which they ended.
    pub(super) fn join(self) -> Result<Vec<T>> {
        drop(self.sender);
        self.results.into_iter().map(Ok).chain(self.outcomes).collect()
    }
}

/// Sleeps on a task's signal until its writer is `ready`, or has failed.
pub(super) fn wait_until(signal: &Signal, writer: &mut Writer, ready: impl Fn(&mut Writer) -> bool) -> Result<()> {
    loop {
        signal.clear();
        writer.check()?;
        if ready(writer) {
            return Ok(());
        }
        signal.wait(None);
    }
}
