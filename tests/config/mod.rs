//! `penstock resources`, and through it how configuration is found, read and refused.

use serde_json::{Value, json};

use crate::support::{Exit, Running, Sandbox};

const MIB: u64 = 1 << 20;

fn resources(sandbox: &Sandbox, args: &[&str]) -> Exit {
    sandbox.run(&[&["resources", "--json"], args].concat())
}

fn document(exit: Exit) -> Value {
    serde_json::from_str(&exit.succeeded().stdout).unwrap()
}

#[test]
fn the_memory_model_is_flinks_to_the_byte() {
    // What Flink refuses or ignores and Penstock reads, with a figure that shows how.
    let departures = [
        ("error-empty", "jvm_metaspace", 0),
        ("error-only-removed-heap-size", "jvm_metaspace", 0),
        ("error-only-removed-heap-mb", "task_heap", 1024 * MIB),
        ("error-size-decimal", "total_process", 1536 * MIB),
        ("error-size-kubernetes-unit", "total_process", 4096 * MIB),
        ("removed-keys-ignored", "cpu_cores", 4),
    ];
    let sandbox = Sandbox::new();
    for line in include_str!("golden/memory-model.jsonl").lines() {
        let case: Value = serde_json::from_str(line).unwrap();
        let settings = case["config"].as_object().unwrap().iter();
        let definitions: Vec<_> = settings.map(|(key, text)| format!("-D{key}={}", text.as_str().unwrap())).collect();
        let exit = resources(&sandbox, &definitions.iter().map(String::as_str).collect::<Vec<_>>());
        if let Some((_, field, value)) = departures.iter().find(|(name, ..)| case["name"] == *name) {
            assert_eq!(document(exit)[field], *value, "{line}");
        } else if let Some(keys) = case["expect"]["keys"].as_array() {
            let names_a_key = keys.iter().any(|key| exit.stderr.contains(key.as_str().unwrap()));
            assert!(exit.code == Some(2) && names_a_key, "{line}\n{}", exit.stderr);
        } else {
            assert_eq!(document(exit), case["expect"], "{line}");
        }
    }
}

#[test]
fn a_refusal_shows_the_sum_and_where_each_key_was_set() {
    let sandbox = Sandbox::new();
    sandbox.write("conf/config.yaml", "taskmanager:\n  memory:\n    flink.size: 2g\n    task.heap.size: 1g\n");
    let sum = "task heap 1024 MiB + managed 1024 MiB = 2304 MiB, which is 256 MiB more than total Flink 2048 MiB";
    let keys = ["taskmanager.memory.flink.size: 2g (conf/config.yaml:3)", "taskmanager.memory.managed.size: 1g (-D)"];
    resources(&sandbox, &["--config", "conf", "-Dtaskmanager.memory.managed.size=1g"])
        .failed(2, &[sum, keys[0], keys[1]]);
}

#[test]
fn a_file_is_read_however_it_was_saved_and_found() {
    let sandbox = Sandbox::new();
    let text = "\u{feff}# Größe\r\ntaskmanager.memory.process.size: 4GiB  \r\njobmanager.rpc.port: 6123\r\n";
    sandbox.write("new/config.yaml", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    sandbox.write("old/flink-conf.yaml", b"# Gr\xF6\xDFe\ntaskmanager.memory.process.size: 4096m # all\n");
    let by_variable = Running::start(sandbox.penstock(&["resources", "--json"]).env("PENSTOCK_CONF_DIR", "new")).wait();
    for exit in
        [by_variable, resources(&sandbox, &["--config", "old"]), resources(&sandbox, &["--config", "new/config.yaml"])]
    {
        assert_eq!(exit.stderr, "");
        assert_eq!(document(exit)["total_process"], 4096 * MIB);
    }
    resources(&sandbox, &["--config", "tmp"]).failed(2, &["neither config.yaml nor flink-conf.yaml"]);
    resources(&sandbox, &["--config", "/dev/zero"]).failed(2, &["limit of 4 MiB"]);
}

#[test]
fn no_mistake_is_silent() {
    let sandbox = Sandbox::new();
    // The file, its text after a first good line, the exit code, and the words expected.
    let cases = [
        (
            "flink-conf.yaml",
            "taskmanager.numberOfTaskSlots:4",
            0,
            ":2: taskmanager.numberOfTaskSlots is ignored, so its default is used; put a space",
        ),
        (
            "flink-conf.yaml",
            "taskmanager.memory.process.size: 3g",
            0,
            "also set at flink-conf.yaml:1; the later value, 3g, is used",
        ),
        ("config.yaml", "taskmanager:\n  numberOfTaskSlots:4", 0, ":3: taskmanager.numberOfTaskSlots is ignored"),
        (
            "config.yaml",
            "taskmanager.numberoftaskslots: 4",
            0,
            "wrong case, and is ignored; did you mean taskmanager.numberOfTaskSlots? (its default, 1, is used)",
        ),
        (
            "config.yaml",
            "taskmanager.memory.proces.size: 3g",
            0,
            "did you mean taskmanager.memory.process.size? (2g from config.yaml:1 is used)",
        ),
        ("config.yaml", "taskmanager.heap.size: 1g", 0, ":2: taskmanager.heap.size was removed from Flink"),
        ("config.yaml", "penstock.anything: 1", 0, "is not a known key"),
        ("config.yaml", "external-resource.gpu.amount: 1", 0, "add the resource's name to external-resources"),
        ("config.yaml", "external-resources: gpu", 0, "gpu is left out"),
        ("config.yaml", "taskmanager.memory.managed.consumer-weights: operator:1", 0, "operator in taskmanager"),
        ("config.yaml", "taskmanager.numberOfTaskSlots:4\na: b", 2, "config.yaml:2: "),
        ("config.yaml", "taskmanager.memory.process.size: 3g", 2, "is repeated: it is also on line 1"),
        ("config.yaml", "taskmanager.host:", 2, ":2: taskmanager.host has no value"),
        ("config.yaml", "taskmanager.data.port: http", 2, ":2: taskmanager.data.port cannot be \"http\""),
    ];
    for (file, text, code, words) in cases {
        sandbox.write(file, format!("taskmanager.memory.process.size: 2g\n{text}\n"));
        resources(&sandbox, &["--config", file]).failed(code, &[words]);
    }
}

#[test]
fn a_warning_shows_no_secret_and_no_control_character() {
    let password = "-Dsecurity.ssl.internal.keystore-password=hunter2";
    let exit =
        resources(&Sandbox::new(), &[password, password, "-Dpenstock.\x1b[2J=1"]).failed(0, &["******", r"\u{1b}"]);
    assert!(!exit.stderr.contains("hunter2") && !exit.stderr.contains('\x1b'), "{}", exit.stderr);
}

#[test]
fn the_older_memory_keys_work_together() {
    let settings =
        ["cpu.core=1.5", "heap.mb=1024", "direct.memory.mb=10", "native.memory.mb=20", "managed.memory.size=256"];
    let definitions = settings.map(|setting| format!("-Dtaskmanager.{setting}"));
    let exit = resources(&Sandbox::new(), &definitions.each_ref().map(String::as_str)).failed(0, &["an older key"]);
    let expected = json!({"cpu_cores": 1.5, "task_heap": 1024 * MIB, "task_off_heap": 30 * MIB, "managed": 256 * MIB});
    let found = document(exit);
    assert!(expected.as_object().unwrap().iter().all(|(field, value)| found[field] == *value), "{found}");
}

#[test]
fn with_no_size_the_host_decides() {
    let found = document(resources(&Sandbox::new(), &[]));
    let cores = std::thread::available_parallelism().unwrap().get();
    assert_eq!((&found["cpu_cores"], &found["slots"]), (&json!(cores), &json!(cores)));
    let ram = nix::sys::sysinfo::sysinfo().unwrap().ram_total();
    assert!((64 * MIB..ram).contains(&found["total_process"].as_u64().unwrap()), "{found}");
}

#[test]
fn the_bar_shows_the_unused_parts_and_one_setting_reclaims_them() {
    let sandbox = Sandbox::new();
    let size = "-Dtaskmanager.memory.process.size=1728m";
    let drawn = sandbox.run(&["resources", size]).succeeded().stdout;
    for words in
        ["[HHHH", "JVM metaspace (unused)", "managed.fraction: 0.4 (default)", "what is left", "the unused 576 MiB"]
    {
        assert!(drawn.contains(words), "no {words:?} in:\n{drawn}");
    }
    let [before, after] =
        [&[size][..], &[size, "-Dpenstock.memory.reclaim-jvm=true"]].map(|args| document(resources(&sandbox, args)));
    assert_eq!(after["managed"], before["managed"].as_u64().unwrap() + 576 * MIB);
    assert_eq!((&after["jvm_overhead"], &after["total_process"]), (&json!(0), &before["total_process"]));
}
