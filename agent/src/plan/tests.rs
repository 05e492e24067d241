use serde_json::{Value, json};

use super::*;
use crate::api::ManagedUse;

fn config(keys: &[&str]) -> Config {
    Config::load(None, &Vec::from_iter(keys.iter().map(|key| key.to_string()))).unwrap()
}

fn plan(text: &str) -> Plan {
    Plan::new(&Job::of(text, &[]).unwrap(), &config(&[]))
}

fn names(plan: &Plan) -> Vec<&str> {
    plan.vertices.iter().map(|vertex| vertex.name.as_str()).collect()
}

/// Each shape's vertices, its number of regions, and their slots.
fn shapes(plan: &Plan) -> Vec<(Vec<usize>, usize, usize)> {
    plan.region_shapes().map(|alike| (alike[0].vertices.clone(), alike.len(), alike[0].slots.len())).collect()
}

/// An idle agent with these cores and GiB of heap.
fn agent(name: &str, cores: u32, heap: u32) -> Capacity {
    let sizes = [format!("taskmanager.cpu.cores={cores}"), format!("taskmanager.memory.task.heap.size={heap}g")];
    Capacity::of_config(name.into(), &config(&[&sizes[0], &sizes[1], "taskmanager.memory.managed.size=0"])).unwrap()
}

fn report(text: &str, keys: &[&str]) -> Value {
    let (job, config) = (Job::of(text, &[]).unwrap(), config(keys));
    json!(PlanReport::new(&job, &Plan::new(&job, &config), &config, Vec::new()).unwrap().0)
}

#[test]
fn a_chain_is_a_tree_of_forward_edges_in_one_group() {
    let plan = plan(
        "groups: {other: null}
stages:
- {name: a, op: generate, parallelism: 2}
- {name: b, op: words, from: a}
- {name: c, op: discard, from: a}
- {name: elsewhere, op: words, from: b, group: other}
- {name: union, op: words, from: [a, b]}
- {name: blocked, op: words, from: b, exchange: blocking}
- {name: shuffled, op: words, from: b, by: rebalance}",
    );
    assert_eq!(names(&plan), ["a -> b -> c", "elsewhere", "union", "blocked", "shuffled"]);
    let from: Vec<_> = plan.vertices[0].stages.iter().map(|stage| stage.from.as_deref()).collect();
    assert_eq!(from, [None, Some("a"), Some("a")]);
    assert_eq!(Vec::from_iter(plan.edges.iter().map(|edge| &edge.stage)), ["b", "a", "b", "b", "b"]);
}

#[test]
fn a_chain_too_long_for_one_task_is_cut() {
    let steps: String = (1..300).map(|step| format!("- {{name: s{step}, op: words, from: s{}}}\n", step - 1)).collect();
    let plan = plan(&format!("stages:\n- {{name: s0, op: generate}}\n{steps}"));
    assert_eq!(Vec::from_iter(plan.vertices.iter().map(|vertex| vertex.stages.len())), [256, 44]);
}

const MIXED: &str = "mode: batch
stages:
- {name: a, op: generate, parallelism: 3}
- {name: b, op: sort, from: a, by: rebalance, parallelism: 2, exchange: pipelined}
- {name: c, op: count, from: b, parallelism: 4}
- {name: d, op: sort, from: c}";

#[test]
fn a_batch_falls_into_regions_at_its_blocking_edges() {
    assert_eq!(shapes(&plan(MIXED)), [(vec![0, 1], 1, 3), (vec![2], 4, 1)]);
    let all_blocking =
        Plan::new(&Job::of(MIXED, &[]).unwrap(), &config(&["fine-grained.shuffle-mode.all-blocking=true"]));
    assert_eq!(shapes(&all_blocking), [(vec![0], 3, 1), (vec![1], 2, 1), (vec![2], 4, 1)]);
}

#[test]
fn regions_that_would_wait_for_each_other_are_one() {
    let plan = plan(
        "mode: batch
stages:
- {name: a, op: generate}
- {name: b, op: words, from: a, by: rebalance}
- {name: c, op: discard, from: [a, b], exchange: pipelined}",
    );
    assert_eq!(shapes(&plan), [(vec![0, 1, 2], 1, 1)]);
}

#[test]
fn unconnected_streams_start_together_and_share_slots() {
    let plan = plan("stages: [{name: a, op: generate, parallelism: 3}, {name: b, op: generate, parallelism: 2}]");
    assert_eq!(shapes(&plan), [(vec![0, 1], 1, 3)]);
}

#[test]
fn only_stages_that_run_together_share_managed_memory() {
    let shares = |text: &str| {
        let stages = plan(text).vertices.into_iter().flat_map(|vertex| vertex.stages);
        Vec::from_iter(
            stages.filter_map(|stage| stage.managed).map(|s| (s.purpose, s.uses_in_slot.len(), s.total_weight)),
        )
    };
    use ManagedUse::{Operator, StateBackend};
    assert_eq!(shares(MIXED), [(Operator, 1, 1), (Operator, 1, 2), (Operator, 1, 2)]);
    assert_eq!(
        shares(&MIXED.replace("batch", "streaming")),
        [(Operator, 2, 2), (StateBackend, 2, 1), (Operator, 2, 2)]
    );
}

#[test]
fn each_strategy_places_as_it_says() {
    let plan = plan("groups: {g: {cpu: 1, heap: 1g}}\nstages: [{name: a, op: generate, parallelism: 3, group: g}]");
    let agents = |strategy: &str| {
        let agents = vec![agent("large", 8, 8), agent("equal", 8, 8), agent("small", 2, 2)];
        let placed = Fleet::new(agents, &config(&[strategy]), None).place(&plan, &plan.regions[0]).unwrap();
        Vec::from_iter(placed.iter().map(|slot| slot.agent))
    };
    assert_eq!(agents("taskmanager.load-balance.mode=NONE"), [0, 0, 0]);
    assert_eq!(agents("taskmanager.load-balance.mode=SLOTS"), [0, 1, 2]);
    assert_eq!(agents("taskmanager.load-balance.mode=MIN_RESOURCES"), [2, 2, 0]);
}

#[test]
fn a_refusal_names_what_is_short_and_whether_waiting_would_help() {
    let refusal = |profile: &str, parallelism: u32, agent: Capacity| {
        let plan = plan(&format!(
            "groups: {{g: {profile}}}\nstages: [{{name: a, op: generate, parallelism: {parallelism}, group: g}}]"
        ));
        let refusal = Fleet::new(vec![agent], &config(&[]), None).admit(&plan).unwrap_err();
        (refusal.to_string(), refusal.never_fits)
    };
    let (message, never) = refusal("{cpu: 1, heap: 3g, gpu: 1}", 1, agent("w", 2, 2));
    assert!(never && message.contains("larger than any agent") && message.contains("task_heap is short"), "{message}");
    assert!(message.contains("gpu is short by 1") && !message.contains("cpu"), "{message}");
    let (message, never) = refusal("{cpu: 1, heap: 1m}", 3, agent("w", 2, 2));
    assert!(never && message.contains("room for 2") && message.contains("cpu_cores is short by 1"), "{message}");
    let busy = Capacity { free: agent("w", 1, 2).total, ..agent("w", 2, 2) };
    let (message, never) = refusal("{cpu: 1, heap: 1m}", 2, busy);
    assert!(!never && message.contains("try again"), "{message}");
}

#[test]
fn two_slots_of_3_gb_waste_2_gb_on_workers_of_4_and_nothing_on_packed_ones() {
    let job = "groups: {g: {cpu: 1, heap: 3g}}\nstages: [{name: a, op: generate, parallelism: 2, group: g}]";
    let worker =
        ["taskmanager.memory.task.heap.size=4g", "taskmanager.memory.managed.size=0", "taskmanager.cpu.cores=2"];
    let sized = |keys: &[&str]| report(job, &[&worker, keys].concat());
    let report = sized(&["slotmanager.redundant-taskmanager-num=1", "taskmanager.multi-slots.max.memory.mb=8192"]);
    let identical = &report["identical_workers"];
    assert_eq!(
        json!([identical["needed"], identical["workers"], identical["left_over"]["task_heap"]]),
        json!([2, 3, 2_u64 << 30])
    );
    assert_eq!(report["packed_workers"][0]["slots"], json!(["g", "g"]));

    // The worker that this configuration yields holds the job with nothing to spare.
    let keys = report["packed_workers"][0]["config"].as_object().unwrap().iter();
    let keys: Vec<String> = keys.map(|(key, value)| format!("{key}={}", value.as_str().unwrap())).collect();
    let packed = self::report(job, &Vec::from_iter(keys.iter().map(String::as_str)));
    let left = &packed["regions"][0]["agents"][0]["left_over"];
    assert_eq!(
        json!([packed["identical_workers"]["needed"], left["task_heap"], left["cpu_cores"].as_f64()]),
        json!([1, 0, 0.0])
    );

    for limit in ["taskmanager.multi-slots.max.memory.mb=4096", "taskmanager.multi-slots.max.cpu.core=1.5"] {
        assert_eq!(sized(&[limit])["packed_workers"].as_array().unwrap().len(), 2);
    }
}

#[test]
fn the_embedded_agent_follows_the_job_unless_it_is_configured() {
    let job = "groups: {g: {cpu: 3, heap: 1m, off-heap: 1m}}
stages:
- {name: a, op: generate, parallelism: 40}
- {name: b, op: discard, from: a, by: hash, group: g}";
    let plan = plan(job);
    let admit = |keys: &[&str]| {
        let embedded = Embedded::new(&plan, &config(keys)).unwrap();
        let agent = Capacity::of_config("it".into(), &embedded.config).unwrap();
        Fleet::new(vec![agent], &embedded.config, Some(&embedded)).admit(&plan).map_err(|refusal| refusal.to_string())
    };
    assert_eq!(admit(&[]), Ok(()));
    assert!(admit(&["taskmanager.cpu.cores=4"]).unwrap_err().contains("cpu_cores is short"));
    assert!(admit(&["slotmanager.number-of-slots.max=79"]).unwrap_err().contains("needs 80 slots"));
    assert!(admit(&["taskmanager.memory.network.max=64m"]).unwrap_err().contains("needs 4840 network buffers"));
}
