//! `penstock netperf` against itself. `tests/outside/test_flink_peer.py` runs it against Flink.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::{Exit, Running, Sandbox, wait_for};

fn start(sandbox: &Sandbox, line: &str) -> Running {
    let words: Vec<_> = ["netperf"].into_iter().chain(line.split_whitespace()).collect();
    Running::start(sandbox.penstock(&words).stdin(std::process::Stdio::piped()))
}

/// Waits for the `listening` line, and returns the address.
fn address(server: &Running) -> String {
    let line = wait_for("the first line", || server.stdout().split_once('\n').map(|(line, _)| line.to_owned()));
    let line: Value = serde_json::from_str(&line).unwrap();
    assert_eq!(line["status"], "listening", "{line}");
    format!("127.0.0.1:{}", line["port"])
}

fn last_line(exit: &Exit) -> Value {
    serde_json::from_str(exit.stdout.lines().last().unwrap()).unwrap()
}

fn done(mut process: Running) -> Value {
    drop(process.child.stdin.take());
    let line = last_line(&process.wait().succeeded());
    assert_eq!(line["status"], "done");
    line
}

fn exchange(load: &str, produce: &str, consume: &str) -> Value {
    let sandbox = Sandbox::new();
    let producer = start(&sandbox, &format!("produce {load} {produce}"));
    let received = done(start(&sandbox, &format!("consume --connect {} {load} {consume}", address(&producer))));
    let sent = done(producer);
    assert_eq!((&received["count"], &received["checksum"]), (&sent["count"], &sent["checksum"]));
    assert_eq!(std::fs::read_dir(sandbox.path("tmp")).unwrap().count(), 0);
    received
}

#[test]
fn the_default_workload_has_flinks_checksum() {
    let received = exchange("", "", "");
    assert_eq!((&received["count"], &received["checksum"]), (&json!(1000), &json!("000001f43856db90")));
    assert_eq!(
        received["events"],
        json!({"EndOfOutputChannelStateEvent": 1, "EndOfData": 1, "EndOfPartitionEvent": 1})
    );
}

#[test]
fn every_kind_of_barrier_arrives_with_and_without_exclusive_buffers() {
    let load = "--producers 2 --subpartitions 3 --records 900 --size 700 --barrier-every 100 --watermark-every 7 --format string";
    for (mode, name) in [
        ("aligned", "ALIGNED"),
        ("timeoutable", "ALIGNED"),
        ("unaligned", "UNALIGNED"),
        ("at-least-once", "AT_LEAST_ONCE"),
    ] {
        for consume in ["--debloat", "-Dtaskmanager.network.memory.buffers-per-channel=0"] {
            let received = exchange(load, &format!("--barrier-mode {mode} --flush-ms -1"), consume);
            assert_eq!(received["events"][format!("CheckpointBarrier.{name}")], 6 * 9, "{received}");
        }
    }
}

#[test]
fn a_blocking_result_is_served_until_standard_input_ends() {
    assert_eq!(exchange("--blocking --producers 2 --subpartitions 3 --size 1000", "", "")["count"], 2000);
}

#[test]
fn failure_bad_usage_and_timeout_have_their_own_exit_codes() {
    let sandbox = Sandbox::new();
    let producer = start(&sandbox, "produce --records 5");
    let consume = format!("consume --connect {}", address(&producer));
    let cases = [
        (format!("{consume} --range 1"), 2, "--range goes beyond 0"),
        ("consume --connect nowhere".to_owned(), 2, "HOST:PORT"),
        (format!("{consume} --records 6"), 1, "EndOfData before the last record"),
        ("produce --timeout 1".to_owned(), 3, "--timeout"),
    ];
    for (line, code, words) in cases {
        let last = last_line(&start(&sandbox, &line).wait().failed(code, &[words]));
        assert!(last["status"] == "error" && last["error"].as_str().unwrap().contains(words), "{last}");
    }
    start(&sandbox, "produce --size 7").wait().failed(2, &["--size"]);
}

#[test]
fn a_signal_leaves_no_shuffle_file() {
    let sandbox = Sandbox::new();
    let mut producer = start(&sandbox, "produce --blocking");
    address(&producer);
    producer.signal(Signal::SIGINT);
    producer.wait().failed(1, &["interrupted"]);
    assert_eq!(std::fs::read_dir(sandbox.path("tmp")).unwrap().count(), 0);
}

#[test]
fn bench_gets_every_record_that_it_sent() {
    let sandbox = Sandbox::new();
    for size in [3, 40_000] {
        let result =
            done(start(&sandbox, &format!("bench --producers 2 --channels 5 --size {size} --warmup 0 --seconds 1")));
        assert_eq!((&result["size"], &result["channels"]), (&json!(size), &json!(5)));
        assert!(result["records_per_s"].is_number() && result["rss_mib"].as_f64() > Some(1.0), "{result}");
    }
}

#[test]
fn latency_is_measured_in_one_process_and_between_two() {
    let sandbox = Sandbox::new();
    let echo = start(&sandbox, "echo");
    for connect in [String::new(), format!("--connect {}", address(&echo))] {
        let result = done(start(&sandbox, &format!("latency --rounds 50 --size 40000 {connect}")));
        let micros = |field: &str| result[field].as_f64().unwrap();
        assert!(0.0 < micros("median_us") && micros("median_us") <= micros("p99_us"), "{result}");
        assert!(0.0 < micros("tcp_median_us") && micros("tcp_median_us") <= micros("tcp_p99_us"), "{result}");
    }
    assert_eq!(done(echo)["count"], 55);
}

#[test]
fn buffers_come_from_given_or_measured_values() {
    let sandbox = Sandbox::new();
    assert_eq!(
        done(start(&sandbox, "buffers --throughput 320MB/s --round-trip 1ms --buffer-size 32KB"))["buffers"],
        10
    );

    let producer = start(&sandbox, "produce");
    let measured = done(start(&sandbox, &format!("buffers --connect {}", address(&producer))));
    assert!(measured["buffers"].as_u64() >= Some(1) && measured["mib_per_s"].as_f64() > Some(0.0), "{measured}");
    assert_eq!(done(producer)["count"], 1000);
}
