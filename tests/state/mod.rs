//! `count` and `sort`: their results under any budget, and what they spill.

use std::collections::{BTreeMap, HashMap};
use std::fs;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::agent::Agent;
use crate::support::{Running, Sandbox, wait_for};

/// Runs the file `input` through one stage with so much managed memory. Gives the output and the stage's summary.
fn run_stage(sandbox: &Sandbox, stage: &str, managed: &str) -> (Vec<u8>, Value) {
    let job = format!(
        "groups: {{tested: {{cpu: 0.1, heap: 4m, managed: {managed}}}}}
stages:
- {{name: lines, op: read, path: input, group: tested}}
- {{name: tested, from: lines, {stage}}}
- {{name: out, op: write, from: tested, path: '-'}}"
    );
    sandbox.write("job.yaml", job);
    let exit = sandbox.run(&["run", "job.yaml", "--summary", "summary.json"]).succeeded();
    assert_eq!(fs::read_dir(sandbox.path("tmp")).unwrap().count(), 0);
    (exit.bytes, sandbox.json("summary.json")["stages"]["tested"].take())
}

fn lines(records: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    records.into_iter().map(|record| [record.as_ref(), b"\n"].concat()).collect::<Vec<_>>().concat()
}

fn counted(records: &[Vec<u8>]) -> Vec<u8> {
    let mut counts = BTreeMap::<&[u8], u64>::new();
    for record in records {
        *counts.entry(record.split(|&byte| byte == b'\t').next().unwrap()).or_default() += 1;
    }
    lines(counts.into_iter().map(|(key, count)| [key, format!("\t{count}").as_bytes()].concat()))
}

/// Short and long, often repeated, not UTF-8, some empty and some with a tab.
fn records(count: usize) -> Vec<Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(1);
    let record = |_| {
        let start = ["", "", "2031-04-05T06:07:08 "][random.usize(..3)].bytes();
        start.chain((0..random.usize(..9)).map(|_| b"\0\t7abcdefghij\xFF"[random.usize(..14)])).collect()
    };
    (0..count).map(record).collect()
}

fn spilled(summary: &Value) -> u64 {
    summary["spilled_bytes"].as_u64().unwrap()
}

#[test]
fn counts_are_the_same_under_any_budget_and_more_memory_spills_less() {
    let (sandbox, records) = (Sandbox::new(), records(100_000));
    sandbox.write("input", lines(&records));
    let expected = counted(&records);
    for stage in ["op: count", "op: count, combine: false"] {
        let spills = ["0", "1m", "32m"].map(|managed| {
            let (output, summary) = run_stage(&sandbox, stage, managed);
            assert!(output == expected, "{stage} in {managed}");
            assert_eq!(summary["records_in"], records.len());
            spilled(&summary)
        });
        assert!(spills[0] > spills[1] && spills[1] > 0 && spills[2] == 0, "{stage}: {spills:?}");
    }
}

#[test]
fn sort_gives_byte_order_under_any_budget() {
    let (sandbox, mut records) = (Sandbox::new(), records(100_000));
    sandbox.write("input", lines(&records));
    records.sort();
    for (managed, spills) in [("0", true), ("300k", true), ("32m", false)] {
        let (output, summary) = run_stage(&sandbox, "op: sort", managed);
        assert!(output == lines(&records), "in {managed}");
        assert_eq!(spilled(&summary) > 0, spills, "in {managed}");
    }
}

#[test]
fn no_input_gives_no_output() {
    let sandbox = Sandbox::new();
    sandbox.write("input", "");
    for stage in ["op: count", "op: count, every: 1ms", "op: sort"] {
        assert_eq!(run_stage(&sandbox, stage, "1m").0, b"");
    }
}

#[test]
fn a_record_far_above_the_budget_is_counted_and_sorted() {
    let sandbox = Sandbox::new();
    let mut records =
        vec![b"z".to_vec(), vec![b'm'; 64 << 20], b"a".to_vec(), vec![b'b'; 2 << 20], vec![b'b'; 2 << 20]];
    sandbox.write("input", lines(&records));
    records.sort();
    assert!(run_stage(&sandbox, "op: sort", "1m").0 == lines(&records));
    let expected =
        lines([&b"a\t1"[..], &[&records[1], &b"\t2"[..]].concat(), &[&records[3], &b"\t1"[..]].concat(), b"z\t1"]);
    assert!(run_stage(&sandbox, "op: count", "1m").0 == expected);
}

#[test]
fn running_totals_come_while_the_input_is_open_and_only_for_keys_that_changed() {
    for settings in ["every: 20ms", "every: 20ms, combine: true"] {
        let sandbox = Sandbox::new();
        let job = format!(
            "groups: {{small: {{cpu: 0.1, heap: 4m}}}}
stages:
- {{name: lines, op: read, path: input, follow: true, group: small}}
- {{name: counts, op: count, from: lines, {settings}}}
- {{name: out, op: write, from: counts, path: '-'}}"
        );
        sandbox.write("job.yaml", job);
        sandbox.write("input/1", "still\nmoving\n");
        let run = Running::start(&mut sandbox.penstock(&["run", "job.yaml"]));
        let wait_for_line = |line: &str| wait_for(line, || run.stdout().lines().any(|l| l == line).then_some(()));
        wait_for_line("moving\t1");
        sandbox.write("input/2", lines((0..20_000).map(|key| key.to_string()).chain(["moving".into()])));
        wait_for_line("moving\t2");
        sandbox.write("input/3", "moving\nthe last in byte order\n");
        wait_for_line("the last in byte order\t1");
        wait_for_line("moving\t3");

        let output = wait_for("every key", || Some(run.stdout()).filter(|text| text.matches('\n').count() >= 20_005));
        let totals: HashMap<_, _> = output.lines().map(|line| line.split_once('\t').unwrap()).collect();
        assert_eq!((output.lines().count(), totals.len()), (20_005, 20_003), "{settings}");
    }
}

#[test]
fn every_must_be_above_zero() {
    let sandbox = Sandbox::new();
    sandbox.write("job.yaml", "stages:\n- {name: a, op: generate}\n- {name: b, op: count, from: a, every: 0s}");
    sandbox.run(&["run", "job.yaml"]).failed(2, &["job.yaml:3", "`every` must be above 0"]);
}

/// Both stages spill for as long as it runs.
const ENDLESS: &str = "groups: {small: {cpu: 0.1, heap: 4m, managed: 2m}}
stages:
- {name: numbers, op: generate, size: 1000, group: small}
- {name: counts, op: count, from: numbers}
- {name: sorted, op: sort, from: numbers}
- {name: out, op: discard, from: [counts, sorted]}";

fn metric(agent: &Agent, name: &str) -> f64 {
    let page = agent.raw("GET", "/metrics", &[], "").1;
    let line = page.lines().find(|line| !line.starts_with('#') && line.contains(name)).unwrap();
    line.rsplit(' ').next().unwrap().parse().unwrap()
}

#[test]
fn a_cancelled_job_gives_back_its_spill_files_and_its_memory() {
    let sandbox = Sandbox::new();
    sandbox.write("job.yaml", ENDLESS);
    let agent = Agent::start(&sandbox, "agent", &[]);
    let mut run =
        Running::start(&mut sandbox.penstock(&["run", "job.yaml", "--agent", &agent.url, "--token-file", "token"]));
    wait_for("spill files", || {
        let used = metric(&agent, "Managed_Used");
        (used > 0.0 && agent.process.scratch_files(&sandbox) > 10).then_some(())
    });
    run.signal(Signal::SIGINT);
    run.wait();
    agent.wait_until_all_free();
    assert_eq!((agent.process.scratch_files(&sandbox), metric(&agent, "Managed_Used")), (0, 0.0));
}

#[test]
fn a_killed_job_leaves_no_spilled_bytes() {
    let sandbox = Sandbox::new();
    sandbox.write("job.yaml", ENDLESS);
    let mut run = Running::start(&mut sandbox.penstock(&["run", "job.yaml"]));
    wait_for("spill files", || (run.scratch_files(&sandbox) > 10).then_some(()));
    run.signal(Signal::SIGKILL);
    run.wait();
    assert_eq!(fs::read_dir(sandbox.path("tmp")).unwrap().count(), 0);
}

#[test]
fn sorting_ten_times_the_budget_stays_within_it() {
    let peak_mib = |records: u32| {
        let sandbox = Sandbox::new();
        let job = format!(
            "groups: {{small: {{cpu: 0.1, heap: 4m, managed: 16m}}}}
stages:
- {{name: numbers, op: generate, size: 1k, count: {records}, group: small}}
- {{name: sorted, op: sort, from: numbers}}
- {{name: out, op: discard, from: sorted}}"
        );
        sandbox.write("job.yaml", job);
        let agent = Agent::start(&sandbox, "agent", &[]);
        let status = |field: &str| {
            let status = fs::read_to_string(format!("/proc/{}/status", agent.process.child.id())).unwrap();
            let kib = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB")).unwrap();
            kib.trim().parse::<u64>().unwrap() / 1024
        };
        sandbox.run(&["run", "job.yaml", "--agent", &agent.url, "--token-file", "token"]).succeeded();
        // How much of the program itself is resident depends on the page cache.
        status("VmHWM:") - status("RssFile:")
    };
    let (idle, sorting) = (peak_mib(0), peak_mib(160 << 10));
    assert!(sorting <= idle + 16 + 4, "{sorting} MiB, and {idle} with nothing to sort");
}
