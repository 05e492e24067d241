//! However a job ends, it says why and frees what it held.

use nix::sys::signal::Signal;
use serde_json::Value;

use super::Pair;
use crate::support::{Running, Sandbox, wait_for};

const ENDLESS: &str = "stages:
- {name: numbers, op: generate, rate: 200, parallelism: 4}
- {name: out, op: write, from: numbers, by: hash, path: '-'}";

fn start_endless(sandbox: &Sandbox, args: &[&str]) -> Running {
    sandbox.write("job.yaml", ENDLESS);
    let run =
        Running::start(&mut sandbox.penstock(&[&["run", "job.yaml", "--summary", "summary.json"], args].concat()));
    wait_for("output", || (!run.stdout().is_empty()).then_some(()));
    run
}

#[test]
fn a_signal_cancels_and_frees_everything() {
    let sandbox = Sandbox::new();
    let pair = Pair::start(&sandbox);
    for (signal, code, args) in [(Signal::SIGINT, 130, pair.with(&[])), (Signal::SIGTERM, 143, Vec::new())] {
        let mut run = start_endless(&sandbox, &args);
        run.signal(signal);
        let exit = run.wait();
        assert_eq!((exit.code, &*exit.stderr, exit.stdout.ends_with('\n')), (Some(code), "", true));
        let summary = sandbox.json("summary.json");
        assert_eq!(summary["status"], "cancelled");
        assert!(summary["stages"]["numbers"]["records_out"].as_u64().unwrap() > 0);
    }
    pair.assert_all_free();
}

#[test]
fn a_time_limit_cancels_with_success() {
    let sandbox = Sandbox::new();
    sandbox.write("job.yaml", ENDLESS);
    sandbox.run(&["run", "job.yaml", "--for", "300ms", "--summary", "summary.json"]).succeeded();
    let summary = sandbox.json("summary.json");
    assert!(summary["status"] == "cancelled" && summary["seconds"].as_f64().unwrap() >= 0.3, "{summary}");
    assert_eq!(std::fs::read_dir(sandbox.path("tmp")).unwrap().count(), 0);
}

#[test]
fn a_running_job_keeps_its_leases_and_a_killed_one_loses_them() {
    let sandbox = Sandbox::new();
    let pair = Pair::start(&sandbox);
    let mut run = start_endless(&sandbox, &pair.with(&["-Dpenstock.driver.lease=4s"]));
    // At its rate, this record comes after the first lease would have run out.
    wait_for("five seconds of records", || run.stdout().contains("0-1000\n").then_some(()));
    run.signal(Signal::SIGKILL);
    run.wait();
    pair.agents.iter().for_each(|agent| agent.wait_until_all_free());
}

/// The middle stage fails when it opens, since its directory would be inside a file.
const FAILING: &str = "stages:
- {name: numbers, op: generate, parallelism: 4}
- {name: passed, op: words, from: numbers, by: rebalance, parallelism: 1}
- {name: broken, op: write, from: passed, path: file/out}
- {name: next, op: words, from: passed, by: hash, parallelism: 4}
- {name: last, op: discard, from: next, by: hash}";

#[test]
fn a_failure_is_reported_by_its_cause_and_not_by_its_echoes() {
    let sandbox = Sandbox::new();
    let pair = Pair::start(&sandbox);
    sandbox.write("file", "");
    sandbox.write("job.yaml", FAILING);
    let args = ["run", "job.yaml", "--summary", "summary.json"];
    for args in [args.to_vec(), pair.with(&args), pair.with(&args), pair.with(&args)] {
        let exit = sandbox.run(&args).failed(1, &["error: task `passed -> broken`", "cannot write to", "file/out"]);
        assert_eq!(exit.stderr.lines().count(), 1, "{}", exit.stderr);
        let summary = sandbox.json("summary.json");
        assert!(summary["status"] == "failed" && summary["restarts"] == 0, "{summary}");
        pair.assert_all_free();
    }
}

#[test]
fn a_checkpointed_job_is_restarted_up_to_the_limit() {
    let sandbox = Sandbox::new();
    sandbox.write("file", "");
    sandbox.write("job.yaml", format!("checkpoint: {{interval: 1h, dir: state}}\n{FAILING}"));
    let limits = ["-Dpenstock.restart.attempts=2", "-Dpenstock.restart.backoff=1ms"];
    let exit = sandbox.run(&[&["run", "job.yaml", "--summary", "summary.json"], &limits[..]].concat());
    exit.failed(1, &["restarting from the beginning in 2.0ms", "gave up after 2 restarts", "file/out"]);
    assert_eq!(sandbox.json("summary.json")["restarts"], 2);
}

#[test]
fn a_killed_or_frozen_agent_is_named_and_the_other_is_freed() {
    for signal in [Signal::SIGKILL, Signal::SIGSTOP] {
        let sandbox = Sandbox::new();
        let pair = Pair::start(&sandbox);
        let mut run = start_endless(&sandbox, &pair.with(&["-Dpenstock.driver.lease=4s"]));
        pair.agents[1].process.signal(signal);
        run.wait().failed(1, &[&format!("lost agent {}", pair.agents[1].url)]);
        pair.agents[0].wait_until_all_free();
    }
}

#[test]
fn a_slot_that_someone_frees_fails_the_job() {
    let sandbox = Sandbox::new();
    let pair = Pair::start(&sandbox);
    let mut run = start_endless(&sandbox, &pair.with(&[]));
    let id = pair.agents[0].get("/v1/slots")[0]["id"].take();
    pair.agents[0].call("DELETE", &format!("/v1/slots/{}", id.as_str().unwrap()), Value::Null);
    run.wait().failed(1, &["slot", "freed"]);
    pair.assert_all_free();
}
