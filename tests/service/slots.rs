use serde_json::{Value, json};

use crate::support::Sandbox;
use crate::support::agent::Agent;

const GIB: u64 = 1 << 30;

fn one_core_and_4g(sandbox: &Sandbox) -> Agent {
    let config = [
        "-Dtaskmanager.cpu.cores=1",
        "-Dtaskmanager.memory.task.heap.size=4g",
        "-Dtaskmanager.memory.managed.size=0",
        "-Dtaskmanager.numberOfTaskSlots=2",
    ];
    Agent::start(sandbox, "state", &config)
}

#[test]
fn slots_are_cut_exactly_and_all_comes_back() {
    let sandbox = Sandbox::new();
    let agent = one_core_and_4g(&sandbox);
    assert_eq!(agent.get("/v1/slots"), json!([]));
    let (status, slot) =
        agent.call("PUT", "/v1/slots/a%2Fb", json!({"profile": {"cpu_cores": 0.25, "task_heap": "1g"}}));
    assert_eq!(
        (status, &slot["id"], &slot["profile"]["task_heap"], &slot["external"]),
        (201, &json!("a/b"), &json!(GIB), &json!({}))
    );
    assert_eq!(agent.call("PUT", "/v1/slots/default", Value::Null).0, 201);
    let resources = agent.get("/v1/resources");
    assert_eq!((&resources["free"]["cpu_cores"], &resources["free"]["task_heap"]), (&json!(0.25), &json!(GIB)));
    assert_eq!(agent.get("/v1/slots/default")["profile"], resources["default_slot"]);

    for (id, status) in [("a%2Fb", 204), ("default", 204), ("default", 404)] {
        assert_eq!(agent.call("DELETE", &format!("/v1/slots/{id}"), Value::Null).0, status);
    }
    assert_eq!(agent.get("/v1/resources")["free"], resources["total"]);
}

#[test]
fn repeats_and_refusals_have_their_own_status_and_name_the_cause() {
    let sandbox = Sandbox::new();
    let agent = one_core_and_4g(&sandbox);
    let cases = [
        ("a", json!({"profile": {"cpu_cores": 0.75}}), 201, ""),
        ("a", json!({"profile": {"cpu_cores": 0.75, "external": {"gpu": 0}}}), 200, ""),
        ("a", json!({"profile": {"cpu_cores": 0.1}}), 409, "another profile"),
        ("b", json!({"profile": {"cpu_cores": 0.5, "task_heap": 1}}), 409, "cpu_cores is short by 0.25"),
        ("b", json!({"profile": {"task_heap": "5g"}}), 422, "task_heap is short by 1"),
        ("b", json!({"profile": {"external": {"gpu": 1}}}), 422, "gpu is short by 1"),
        ("b", json!({"profile": {"cpu_cores": -1}}), 422, "not valid"),
        ("b", json!({"profile": {"managed": 1.5}}), 422, "no size"),
        ("b", json!({"profile": {}}), 422, "nothing"),
        ("b", json!({"profil": {}}), 422, "unknown field `profil`"),
        ("b", json!({"lease": "soon"}), 422, "no lease"),
    ];
    for (id, body, expected, words) in cases {
        let (status, answer) = agent.call("PUT", &format!("/v1/slots/{id}"), body.clone());
        assert!(
            status == expected && answer["error"]["message"].as_str().unwrap_or("").contains(words),
            "{body}: {status} {answer}"
        );
    }
    assert_eq!(agent.get("/v1/slots").as_array().unwrap().len(), 1);
}

#[test]
fn a_slot_that_nobody_renews_is_freed_with_its_task() {
    let sandbox = Sandbox::new();
    let agent = Agent::start(&sandbox, "state", &[]);
    agent.call("PUT", "/v1/slots/s", json!({"lease": "1h"}));
    let task = super::stalled_task("s", "v", 0);
    assert_eq!([(); 2].map(|()| agent.call("PUT", "/v1/tasks/t", task.clone()).0), [201, 200]);
    assert_eq!(agent.call("PUT", "/v1/slots/s", json!({"lease": "50ms"})).0, 200);
    agent.wait_until_all_free();
    assert_eq!(agent.get("/v1/events")["events"][0]["status"]["state"], "cancelled");
    assert_eq!(agent.call("POST", "/v1/leases", json!({"slots": ["s"]})).1, json!({"missing": ["s"]}));
}

#[test]
fn the_command_line_finds_the_local_agent_and_its_token() {
    let sandbox = Sandbox::new();
    let slot = |args: &[&str]| sandbox.run(&[&["slot"], args, &["-Dpenstock.state-dir=state"]].concat());
    slot(&["list"]).failed(1, &["no agent is running"]);
    let agent = one_core_and_4g(&sandbox);
    slot(&["allocate", "mine\x1b[2J", "--cpu", "0.5", "--heap", "1g"]).succeeded();
    let listed = slot(&["list"]).succeeded().stdout;
    assert!(listed.contains("cpu_cores 0.5") && !listed.contains('\x1b'), "{listed}");
    slot(&["allocate", "--cpu", "0.6"]).failed(1, &["cpu_cores is short by 0.1"]);
    slot(&["free", "other"]).failed(1, &["no slot"]);
    slot(&["free", "mine\x1b[2J"]).succeeded();
    assert_eq!(slot(&["list", "--json"]).succeeded().stdout, "[]\n");
    drop(agent);
    slot(&["list"]).failed(1, &["no agent is running"]);
}
