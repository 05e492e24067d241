//! The stateless built-in operators, the four routings, and an operator of the user's own.

mod own;
mod read;
mod routing;
mod write;

use crate::support::{Exit, Sandbox};

/// Runs a job of these stages, each the inside of a YAML mapping.
fn run(sandbox: &Sandbox, stages: &[&str]) -> Exit {
    write_job(sandbox, stages);
    sandbox.run(&["run", "job.yaml", "--summary", "summary.json"])
}

fn write_job(sandbox: &Sandbox, stages: &[&str]) {
    let stages: String = stages.iter().map(|stage| format!("  - {{{stage}}}\n")).collect();
    sandbox.write("job.yaml", format!("name: test\nstages:\n{stages}"));
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<_> = items.into_iter().collect();
    items.sort();
    items
}
