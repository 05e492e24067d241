//! A `penstock` command with one more operator: `longest` passes on each record that is longer than all
//! before it. The program runs jobs, and serves as an agent, just as `penstock` does:
//!
//!     cargo run --example own_operator -- run agent/examples/own_operator.yaml
//!     cargo run --example own_operator -- agent

use std::process::ExitCode;

use penstock::operator::{Context, Operator, OperatorSpec, Output, Registry, Result, Snapshot};

struct LongestSpec {
    above: u64,
}

impl OperatorSpec for LongestSpec {
    fn open(&self, context: Context) -> Result<Box<dyn Operator>> {
        let mut length = self.above;
        // At a lower parallelism, a subtask takes over from several.
        for item in context.restored().map_or(&[][..], |restored| restored.items()) {
            length = length.max(u64::from_be_bytes(item.as_slice().try_into()?));
        }
        Ok(Box::new(Longest { length }))
    }
}

struct Longest {
    length: u64,
}

impl Operator for Longest {
    fn process(&mut self, record: &[u8], out: &mut Output) -> Result<()> {
        if record.len() as u64 > self.length {
            self.length = record.len() as u64;
            out.emit(record)?;
        }
        Ok(())
    }

    fn snapshot(&mut self, snapshot: &mut Snapshot<'_>) -> Result<()> {
        snapshot.add_item(&self.length.to_be_bytes());
        Ok(())
    }
}

fn main() -> ExitCode {
    penstock::main(
        Registry::default()
            .with("longest", |settings| Ok(Box::new(LongestSpec { above: settings.integer("above")?.unwrap_or(0) }))),
    )
}
