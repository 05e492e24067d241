//! `penstock plan`, and the admission that `run` shares with it.

use serde_json::{Value, json};

use super::{Pair, example, generated, sorted};
use crate::support::Sandbox;

fn plan(sandbox: &Sandbox, args: &[&str]) -> Value {
    serde_json::from_str(&sandbox.run(&[&["plan", "--json"], args].concat()).succeeded().stdout).unwrap()
}

const ALL_TO_ALL: &str = "params: {width: 2}
stages:
- {name: numbers, op: generate, count: 2000, parallelism: '${width}'}
- {name: out, op: write, from: numbers, by: hash, path: '-'}";

#[test]
fn a_job_that_lacks_buffers_is_refused_at_the_same_point_each_time_and_an_exact_fit_runs() {
    let sandbox = Sandbox::new();
    sandbox.write("job.yaml", ALL_TO_ALL);
    // Each of 6 producers needs 6 buffers, and each of 6 consumers 2 × 6 + 1.
    let need = 6 * 6 + 6 * 13;
    let run = |width: u32, segments: u32| {
        let [min, max] = ["min", "max"].map(|end| format!("-Dtaskmanager.memory.network.{end}={}kb", segments * 32));
        sandbox.run(&["run", "job.yaml", "-p", &format!("width={width}"), &min, &max])
    };
    for width in 5..=6 {
        assert_eq!(sorted(run(width, need).succeeded().stdout.lines()), generated(width, 2000));
    }
    let words = ["needs 114 network buffers", "has 113 free", "taskmanager.memory.network.min", "3648kb"];
    let [first, second] = [(); 2].map(|()| run(6, need - 1).failed(2, &words));
    assert_eq!((first.stderr, &*first.stdout), (second.stderr, ""));
    run(7, need).failed(2, &["needs 154 network buffers", "has 114 free"]);
}

#[test]
fn a_plan_shows_regions_buffers_and_shares_and_runs_nothing() {
    let sandbox = Sandbox::new();
    let args = [&*example("vocabulary.yaml"), "-p", "output=out"];
    let report = plan(&sandbox, &args);
    let regions = report["regions"].as_array().unwrap();
    let shapes: Vec<_> = regions.iter().map(|region| json!([region["tasks"], region["count"]])).collect();
    assert_eq!(shapes, [json!([["lines -> words"], 4]), json!([["counts"], 4]), json!([["sorted -> out"], 1])]);
    let slot = &regions[1]["slots"][0];
    assert_eq!(slot["managed"], json!([{"stage": "counts", "use": "OPERATOR", "bytes": 32 << 20, "shared_by": 1}]));
    // A gate of 4 channels, and a partition of 1 subpartition.
    assert_eq!(
        json!([report["slots_needed"], slot["buffers_min"], slot["profile"]["network"]]),
        json!([1, 10, 10 * 32768])
    );

    let text = sandbox.run(&[&["plan"], &args[..]].concat()).succeeded().stdout;
    for words in ["9 tasks in 9 regions", "`counts` gets 32 MiB as OPERATOR", "left over", "Identical workers: 1"] {
        assert!(text.contains(words), "{words}: {text}");
    }
    assert!(!sandbox.path("out").exists());
}

#[test]
fn running_agents_are_planned_on_as_they_are() {
    let sandbox = Sandbox::new();
    let pair = Pair::start(&sandbox);
    sandbox.write("job.yaml", ALL_TO_ALL);
    let slots = |args: &[&str]| {
        let agents = plan(&sandbox, &pair.with(&[&["job.yaml"], args].concat()))["regions"][0]["agents"].take();
        json!([agents[0]["slots"], agents[1]["slots"], agents[0]["left_over"]["cpu_cores"].as_f64()])
    };
    assert_eq!(slots(&[]), json!([2, 0, 0.0]));
    assert_eq!(slots(&["-Dtaskmanager.load-balance.mode=SLOTS"]), json!([1, 1, 1.0]));

    assert_eq!(pair.agents[0].call("PUT", "/v1/slots/other", json!({})).0, 201);
    assert_eq!(slots(&[]), json!([1, 1, 0.0]));
    for command in ["plan", "run"] {
        sandbox.run(&pair.with(&[command, "job.yaml", "-p", "width=4"])).failed(1, &["room for 3", "try again"]);
        sandbox
            .run(&pair.with(&[command, "job.yaml", "-p", "width=5"]))
            .failed(2, &["needs 5 slots", "numberOfTaskSlots"]);
    }
    assert_eq!(pair.agents.each_ref().map(|agent| agent.get("/v1/slots").as_array().unwrap().len()), [1, 0]);
}

#[test]
fn a_group_larger_than_any_agent_is_refused_by_dimension() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "job.yaml",
        "groups: {large: {cpu: 1, heap: 1m, managed: 100t, gpu: 1}}
stages: [{name: numbers, op: generate, group: large}, {name: sink, op: discard, from: numbers}]",
    );
    for command in ["plan", "run"] {
        sandbox.run(&[command, "job.yaml"]).failed(2, &["group `large`", "managed is short", "gpu is short by 1"]);
    }
}
