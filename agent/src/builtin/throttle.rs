//! `throttle`: passes so many records a second.

use std::time::Instant;

use super::Parsed;
use super::pace::Pace;
use crate::operator::{Context, Operator, OperatorSpec, Output, Result, Settings};

pub(super) fn parse(settings: &mut Settings<'_>) -> Parsed {
    Ok(Box::new(Spec(Pace::parse(settings)?.ok_or_else(|| settings.missing("rate"))?)))
}

struct Spec(Pace);

impl OperatorSpec for Spec {
    fn open(&self, context: Context) -> Result<Box<dyn Operator>> {
        Ok(Box::new(Throttle { pace: self.0.clone(), due: None, context }))
    }
}

struct Throttle {
    pace: Pace,
    due: Option<Instant>,
    context: Context,
}

impl Operator for Throttle {
    fn process(&mut self, record: &[u8], out: &mut Output) -> Result<()> {
        // The task pauses only between input records. A stage before this one may make many of one.
        if let Some(due) = self.due.take().filter(|due| *due > Instant::now()) {
            self.context.wait_for(Some(due), || None::<()>)?;
        }
        self.due = self.pace.pass(Instant::now);
        if let Some(due) = self.due {
            self.context.pause_until(due);
        }
        out.emit(record)
    }
}
