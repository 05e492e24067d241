//! Batch jobs run region by region.

use std::fs;

use nix::sys::signal::Signal;

use super::{Pair, generated, sorted, text, word_counts};
use crate::support::{Running, Sandbox, wait_for};

const MIXED: &str = "mode: batch
stages:
- {name: lines, op: read, path: in.txt, parallelism: 2}
- {name: words, op: words, from: lines, by: rebalance, exchange: pipelined}
- {name: counts, op: count, from: words, parallelism: 7}
- {name: out, op: write, from: counts, path: '-', parallelism: 5}";

#[test]
fn a_batch_runs_in_fewer_slots_than_its_parallelism() {
    let (sandbox, text) = (Sandbox::new(), text(4));
    sandbox.write("in.txt", &text);
    sandbox.write("job.yaml", MIXED);
    let counts = |args: &[&str]| sorted(sandbox.run(&[&["run", "job.yaml"], args].concat()).succeeded().stdout.lines());
    assert_eq!(counts(&["-Dslotmanager.number-of-slots.max=2"]), word_counts(&text));
    let one_slot = "-Dtaskmanager.numberOfTaskSlots=1";
    sandbox
        .run(&["run", "job.yaml", one_slot])
        .failed(2, &["the region of `lines` needs 2 slots", "numberOfTaskSlots"]);
    assert_eq!(counts(&[one_slot, "-Dfine-grained.shuffle-mode.all-blocking=true"]), word_counts(&text));

    let pair = Pair::start(&sandbox);
    assert_eq!(counts(&pair.with(&[])), word_counts(&text));
    pair.assert_all_free();
    wait_for("the results to go", || (pair.scratch_files(&sandbox) == 0).then_some(()));
}

#[test]
fn a_blocking_edge_inside_a_region_does_not_deadlock() {
    for mode in ["batch", "streaming"] {
        let sandbox = Sandbox::new();
        // `both` runs with `numbers`, and waits for `late`, which waits for the end of `numbers`.
        let job = "stages:
- {name: numbers, op: generate, count: 20000, parallelism: 2}
- {name: late, op: words, from: numbers, by: rebalance, exchange: blocking}
- {name: both, op: write, from: [numbers, late], by: hash, exchange: pipelined, path: out}";
        sandbox.write("job.yaml", format!("mode: {mode}\n{job}"));
        sandbox.run(&["run", "job.yaml"]).succeeded();
        assert_eq!(sorted(sandbox.committed_lines("out")), sorted(vec![generated(2, 20_000); 2].concat()));
    }
}

#[test]
fn blocking_results_go_when_the_job_is_cancelled() {
    let sandbox = Sandbox::new();
    let pair = Pair::start(&sandbox);
    sandbox.write(
        "job.yaml",
        "mode: batch
stages:
- {name: numbers, op: generate, count: 5000, parallelism: 4}
- {name: slow, op: throttle, from: numbers, rate: 10, parallelism: 1}
- {name: out, op: write, from: slow, path: '-'}",
    );
    let mut run = Running::start(&mut sandbox.penstock(&pair.with(&["run", "job.yaml"])));
    wait_for("the second region", || (!run.stdout().is_empty()).then_some(()));
    assert!(pair.scratch_files(&sandbox) > 0);
    run.signal(Signal::SIGTERM);
    assert_eq!(run.wait().code, Some(143));
    pair.assert_all_free();
    wait_for("the results to go", || (pair.scratch_files(&sandbox) == 0).then_some(()));
}

#[test]
fn a_batch_restarts_when_a_shuffle_file_could_not_be_made() {
    let sandbox = Sandbox::new();
    let pair = Pair::start(&sandbox);
    let job = "mode: batch
stages:
- {name: numbers, op: generate, count: 100}
- {name: out, op: write, from: numbers, by: rebalance, path: out}";
    sandbox.write("job.yaml", job);
    fs::remove_dir(sandbox.path("tmp")).unwrap();
    let restarts = ["-Dpenstock.restart.attempts=10000", "-Dpenstock.restart.backoff-max=50ms"];
    let mut run = Running::start(sandbox.penstock(&pair.with(&["run", "job.yaml"])).args(restarts));
    wait_for("a restart", || run.stderr().contains("check io.tmp.dirs; restarting").then_some(()));
    fs::create_dir(sandbox.path("tmp")).unwrap();
    run.wait().succeeded();
    assert_eq!(sorted(sandbox.committed_lines("out")), sorted(generated(1, 100)));
}
