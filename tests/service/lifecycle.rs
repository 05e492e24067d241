use std::fs;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::{in_shell, wait_for_log};
use crate::support::agent::Agent;
use crate::support::{Running, Sandbox, wait_for};

#[test]
fn sigterm_refuses_new_slots_and_waits_for_those_in_use() {
    let sandbox = Sandbox::new();
    let mut agent = Agent::start(&sandbox, "state", &["-Dpenstock.drain.grace-period=1h"]);
    let slot = json!({"profile": {"cpu_cores": 0.1}, "lease": "1h"});
    agent.call("PUT", "/v1/slots/a", slot.clone());
    agent.process.signal(Signal::SIGTERM);
    wait_for_log(&agent, "draining");
    assert_eq!(["/healthz", "/readyz"].map(|path| agent.raw("GET", path, &[], "").0), [200, 503]);
    assert_eq!(["a", "b"].map(|id| agent.call("PUT", &format!("/v1/slots/{id}"), slot.clone()).0), [200, 503]);
    agent.call("DELETE", "/v1/slots/a", Value::Null);
    agent.process.wait().succeeded();
    assert!(!sandbox.path("state/agent.json").exists() && fs::read_dir(sandbox.path("tmp")).unwrap().next().is_none());
}

#[test]
fn work_that_outlasts_the_grace_period_is_stopped() {
    let sandbox = Sandbox::new();
    let mut agent = Agent::start(&sandbox, "state", &["-Dpenstock.drain.grace-period=50ms"]);
    agent.call("PUT", "/v1/slots/a", json!({"lease": "1h"}));
    agent.process.signal(Signal::SIGTERM);
    agent.process.wait().succeeded();
}

#[test]
fn a_checkpointed_job_moves_off_a_drained_agent_with_nothing_lost_or_repeated() {
    let sandbox = Sandbox::new();
    let mut agents = ["a", "b"].map(|name| Agent::start(&sandbox, name, &["-Dpenstock.drain.grace-period=1ms"]));
    let job = "name: moving\ncheckpoint: {interval: 50ms, dir: checkpoints}\nstages:
  - {name: numbers, op: generate, rate: 1000}
  - {name: out, op: write, from: numbers, path: out}\n";
    sandbox.write("job.yaml", job);
    let run = ["run", "job.yaml", "--agent", &agents[0].url, "--agent", &agents[1].url, "--token-file=token"];
    let _run = Running::start(&mut sandbox.penstock(&run));
    let committed_beyond = |count| {
        wait_for("more output", || (sandbox.committed_lines("out").len() > count).then_some(()));
    };
    committed_beyond(0);
    let busy = agents.iter_mut().find(|agent| agent.get("/v1/tasks") != json!([])).unwrap();
    busy.process.signal(Signal::SIGTERM);
    busy.process.wait().succeeded();
    committed_beyond(sandbox.committed_lines("out").len() + 500);
    // Listing a directory while files appear in it may skip one, so stop the writer first.
    drop(agents);

    let number = |line: &String| line.trim().strip_prefix("0-").unwrap().parse().unwrap();
    let mut numbers: Vec<usize> = sandbox.committed_lines("out").iter().map(number).collect();
    numbers.sort();
    assert!(numbers.iter().copied().eq(0..numbers.len()), "{numbers:?}");
}

#[test]
fn sighup_applies_what_it_can_names_the_rest_and_keeps_the_old_over_a_bad_one() {
    let sandbox = Sandbox::new();
    let target = "taskmanager.network.memory.buffer-debloat.target";
    sandbox.write("config.yaml", format!("{target}: 2s\n"));
    let agent = Agent::start(&sandbox, "state", &["--config", "config.yaml"]);
    for (config, words) in [
        (format!("{target}: 3s\ntaskmanager.numberOfTaskSlots: 7\n"), "need a restart: taskmanager.numberOfTaskSlots"),
        (format!("{target}: 4s\ntaskmanager.memory.process.size: 1m\n"), "the old one stays"),
    ] {
        sandbox.write("config.yaml", config);
        agent.process.signal(Signal::SIGHUP);
        wait_for_log(&agent, words);
        assert_eq!(agent.get("/v1/debloat")["target"], "3000ms");
    }
    assert_eq!(agent.call("PUT", "/v1/debloat", json!({"target": "0"})).0, 422);
    agent.call("PUT", "/v1/debloat", json!({"enabled": true}));
    let debloat = agent.get("/v1/debloat");
    assert_eq!((&debloat["enabled"], &debloat["target"]), (&json!(true), &json!("3000ms")));
}

#[test]
fn a_state_directory_has_one_agent_and_its_successor_keeps_the_token() {
    let sandbox = Sandbox::new();
    let first = Agent::start(&sandbox, "state", &[]);
    Running::start(&mut Agent::command(&sandbox, "state", &[])).wait().failed(1, &["another agent"]);
    let token = first.token.clone();
    drop(first);
    assert_eq!(Agent::start(&sandbox, "state", &[]).token, token);
}

#[test]
fn an_agent_that_could_not_spill_does_not_start() {
    let sandbox = Sandbox::new();
    sandbox.write("file", "");
    let mut agent = Agent::command(&sandbox, "state", &["-Dio.tmp.dirs=file/below"]);
    Running::start(&mut agent).wait().failed(1, &["file/below", "io.tmp.dirs"]);
}

#[test]
fn systemd_hears_of_readiness_life_reload_and_stop() {
    let sandbox = Sandbox::new();
    let systemd = UnixDatagram::bind(sandbox.path("notify")).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let hear = |words: &str| {
        let mut message = [0; 1024];
        while !systemd
            .recv(&mut message)
            .map(|length| String::from_utf8_lossy(&message[..length]).contains(words))
            .unwrap()
        {}
    };
    let mut command = Agent::command(&sandbox, "state", &[]);
    command.env("NOTIFY_SOCKET", sandbox.path("notify")).env("WATCHDOG_USEC", "600000");
    let mut process = Running::start(&mut in_shell("WATCHDOG_PID=$$", &command));
    hear("READY=1");
    assert!(sandbox.path("state/agent.json").exists());
    ["0 slots, 0 tasks", "WATCHDOG=1"].into_iter().for_each(hear);
    process.signal(Signal::SIGHUP);
    ["RELOADING=1", "READY=1"].into_iter().for_each(hear);
    process.signal(Signal::SIGTERM);
    hear("STOPPING=1");
    process.wait().succeeded();
}

#[test]
fn commands_find_an_agent_by_the_first_version_of_its_file() {
    let sandbox = Sandbox::new();
    let agent = Agent::start(&sandbox, "state", &[]);
    let sample = include_str!("agent-v1.json").replace("http://127.0.0.1:8090", &agent.url);
    sandbox.write("state/agent.json", sample.replace("/var/lib/penstock/token", "token"));
    sandbox.run(&["slot", "allocate", "a", "-Dpenstock.state-dir=state"]).succeeded();
    assert_eq!(agent.get("/v1/slots")[0]["id"], "a");
}

#[test]
#[cfg(target_env = "gnu")]
fn the_heap_of_a_job_goes_back_to_the_system() {
    let sandbox = Sandbox::new();
    let agent = Agent::start(&sandbox, "state", &["-Dtaskmanager.numberOfTaskSlots=8"]);
    let anonymous_kib = || {
        let status = fs::read_to_string(format!("/proc/{}/status", agent.process.child.id())).unwrap();
        status.split_once("RssAnon:").unwrap().1.split_whitespace().next().unwrap().parse::<u64>().unwrap()
    };
    let idle = anonymous_kib();
    let job = "stages:
- {name: numbers, op: generate, count: 8, size: 3m, parallelism: 8}
- {name: out, op: discard, from: numbers, by: rebalance}";
    sandbox.write("job.yaml", job);
    sandbox.run(&["run", "job.yaml", "--agent", &agent.url, "--token-file", "token"]).succeeded();
    wait_for("the memory to go", || (anonymous_kib() < idle + (12 << 10)).then_some(()));
}
