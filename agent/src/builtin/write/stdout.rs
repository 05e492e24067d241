//! `write` to `-`. Lines cannot be taken back there, so after a restart some may appear again.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::Context as _;

use super::BUFFER;
use crate::operator::{Context, Operator, OperatorSpec, Output, Result, Role, Step, Traits};

/// How long a line may wait for company.
const LINGER: Duration = Duration::from_millis(20);

pub(super) struct Spec;

impl OperatorSpec for Spec {
    fn traits(&self) -> Traits {
        Traits { stdout: true, ..Traits::new(Role::Sink) }
    }

    fn open(&self, context: Context) -> Result<Box<dyn Operator>> {
        Ok(Box::new(Stdout { context, lines: Vec::new(), due: None }))
    }
}

struct Stdout {
    context: Context,
    lines: Vec<u8>,
    due: Option<Instant>,
}

impl Stdout {
    fn print(&mut self) -> Result<()> {
        if self.lines.is_empty() {
            return Ok(());
        }
        match &self.context.task.console {
            Some(console) => drop(self.context.wait_for(None, || console.try_print(&self.lines).then_some(()))?),
            None => io::stdout().write_all(&self.lines).context("cannot write to the agent's standard output")?,
        }
        self.lines.clear();
        self.lines.shrink_to(2 * BUFFER);
        self.due = None;
        Ok(())
    }
}

impl Operator for Stdout {
    fn process(&mut self, record: &[u8], _out: &mut Output) -> Result<()> {
        self.lines.extend_from_slice(record);
        self.lines.push(b'\n');
        if self.lines.len() >= BUFFER { self.print() } else { Ok(()) }
    }

    fn poll(&mut self, _out: &mut Output) -> Result<Step> {
        if !self.lines.is_empty() {
            let now = Instant::now();
            let due = *self.due.get_or_insert(now + LINGER);
            if due > now {
                return Ok(Step::Until(due));
            }
            self.print()?;
        }
        Ok(Step::Idle)
    }

    fn finish(&mut self, out: &mut Output) -> Result<()> {
        self.drain(out)
    }

    fn drain(&mut self, _out: &mut Output) -> Result<()> {
        self.print()?;
        if let Some(console) = &self.context.task.console {
            self.context.wait_for(None, || console.is_flushed().then_some(()))?;
        }
        Ok(())
    }
}
