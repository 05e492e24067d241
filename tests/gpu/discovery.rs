//! Finding devices, and refusing to start without them.

use std::fs;

use serde_json::json;

use super::{Host, cut, is_alive};
use crate::support::agent::Agent;
use crate::support::{Running, project_file, wait_for};

fn script_for(resource: &str) -> String {
    let path = project_file("tests/gpu/bin/discovery-script");
    format!("-Dexternal-resource.{resource}.param.discovery-script.path={}", path.display())
}

#[test]
fn a_failed_discovery_stops_the_agent_and_shows_what_was_printed() {
    let host = Host::new(2);
    let script = script_for("gpu");
    for (args, variable, value, words) in [
        (&[][..], "FAKE_FAULT", "driver", &["exit status: 9", "couldn't communicate with the NVIDIA driver"][..]),
        (&[], "FAKE_GPUS", "", &["exit status: 6", "No devices were found"]),
        (&[], "FAKE_GPUS", "0", &["lists 1 GPUs", "fewer than 2"]),
        (&[], "CUDA_VISIBLE_DEVICES", "1", &["CUDA_VISIBLE_DEVICES", "leaves 1"]),
        (&[], "PATH", "/nowhere", &["cannot run `nvidia-smi"]),
        (&["-Dpenstock.gpu.discovery-timeout=50ms"], "FAKE_FAULT", "hang", &["did not end within 50ms"]),
        (&[&script], "SCRIPT", "echo 0,1; echo no licence >&2; exit 3", &["exit status: 3", "0,1", "no licence"]),
        (&[&script], "SCRIPT", "echo 1,1", &["named 1 of 2 devices", "1,1"]),
        (&[&script], "SCRIPT", "yes", &["more than 1 MiB"]),
    ] {
        Running::start(host.agent_command("agent", 2, args).env(variable, value)).wait().failed(1, words);
        assert!(!host.path("agent/agent.json").exists());
    }
}

#[test]
fn a_script_past_its_time_is_ended_with_what_it_started() {
    let host = Host::new(1);
    let mut command = host.agent_command("agent", 1, &[&script_for("gpu"), "-Dpenstock.gpu.discovery-timeout=3s"]);
    Running::start(command.env("SCRIPT", "sleep 600 & echo $! > pid; wait")).wait().failed(1, &["did not end"]);
    let sleeper = crate::exec::read_pids(&host, "pid", 1)[0];
    wait_for("the script's child to end", || (!is_alive(sleeper)).then_some(()));
}

#[test]
fn the_agents_own_visible_devices_are_respected() {
    let host = Host::new(4);
    let mut command = host.agent_command("agent", 2, &[]);
    let agent = Agent::ready(&host, "agent", Running::start(command.env("CUDA_VISIBLE_DEVICES", "3,GPU-00000001")));
    assert_eq!(cut(&agent, "slot", 2.0).unwrap(), "3,1");
}

#[test]
fn a_users_script_gets_flinks_arguments_and_shares_locks_with_other_agents() {
    let host = Host::new(3);
    for (args, expected) in
        [(None, "1|null|"), (Some("-Dexternal-resource.gpu.param.discovery-script.args=a  'b c'"), "1|a|'b|c'|")]
    {
        let script = script_for("gpu");
        let mut command =
            host.agent_command("agent", 1, &[script.as_str()].into_iter().chain(args).collect::<Vec<_>>());
        command.env("SCRIPT", r#"printf '%s|' "$@" > arguments; echo ' 1 '; echo 2"#);
        let agent = Agent::ready(&host, "agent", Running::start(&mut command));
        assert_eq!(fs::read_to_string(host.path("arguments")).unwrap(), expected);
        assert_eq!(cut(&agent, "slot", 1.0).unwrap(), "1");
        assert_eq!(host.borrow(&["--gpu", "2"]).succeeded().stdout, "0,2");
    }
}

#[test]
fn several_resources_are_granted_together_or_not_at_all() {
    let host = Host::new(1);
    let script = script_for("fpga");
    let start = |name| {
        let list = "-Dexternal-resources=gpu;fpga;licence";
        let args =
            [list, "-Dexternal-resource.fpga.amount=1", "-Dexternal-resource.licence.amount=5", &script, super::POOL];
        Agent::ready(
            &host,
            name,
            Running::start(host.agent_command(name, 1, &args).env("SCRIPT", "echo /dev/a,/dev/b")),
        )
    };
    let (one, other) = (start("one"), start("other"));
    let request = json!({"profile": {"external": {"gpu": 1, "fpga": 1, "licence": 2}}});
    assert_eq!(
        one.call("PUT", "/v1/slots/s", request.clone()).1["external"],
        json!({"fpga": ["/dev/a"], "gpu": ["0"]})
    );
    assert_eq!(other.call("PUT", "/v1/slots/s", request).0, 409);
    let held: Vec<_> = host.list().iter().map(|row| row["index"].clone()).collect();
    assert_eq!(held, ["0", "/dev/a"]);
}

#[test]
fn a_java_driver_is_refused_with_the_way_out() {
    let args = [
        "-Dexternal-resources=ssd",
        "-Dexternal-resource.ssd.amount=1",
        "-Dexternal-resource.ssd.driver-factory.class=a.B",
    ];
    let host = Host::new(1);
    Running::start(&mut host.equip(Agent::command(&host, "agent", &args)))
        .wait()
        .failed(1, &["a.B", "discovery-script.path"]);
}
