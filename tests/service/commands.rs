//! `penstock status` and `penstock generate`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::{Value, json};

use super::stalled_task;
use crate::support::agent::Agent;
use crate::support::{Sandbox, wait_for};

#[test]
fn status_shows_slots_and_back_pressure_with_names_as_text() {
    let sandbox = Sandbox::new();
    let status = |more: &[&str]| sandbox.run(&[&["status", "-Dpenstock.state-dir=state"], more].concat());
    status(&[]).failed(1, &["no agent is running"]);
    let agent = Agent::start(&sandbox, "state", &["-Dtaskmanager.cpu.cores=2", "-Dtaskmanager.resource-id=w\x1b[2J"]);
    assert!(status(&[]).succeeded().stdout.contains("No slots"));

    agent.call("PUT", "/v1/slots/s%1B", json!({"profile": {"cpu_cores": 0.5, "network": "8m"}}));
    assert_eq!(agent.call("PUT", "/v1/tasks/t", stalled_task("s\x1b", "stuck\x1b[2J", 0)).0, 201);
    wait_for("a queue", || {
        agent.get("/v1/overview")["tasks"][0]["buffers"]["output_bytes"].as_u64().filter(|bytes| *bytes > 0)
    });
    let text = status(&[]).succeeded().stdout;
    let line = |start: &str| {
        text.lines().find(|line| line.starts_with(start)).expect(&text).split_whitespace().collect::<Vec<_>>()
    };
    assert_eq!(line("cpu_cores")[1..], ["██████··················", "1.5", "2"]);
    assert!(line("stuck").contains(&"KiB") && !text.contains('\x1b'), "{text}");
    let overview: Value = serde_json::from_str(&status(&["--json"]).succeeded().stdout).unwrap();
    assert_eq!((&overview["slots"][0]["id"], &overview["tasks"][0]["slot"]), (&json!("s\x1b"), &json!("s\x1b")));
}

#[test]
fn watching_follows_the_agent_outlives_it_and_ends_with_its_reader() {
    let sandbox = Sandbox::new();
    let agent = Agent::start(&sandbox, "state", &[]);
    let mut watch =
        sandbox.penstock(&["status", "--watch", "--agent", &agent.url]).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines().take(2_000);
    let mut see = |words: &str| assert!(lines.any(|line| line.unwrap().contains(words)), "no {words:?}");
    see("No slots");
    agent.call("PUT", "/v1/slots/newcomer", Value::Null);
    see("newcomer");
    drop(agent);
    see("cannot reach");
    drop(lines);
    assert!(watch.wait().unwrap().success());
}

#[test]
fn the_generated_description_is_the_served_one_and_every_reference_in_it_resolves() {
    let sandbox = Sandbox::new();
    let text = sandbox.run(&["generate", "openapi"]).succeeded().stdout;
    let description: Value = serde_json::from_str(&text).unwrap();
    assert_eq!(description, Agent::start(&sandbox, "state", &[]).get("/v1/openapi.json"));
    let references: Vec<_> = text.split("\"$ref\": \"#").skip(1).filter_map(|rest| rest.split('"').next()).collect();
    assert!(references.len() > 20);
    references.iter().for_each(|pointer| assert!(description.pointer(pointer).is_some(), "{pointer}"));

    let manual = std::fs::read_to_string(crate::support::project_file("docs/api.md")).unwrap();
    for path in description["paths"].as_object().unwrap().keys() {
        assert!(manual.contains(&format!(" {path}")), "the manual lacks {path}");
    }
}

#[test]
fn the_man_page_completions_and_reference_come_from_the_code() {
    let sandbox = Sandbox::new();
    for (what, words) in
        [(&["man"][..], "netperf"), (&["completions", "fish"], "token-file"), (&["reference"], "penstock.state-dir")]
    {
        assert!(sandbox.run(&[&["generate"], what].concat()).succeeded().stdout.contains(words), "{what:?}");
    }
    sandbox.write("file", "");
    sandbox.run(&["generate", "man", "--directory", "file/man"]).failed(1, &["cannot write to file/man"]);
}
