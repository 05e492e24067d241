//! Jobs give the right records, wherever they run.

use std::fs;

use super::{Pair, example, generated, sorted, text, word_counts};
use crate::support::{Running, Sandbox, project_file};

#[test]
fn the_first_command_of_the_readme_counts_the_bundled_text() {
    let sandbox = Sandbox::new();
    let exit = Running::start(sandbox.penstock(&["run", "examples/wordcount.yaml"]).current_dir(project_file("")))
        .wait()
        .succeeded();
    assert_eq!(sorted(exit.stdout.lines()), word_counts(&fs::read_to_string(example("data/text.txt")).unwrap()));
    assert_eq!(exit.stderr, "");
}

#[test]
fn a_word_count_fits_the_embedded_agent_at_any_parallelism() {
    let (sandbox, text) = (Sandbox::new(), text(1));
    sandbox.write("in.txt", &text);
    for parallelism in ["parallelism=1", "parallelism=3", "parallelism=48"] {
        let args =
            ["run", &example("wordcount.yaml"), "-p", "input=in.txt", "-p", parallelism, "--summary", "summary.json"];
        let expected = word_counts(&text);
        assert_eq!(sorted(sandbox.run(&args).succeeded().stdout.lines()), expected);

        let (summary, words) = (sandbox.json("summary.json"), text.split_ascii_whitespace().count());
        let stages = &summary["stages"];
        assert_eq!((&summary["status"], &summary["restarts"]), (&"finished".into(), &0.into()));
        assert_eq!(Vec::from_iter(stages.as_object().unwrap().keys()), ["counts", "lines", "out", "words"]);
        assert_eq!([&stages["words"]["records_out"], &stages["counts"]["records_in"]], [words; 2]);
        assert_eq!(stages["out"]["records_in"], expected.len());
    }
}

#[test]
fn a_word_count_runs_across_two_agents_and_leaves_them_free() {
    let (sandbox, text) = (Sandbox::new(), text(2));
    let (pair, job) = (Pair::start(&sandbox), example("wordcount.yaml"));
    sandbox.write("in.txt", &text);
    // Four slots, of which each agent has two.
    let args = pair.with(&["run", &job, "-p", "input=in.txt", "-p", "parallelism=4"]);
    assert_eq!(sorted(sandbox.run(&args).succeeded().stdout.lines()), word_counts(&text));
    sandbox.run(&[&args[..], &["-p", "output=out"]].concat()).succeeded();
    assert_eq!(sorted(sandbox.committed_lines("out")), word_counts(&text));
    pair.assert_all_free();
}

#[test]
fn one_stage_feeds_every_kind_of_edge_and_a_union() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "job.yaml",
        "groups: {apart: {cpu: 8, heap: 1m}}
stages:
- {name: numbers, op: generate, count: 500, parallelism: 2}
- {name: chained, op: write, from: numbers, path: chained}
- {name: forward, op: write, from: numbers, path: forward, group: apart}
- {name: rebalance, op: write, from: numbers, path: rebalance, parallelism: 3}
- {name: hash, op: write, from: numbers, path: hash, parallelism: 3, by: hash}
- {name: broadcast, op: write, from: numbers, path: broadcast, parallelism: 3, by: broadcast}
- {name: copy, op: words, from: numbers}
- {name: union, op: write, from: [numbers, copy], path: union}",
    );
    assert!(sandbox.run(&["run", "job.yaml"]).succeeded().stderr.contains("only some groups have a profile"));
    for (output, copies) in
        [("chained", 1), ("forward", 1), ("rebalance", 1), ("hash", 1), ("broadcast", 3), ("union", 2)]
    {
        assert_eq!(
            sorted(sandbox.committed_lines(output)),
            sorted(vec![generated(2, 500); copies].concat()),
            "{output}"
        );
    }
}

#[test]
fn the_other_examples_run() {
    let (sandbox, text) = (Sandbox::new(), text(3));
    sandbox.write("in.txt", &text);
    let vocabulary = sandbox.run(&["run", &example("vocabulary.yaml"), "-p", "input=in.txt"]).succeeded();
    assert_eq!(Vec::from_iter(vocabulary.stdout.lines()), word_counts(&text));

    let resumable = ["run", &example("resumable.yaml"), "-p", "dir=resumable", "-p", "rate=1e9"];
    sandbox.run(&resumable).succeeded();
    assert!(sandbox.run(&resumable).succeeded().stderr.contains("at which the job had finished"));
    assert_eq!(sorted(sandbox.committed_lines("resumable/out")), generated(2, 100_000));

    sandbox.run(&["run", &example("back-pressure.yaml"), "-p", "dir=pressed", "--for", "200ms"]).succeeded();
}
