//! `sort`: emits a subtask's records in byte order, at the end of its input.

mod buffer;
mod sorter;
#[cfg(test)]
mod tests;

use std::rc::Rc;

use self::sorter::Sorter;
use super::Parsed;
use super::spill::{Layout, Memory, Store};
use crate::operator::key_of;
use crate::operator::{Context, MemoryUse, Operator, OperatorSpec, Output, Result, Settings, Snapshot, Traits};

/// An entry is a record and 0.
const LAYOUT: Layout = Layout { op: "sort", version: 1 };

pub(super) fn parse(_settings: &mut Settings<'_>) -> Parsed {
    Ok(Box::new(Spec))
}

struct Spec;

impl OperatorSpec for Spec {
    fn traits(&self) -> Traits {
        Traits::default().managed(MemoryUse::Operator)
    }

    fn open(&self, mut context: Context) -> Result<Box<dyn Operator>> {
        let memory = Memory::new(context.take_memory());
        let context = Rc::new(context);
        let mut sorter = Sorter::new(context.clone(), memory);
        LAYOUT.restore(&context, |record, _| sorter.add(record))?;
        Ok(Box::new(Sort { context, sorter }))
    }
}

struct Sort {
    context: Rc<Context>,
    sorter: Sorter,
}

impl Operator for Sort {
    fn process(&mut self, record: &[u8], _out: &mut Output) -> Result<()> {
        self.sorter.add(record)
    }

    fn finish(&mut self, out: &mut Output) -> Result<()> {
        self.sorter.drain(|record| out.emit(record))
    }

    fn snapshot(&mut self, snapshot: &mut Snapshot<'_>) -> Result<()> {
        let mut store = Store::new(LAYOUT, &self.context, snapshot);
        self.sorter.visit(|record| store.push(key_of(record), record, 0))?;
        store.flush()
    }
}
