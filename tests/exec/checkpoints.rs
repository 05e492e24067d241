//! Children through checkpoints and restarts.

use std::fs;

use serde_json::{Value, json};

use super::{sh, with, write_job};
use crate::support::{Exit, Running, Sandbox, wait_for};

/// Defines `pause`, which waits until the file `go` exists.
const PAUSE: &str = "pause() { until [ -e go ]; do sleep 0.02; done; }";

fn checkpointed(sandbox: &Sandbox, stages: &[Value]) {
    let stages = [stages, &[json!({"op": "write", "path": "out"})]].concat();
    write_job(sandbox, &stages, json!({"checkpoint": {"interval": "50ms", "dir": "state"}}));
}

/// Runs the job until that many lines are committed, and gives it still running.
fn run_until(sandbox: &Sandbox, lines: usize) -> Running {
    let job = Running::start(&mut sandbox.penstock(&["run", "job.yaml"]));
    wait_for("a checkpoint to commit", || (sandbox.committed_lines("out").len() >= lines).then_some(()));
    job
}

/// Kills the job once that many lines are committed, and runs it again to its end.
fn crash_and_resume(sandbox: &Sandbox, lines: usize) -> Exit {
    let mut job = run_until(sandbox, lines);
    job.signal(nix::sys::signal::SIGKILL);
    job.wait();
    // The first run's programs must not see `go`.
    let pids = fs::read_to_string(sandbox.path("pids")).unwrap();
    wait_for("the programs to end", || {
        pids.lines().all(|pid| !crate::gpu::is_alive(pid.parse().unwrap())).then_some(())
    });
    sandbox.write("go", "");
    sandbox.run(&["run", "job.yaml"])
}

fn source(script: &str) -> Value {
    sh(&format!("{PAUSE}; echo $$ >> pids; {script}"))
}

fn output(sandbox: &Sandbox) -> Vec<u32> {
    let mut numbers: Vec<_> = sandbox.committed_lines("out").iter().map(|line| line.trim().parse().unwrap()).collect();
    numbers.sort();
    numbers
}

fn starts(sandbox: &Sandbox, name: &str) -> usize {
    fs::read_to_string(sandbox.path(name)).unwrap().lines().count()
}

#[test]
fn under_lines_a_step_is_drained_and_started_again_and_under_framed_it_lives_on() {
    let sandbox = Sandbox::new();
    let framed = with(sh("echo >> framed; exec cat"), json!({"protocol": "framed"}));
    checkpointed(&sandbox, &[source("echo 1; pause; echo 2"), framed, sh("echo >> lines; exec sort")]);
    let mut job = run_until(&sandbox, 1);
    sandbox.write("go", "");
    job.wait().succeeded();
    assert_eq!(output(&sandbox), [1, 2]);
    assert_eq!(["pids", "framed", "lines"].map(|name| starts(&sandbox, name)), [1, 1, 2]);
}

#[test]
fn a_source_that_repeats_itself_gives_each_record_once() {
    let sandbox = Sandbox::new();
    checkpointed(&sandbox, &[source("seq 1 5000; pause; seq 5001 9000"), sh("cat")]);
    crash_and_resume(&sandbox, 5000).succeeded();
    assert!(output(&sandbox).into_iter().eq(1..=9000));
}

#[test]
fn a_source_that_does_not_repeat_itself_fails_and_loses_nothing_silently() {
    for again in ["echo 9; exec sleep 600", "seq 1 2; echo 9", "seq 1 2"] {
        let sandbox = Sandbox::new();
        checkpointed(&sandbox, &[source(&format!("if [ -e go ]; then {again}; else seq 1 3; pause; fi"))]);
        crash_and_resume(&sandbox, 3).failed(1, &["did not repeat the 3 records", "resume: continue"]);
        assert_eq!((output(&sandbox), starts(&sandbox, "pids")), (vec![1, 2, 3], 2));
    }
}

#[test]
fn a_source_that_goes_on_by_itself_is_told_where() {
    let sandbox = Sandbox::new();
    let counting = source("seq $((PENSTOCK_RECORDS_DONE + 1)) $((PENSTOCK_RECORDS_DONE + 3)); pause");
    checkpointed(&sandbox, &[with(counting, json!({"resume": "continue"}))]);
    crash_and_resume(&sandbox, 3).succeeded();
    assert_eq!(output(&sandbox), [1, 2, 3, 4, 5, 6]);
}

#[test]
fn a_framed_source_gets_its_state_back_and_repeats_only_what_followed() {
    let sandbox = Sandbox::new();
    let script = r"cat > told; [ -e go ] || printf '\2\0\0\0\0011\4\0\0\0\2at'; printf '\2\0\0\0\0012'; pause; printf '\2\0\0\0\0013'";
    checkpointed(&sandbox, &[with(source(script), json!({"protocol": "framed"}))]);
    crash_and_resume(&sandbox, 2).succeeded();
    assert_eq!(output(&sandbox), [1, 2, 3]);
    assert_eq!(fs::read(sandbox.path("told")).unwrap(), b"\x04\0\0\0\x02at\x01\0\0\0\x01\x01");
}

#[test]
fn a_child_that_had_finished_is_not_run_again() {
    let sandbox = Sandbox::new();
    let stages = [
        with(sh("echo $PPID >> source; echo 1"), json!({"name": "short"})),
        with(sh("echo >> step; cat"), json!({"name": "step", "from": "short", "by": "rebalance"})),
        with(sh("true"), json!({"name": "empty"})),
        with(sh("echo >> counter; wc -l"), json!({"name": "counter", "from": "empty"})),
        with(source("pause; echo 2"), json!({"name": "long"})),
        json!({"name": "out", "op": "write", "path": "out", "from": ["step", "counter", "long"]}),
    ];
    sandbox.write(
        "job.yaml",
        json!({"name": "test", "checkpoint": {"interval": "50ms", "dir": "state"}, "stages": stages}).to_string(),
    );
    let job = run_until(&sandbox, 2);
    // A record can be committed before its source has ended. Two checkpoints after the end, that is on disk.
    let newest = || {
        let ids = fs::read_dir(sandbox.path("state")).unwrap().flatten();
        ids.filter_map(|entry| entry.file_name().to_str()?.strip_prefix("chk-")?.parse::<u64>().ok()).max().unwrap_or(0)
    };
    let source = super::read_pids(&sandbox, "source", 1)[0];
    wait_for("the source's keeper to be gone", || {
        (!std::path::Path::new(&format!("/proc/{source}")).exists()).then_some(())
    });
    let seen = newest();
    wait_for("more checkpoints", || (newest() > seen + 2).then_some(()));
    drop(job);
    sandbox.write("go", "");
    sandbox.run(&["run", "job.yaml"]).succeeded();
    assert_eq!(output(&sandbox), [0, 1, 2]);
    assert_eq!(["source", "step", "counter"].map(|name| starts(&sandbox, name)), [1, 1, 1]);
}

#[test]
fn a_job_recovers_exactly_when_a_step_is_killed() {
    let sandbox = Sandbox::new();
    let dying = sh("if [ -e go ] && mkdir died 2> /dev/null; then head -n 5; kill -9 $$; fi; cat");
    checkpointed(&sandbox, &[source("seq 1 100; pause; seq 101 20000"), dying]);
    let mut job = run_until(&sandbox, 100);
    sandbox.write("go", "");
    job.wait().succeeded();
    assert!(sandbox.path("died").exists() && output(&sandbox).into_iter().eq(1..=20_000));
}
