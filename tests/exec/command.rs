//! `penstock exec`

use std::fs::File;
use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::{SIGCONT, SIGHUP, SIGINT, SIGKILL, SIGTERM, SIGUSR1};

use crate::gpu::{Host, cut, free, freeze, is_alive, parent_of, signal};
use crate::support::{Running, wait_for};

const AT_AGENT: &str = "-Dpenstock.state-dir=agent";

fn wait_for_output(process: &Running, words: &str) {
    wait_for(words, || (process.stdout() + &process.stderr()).contains(words).then_some(()));
}

#[test]
fn streams_and_exit_codes_pass_through() {
    let host = Host::new(0);
    let mut command = host.penstock(&["exec", "--", "sh", "-c", "cat; echo \"$1\" >&2; exit 42", "sh", "--gpu $HOME"]);
    let exit = Running::start(command.stdin(File::open(host.write("input", "typed")).unwrap())).wait();
    assert_eq!((exit.code, exit.stdout.as_str(), exit.stderr.as_str()), (Some(42), "typed", "--gpu $HOME\n"));
    host.run(&["exec", "--", "no-such-program"]).failed(127, &["no-such-program"]);
    host.run(&["exec", "--", "./input"]).failed(126, &["Permission denied"]);
}

#[test]
fn signals_pass_through_both_ways() {
    let host = Host::new(0);
    let script =
        "trap 'echo usr1' USR1; trap 'echo hup' HUP; trap 'exit 5' TERM; echo ready; while :; do sleep 0.02; done";
    let mut command =
        Running::start(&mut host.penstock(&["exec", "--", "env", "--default-signal", "sh", "-c", script]));
    for (seen, next) in [("ready", SIGUSR1), ("usr1", SIGHUP), ("hup", SIGTERM)] {
        wait_for_output(&command, seen);
        command.signal(next);
    }
    command.wait().failed(5, &[]);

    let (mut command, ..) = host.hold(&[]);
    command.signal(SIGTERM);
    command.wait();
    assert_eq!(command.child.wait().unwrap().signal(), Some(SIGTERM as i32));
}

#[test]
fn it_fails_or_waits_while_the_cards_are_taken() {
    for has_agent in [false, true] {
        let host = Host::new(1);
        let agent = has_agent.then(|| host.agent("agent", 1, &[]));
        let (holder, ..) = host.hold(&["--gpu", "1", AT_AGENT]);
        host.borrow(&["--gpu", "1", AT_AGENT]).failed(1, &["gpu", "--wait"]);
        host.borrow(&["--gpu", "2", "--wait", AT_AGENT]).failed(1, &[]);

        let wait = ["exec", "--gpu", "1", "--wait", AT_AGENT, "--", "printenv", "CUDA_VISIBLE_DEVICES"];
        let [mut patient, mut impatient] = [(); 2].map(|()| Running::start(&mut host.penstock(&wait)));
        [&patient, &impatient].into_iter().for_each(|waiter| wait_for_output(waiter, "waiting"));
        impatient.signal(SIGINT);
        assert_eq!(impatient.wait().code, None);
        holder.signal(SIGTERM);
        assert_eq!(patient.wait().succeeded().stdout, "0\n");
        if let Some(agent) = agent {
            agent.wait_until_all_free();
        }
    }
}

#[test]
fn its_slot_shows_at_the_agent_and_freeing_it_stops_the_command() {
    let host = Host::new(1);
    let agent = host.agent("agent", 1, &[]);
    let (mut command, _, pid) = host.hold(&["--gpu", "1", "--cpu", "0.5", "--memory", "32m", AT_AGENT]);
    let slot = agent.get("/v1/slots")[0].take();
    assert_eq!((&slot["profile"]["task_heap"], &slot["profile"]["cpu_cores"]), (&(32 << 20).into(), &0.5.into()));

    freeze(command.child.id());
    free(&agent, slot["id"].as_str().unwrap());
    assert!(cut(&agent, "next", 1.0).unwrap_err().1.contains("still used by a program"));
    command.signal(SIGCONT);
    command.wait().failed(1, &["the agent has freed its slot"]);
    assert!(!is_alive(pid));
    assert_eq!(cut(&agent, "next", 1.0).unwrap(), "0");
}

#[test]
fn its_card_stays_taken_if_the_agent_is_killed_and_comes_back_if_it_is_killed_itself() {
    let host = Host::new(1);
    let agent = host.agent("agent", 1, &[]);
    let (command, _, pid) = host.hold(&["--gpu", "1", AT_AGENT]);
    drop(agent);
    host.borrow(&["--gpu", "1"]).failed(1, &["is still used by a program"]);
    drop(command);
    host.borrow(&["--gpu", "1", "--wait"]).succeeded();
    assert!(!is_alive(pid));
}

#[test]
fn it_ends_if_its_keeper_is_killed() {
    let host = Host::new(0);
    let (mut command, _, pid) = host.hold(&[]);
    signal(parent_of(pid), SIGKILL);
    assert_eq!(command.wait().code, None);
    wait_for("the program to end", || (!is_alive(pid)).then_some(()));
}

#[test]
fn it_says_when_the_command_has_met_its_memory_limit() {
    let exit = Host::new(0).run(&[
        "exec",
        "--memory",
        "24m",
        "--",
        "dd",
        "if=/dev/zero",
        "of=/dev/null",
        "bs=128M",
        "count=1",
    ]);
    let expected = if exit.code == Some(0) { "limits are not enforced" } else { "memory limit of 24" };
    assert!(exit.stderr.contains(expected), "{}", exit.stderr);
}
