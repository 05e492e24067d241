//! Flink 2.3.0's own answers, from `tests/config/golden`. Each test lists where Penstock departs from them.

use std::collections::BTreeMap;

use penstock_memory::{Use, parse_size};
use serde_json::{Value, json};

use super::*;

macro_rules! golden {
    ($name:literal) => {
        include_str!(concat!("../../../tests/config/golden/", $name))
    };
}

fn cases(lines: &str) -> impl Iterator<Item = Value> {
    lines.lines().map(|line| serde_json::from_str(line).unwrap())
}

fn load(settings: &Value) -> Result<Config> {
    let definitions =
        settings.as_object().unwrap().iter().map(|(key, text)| format!("{key}={}", text.as_str().unwrap()));
    Config::load(None, &definitions.collect::<Vec<_>>())
}

fn float_json(number: f64) -> Value {
    if number.is_finite() { number.into() } else { number.to_string().replace("inf", "Infinity").into() }
}

fn parse_as(kind: &str, input: &str) -> Result<Value> {
    Ok(match kind {
        "memory" => parse_size(input)?.into(),
        "duration" => duration::parse_exactly(input)
            .map(|time| json!({"seconds": time.as_secs(), "nanos": time.subsec_nanos()}))?,
        "boolean" => values::boolean(input)?.into(),
        "int" => values::int(input)?.into(),
        "float" => float_json(values::float::<f32>(input)?.into()),
        "double" => float_json(values::float(input)?),
        "list" => values::list(input)?.into(),
        "map" => json!(values::map(input)?),
        file_name => {
            let mut sources = Sources::default();
            sources.read_text(Path::new(file_name), &crate::text::decode(input.as_bytes())?)?;
            sources.entries.into_iter().map(|(key, entry)| (key, entry.text)).collect()
        }
    })
}

#[test]
fn values_and_files_are_read_as_flink_reads_them() {
    let departures = BTreeMap::from([
        (("memory", "1.5g"), json!(3u64 << 29)),
        (("memory", "1 kib"), json!(1 << 10)),
        (("memory", "1Mi"), json!(1 << 20)),
        (("memory", "1MiB"), json!(1 << 20)),
        (("memory", "1Gi"), json!(1 << 30)),
        (("duration", "1.5s"), json!({"seconds": 1, "nanos": 500_000_000})),
        (("duration", "1us"), json!({"seconds": 0, "nanos": 1000})),
        (("duration", "1\u{3bc}s"), json!({"seconds": 0, "nanos": 1000})),
        (("flink-conf.yaml", "\u{feff}a: 1\n"), json!({"a": "1"})),
    ]);
    let mut wrong = Vec::new();
    for case in cases(golden!("values.jsonl")) {
        let (kind, input) = (case["type"].as_str().unwrap(), case["input"].as_str().unwrap());
        let (found, expected) =
            (parse_as(kind, input).ok(), departures.get(&(kind, input)).or(case["expect"].get("value")));
        wrong.extend((found.as_ref() != expected).then(|| format!("{kind} {input:?}: {found:?}, not {expected:?}")));
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn mutated_values_are_read_or_refused() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut read, mut refused) = (0, 0);
    let rounds: usize = std::env::var("PENSTOCK_SEEDS").map_or(4_000, |count| count.parse().unwrap());
    for case in cases(golden!("values.jsonl")) {
        for _ in 0..rounds.div_ceil(100) {
            let mut input: Vec<char> = case["input"].as_str().unwrap().chars().collect();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..=input.len());
                match random.u8(..4) {
                    0 => input.truncate(at),
                    1 => drop(input.splice(at..at, ['9'; 30])),
                    _ => input.insert(at, random.choice("0.-+eEpPxT:;,'\"[{ \né".chars().collect::<Vec<_>>()).unwrap()),
                }
            }
            match parse_as(case["type"].as_str().unwrap(), &String::from_iter(input)) {
                Ok(_) => read += 1,
                Err(_) => refused += 1,
            }
        }
    }
    assert!(read > 0 && refused > 0);
}

#[test]
fn managed_memory_is_shared_as_flink_shares_it() {
    let uses = [("OPERATOR", Use::Operator), ("STATE_BACKEND", Use::StateBackend), ("PYTHON", Use::Python)];
    for case in cases(golden!("managed-fractions.jsonl")) {
        let (name, config) = (&case["name"], load(&case["config"]));
        if let Some(key) = case["expect"]["keys"][0].as_str() {
            assert!(config.err().is_some_and(|error| error.to_string().contains(key)), "{name}");
            continue;
        }
        let mut weights = config.unwrap().consumer_weights();
        // The departure: DATAPROC stands in for the uses that are left out, where Flink gives them nothing.
        let text = case["config"].to_string();
        if text.contains("DATAPROC") {
            assert!(weights.operator > 0 && weights.state_backend > 0, "{name}");
            (weights.operator, weights.state_backend) =
                (if text.contains("OPERATOR") { weights.operator } else { 0 }, 0);
        }
        // Penstock's state is always in managed memory. Flink's is not on its heap backend, which is its default.
        let on_heap = case["config"].as_object().unwrap().is_empty() || text.to_lowercase().contains("hashmap");
        let state_counts = case["state_backend_managed"].as_bool().unwrap_or(!on_heap);

        let (operators, expected) = (case["operators"].as_array().unwrap(), case["expect"].as_array().unwrap());
        let weight = |operator: &Value| operator["weight"].as_u64().unwrap_or(0) as u32;
        let is_used = |&&(name, purpose): &&(&str, Use)| {
            expected.iter().any(|shares| shares.get(name).is_some()) && (state_counts || purpose != Use::StateBackend)
        };
        let present: Vec<_> = uses.iter().filter(is_used).map(|&(_, purpose)| purpose).collect();
        let (slot, total_weight) = (case["slot_managed"].as_u64().unwrap(), operators.iter().map(weight).sum());
        for (operator, shares) in operators.iter().zip(expected) {
            for (share, purpose) in uses.iter().filter_map(|&(name, purpose)| Some((shares.get(name)?, purpose))) {
                let bytes = weights.bytes(slot, purpose, &present, weight(operator), total_weight);
                assert_eq!(bytes, share["bytes"].as_u64().unwrap_or(0), "{name}: {purpose:?}");
            }
        }
    }
}

#[test]
fn debloating_settings_that_flink_refuses_are_refused() {
    let all = cases(include_str!("../../../netbuf/golden/debloat.jsonl"));
    for case in all.filter(|case| case["config"].is_object()) {
        match (load(&case["config"]), case["expect"]["keys"].as_array()) {
            (Err(error), Some(keys)) => {
                assert!(keys.iter().any(|key| error.to_string().contains(key.as_str().unwrap())), "{error}")
            }
            (loaded, keys) => assert!(loaded.is_ok() && keys.is_none(), "{}", case["name"]),
        }
    }
}

#[test]
fn defaults_and_deprecated_keys_are_flinks_and_its_other_keys_pass_quietly() {
    // Flink leaves keep-alive to the system, which takes two hours, and has no listener until a reporter is named.
    let departures = ["keepCount", "keepIdleSec", "keepIntervalSec", "prom.port", "discovery-script.path"];
    let golden: Value = serde_json::from_str(golden!("options.json")).unwrap();
    for option in golden["options"].as_array().unwrap() {
        let name = option["key"].as_str().unwrap().replace("<resource_name>", "<name>");
        let deprecated = option["deprecated_keys"].as_array().into_iter().flatten().map(|key| key.as_str().unwrap());
        let Some(key) = keys::all().find(|key| key.name == name) else {
            for name in deprecated.chain([name.as_str()]) {
                assert_eq!(load(&json!({name: "1"})).unwrap().warnings(), [""; 0]);
            }
            continue;
        };
        for old in deprecated.filter(|&old| old != name) {
            assert!(spellings::ALIASES.iter().any(|alias| alias.name == old && alias.key.name == name), "{old}");
        }
        let read = |text: Option<&str>| {
            let text = text.filter(|text| !["", "9223372036854775807 bytes"].contains(text))?;
            let kind = option["type"].as_str().filter(|kind| !["string", "enum"].contains(kind));
            Some(kind.map_or(text.into(), |kind| parse_as(kind, text).unwrap()))
        };
        let same = read(key.default) == read(option["default"].as_str());
        assert_eq!(same, !departures.iter().any(|end| name.ends_with(end)), "{name}");
    }
    for older in golden["older_keys"].as_array().unwrap().iter().map(|option| option["key"].as_str().unwrap()) {
        let works =
            keys::all().any(|key| key.name == older) || spellings::ALIASES.iter().any(|alias| alias.name == older);
        // Slots of any size need no switch.
        assert_eq!(works, older != "cluster.fine-grained-resource-management.enabled", "{older}");
    }
}

#[test]
fn every_default_is_valid_and_the_reference_is_current() {
    for key in keys::all() {
        assert!(key.default.is_none_or(|default| (key.check)(default).is_ok()), "{}", key.name);
    }
    let page = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/configuration-reference.md");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(&page, reference()).unwrap();
    }
    assert!(std::fs::read_to_string(page).unwrap() == reference(), "run this test with UPDATE_DOCS=1");
}

#[test]
fn other_spellings_reach_their_settings() {
    for key in ["cluster.evenly-spread-out-slots", "cluster.even-spread-out-slots"] {
        assert_eq!(load(&json!({key: "true"})).unwrap().placement(), Placement::Spread);
    }
    let flush = |settings: Value| {
        load(&settings).unwrap().network_settings(None).unwrap().flush_interval.map(|time| time.as_millis())
    };
    assert_eq!(flush(json!({"execution.buffer-timeout": "5"})), Some(5));
    assert_eq!(flush(json!({"execution.buffer-timeout": "-1"})), None);
    assert_eq!(flush(json!({"execution.buffer-timeout.enabled": "false"})), None);

    let mut reporter =
        json!({"metrics.reporter.mine.factory.class": "org.apache.flink.metrics.prometheus.PrometheusReporterFactory"});
    let by_default = load(&reporter).unwrap();
    reporter["metrics.reporter.mine.port"] = "1-9".into();
    let with_range = load(&reporter).unwrap();
    assert_eq!((by_default.prometheus_ports(), with_range.prometheus_ports()), (Some(9249..=9249), Some(1..=9)));
    assert_eq!(by_default.changed_keys(&with_range), ["metrics.reporter.prom.port"]);
}

#[test]
fn a_budget_above_the_cgroups_limit_is_refused() {
    let resources = load(&json!({"taskmanager.memory.process.size": "2g"})).unwrap().resources().unwrap();
    let check = |limit| resources.check_limit(Some((limit, "memory.max".into())));
    assert!(check(2 << 30).is_ok() && resources.check_limit(None).is_ok());
    let message = check(1 << 30).unwrap_err().to_string();
    assert!(message.contains("budget of 2 GiB is above the cgroup's limit of 1 GiB (memory.max)"), "{message}");
}
