//! `count`: emits `KEY<tab>COUNT`, at the end of its input or as running totals.
//!
//! The planner may split the stage around its exchange, into a [`partial`] count at each producer
//! and a total that adds those up.

mod arena;
mod batch;
mod counts;
mod partial;
mod slot;
mod table;
mod tally;
#[cfg(test)]
mod tests;

use std::rc::Rc;
use std::time::{Duration, Instant};

use self::batch::Batch;
use self::counts::Counts;
use self::partial::Partial;
use self::tally::Tally;
use super::Parsed;
use super::spill::{Layout, Memory, Store};
use crate::operator::key_of;
use crate::operator::{
    Context, MemoryUse, Operator, OperatorSpec, Output, Result, SettingError, Settings, Snapshot, Step, Traits,
};

/// An entry is a key and its [`Tally`].
const LAYOUT: Layout = Layout { op: "count", version: 1 };

/// How many running totals one poll emits at most.
const TOTALS_PER_POLL: usize = 4096;

pub(super) fn parse(settings: &mut Settings<'_>) -> Parsed {
    parse_as(Part::Whole, settings)
}

pub(super) fn parse_partial(settings: &mut Settings<'_>) -> Parsed {
    parse_as(Part::Partial, settings)
}

pub(super) fn parse_total(settings: &mut Settings<'_>) -> Parsed {
    parse_as(Part::Total, settings)
}

fn parse_as(part: Part, settings: &mut Settings<'_>) -> Parsed {
    let every = settings.duration("every")?;
    if every.is_some_and(|every| every.is_zero()) {
        return Err(SettingError::new("every", "`every` must be above 0; leave it out to count until the input ends"));
    }
    // Partial counts would make running totals lag.
    let combine = settings.boolean("combine")?.unwrap_or(every.is_none());
    Ok(Box::new(Spec { part, every, combine }))
}

#[derive(Clone, Copy, PartialEq)]
enum Part {
    Whole,
    Partial,
    Total,
}

struct Spec {
    part: Part,
    every: Option<Duration>,
    combine: bool,
}

impl OperatorSpec for Spec {
    fn traits(&self) -> Traits {
        let keyed = Traits::default().keyed().managed(MemoryUse::State);
        match self.part {
            Part::Whole => Traits { combine: self.combine, ..keyed },
            Part::Partial => Traits::default(),
            Part::Total => keyed,
        }
    }

    fn open(&self, mut context: Context) -> Result<Box<dyn Operator>> {
        let timer = Timer::new(self.every);
        if self.part == Part::Partial {
            return Ok(Box::new(Partial::new(&context, timer)?));
        }
        let memory = Memory::new(context.take_memory());
        let context = Rc::new(context);
        let mut counts = Counts::new(context.clone(), memory)?;
        LAYOUT.restore(&context, |key, tally| counts.add(key, Tally(tally)))?;
        let weighted = self.part == Part::Total;
        Ok(Box::new(Count {
            context,
            counts,
            batch: Batch::new(),
            weighted,
            timer,
            reporting: false,
            line: Line::default(),
        }))
    }
}

struct Count {
    context: Rc<Context>,
    counts: Counts,
    batch: Batch,
    /// Whether its records are partial counts.
    weighted: bool,
    timer: Timer,
    reporting: bool,
    line: Line,
}

impl Count {
    #[inline(never)]
    fn process_slowly(&mut self, record: &[u8]) -> Result<()> {
        if self.batch.is_full() {
            self.settle()?;
        }
        self.add(record)
    }

    /// Empties the batch.
    fn settle(&mut self) -> Result<()> {
        while let Some(unknown) = self.batch.count_known(self.counts.table()) {
            self.add(slot::short_key(&unknown))?;
        }
        Ok(())
    }

    fn add(&mut self, record: &[u8]) -> Result<()> {
        let key = key_of(record);
        let count = if self.weighted { partial::weight(&record[key.len()..])? } else { 1 };
        self.counts.add(key, Tally::of(count))
    }

    fn emit_next_total(&mut self, out: &mut Output) -> Result<bool> {
        self.counts.next_changed(|key, total| out.emit(self.line.of(key, total)))
    }
}

impl Operator for Count {
    fn process(&mut self, record: &[u8], _out: &mut Output) -> Result<()> {
        if self.batch.push(record, self.counts.table()) { Ok(()) } else { self.process_slowly(record) }
    }

    fn poll(&mut self, out: &mut Output) -> Result<Step> {
        if !self.reporting {
            if !self.timer.is_due() {
                return Ok(self.timer.step());
            }
            self.settle()?;
            self.counts.begin_report()?;
            self.reporting = true;
        }
        for _ in 0..TOTALS_PER_POLL {
            if !self.emit_next_total(out)? {
                // Timed from the end of the round, so that slow rounds leave time for input.
                self.reporting = false;
                self.timer.restart();
                return Ok(self.timer.step());
            }
            if !out.is_ready() {
                break;
            }
        }
        Ok(Step::Again)
    }

    fn finish(&mut self, out: &mut Output) -> Result<()> {
        self.settle()?;
        while self.emit_next_total(out)? {}
        let all = self.timer.every.is_none();
        self.counts.drain(|key, total| match all || total.is_changed() {
            true => out.emit(self.line.of(key, total.count())),
            false => Ok(()),
        })
    }

    fn snapshot(&mut self, snapshot: &mut Snapshot<'_>) -> Result<()> {
        self.settle()?;
        let mut store = Store::new(LAYOUT, &self.context, snapshot);
        self.counts.visit(|key, tally| store.push(key, key, tally.0))?;
        store.flush()
    }
}

/// When `every` next comes round, if ever.
struct Timer {
    every: Option<Duration>,
    due: Option<Instant>,
}

impl Timer {
    fn new(every: Option<Duration>) -> Self {
        Self { every, due: every.and_then(|every| Instant::now().checked_add(every)) }
    }

    fn restart(&mut self) {
        *self = Self::new(self.every);
    }

    fn is_due(&self) -> bool {
        self.due.is_some_and(|due| due <= Instant::now())
    }

    fn step(&self) -> Step {
        self.due.map_or(Step::Idle, Step::Until)
    }
}

/// A buffer for `KEY<tab>COUNT`.
#[derive(Default)]
struct Line(Vec<u8>);

impl Line {
    fn of(&mut self, key: &[u8], count: u64) -> &[u8] {
        key.clone_into(&mut self.0);
        self.0.push(b'\t');
        let digits = std::iter::successors(Some(count), |&rest| (rest >= 10).then_some(rest / 10));
        self.0.extend(digits.map(|rest| b'0' + (rest % 10) as u8));
        self.0[key.len() + 1..].reverse();
        &self.0
    }
}
