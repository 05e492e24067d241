//! Children stay within their slot's resources and lifetime.

use std::fs;
use std::path::{Path, PathBuf};

use nix::sys::signal::SIGKILL;
use serde_json::json;

use super::{read_pids, sh, with, write_job};
use crate::gpu::{free, freeze, is_alive, parent_of, signal};
use crate::support::agent::Agent;
use crate::support::{Running, Sandbox, wait_for};

const NO_CGROUPS: &str = "-Dpenstock.exec.cgroups=false";
/// Notes three pids: of a child in another session, of an orphan, and its own.
const FAMILY: &str =
    "trap '' TERM HUP; setsid sleep 600 & echo $! >> pids; (sleep 600 & echo $! >> pids); echo $$ >> pids";

/// Runs a job that consists of a family of processes, and gives their pids.
fn start_family(sandbox: &Sandbox, agent: &Agent) -> (Running, Vec<u32>) {
    write_job(sandbox, &[sh(&format!("{FAMILY}; exec sleep 600"))], json!({}));
    let job =
        Running::start(&mut sandbox.penstock(&["run", "job.yaml", "--agent", &agent.url, "--token-file", "token"]));
    (job, read_pids(sandbox, "pids", 3)[..3].to_vec())
}

/// The directory of a process's cgroup, if it is one of a slot.
fn cgroup_of(pid: u32, controller: &str) -> Option<PathBuf> {
    let memberships = fs::read_to_string(format!("/proc/{pid}/cgroup")).unwrap();
    let mut own = memberships.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
    let serves = |list: &str| list.is_empty() || list.split(',').any(|name| name == controller);
    let (list, path) = own.find(|(list, path)| serves(list) && path.contains("penstock-slot-"))?;
    Some(Path::new("/sys/fs/cgroup").join(list).join(&path[1..]))
}

#[test]
fn what_a_child_leaves_behind_ends_with_it() {
    let sandbox = Sandbox::new();
    write_job(&sandbox, &[sh(&format!("{FAMILY}; env -i setsid sleep 600 & echo $! >> pids"))], json!({}));
    sandbox.run(&["run", "job.yaml", NO_CGROUPS]).succeeded();
    assert!(!read_pids(&sandbox, "pids", 4).into_iter().any(is_alive));
}

#[test]
fn nothing_is_left_once_a_slot_is_freed() {
    for args in [&[][..], &[NO_CGROUPS]] {
        let sandbox = Sandbox::new();
        let agent = Agent::start(&sandbox, "agent", args);
        let (job, pids) = start_family(&sandbox, &agent);
        let cgroup = cgroup_of(pids[0], "memory");
        drop(job);
        free(&agent, agent.get("/v1/slots")[0]["id"].as_str().unwrap());
        assert!(!pids.into_iter().any(is_alive));
        assert!(cgroup.is_none_or(|cgroup| !cgroup.parent().unwrap().exists()));
    }
}

#[test]
fn nothing_is_left_of_a_killed_agent_or_a_killed_keeper() {
    for kill_agent in [true, false] {
        let sandbox = Sandbox::new();
        let agent = Agent::start(&sandbox, "agent", &[NO_CGROUPS]);
        let (_job, pids) = start_family(&sandbox, &agent);
        signal(if kill_agent { agent.process.child.id() } else { parent_of(pids[2]) }, SIGKILL);
        wait_for("all to end", || (!pids.iter().copied().any(is_alive)).then_some(()));
    }
}

#[test]
fn if_agent_and_keeper_are_both_killed_the_next_start_ends_the_rest() {
    for args in [&[][..], &[NO_CGROUPS]] {
        let sandbox = Sandbox::new();
        let agent = Agent::start(&sandbox, "agent", args);
        let (_job, pids) = start_family(&sandbox, &agent);
        let (keeper, cgroup) = (parent_of(pids[2]), cgroup_of(pids[0], "memory"));
        freeze(keeper);
        drop(agent);
        signal(keeper, SIGKILL);
        // With cgroups, any agent that starts may end them.
        assert!(cgroup.is_some() || is_alive(pids[0]));

        let _agent = Agent::start(&sandbox, "agent", args);
        assert!(!pids.into_iter().any(is_alive));
        wait_for("the cgroup to go", || {
            cgroup.as_ref().is_none_or(|cgroup| !cgroup.parent().unwrap().exists()).then_some(())
        });
    }
}

#[test]
fn a_child_over_its_memory_dies_alone_or_else_the_agent_says_once_that_it_cannot_enforce_that() {
    let sandbox = Sandbox::new();
    let agent = Agent::start(&sandbox, "agent", &[]);
    let groups = json!({"groups": {"g": {"cpu": 0.5, "heap": "24m"}}});
    let run = ["run", "job.yaml", "--agent", &agent.url, "--token-file", "token"];
    write_job(&sandbox, &[with(sh("echo $$ > pid; exec sleep 600"), json!({"group": "g"}))], groups.clone());
    let _neighbour = Running::start(&mut sandbox.penstock(&run));
    let neighbour = read_pids(&sandbox, "pid", 1)[0];

    // The shell takes no notice of the first part of a pipeline.
    for hog in
        ["exec dd if=/dev/zero of=/dev/null bs=128M count=1", "dd if=/dev/zero of=/dev/null bs=128M count=1 | cat"]
    {
        write_job(&sandbox, &[with(sh(hog), json!({"group": "g"}))], groups.clone());
        let exit = sandbox.run(&run);
        match cgroup_of(neighbour, "memory") {
            Some(_) => exit.failed(1, &["`s0`", "memory limit of 24", "more `heap`"]),
            None => exit.succeeded(),
        };
    }
    assert!(is_alive(neighbour));

    let cpu = cgroup_of(neighbour, "cpu");
    assert_eq!(agent.process.stderr().matches("limits are not enforced").count(), usize::from(cpu.is_none()));
    if let Some(slot) = cpu.as_deref().and_then(Path::parent) {
        let quota =
            fs::read_to_string(slot.join("cpu.max")).or_else(|_| fs::read_to_string(slot.join("cpu.cfs_quota_us")));
        assert_eq!(quota.unwrap().split_whitespace().next(), Some("50000"));
    }
}

#[test]
fn a_program_that_stays_stopped_fails_its_job_and_one_that_is_resumed_does_not() {
    let sandbox = Sandbox::new();
    let run = |timeout: &str| {
        let timeout = format!("-Dpenstock.exec.stopped-timeout={timeout}");
        Running::start(&mut sandbox.penstock(&["run", "job.yaml", NO_CGROUPS, &timeout]))
    };
    write_job(&sandbox, &[sh("echo $$ > pids; kill -STOP $$")], json!({}));
    run("1s").wait().failed(1, &["stopped it for 1 s", "penstock.exec.stopped-timeout"]);
    assert!(!is_alive(read_pids(&sandbox, "pids", 1)[0]));

    // It resumes itself as soon as it has stopped, and then outlives the timeout.
    let resume = "(until grep -q '^State:.T' /proc/$$/status; do sleep 0.01; done; kill -CONT $$) &";
    write_job(&sandbox, &[sh(&format!("{resume} kill -STOP $$; sleep 6"))], json!({}));
    run("5s").wait().succeeded();
}
