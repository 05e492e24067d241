//! The agent as a service: slots over HTTP, who may ask, and its life as a process.

mod access;
mod commands;
mod lifecycle;
mod metrics;
mod slots;

use std::process::Command;

use serde_json::{Value, json};

use crate::support::agent::Agent;
use crate::support::wait_for;

fn wait_for_log(agent: &Agent, words: &str) {
    wait_for(words, || agent.process.stderr().contains(words).then_some(()));
}

/// An endless source whose partition nobody reads.
fn stalled_task(slot: &str, name: &str, partition: u8) -> Value {
    let partition = hex::encode([partition; 60]);
    json!({
        "slot": slot, "job_id": "j", "job_name": "j", "vertex_id": "v", "name": name, "subtask": 0, "parallelism": 1, "key_groups": 128,
        "stages": [{"name": "numbers", "op": "generate"}],
        "outputs": [{"from": "numbers", "partition": partition, "exchange": "pipelined", "by": "forward", "subpartitions": 1, "key_groups": 128}],
    })
}

/// A shell that runs `prefix` and then becomes the command.
fn in_shell(prefix: &str, command: &Command) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("{prefix} exec \"$0\" \"$@\"")]).arg(command.get_program()).args(command.get_args());
    shell.current_dir(command.get_current_dir().unwrap());
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => shell.env(name, value),
            None => shell.env_remove(name),
        };
    }
    shell
}
