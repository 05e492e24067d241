//! A program with input, as a step or a sink.
//!
//! Before a snapshot it must have emitted all that its input so far causes. Under `lines` the only way
//! to be sure is to let it end; the next record starts it again. Under `framed` it answers a barrier.

use super::Stage;
use super::codec::{Message, Protocol};
use super::feeder::Feeder;
use super::run::{Flow, Run};
use super::saved::Saved;
use crate::operator::{self, Operator, Output, Result, Snapshot};

pub(super) struct Step {
    run: Option<Run>,
    stage: Stage,
    saved: Saved,
    /// It has ended by itself, as `head` does, and records are dropped.
    stopped: bool,
    /// It has been given records that no answered barrier has followed.
    unsettled: bool,
}

impl Step {
    pub(super) fn open(stage: Stage) -> Result<Self> {
        let items = Saved::restored(&stage.context)?;
        let mut saved = Saved::new(&stage.context);
        // A new subtask of a resumed job has no item. It starts the program only if a record comes.
        saved.has_run = items.as_ref().is_some_and(Vec::is_empty);
        let lazy = saved.has_run || stage.spec.protocol == Protocol::Lines;
        if let Some(items) = items.filter(|items| !items.is_empty()) {
            saved.done = items.iter().all(|item| item.done);
            saved.has_run = items.iter().any(|item| item.has_run);
            saved.states = items.into_iter().filter(|item| !item.done).flat_map(|item| item.states).collect();
        }
        let mut step = Self { run: None, stage, stopped: saved.done, unsettled: false, saved };
        if !lazy {
            step.start()?;
        }
        Ok(step)
    }

    fn start(&mut self) -> Result<()> {
        if self.run.is_none() && !self.stopped {
            self.run = Some(Run::start(&self.stage, self.saved.subtask, &self.saved.states, 0)?);
            self.saved.has_run = true;
        }
        Ok(())
    }

    fn feeder(&mut self) -> Option<&mut Feeder> {
        self.run.as_mut()?.feeder.as_mut()
    }

    /// Emits some of the program's output. Unless it is `urgent`, it stops when the task has other work.
    fn relay(&mut self, out: &mut Output, urgent: bool) -> Result<Flow> {
        let Self { run: Some(run), stage, saved, unsettled, .. } = self else { return Ok(Flow::Ended) };
        let flow = run.receive(stage, |message| {
            match message {
                Message::Record(record) => out.emit(record)?,
                Message::State(state) => saved.states = vec![state.to_vec()],
                Message::Barrier => {
                    // What follows belongs after the snapshot.
                    *unsettled = false;
                    return Ok(false);
                }
                Message::Start => {}
            }
            Ok(urgent || out.is_ready())
        })?;
        if flow == Flow::Ended {
            (self.run, self.stopped) = (None, true);
            self.saved.done |= self.stage.spec.protocol == Protocol::Framed;
        }
        Ok(flow)
    }

    /// Keeps taking the program's output while it waits, or the two would wait for each other.
    fn relay_until(&mut self, out: &mut Output, mut reached: impl FnMut(&mut Self) -> bool) -> Result<()> {
        while !reached(self) {
            self.stage.context.check_cancelled()?;
            match (self.relay(out, true)?, &self.run) {
                (Flow::Ended, _) => break,
                (Flow::Waiting, Some(run)) => run.wait(&self.stage)?,
                _ => {}
            }
        }
        Ok(())
    }

    fn flush(&mut self, out: &mut Output) -> Result<()> {
        self.relay_until(out, |step| step.feeder().is_none_or(Feeder::offer))
    }

    fn run_to_end(&mut self, out: &mut Output) -> Result<()> {
        self.flush(out)?;
        if let Some(run) = &mut self.run {
            run.feeder = None;
        }
        self.relay_until(out, |_| false)
    }
}

impl Operator for Step {
    fn process(&mut self, record: &[u8], out: &mut Output) -> Result<()> {
        self.start()?;
        self.unsettled = true;
        let protocol = self.stage.spec.protocol;
        let Some(feeder) = self.feeder() else { return Ok(()) };
        protocol.encode(Message::Record(record), &mut feeder.pending)?;
        if feeder.is_full() { self.flush(out) } else { Ok(()) }
    }

    fn poll(&mut self, out: &mut Output) -> Result<operator::Step> {
        self.feeder().map(Feeder::offer);
        Ok(self.relay(out, false)?.step())
    }

    fn finish(&mut self, out: &mut Output) -> Result<()> {
        // A program such as `wc` has something to say about no input too.
        if !self.saved.has_run {
            self.start()?;
        }
        self.run_to_end(out)?;
        (self.stopped, self.saved.done) = (true, true);
        Ok(())
    }

    fn drain(&mut self, out: &mut Output) -> Result<()> {
        if self.stage.spec.protocol == Protocol::Lines {
            self.run_to_end(out)?;
            self.stopped = self.saved.done;
        } else if self.unsettled
            && let Some(feeder) = self.feeder()
        {
            // Otherwise there is nothing to wait for, and a program that loads a model holds nobody up.
            Protocol::Framed.encode(Message::Barrier, &mut feeder.pending)?;
            self.flush(out)?;
            self.relay_until(out, |step| !step.unsettled)?;
        }
        Ok(())
    }

    fn snapshot(&mut self, snapshot: &mut Snapshot<'_>) -> Result<()> {
        self.saved.store(snapshot)
    }
}
