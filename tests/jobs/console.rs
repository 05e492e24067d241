//! `-` is the terminal of `penstock run`, wherever the tasks are.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use super::{Pair, example, sorted, text, word_counts};
use crate::support::{Running, Sandbox, wait_for};

const ENDLESS: &str = "stages:
- {name: numbers, op: generate, size: 1000, parallelism: 4}
- {name: out, op: write, from: numbers, path: '-'}";

#[test]
fn standard_input_reaches_embedded_and_remote_tasks() {
    // More than the relay holds at a time.
    let (sandbox, text) = (Sandbox::new(), text(5).repeat(6));
    let (pair, job, input) = (Pair::start(&sandbox), example("wordcount.yaml"), sandbox.write("in.txt", &text));
    let args = ["run", &job, "-p", "input=-", "-p", "parallelism=3"];
    for args in [args.to_vec(), pair.with(&args)] {
        let exit = Running::start(sandbox.penstock(&args).stdin(File::open(&input).unwrap())).wait().succeeded();
        assert_eq!(sorted(exit.stdout.lines()), word_counts(&text));
    }
}

#[test]
fn subtasks_print_whole_lines_and_a_closed_output_ends_the_job_quietly() {
    let sandbox = Sandbox::new();
    let pair = Pair::start(&sandbox);
    sandbox.write("job.yaml", ENDLESS);
    let args = ["run", "job.yaml", "--summary", "summary.json"];
    for args in [args.to_vec(), pair.with(&args)] {
        let errors = File::create(sandbox.path("errors")).unwrap();
        let mut child = sandbox.penstock(&args).stdout(Stdio::piped()).stderr(errors).spawn().unwrap();
        let lines: Vec<String> =
            BufReader::new(child.stdout.take().unwrap()).lines().take(10_000).map(Result::unwrap).collect();
        let status = wait_for("the run to end", || child.try_wait().unwrap());
        assert_eq!(lines.iter().filter(|line| line.len() == 1000 && !line.trim_end().contains(' ')).count(), 10_000);
        assert_eq!((status.code(), std::fs::read_to_string(sandbox.path("errors")).unwrap()), (Some(0), String::new()));
        assert_eq!(sandbox.json("summary.json")["status"], "cancelled");
    }
    pair.assert_all_free();
}

#[test]
fn a_reader_that_stalls_does_not_keep_the_job_from_being_cancelled() {
    let sandbox = Sandbox::new();
    sandbox.write("job.yaml", ENDLESS);
    let mut child = sandbox.penstock(&["run", "job.yaml", "--for", "500ms"]).stdout(Stdio::piped()).spawn().unwrap();
    assert_eq!(wait_for("the run to end", || child.try_wait().unwrap()).code(), Some(0));
}

#[test]
fn a_full_disk_behind_standard_output_fails_the_job() {
    let sandbox = Sandbox::new();
    sandbox.write("job.yaml", ENDLESS);
    let full = File::options().write(true).open("/dev/full").unwrap();
    let output = sandbox.penstock(&["run", "job.yaml"]).stdout(full).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot write to standard output"));
}
