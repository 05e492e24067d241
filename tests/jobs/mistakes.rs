//! A mistake exits 2 before anything starts. The loader's own tests have the full list.

use super::{Pair, example};
use crate::support::Sandbox;

const JOB: &str = "params: {input: in.txt}
stages:
  - name: lines
    op: read
    path: ${input}
    parallelism: 2
  - name: out
    op: write
    from: lines
    path: out
";

#[test]
fn a_mistake_is_named_with_file_line_and_fix() {
    let sandbox = Sandbox::new();
    sandbox.write("in.txt", "a\n");
    let cases = [
        ("parallelism:", "paralelism:", ["job.yaml:6:", "did you mean `parallelism`?"]),
        ("from: lines", "from: line", ["job.yaml:9:", "did you mean `lines`?"]),
        ("from: lines", "from: out", ["job.yaml:9:", "cycle"]),
        ("{input: in.txt}", "{}", ["job.yaml:5:", "-p input="]),
        ("in.txt", "absent.txt", ["job.yaml:5:", "absent.txt"]),
        (": 2", ": 1000000", ["job.yaml:6:", "from 1 to 32768"]),
        (JOB, "", ["job.yaml:1:", "stages"]),
    ];
    for (right, wrong, words) in cases {
        sandbox.write("job.yaml", JOB.replace(right, wrong));
        assert_eq!(sandbox.run(&["run", "job.yaml"]).failed(2, &words).stdout, "");
        assert!(!sandbox.path("out").exists());
    }
    sandbox.write("job.yaml", JOB);
    sandbox.run(&["run", "absent.yaml"]).failed(2, &["absent.yaml"]);
    sandbox.run(&["run", "job.yaml", "-p", "input"]).failed(2, &["NAME=VALUE"]);
    sandbox.run(&["run", "job.yaml", "--for", "10"]).failed(2, &["10s"]);
    sandbox.run(&["run", "job.yaml", "--summary", "absent/summary.json"]).failed(2, &["summary"]);
    sandbox.run(&["run", "job.yaml"]).succeeded();
    sandbox.run(&["run", "job.yaml"]).failed(2, &["job.yaml:10:", "earlier run"]);
    assert_eq!(sandbox.committed_lines("out"), ["a"]);
}

#[test]
fn a_job_saved_on_windows_with_an_awkward_parameter_runs() {
    let sandbox = Sandbox::new();
    let name = "a: [b] #'\"${x}.txt";
    sandbox.write(name, "a\n");
    let utf16 =
        format!("\u{feff}{}", JOB.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    sandbox.write("job.yaml", utf16);
    sandbox.run(&["run", "job.yaml", "-p", &format!("input={name}")]).succeeded();
    assert_eq!(sandbox.committed_lines("out"), ["a"]);
}

#[test]
fn an_agent_that_cannot_be_used_is_named_and_nothing_is_left_on_the_others() {
    let sandbox = Sandbox::new();
    let (mut pair, job) = (Pair::start(&sandbox), example("wordcount.yaml"));
    sandbox.write("in.txt", "a\n");
    sandbox.write("wrong", "not-the-token-of-these-agents");
    let run = ["run", &job, "-p", "input=in.txt"];
    sandbox.run(&[&run[..], &["--agent", &pair.agents[0].url, "--token-file", "wrong"]].concat()).failed(1, &["token"]);
    pair.assert_all_free();

    // Frozen rather than killed, so that no other test's agent can take its port.
    pair.agents[1].process.signal(nix::sys::signal::Signal::SIGSTOP);
    let impatient = [&run[..], &["-Dpenstock.driver.lease=2s"]].concat();
    sandbox.run(&pair.with(&impatient)).failed(1, &[&format!("cannot use agent {}", pair.agents[1].url)]);
    pair.agents[1].process.child.kill().unwrap();
    pair.agents[0].wait_until_all_free();
}
