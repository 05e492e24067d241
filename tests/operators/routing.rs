use std::fs;

use super::{run, sorted};
use crate::support::Sandbox;

/// The lines that each subtask of the stage that wrote to `out` got.
fn by_subtask(sandbox: &Sandbox, subtasks: usize) -> Vec<Vec<String>> {
    let mut lines = vec![Vec::new(); subtasks];
    for entry in fs::read_dir(sandbox.path("out")).unwrap().map(Result::unwrap) {
        let subtask: usize = entry.file_name().to_str().unwrap().split('-').nth(2).unwrap().parse().unwrap();
        lines[subtask] = sorted(fs::read_to_string(entry.path()).unwrap().lines().map(str::to_owned));
    }
    lines
}

fn route(by: &str, producers: usize, consumers: usize) -> Vec<Vec<String>> {
    let sandbox = Sandbox::new();
    let source = format!("name: in, op: generate, count: 3, parallelism: {producers}");
    let sink = format!("name: out, op: write, path: out, from: in, by: {by}, parallelism: {consumers}");
    run(&sandbox, &[&source, &sink]).succeeded();
    by_subtask(&sandbox, consumers)
}

#[test]
fn forward_keeps_to_its_subtask() {
    assert_eq!(route("forward", 2, 2), [["0-0", "0-1", "0-2"], ["1-0", "1-1", "1-2"]]);
}

#[test]
fn rebalance_deals_records_out_in_turn() {
    assert_eq!(route("rebalance", 2, 3), [["0-0", "1-2"], ["0-1", "1-0"], ["0-2", "1-1"]]);
}

#[test]
fn broadcast_gives_every_record_to_every_subtask() {
    assert_eq!(route("broadcast", 1, 2), [["0-0", "0-1", "0-2"]; 2]);
}

#[test]
fn hash_sends_a_key_where_flink_does() {
    let sandbox = Sandbox::new();
    sandbox.write("in", "\na\na\tvalue\nhello\nh\u{e9}\u{20ac}\u{1f600}\npolygenelubricants\n");
    let sink = "name: out, op: write, path: out, from: in, by: hash, parallelism: 3";
    run(&sandbox, &["name: in, op: read, path: in", sink]).succeeded();
    let flink = [["hello", "h\u{e9}\u{20ac}\u{1f600}"], ["a", "a\tvalue"], ["", "polygenelubricants"]];
    assert_eq!(by_subtask(&sandbox, 3), flink);
}

#[test]
fn a_union_takes_all_of_each_input_and_a_stage_feeds_each_consumer() {
    let sandbox = Sandbox::new();
    let stages = [
        "name: a, op: generate, count: 2",
        "name: b, op: generate, count: 1, size: 5, parallelism: 2",
        "name: out, op: write, path: out, from: [a, b]",
        "name: slow, op: throttle, rate: 1000, from: a",
        "name: void, op: discard, from: slow",
    ];
    run(&sandbox, &stages).succeeded();
    assert_eq!(sorted(sandbox.committed_lines("out")), ["0-0", "0-0  ", "0-1", "1-0  "]);
    let stages = &sandbox.json("summary.json")["stages"];
    assert_eq!([&stages["out"]["records_in"], &stages["void"]["records_in"]], [4, 2]);
}

#[test]
fn a_misspelt_or_senseless_setting_is_refused_with_its_line() {
    let sandbox = Sandbox::new();
    run(&sandbox, &["name: in, op: read, pth: x"]).failed(2, &["job.yaml:3", "did you mean `path`"]);
    run(&sandbox, &["name: in, op: generate, cuont: 1"]).failed(2, &["did you mean `count`"]);
    run(&sandbox, &["name: in, op: generate, rate: 0"]).failed(2, &["`rate` must be a number above 0"]);
    run(&sandbox, &["name: in, op: generate, size: 1g"]).failed(2, &["limit for a record"]);
}
