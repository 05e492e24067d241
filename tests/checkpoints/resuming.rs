//! Going on from a checkpoint after something has changed.

use std::fs;
use std::io::Write;
use std::path::Path;

use nix::sys::signal::Signal;

use super::{assert_committed, counted, generated, kill, wait_for_checkpoints, wait_for_lines};
use crate::support::{Running, Sandbox, project_file};

#[test]
fn spilled_state_resumes_at_another_parallelism_and_budget() {
    let job = "checkpoint: {interval: 50ms, dir: state}
groups: {small: {cpu: 0.1, heap: 4m, managed: '${managed}'}}
stages:
- {name: lines, op: read, path: input, follow: '${follow}', group: small}
- {name: seen, op: write, from: lines, path: seen}
- {name: counts, op: count, from: lines, parallelism: '${n}', combine: '${combine}'}
- {name: counted, op: write, from: counts, path: counted}
- {name: sort, op: sort, from: lines, by: hash, parallelism: '${n}'}
- {name: sorted, op: write, from: sort, path: sorted}";
    let (sandbox, mut random, mut records) = (Sandbox::new(), fastrand::Rng::with_seed(1), Vec::new());
    sandbox.write("job.yaml", job);
    let runs = [(2, "0", true, true), (5, "32m", false, true), (1, "0", true, true), (3, "1m", true, false)];
    for (index, (n, managed, combine, follow)) in runs.into_iter().enumerate() {
        let lines: Vec<_> = (0..10_000).map(|_| format!("{:80}", random.u32(..20_000))).collect();
        sandbox.write(&format!("input/{index}"), lines.join("\n") + "\n");
        records.extend(lines);
        let mut command = sandbox.penstock(&["run", "job.yaml", "--summary", "summary.json"]);
        for parameter in format!("n={n} managed={managed} combine={combine} follow={follow}").split(' ') {
            command.args(["-p", parameter]);
        }
        let mut run = Running::start(&mut command);
        if follow {
            wait_for_lines(&sandbox, &mut run, "seen", records.len());
            run.signal(Signal::SIGINT);
            run.wait();
            for stage in ["counts", "sort"] {
                let spilled = sandbox.json("summary.json")["stages"][stage]["spilled_bytes"].as_u64().unwrap();
                assert_eq!(spilled > 0, managed == "0", "{stage} in run {index}");
            }
        } else {
            run.wait().succeeded();
        }
    }
    assert_committed(&sandbox, "seen", &records);
    assert_committed(&sandbox, "counted", &counted(&records));
    assert_committed(&sandbox, "sorted", &records);
}

#[test]
fn a_followed_file_goes_on_in_the_middle_of_a_line_and_a_finished_job_adds_nothing() {
    let job = "checkpoint: {interval: 20ms, dir: state}
stages:
- {name: lines, op: read, path: input, follow: '${follow}', parallelism: 2}
- {name: out, op: write, from: lines, path: out}
- {name: counts, op: count, from: lines}
- {name: counted, op: write, from: counts, path: counted}";
    let sandbox = Sandbox::new();
    sandbox.write("job.yaml", job);
    let start = || Running::start(&mut sandbox.penstock(&["run", "job.yaml", "-p", "follow=true"]));
    let log = sandbox.write("input/a.log", "one\ntw");
    let mut run = start();
    wait_for_lines(&sandbox, &mut run, "out", 1);
    kill(run);

    append(&log, "o\n");
    let mut run = start();
    wait_for_lines(&sandbox, &mut run, "out", 2);
    sandbox.write("input/b.log", "three\n");
    append(&log, "one\n");
    wait_for_lines(&sandbox, &mut run, "out", 4);
    kill(run);

    let lines = ["one", "two", "three", "one"].map(String::from);
    for _ in 0..2 {
        sandbox.run(&["run", "job.yaml", "-p", "follow=false"]).succeeded();
        assert_committed(&sandbox, "out", &lines);
        assert_committed(&sandbox, "counted", &counted(&lines));
    }
}

#[test]
fn data_in_flight_is_refused_at_another_parallelism_and_kept_at_the_same() {
    let job = "checkpoint: {interval: 20ms, dir: state, unaligned: true}
stages:
- {name: numbers, op: generate, count: 5000, size: 1000}
- {name: slow, op: throttle, from: numbers, rate: '${rate}', parallelism: '${n}'}
- {name: out, op: write, from: slow, path: out}";
    let sandbox = Sandbox::new();
    sandbox.write("job.yaml", job);
    let mut run = Running::start(&mut sandbox.penstock(&["run", "job.yaml", "-p", "n=2", "-p", "rate=5"]));
    wait_for_lines(&sandbox, &mut run, "out", 4);
    wait_for_checkpoints(&sandbox, &mut run, 2);
    kill(run);
    sandbox
        .run(&["run", "job.yaml", "-p", "n=3", "-p", "rate=1000000"])
        .failed(2, &["data in flight", "unaligned: false"]);
    sandbox.run(&["run", "job.yaml", "-p", "n=2", "-p", "rate=1000000"]).succeeded();
    assert_committed(&sandbox, "out", &generated(1, 5000, 1000));
}

/// The sample must never be made anew: it stands for the checkpoints that users have.
#[test]
fn a_checkpoint_of_format_1_resumes_to_exact_output() {
    let sandbox = Sandbox::new();
    copy_tree(&project_file("tests/checkpoints/format-1"), &sandbox.path(""));
    let numbers = generated(2, 100, 0);
    assert!((1..numbers.len()).contains(&sandbox.committed_lines("numbers").len()));
    append(&sandbox.path("input.txt"), "the end\n");
    sandbox.run(&["run", "job.yaml", "-p", "follow=false", "-p", "rate=100000"]).succeeded();

    let text = fs::read_to_string(sandbox.path("input.txt")).unwrap();
    let mut records: Vec<_> = text.split_whitespace().map(String::from).chain(numbers.clone()).collect();
    records.sort();
    assert_committed(&sandbox, "numbers", &numbers);
    assert_committed(&sandbox, "counted", &counted(&records));
    assert_eq!(sandbox.committed_lines("sorted"), records);
}

fn append(path: &Path, text: &str) {
    fs::File::options().append(true).open(path).unwrap().write_all(text.as_bytes()).unwrap();
}

fn copy_tree(from: &Path, to: &Path) {
    let Ok(entries) = fs::read_dir(from) else { return fs::copy(from, to).map(drop).unwrap() };
    fs::create_dir_all(to).unwrap();
    entries.map(Result::unwrap).for_each(|entry| copy_tree(&entry.path(), &to.join(entry.file_name())));
}
