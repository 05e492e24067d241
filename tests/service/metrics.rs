use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::stalled_task;
use crate::support::agent::Agent;
use crate::support::{Running, Sandbox, project_file, wait_for};

const TASK: &str = "flink_taskmanager_job_task_";

type Labels = BTreeMap<String, String>;

struct Scrape(BTreeMap<(String, Labels), f64>);

impl Scrape {
    /// Fails on a line that is malformed, or repeats a series.
    fn of(agent: &Agent) -> Self {
        let (status, text) = agent.raw("GET", "/metrics", &[], "");
        assert_eq!(status, 200);
        let mut all = BTreeMap::new();
        for line in text.split_terminator('\n').filter(|line| !line.starts_with('#')) {
            let (series, value) = line.rsplit_once(' ').expect(line);
            let (name, labels) = series.split_once('{').unwrap_or((series, ""));
            assert!(name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_'), "{line}");
            let key = (name.to_owned(), parse_labels(labels).expect(line));
            assert!(all.insert(key, value.parse().expect(line)).is_none(), "twice: {line}");
        }
        Self(all)
    }

    /// Over the series of this name that have these labels.
    #[track_caller]
    fn sum(&self, name: &str, wanted: &[(&str, &str)]) -> f64 {
        let matches = |labels: &Labels| wanted.iter().all(|(key, value)| labels[*key] == *value);
        let values = self.0.iter().filter(|((own, labels), _)| own == name && matches(labels));
        values.map(|(_, value)| *value).reduce(|a, b| a + b).unwrap_or(f64::NAN)
    }
}

fn parse_labels(mut text: &str) -> Option<Labels> {
    let mut labels = Labels::new();
    while let Some((name, rest)) = text.split_once("=\"") {
        let (mut value, mut characters) = (String::new(), rest.chars());
        loop {
            match characters.next()? {
                '"' => break,
                '\\' => value.push(['\\', '"', '\n']["\\\"n".find(characters.next()?)?]),
                other => value.push(other),
            }
        }
        labels.insert(name.to_owned(), value);
        text = characters.as_str().strip_prefix([',', '}'])?;
    }
    text.is_empty().then_some(labels)
}

fn route(kind: &str, id: &str) -> String {
    format!("/v1/{kind}/{}", utf8_percent_encode(id, NON_ALPHANUMERIC))
}

#[test]
fn a_job_is_exported_under_flinks_names_and_labels_and_the_manual_lists_the_rest() {
    let sandbox = Sandbox::new();
    let agent = Agent::start(&sandbox, "state", &["-Dtaskmanager.network.memory.buffer-debloat.enabled=true"]);
    let idle = Scrape::of(&agent).0.len();
    let job = "name: slow job\ncheckpoint: {interval: 100ms, dir: checkpoints, unaligned: true}\nstages:
  - {name: numbers, op: generate, size: 100}
  - {name: slow, op: throttle, rate: 1000, from: numbers, by: hash}
  - {name: counts, op: count, from: slow}
  - {name: out, op: discard, from: counts}\n";
    sandbox.write("job.yaml", job);
    let mut run =
        Running::start(&mut sandbox.penstock(&["run", "job.yaml", "--agent", &agent.url, "--token-file", "token"]));
    let moving = [
        &format!("{TASK}numRecordsInPerSecond"),
        &format!("{TASK}numBytesInLocal"),
        &format!("{TASK}isBackPressured"),
        &format!("{TASK}softBackPressuredTimeMsPerSecond"),
        &format!("{TASK}Shuffle_Netty_Input_0_debloatedBufferSize"),
        "flink_taskmanager_Status_Flink_Memory_Managed_Used",
        "penstock_slot_managed_used_bytes",
        "penstock_task_output_queued_bytes",
        "penstock_task_last_checkpoint_seconds",
        "penstock_checkpoint_duration_seconds_count",
        "penstock_process_resident_memory_bytes",
    ];
    for name in moving {
        wait_for(name, || (Scrape::of(&agent).sum(name, &[]) > 0.0).then_some(()));
    }
    let scrape = Scrape::of(&agent);
    let stage =
        |name, direction| scrape.sum(&format!("{TASK}operator_numRecords{direction}"), &[("operator_name", name)]);
    assert_eq!(stage("numbers", "In"), 0.0);
    assert!(stage("numbers", "Out") > stage("slow", "In") && stage("slow", "In") > 0.0);
    let time = ["busy", "idle", "backPressured"]
        .map(|kind| scrape.sum(&format!("{TASK}{kind}TimeMsPerSecond"), &[("job_name", "slow_job")]));
    assert!((time.iter().sum::<f64>() - 1000.0 * scrape.sum("penstock_tasks_running", &[])).abs() < 20.0, "{time:?}");

    let flinks = fs::read_to_string(project_file("tests/service/flink-2.3.0-metrics.txt")).unwrap();
    let manual = fs::read_to_string(project_file("docs/metrics.md")).unwrap();
    let mut exported = BTreeSet::new();
    for (name, labels) in scrape.0.keys() {
        if name.starts_with("flink_") {
            exported.insert(format!("{name} gauge {}", labels.keys().cloned().collect::<Vec<_>>().join(",")));
        } else {
            let family =
                ["_bucket", "_sum", "_count"].iter().fold(name.as_str(), |name, end| name.trim_end_matches(end));
            assert!(manual.contains(&format!("`{family}`")), "the manual lacks {family}");
        }
    }
    let meaningless = [
        "JVM",
        "mailbox",
        "changelog",
        "initializationTime",
        "avgQueueLen",
        "minQueueLen",
        "maxQueueLen",
        "BackPressureTimeMs",
        "operator_numBytes",
        "Send",
        "Errors",
        "sourceIdleTime",
    ];
    let expected = flinks
        .lines()
        .filter(|line| line.starts_with("flink_taskmanager") && !meaningless.iter().any(|word| line.contains(word)));
    assert_eq!(exported, expected.map(str::to_owned).collect());

    run.signal(nix::sys::signal::Signal::SIGINT);
    run.wait();
    agent.wait_until_all_free();
    let after = Scrape::of(&agent);
    assert_eq!(after.0.len(), idle);
    assert!(after.sum("penstock_tasks_ended_total", &[]) >= 2.0);
}

#[test]
fn ten_thousand_slots_with_awkward_names_come_and_go_and_leave_no_series() {
    let sandbox = Sandbox::new();
    let agent = Agent::start(&sandbox, "state", &[]);
    let idle = Scrape::of(&agent);
    let endings = ["-a", ".a", "_a", "\"} 1\n", "\\", "\\n", "é\u{1F980}", "{x=\"y\",", "\t\r\0", " # "];
    let ids: Vec<_> =
        (0..10_000).map(|index| format!("{}{}", index / endings.len(), endings[index % endings.len()])).collect();
    // One connection, since a client for each of 20,000 calls would be most of the test's time.
    let mut socket = BufReader::new(TcpStream::connect(agent.url.trim_start_matches("http://")).unwrap());
    let mut call = |method: &str, id: &str, body: &str, status: &str| {
        let head = format!("Authorization: Bearer {}\r\nContent-Length: {}", agent.token, body.len());
        let request = format!("{method} {} HTTP/1.1\r\n{head}\r\n\r\n{body}", route("slots", id));
        socket.get_mut().write_all(request.as_bytes()).unwrap();
        let head: Vec<_> = socket.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        assert!(head[0].contains(status), "{id:?}: {head:?}");
        let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        socket.read_exact(&mut vec![0; length.unwrap_or(0)]).unwrap();
    };

    for (index, id) in ids.iter().enumerate() {
        call("PUT", id, r#"{"profile": {"managed": 7}}"#, "201");
        if [99, 9_999].contains(&index) {
            let scrape = Scrape::of(&agent);
            let shown = scrape.0.keys().filter(|(name, _)| name == "penstock_slot_managed_bytes");
            assert!(
                shown.map(|(_, labels)| &labels["slot"]).collect::<BTreeSet<_>>() == ids[..=index].iter().collect()
            );
            let managed = |name| scrape.sum(name, &[("resource", "managed")]);
            assert_eq!(
                managed("penstock_resource_capacity") - managed("penstock_resource_free"),
                7.0 * (index + 1) as f64
            );
        }
    }
    call("PUT", "huge", r#"{"profile": {"managed": "1000t"}}"#, "422");
    ids.iter().for_each(|id| call("DELETE", id, "", "204"));
    let after = Scrape::of(&agent);
    assert!(after.0.keys().eq(idle.0.keys()));
    assert_eq!(after.sum("penstock_slot_refusals_total", &[("reason", "never_fits")]), 1.0);
}

#[test]
fn tasks_whose_names_sanitise_alike_keep_their_own_series() {
    let sandbox = Sandbox::new();
    let agent = Agent::start(&sandbox, "state", &[]);
    agent.call("PUT", "/v1/slots/s", Value::Null);
    for (index, id) in ["a-b", "a.b", "a\"\nb"].into_iter().enumerate() {
        assert_eq!(agent.call("PUT", &route("tasks", id), stalled_task("s", id, index as u8)).0, 201);
    }
    let stalled = || Scrape::of(&agent).sum(&format!("{TASK}isBackPressured"), &[("task_name", "a_b")]);
    wait_for("both to be back-pressured", || (stalled() == 2.0).then_some(()));
}

#[test]
fn the_metrics_port_takes_a_free_one_of_its_range_and_serves_nothing_else() {
    let sandbox = Sandbox::new();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    let only = format!("-Dmetrics.reporter.prom.port={port}");
    Running::start(&mut Agent::command(&sandbox, "state", &[&only])).wait().failed(1, &["metrics.reporter.prom.port"]);

    let mut agent = Agent::start(&sandbox, "state", &[&format!("{only}-65535")]);
    agent.url = sandbox.json("state/agent.json")["metrics"].as_str().unwrap().trim_end_matches("/metrics").to_owned();
    assert_eq!(Scrape::of(&agent).sum("penstock_slots", &[]), 0.0);
    assert_eq!(["/", "/v1/slots", "/page.js"].map(|path| agent.raw("GET", path, &[], "").0), [200, 404, 404]);
    assert_eq!(agent.call("PUT", "/v1/slots/a", json!({})).0, 404);
    assert_eq!(agent.raw("GET", "/metrics", &[("Origin", "http://other.example")], "").0, 403);
}
