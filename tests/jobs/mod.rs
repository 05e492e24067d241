//! `penstock run` and `penstock plan`.

mod batch;
mod console;
mod counts;
mod endings;
mod mistakes;
mod planning;

use std::collections::BTreeMap;

use crate::support::agent::Agent;
use crate::support::{Sandbox, project_file};

/// Two agents with two default slots each, and the arguments that make a job use them.
struct Pair {
    agents: [Agent; 2],
}

impl Pair {
    fn start(sandbox: &Sandbox) -> Self {
        let args = ["-Dtaskmanager.numberOfTaskSlots=2", "-Dtaskmanager.cpu.cores=2"];
        Self { agents: ["first", "second"].map(|name| Agent::start(sandbox, name, &args)) }
    }

    fn with<'a>(&'a self, args: &[&'a str]) -> Vec<&'a str> {
        let [first, second] = &self.agents;
        [args, &["--agent", &first.url, "--agent", &second.url, "--token-file", "token"]].concat()
    }

    fn scratch_files(&self, sandbox: &Sandbox) -> usize {
        self.agents.iter().map(|agent| agent.process.scratch_files(sandbox)).sum()
    }

    /// Without waiting: a run frees what it held before it exits.
    #[track_caller]
    fn assert_all_free(&self) {
        for agent in &self.agents {
            let resources = agent.get("/v1/resources");
            assert_eq!(resources["free"], resources["total"]);
            agent.wait_until_all_free();
        }
    }
}

fn example(name: &str) -> String {
    project_file("examples").join(name).to_str().unwrap().to_owned()
}

/// About 300 KB of words, a few of them common and most rare.
fn text(seed: u64) -> String {
    let mut random = fastrand::Rng::with_seed(seed);
    let word = |_| {
        let most = *random.choice(&[10, 20_000]).unwrap();
        format!("wö{}{}", random.u32(..most), random.choice([" ", " ", "\t", "  ", "\n", "\r\n"]).unwrap())
    };
    (0..40_000).map(word).collect()
}

/// The lines that a word count must give, sorted.
fn word_counts(text: &str) -> Vec<String> {
    let mut counts = BTreeMap::<&str, u64>::new();
    text.split_ascii_whitespace().for_each(|word| *counts.entry(word).or_default() += 1);
    sorted(counts.iter().map(|(word, count)| format!("{word}\t{count}")))
}

fn sorted(lines: impl IntoIterator<Item = impl Into<String>>) -> Vec<String> {
    let mut lines: Vec<String> = lines.into_iter().map(Into::into).collect();
    lines.sort();
    lines
}

/// What `generate` emits.
fn generated(subtasks: u32, count: u32) -> Vec<String> {
    sorted((0..subtasks).flat_map(|subtask| (0..count).map(move |number| format!("{subtask}-{number}"))))
}
