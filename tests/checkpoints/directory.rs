//! The checkpoint directory: locked, pruned, and never half believed.

use std::fs;
use std::path::PathBuf;

use super::{assert_committed, completed, counted, kill, wait_for_checkpoints, wait_for_lines};
use crate::support::{Running, Sandbox};

const JOB: &str = "name: '${name}'
params: {name: counting, follow: false}
checkpoint: {interval: 20ms, dir: state, keep: 2}
stages:
- {name: lines, op: read, path: input, follow: '${follow}'}
- {name: out, op: write, from: lines, path: out}
- {name: counts, op: count, from: lines}
- {name: counted, op: write, from: counts, path: counted}";

const RUN: [&str; 2] = ["run", "job.yaml"];

fn lines() -> Vec<String> {
    ["a", "b", "a"].map(String::from).into()
}

/// A job that has checkpointed all its input, and waits for more.
fn start() -> (Sandbox, Running) {
    let sandbox = Sandbox::new();
    sandbox.write("job.yaml", JOB);
    sandbox.write("input/1", lines().join("\n") + "\n");
    let mut run = Running::start(sandbox.penstock(&RUN).args(["-p", "follow=true"]));
    wait_for_lines(&sandbox, &mut run, "out", lines().len());
    wait_for_checkpoints(&sandbox, &mut run, 2);
    (sandbox, run)
}

fn killed() -> Sandbox {
    let (sandbox, run) = start();
    kill(run);
    sandbox
}

fn newest_file(sandbox: &Sandbox, prefix: &str) -> PathBuf {
    let directory = sandbox.path(&format!("state/chk-{}", completed(sandbox).pop().unwrap()));
    let mut entries = fs::read_dir(directory).unwrap().map(Result::unwrap);
    entries.find(|entry| entry.file_name().to_string_lossy().starts_with(prefix)).unwrap().path()
}

#[track_caller]
fn assert_resumes(sandbox: &Sandbox) {
    sandbox.run(&RUN).succeeded();
    assert_committed(sandbox, "out", &lines());
    assert_committed(sandbox, "counted", &counted(&lines()));
}

#[test]
fn a_damaged_cut_missing_or_foreign_file_is_named_and_costs_nothing_once_put_back() {
    let (sandbox, other) = (killed(), killed());
    // The kill may have come just before this mark, and then a missing `_metadata` is no damage.
    fs::write(newest_file(&sandbox, "_metadata").with_file_name("_complete"), "").unwrap();
    for prefix in ["_metadata", "state-"] {
        let path = newest_file(&sandbox, prefix);
        let intact = fs::read(&path).unwrap();
        let flipped = |position: usize| {
            let mut bytes = intact.clone();
            bytes[position] ^= 1;
            bytes
        };
        let foreign = fs::read(newest_file(&other, prefix)).unwrap();
        let contents =
            [flipped(0), flipped(20), flipped(intact.len() - 2), intact[..intact.len() / 2].into(), vec![], foreign];
        for content in contents.map(Some).into_iter().chain([None]) {
            content.map_or_else(|| fs::remove_file(&path), |content| fs::write(&path, content)).unwrap();
            let directory = path.parent().unwrap().file_name().unwrap().to_str().unwrap();
            let exit = sandbox.run(&RUN).failed(1, &[directory, "put back an intact copy"]);
            assert!(!exit.stderr.contains("restarting"), "{}", exit.stderr);
            assert_committed(&sandbox, "out", &lines());
            assert_committed(&sandbox, "counted", &[]);
        }
        fs::write(&path, intact).unwrap();
    }
    assert_resumes(&sandbox);
}

#[test]
fn the_checkpoints_of_another_job_are_refused() {
    let sandbox = killed();
    sandbox.run(&["run", "job.yaml", "-p", "name=other"]).failed(1, &["another job", "counting"]);
    sandbox.write("changed.yaml", JOB.replace("op: count", "op: sort"));
    sandbox.run(&["run", "changed.yaml"]).failed(2, &["`counts` is a `count`, not a `sort`"]);
    assert_resumes(&sandbox);
}

#[test]
fn losing_the_checkpoints_does_not_repeat_committed_output() {
    let sandbox = killed();
    fs::rename(sandbox.path("state"), sandbox.path("elsewhere")).unwrap();
    sandbox.run(&RUN).failed(2, &["output of an earlier run"]);
    let _ = fs::remove_dir_all(sandbox.path("state"));
    fs::rename(sandbox.path("elsewhere"), sandbox.path("state")).unwrap();
    assert_resumes(&sandbox);
}

#[test]
fn a_second_run_on_one_directory_is_refused_and_the_first_goes_on() {
    let (sandbox, mut run) = start();
    sandbox.run(&RUN).failed(1, &["in use by another run"]);
    sandbox.write("input/2", "c\n");
    wait_for_lines(&sandbox, &mut run, "out", lines().len() + 1);
}

#[test]
fn old_and_unfinished_checkpoints_are_pruned() {
    let (sandbox, mut run) = start();
    wait_for_checkpoints(&sandbox, &mut run, 5);
    kill(run);
    let unfinished = completed(&sandbox).pop().unwrap() + 5;
    sandbox.write(&format!("state/chk-{unfinished}/state-0-0"), "half");
    assert_resumes(&sandbox);

    let kept = completed(&sandbox);
    assert!(kept.len() == 2 && kept[1] > unfinished, "{kept:?}");
    assert_eq!(
        fs::read_dir(sandbox.path("state")).unwrap().filter(|entry| entry.as_ref().unwrap().path().is_dir()).count(),
        2
    );
}
