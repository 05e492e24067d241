//! GPUs and other devices, against the `nvidia-smi` in `bin/`.

mod agents;
mod discovery;
mod flink_file;
mod lock_dir;
mod race;

use std::fs;
use std::ops::Deref;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::agent::Agent;
use crate::support::{Exit, Running, Sandbox, project_file, wait_for};

pub(crate) const POOL: &str = "-Dpenstock.gpu.mode=pool";

/// A sandbox with GPUs, whose configuration names a lock directory of its own.
pub(crate) struct Host {
    sandbox: Sandbox,
    /// The cards, in the order of their indices.
    serials: String,
}

impl Deref for Host {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

impl Host {
    pub(crate) fn new(cards: u32) -> Self {
        let sandbox = Sandbox::new();
        sandbox.write("conf/config.yaml", format!("penstock.gpu.lock-dir: {}\n", sandbox.path("locks").display()));
        Self { sandbox, serials: (0..cards).map(|serial| serial.to_string()).collect::<Vec<_>>().join(" ") }
    }

    fn equip(&self, mut command: Command) -> Command {
        command.env("PATH", format!("{}:{}", project_file("tests/gpu/bin").display(), std::env::var("PATH").unwrap()));
        command.env("FAKE_GPUS", &self.serials).env("PENSTOCK_CONF_DIR", self.path("conf"));
        command.env_remove("CUDA_VISIBLE_DEVICES").env_remove("FLINK_HOME");
        command
    }

    pub(crate) fn penstock(&self, args: &[&str]) -> Command {
        self.equip(self.sandbox.penstock(args))
    }

    pub(crate) fn run(&self, args: &[&str]) -> Exit {
        Running::start(&mut self.penstock(args)).wait()
    }

    pub(crate) fn agent_command(&self, name: &str, gpus: u32, args: &[&str]) -> Command {
        let amount = format!("-Dexternal-resource.gpu.amount={gpus}");
        self.equip(Agent::command(self, name, &[&["-Dexternal-resources=gpu", &amount], args].concat()))
    }

    pub(crate) fn agent(&self, name: &str, gpus: u32, args: &[&str]) -> Agent {
        Agent::ready(self, name, Running::start(&mut self.agent_command(name, gpus, args)))
    }

    /// Runs `penstock exec` with a command that stays. Gives it with its cards and the command's pid.
    pub(crate) fn hold(&self, args: &[&str]) -> (Running, String, u32) {
        let command = ["--", "sh", "-c", "echo $CUDA_VISIBLE_DEVICES/$$; exec sleep 600"];
        let mut holder = Running::start(&mut self.penstock(&[&["exec"], args, &command].concat()));
        let line = wait_for("the command to start", || {
            assert!(holder.child.try_wait().unwrap().is_none());
            Some(holder.stdout().strip_suffix('\n')?.to_owned())
        });
        let (cards, pid) = line.split_once('/').unwrap();
        (holder, cards.to_owned(), pid.parse().unwrap())
    }

    /// Runs a command that prints its cards and ends.
    pub(crate) fn borrow(&self, args: &[&str]) -> Exit {
        self.run(&[&["exec"], args, &["--", "sh", "-c", "printf %s $CUDA_VISIBLE_DEVICES"]].concat())
    }

    pub(crate) fn list(&self) -> Vec<Value> {
        serde_json::from_str(&self.run(&["gpu", "list", "--json"]).succeeded().stdout).unwrap()
    }
}

/// Asks for a slot with GPUs. Gives their indices, or the refusal's status and message.
pub(crate) fn cut(agent: &Agent, id: &str, gpus: f64) -> Result<String, (u16, String)> {
    match agent.call("PUT", &format!("/v1/slots/{id}"), json!({"profile": {"external": {"gpu": gpus}}})) {
        (201, slot) => Ok(serde_json::from_value::<Vec<String>>(slot["external"]["gpu"].clone()).unwrap().join(",")),
        (status, body) => Err((status, body["error"]["message"].as_str().unwrap().to_owned())),
    }
}

pub(crate) fn free(agent: &Agent, id: &str) {
    assert_eq!(agent.call("DELETE", &format!("/v1/slots/{id}"), Value::Null).0 / 100, 2);
}

/// A field of `/proc/PID/stat`, counted from the state.
fn stat(pid: u32, field: usize) -> Option<String> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    Some(stat.rsplit_once(") ")?.1.split(' ').nth(field)?.to_owned())
}

pub(crate) fn is_alive(pid: u32) -> bool {
    stat(pid, 0).is_some_and(|state| state != "Z")
}

pub(crate) fn parent_of(pid: u32) -> u32 {
    stat(pid, 1).unwrap().parse().unwrap()
}

pub(crate) fn signal(pid: u32, signal: nix::sys::signal::Signal) {
    nix::sys::signal::kill(nix::unistd::Pid::from_raw(pid as i32), signal).unwrap();
}

/// Stops a process, and waits until it stands.
pub(crate) fn freeze(pid: u32) {
    signal(pid, nix::sys::signal::SIGSTOP);
    wait_for("the process to stop", || stat(pid, 0).filter(|state| state == "T"));
}
