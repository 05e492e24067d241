//! Users' programs in slots: the `exec` operator, and `penstock exec`.

mod checkpoints;
mod command;
mod containment;
mod pipes;

use std::fs;

use serde_json::{Value, json};

use crate::support::{Exit, Sandbox, wait_for};

/// A stage that runs a shell script.
fn sh(script: &str) -> Value {
    json!({"op": "exec", "command": ["sh", "-c", script]})
}

/// Adds keys to a mapping.
fn with(mut mapping: Value, more: Value) -> Value {
    mapping.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    mapping
}

/// Writes `job.yaml`: these stages one after the other, named `s0`, `s1` and so on, and the job's other keys.
fn write_job(sandbox: &Sandbox, stages: &[Value], keys: Value) {
    let link = |(at, stage): (usize, &Value)| {
        let from = at.checked_sub(1).map_or(json!({}), |before| json!({"from": format!("s{before}")}));
        with(with(stage.clone(), from), json!({"name": format!("s{at}")}))
    };
    let job = with(json!({"name": "test", "stages": stages.iter().enumerate().map(link).collect::<Vec<_>>()}), keys);
    sandbox.write("job.yaml", job.to_string());
}

fn to_terminal() -> Value {
    json!({"op": "write", "path": "-"})
}

fn run_job(stages: &[Value]) -> Exit {
    let sandbox = Sandbox::new();
    write_job(&sandbox, stages, json!({}));
    sandbox.run(&["run", "job.yaml"])
}

/// Waits until a file holds that many pids, and a line break.
pub(crate) fn read_pids(sandbox: &Sandbox, name: &str, count: usize) -> Vec<u32> {
    wait_for("a program to note its pid", || {
        let text = fs::read_to_string(sandbox.path(name)).ok().filter(|text| text.ends_with('\n'))?;
        Some(text.split_whitespace().map(|pid| pid.parse().unwrap()).collect::<Vec<_>>())
            .filter(|pids| pids.len() >= count)
    })
}
