//! Batch jobs run region by region.

use std::fs;
use std::path::Path;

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
    assert_eq!(stored_bytes(&sandbox.path("tmp")), 0);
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
    assert!(stored_bytes(&sandbox.path("tmp")) > 0);
    run.signal(Signal::SIGTERM);
    assert_eq!(run.wait().code, Some(143));
    pair.assert_all_free();
    wait_for("the results to go", || (stored_bytes(&sandbox.path("tmp")) == 0).then_some(()));
}

/// In files that are large enough to be results.
fn stored_bytes(directory: &Path) -> u64 {
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(found) if found.is_dir() => stored_bytes(&entry.path()),
        Ok(found) if found.len() > 1000 => found.len(),
        _ => 0,
    };
    fs::read_dir(directory).into_iter().flatten().flatten().map(size).sum()
}
