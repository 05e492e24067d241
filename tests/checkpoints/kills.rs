//! Kills the driver or an agent at random points of a back-pressured job.
//!
//! `PENSTOCK_SEEDS=N` runs N schedules for each kind of barrier, and `PENSTOCK_SEED=S` starts at seed S.
//! A seed fixes what is killed and after how long; the rest is up to the machine.

use std::time::Duration;

use super::{assert_committed, counted, generated, has_ended, kill, wait_for_checkpoints};
use crate::support::agent::Agent;
use crate::support::{Running, Sandbox};

const JOB: &str = "name: kills
checkpoint: {interval: 30ms, dir: state, BARRIERS}
stages:
- {name: numbers, op: generate, count: 4000, size: '${size}', parallelism: 2}
- {name: lines, op: read, path: input, follow: '${follow}', parallelism: 2}
- {name: slow, op: throttle, from: [numbers, lines], by: hash, rate: 2500, parallelism: 3}
- {name: all, op: write, from: slow, path: all}
- {name: counts, op: count, from: slow, parallelism: 2}
- {name: counted, op: write, from: counts, path: counted}
- {name: totals, op: count, from: slow, every: 100ms}
- {name: running, op: write, from: totals, path: running}
- {name: sort, op: sort, from: slow, parallelism: 1}
- {name: sorted, op: write, from: sort, path: sorted}";

/// Small buffers fill soon and split many records. With no managed memory, state spills.
const WORKER: [&str; 4] = [
    "-Dtaskmanager.memory.segment-size=4kb",
    "-Dtaskmanager.memory.task.heap.size=256m",
    "-Dtaskmanager.memory.managed.size=0b",
    "-Dpenstock.restart.backoff=10ms",
];

const ROUNDS: usize = 4;

#[test]
fn aligned_checkpoints_keep_every_record_once() {
    seeds().for_each(|seed| run_schedule("unaligned: false", seed));
}

#[test]
fn unaligned_checkpoints_keep_every_record_once() {
    seeds().for_each(|seed| run_schedule("unaligned: true", seed));
}

#[test]
fn checkpoints_that_time_out_into_unaligned_keep_every_record_once() {
    seeds().for_each(|seed| run_schedule("aligned-timeout: 20ms", seed));
}

fn seeds() -> std::ops::Range<u64> {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let first = number("PENSTOCK_SEED", 0);
    first..first + number("PENSTOCK_SEEDS", 2)
}

/// Even seeds run on three agents, of which two are enough, and odd ones embedded.
fn run_schedule(barriers: &str, seed: u64) {
    eprintln!("seed {seed}");
    let (sandbox, mut random) = (Sandbox::new(), fastrand::Rng::with_seed(seed));
    sandbox.write("job.yaml", JOB.replace("BARRIERS", barriers));
    let size = random.usize(60..200);
    let mut records = generated(2, 4000, size);
    for file in 0..4 {
        let lines: Vec<_> = (0..1500).map(|_| format!("word-{}", random.u32(..500))).collect();
        sandbox.write(&format!("input/{file}"), lines.join("\n") + "\n");
        records.extend(lines);
    }

    let start_agent = |name: String| {
        let slots = ["-Dtaskmanager.numberOfTaskSlots=2", "-Dtaskmanager.cpu.cores=2"];
        Agent::start(&sandbox, &name, &[&WORKER[..], &slots].concat())
    };
    let count = if seed.is_multiple_of(2) { 3 } else { 0 };
    let mut agents: Vec<_> = (0..count).map(|index| start_agent(format!("agent-{index}"))).collect();
    let start = |agents: &[Agent], follow: bool| {
        let mut command = sandbox.penstock(&["run", "job.yaml", "-p", &format!("size={size}")]);
        command.args(["-p", &format!("follow={follow}")]).args(WORKER);
        for agent in agents {
            command.args(["--agent", &agent.url]).env("PENSTOCK_TOKEN", &agent.token);
        }
        Running::start(&mut command)
    };

    for round in 0..ROUNDS {
        // While it follows its input the job cannot end, so the first kills hit it however late they come.
        let follow = round == 0;
        let mut run = start(&agents, follow);
        wait_for_checkpoints(&sandbox, &mut run, random.usize(usize::from(follow)..4));
        std::thread::sleep(Duration::from_millis(random.u64(..400)));
        if !agents.is_empty() && (follow || random.bool()) {
            // An agent that is dead before the job has begun is a mistake in the command, not a failure.
            wait_for_checkpoints(&sandbox, &mut run, 1);
            std::thread::sleep(Duration::from_millis(random.u64(..100)));
            let holders = (0..count).filter(|&index| agents[index].get("/v1/slots") != serde_json::json!([]));
            let victim = random.choice(holders.collect::<Vec<_>>()).unwrap_or(0);
            agents[victim].process.child.kill().unwrap();
            wait_for_checkpoints(&sandbox, &mut run, 2);
            agents[victim] = start_agent(format!("agent-{victim}-{round}"));
        }
        assert!(!follow || !has_ended(&mut run));
        kill(run);
    }
    start(&agents, false).wait().succeeded();

    assert_committed(&sandbox, "all", &records);
    assert_committed(&sandbox, "counted", &counted(&records));
    assert!(last_totals(&sandbox) == counted(&records));
    records.sort();
    assert!(sandbox.committed_lines("sorted") == records);
    agents.iter().for_each(Agent::wait_until_all_free);
}

/// Also asserts that each key's totals rise.
fn last_totals(sandbox: &Sandbox) -> Vec<String> {
    let mut totals = std::collections::BTreeMap::new();
    for line in sandbox.committed_lines("running") {
        let (key, total) = line.split_once('\t').unwrap();
        let total: u64 = total.parse().unwrap();
        assert!(totals.insert(key.to_owned(), total).unwrap_or(0) < total, "{line}");
    }
    totals.into_iter().map(|(key, total)| format!("{key}\t{total}")).collect()
}
