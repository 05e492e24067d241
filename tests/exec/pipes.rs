//! Records through a child, whatever it does with its pipes.

use std::fs;

use serde_json::{Value, json};

use super::{read_pids, run_job, sh, to_terminal, with, write_job};
use crate::gpu::is_alive;
use crate::support::{Running, Sandbox, wait_for};

/// Several times what the pipes and queues on both sides hold.
const MANY: usize = 20_000;

fn generate(count: usize) -> Value {
    json!({"op": "generate", "count": count, "size": 100})
}

#[test]
fn a_child_is_a_source_a_step_or_a_sink() {
    let sandbox = Sandbox::new();
    let step = json!({"op": "exec", "command": ["tr", "a-z", "A-Z"]});
    write_job(&sandbox, &[sh(r"printf 'one\n\nlast'"), step, sh("cat > got")], json!({}));
    sandbox.run(&["run", "job.yaml"]).succeeded();
    assert_eq!(fs::read_to_string(sandbox.path("got")).unwrap(), "ONE\n\nLAST\n");
}

#[test]
fn a_child_may_keep_all_until_the_end_or_answer_at_once() {
    let framed = with(sh("cat"), json!({"protocol": "framed"}));
    let printed = run_job(&[generate(MANY), sh("cat"), framed, sh("tac"), to_terminal()]).succeeded().stdout;
    assert!(printed.lines().map(str::trim_end).eq((0..MANY).rev().map(|number| format!("0-{number}"))));
}

#[test]
fn a_child_may_stop_reading_early() {
    let printed = run_job(&[generate(MANY), sh("head -n 2"), to_terminal()]).succeeded().stdout;
    assert_eq!(printed.split_whitespace().collect::<Vec<_>>(), ["0-0", "0-1"]);
    let closing = sh("exec <&-; seq 100000");
    assert_eq!(run_job(&[generate(MANY), closing, sh("wc -l"), to_terminal()]).succeeded().stdout.trim(), "100000");
}

#[test]
fn a_child_runs_even_for_no_input_and_a_record_may_be_far_larger_than_a_pipe() {
    assert_eq!(run_job(&[sh("true"), sh("wc -c"), to_terminal()]).succeeded().stdout.trim(), "0");
    let large = json!({"op": "generate", "count": 2, "size": "3m"});
    assert_eq!(run_job(&[large, sh("cat"), sh("wc -c"), to_terminal()]).succeeded().stdout.trim(), "6291458");
}

#[test]
fn a_child_that_writes_without_end_is_held_back_and_can_be_cancelled() {
    let sandbox = Sandbox::new();
    // It reads nothing, and neither does the sink: every pipe fills.
    let stages = [generate(MANY), sh("echo $$ > pid; exec yes"), sh("exec sleep 600")];
    write_job(&sandbox, &stages, json!({}));
    let mut job = Running::start(&mut sandbox.penstock(&["run", "job.yaml"]));
    let child = read_pids(&sandbox, "pid", 1)[0];
    let written = || {
        let counters = fs::read_to_string(format!("/proc/{child}/io")).unwrap();
        counters.lines().find_map(|line| line.strip_prefix("wchar: ")?.parse::<u64>().ok()).unwrap()
    };
    let (mut last, mut unchanged) = (0, 0);
    wait_for("the child to stand still", || {
        let now = written();
        assert!(now < 4 << 20, "{now} bytes were taken from it");
        (last, unchanged) = (now, if now == last { unchanged + 1 } else { 0 });
        (unchanged > 20).then_some(())
    });
    job.signal(nix::sys::signal::SIGTERM);
    job.wait();
    assert!(!is_alive(child));
}

#[test]
fn a_failure_shows_how_the_child_ended_and_its_last_words() {
    let chatty = sh("seq -f 'line %g.' 100000 >&2; printf 'no model' >&2; exit 7");
    let exit = run_job(&[generate(MANY), chatty]).failed(1, &["`s1`", "exit code 7", "line 99999.", "no model"]);
    assert!(!exit.stderr.contains("line 5."));
    run_job(&[sh("kill -SEGV $$")]).failed(1, &["killed by SIGSEGV"]);
    run_job(&[json!({"op": "exec", "command": ["no-such-program"]})]).failed(1, &["no-such-program", "No such file"]);
    assert_eq!(run_job(&[sh("printf half; exit 1"), to_terminal()]).failed(1, &[]).stdout, "");
}

#[test]
fn frames_carry_any_bytes_and_anything_else_is_refused() {
    let framed = |script| with(sh(script), json!({"protocol": "framed"}));
    let binary = || framed(r"printf '\2\0\0\0\3a\n\377'");
    let sandbox = Sandbox::new();
    write_job(&sandbox, &[binary(), framed("cat > got")], json!({}));
    sandbox.run(&["run", "job.yaml"]).succeeded();
    assert_eq!(fs::read(sandbox.path("got")).unwrap(), b"\x01\0\0\0\x01\x01\x02\0\0\0\x03a\n\xff");

    run_job(&[binary(), sh("cat")]).failed(1, &["line break", "protocol: framed"]);
    run_job(&[framed("echo loading")]).failed(1, &["loading", "where a frame should start"]);
    run_job(&[framed(r"printf '\2\0\0\0\3a'")]).failed(1, &["in the middle of a frame"]);
}

#[test]
fn a_child_gets_its_slot_but_no_token_and_no_shell() {
    let sandbox = Sandbox::new();
    let stage = json!({"op": "exec", "command": ["env", "WORD=$HOME; *"], "env": {"MODEL": "a b"}, "parallelism": 2, "group": "g"});
    let second = with(sh("cat"), json!({"group": "g"}));
    write_job(
        &sandbox,
        &[stage, second, to_terminal()],
        json!({"groups": {"g": {"cpu": 0.25, "heap": "48m", "managed": "8m"}}}),
    );
    let mut command = sandbox.penstock(&["run", "job.yaml"]);
    let printed = Running::start(command.env("PENSTOCK_TOKEN", "a-secret").env("CUDA_VISIBLE_DEVICES", "0"))
        .wait()
        .succeeded()
        .stdout;
    for line in [
        "CUDA_VISIBLE_DEVICES=",
        "PENSTOCK_SUBTASK=0",
        "PENSTOCK_SUBTASK=1",
        "PENSTOCK_PARALLELISM=2",
        "PENSTOCK_CPU_CORES=0.25",
        "PENSTOCK_MEMORY=50331648",
        "PENSTOCK_MANAGED_MEMORY=4194304",
        "MODEL=a b",
        "WORD=$HOME; *",
    ] {
        assert!(printed.lines().any(|printed| printed == line), "no {line}");
    }
    assert!(!printed.contains("a-secret"));
}

#[test]
fn wrong_settings_are_refused_before_anything_runs() {
    for (keys, words) in [
        (json!({"command": "sort -r"}), "No shell is involved"),
        (json!({"command": []}), "a program and its arguments"),
        (json!({"protocol": "frames"}), "lines or framed"),
        (json!({"env": {"CUDA_VISIBLE_DEVICES": "0"}}), "give the stage a `group` with `gpu`"),
        (json!({"env": {"A=B": "c"}}), "cannot be a variable"),
    ] {
        run_job(&[with(sh("true"), keys)]).failed(2, &[words]);
    }
}
