use std::fs;

use nix::sys::signal::Signal;

use super::{run, write_job};
use crate::support::{Running, Sandbox, wait_for};

const SINK: &str = "name: out, op: write, from: in, path: out";

fn names(sandbox: &Sandbox) -> Vec<String> {
    let entries = fs::read_dir(sandbox.path("out")).into_iter().flatten();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

fn start_endless(sandbox: &Sandbox) -> Running {
    write_job(sandbox, &["name: in, op: generate, rate: 1000", SINK]);
    let running = Running::start(&mut sandbox.penstock(&["run", "job.yaml"]));
    wait_for("an open file", || names(sandbox).pop());
    running
}

#[test]
fn output_of_an_earlier_run_is_neither_replaced_nor_added_to() {
    let sandbox = Sandbox::new();
    run(&sandbox, &["name: in, op: generate, count: 2", SINK]).succeeded();
    run(&sandbox, &["name: in, op: generate, count: 3", SINK]).failed(2, &["earlier run", "another directory"]);
    assert_eq!((sandbox.committed_lines("out"), names(&sandbox).len()), (vec!["0-0".into(), "0-1".into()], 1));
}

#[test]
fn two_runs_cannot_write_to_one_directory_and_a_cancelled_one_leaves_nothing() {
    let sandbox = Sandbox::new();
    let mut first = start_endless(&sandbox);
    run(&sandbox, &["name: in, op: generate, count: 2", SINK]).failed(1, &["another run is writing"]);
    first.signal(Signal::SIGINT);
    first.wait();
    assert_eq!(names(&sandbox), [""; 0]);
}

#[test]
fn the_next_run_removes_what_a_killed_one_left() {
    let sandbox = Sandbox::new();
    drop(start_endless(&sandbox));
    assert!(names(&sandbox)[0].starts_with(".open-"));
    run(&sandbox, &["name: in, op: generate, count: 1", SINK]).succeeded();
    assert_eq!((sandbox.committed_lines("out"), names(&sandbox).len()), (vec!["0-0".into()], 1));
}

#[test]
fn two_stages_cannot_mix_their_files() {
    let sandbox = Sandbox::new();
    let stages = ["name: in, op: generate, count: 2", SINK, "name: again, op: write, from: in, path: ./out"];
    run(&sandbox, &stages).failed(1, &["another stage"]);
}
