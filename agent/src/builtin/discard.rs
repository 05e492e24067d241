//! `discard`: takes records and does nothing with them.

use super::Parsed;
use crate::operator::{Context, Operator, OperatorSpec, Output, Result, Role, Settings, Traits};

pub(super) fn parse(_settings: &mut Settings<'_>) -> Parsed {
    Ok(Box::new(Discard))
}

struct Discard;

impl OperatorSpec for Discard {
    fn traits(&self) -> Traits {
        Traits::new(Role::Sink)
    }

    fn open(&self, _context: Context) -> Result<Box<dyn Operator>> {
        Ok(Box::new(Self))
    }
}

impl Operator for Discard {
    fn process(&mut self, _record: &[u8], _out: &mut Output) -> Result<()> {
        Ok(())
    }
}
