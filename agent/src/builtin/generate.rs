//! `generate`: numbered records.

use std::collections::VecDeque;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::pace::Pace;
use super::{Parsed, restored_items};
use crate::api::RECORD_BYTES_MAX;
use crate::operator::{
    Context, Operator, OperatorSpec, Output, Result, Role, SettingError, Settings, Snapshot, Step, Traits,
};

const RECORDS_PER_POLL: usize = 4096;

pub(super) fn parse(settings: &mut Settings<'_>) -> Parsed {
    let size = settings.size("size")?.unwrap_or(0);
    if size > RECORD_BYTES_MAX as u64 {
        let limit = penstock_memory::format_size(RECORD_BYTES_MAX as u64);
        return Err(SettingError::new("size", format!("`size` is above the limit for a record, {limit}")));
    }
    let count = settings.integer("count")?.unwrap_or(u64::MAX);
    Ok(Box::new(Spec { count, size: size as usize, pace: Pace::parse(settings)? }))
}

#[derive(Clone)]
struct Spec {
    count: u64,
    size: usize,
    pace: Option<Pace>,
}

impl OperatorSpec for Spec {
    fn traits(&self) -> Traits {
        Traits::new(Role::Source)
    }

    fn open(&self, context: Context) -> Result<Box<dyn Operator>> {
        let positions = match context.restored() {
            Some(restored) => restored_items(restored)?,
            None => vec![Position { series: context.subtask(), next: 0 }],
        };
        let series = positions.into_iter().map(|position| Series::new(position, self.size)).collect();
        Ok(Box::new(Generate { spec: self.clone(), series, due: None }))
    }
}

/// A series is named for the subtask that began it, and keeps that name at another parallelism.
#[derive(Serialize, Deserialize)]
struct Position {
    series: u32,
    next: u64,
}

struct Series {
    position: Position,
    /// The next record, whose number ends at `digits_end`.
    record: Vec<u8>,
    digits_end: usize,
}

impl Series {
    fn new(position: Position, size: usize) -> Self {
        let mut record = format!("{}-{}", position.series, position.next).into_bytes();
        let digits_end = record.len();
        record.resize(size.max(digits_end), b' ');
        Self { position, record, digits_end }
    }

    /// Counts up in place, which is several times cheaper than printing each number.
    fn advance(&mut self, size: usize) {
        self.position.next += 1;
        for digit in self.record[..self.digits_end].iter_mut().rev() {
            match *digit {
                b'9' => *digit = b'0',
                b'-' => break,
                _ => return *digit += 1,
            }
        }
        *self = Self::new(Position { ..self.position }, size);
    }
}

struct Generate {
    spec: Spec,
    series: VecDeque<Series>,
    due: Option<Instant>,
}

impl Operator for Generate {
    fn poll(&mut self, out: &mut Output) -> Result<Step> {
        self.series.retain(|series| series.position.next < self.spec.count);
        if self.series.is_empty() {
            return Ok(Step::Done);
        }
        if let Some(due) = self.due.filter(|due| *due > Instant::now()) {
            return Ok(Step::Until(due));
        }
        self.series.rotate_left(1);
        let series = &mut self.series[0];
        for _ in 0..RECORDS_PER_POLL {
            out.emit(&series.record)?;
            series.advance(self.spec.size);
            self.due = self.spec.pace.as_mut().and_then(|pace| pace.pass(Instant::now));
            if series.position.next == self.spec.count || self.due.is_some() || !out.is_ready() {
                break;
            }
        }
        Ok(Step::Again)
    }

    fn snapshot(&mut self, snapshot: &mut Snapshot<'_>) -> Result<()> {
        for series in &self.series {
            snapshot.add_item(&serde_json::to_vec(&series.position)?);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counting_in_place_matches_printing() {
        for size in [0, 5, 12] {
            let mut series = Series::new(Position { series: 19, next: 0 }, size);
            for number in 0..1200 {
                assert_eq!(series.record, format!("{:size$}", format!("19-{number}")).as_bytes());
                series.advance(size);
            }
        }
    }
}
