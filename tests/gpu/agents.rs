//! Which slot of which agent gets which card.

use nix::sys::signal::{SIGCONT, SIGKILL};
use serde_json::json;

use super::{Host, POOL, cut, free, freeze, is_alive, parent_of, signal};
use crate::support::agent::Agent;
use crate::support::{Running, wait_for};

#[test]
fn eight_agents_race_for_twelve_cards_and_six_get_disjoint_pairs() {
    let host = Host::new(12);
    let names: Vec<_> = (0..8).map(|number| format!("agent{number}")).collect();
    let racers: Vec<_> = names.iter().map(|name| Running::start(&mut host.agent_command(name, 2, &[]))).collect();
    let mut winners = Vec::new();
    for (name, mut racer) in names.iter().zip(racers) {
        let is_ready = || host.path(name).join("agent.json").exists();
        if wait_for("a verdict", || racer.child.try_wait().unwrap().map(|_| false).or(is_ready().then_some(true))) {
            let agent = Agent::ready(&host, name, racer);
            winners.push((cut(&agent, "both", 2.0).unwrap(), agent));
        } else {
            racer.wait().failed(1, &["2 wanted, but 0 free", "gpu 11 is held by process"]);
        }
    }
    let mut cards: Vec<u32> =
        winners.iter().flat_map(|(pair, _)| pair.split(',')).map(|card| card.parse().unwrap()).collect();
    cards.sort();
    assert_eq!((winners.len(), cards), (6, (0..12).collect()));

    let before = host.list();
    winners.retain(|(pair, _)| pair != "0,1");
    assert_eq!(cut(&host.agent("heir", 2, &[]), "both", 2.0).unwrap(), "0,1");
    assert_eq!((&host.list()[11]["pid"], &before[11]["state"]), (&before[11]["pid"], &json!("held")));
}

#[test]
fn a_restart_over_stale_files_with_reordered_cards_and_slow_discovery_grants_nothing_twice() {
    let mut host = Host::new(2);
    let neighbour = host.agent("neighbour", 1, &[]);
    let mut killed = host.agent("agent", 1, &[]);
    killed.process.signal(SIGKILL);
    killed.process.wait();
    // The dead holder's pid now belongs to a process that lives.
    let lock = host.path("locks/gpu_GPU-00000001-0000-4000-8000-000000000000.lock");
    let (dead, reused) = (format!("pid {}\n", killed.process.child.id()), format!("pid {}\n", std::process::id()));
    let note = std::fs::read_to_string(&lock).unwrap();
    assert!(note.contains(&dead));
    std::fs::write(&lock, note.replace(&dead, &reused)).unwrap();

    host.serials = "1 0".into();
    let slow = ["-Dpenstock.gpu.discovery-timeout=5min"];
    let starting = Running::start(host.agent_command("agent", 1, &slow).env("FAKE_GATE", "gate"));
    wait_for("discovery to begin", || host.path("gate.asked").exists().then_some(()));
    let contact = std::fs::read_to_string(host.path("agent/agent.json")).unwrap_or_else(|_| "{}".into());
    assert_ne!(serde_json::from_str::<serde_json::Value>(&contact).unwrap()["pid"], starting.child.id());
    host.write("gate", "");
    let agent = Agent::ready(&host, "agent", starting);

    // Index 0 is now the card that was free, and the neighbour's has become 1.
    assert_eq!(cut(&agent, "slot", 1.0).unwrap(), "0");
    assert_eq!(host.list()[1]["pid"], neighbour.process.child.id());
    host.borrow(&["--gpu", "1"]).failed(1, &["0 free"]);
}

#[test]
fn a_claim_that_fails_holds_nothing() {
    let host = Host::new(3);
    let (_first, second) = (host.agent("first", 2, &[]), host.agent("second", 2, &[POOL]));
    let (status, message) = cut(&second, "pair", 2.0).unwrap_err();
    assert!(status == 409 && message.contains("2 wanted, but 1 free"), "{message}");
    second.wait_until_all_free();
    assert_eq!(host.borrow(&["--gpu", "1"]).succeeded().stdout, "2");
}

#[test]
fn neighbours_share_a_pool() {
    let host = Host::new(2);
    let [one, other] = ["one", "other"].map(|name| host.agent(name, 2, &[POOL]));
    assert_eq!(cut(&one, "a", 1.0).unwrap(), "0");
    assert_eq!(cut(&other, "b", 1.0).unwrap(), "1");
    assert_eq!(cut(&other, "c", 0.5).unwrap_err().0, 409);
    free(&one, "a");
    assert_eq!(cut(&other, "c", 0.5).unwrap(), "0");
}

#[test]
fn fractions_pack_onto_one_card_and_are_never_split() {
    let host = Host::new(2);
    let agent = host.agent("agent", 2, &[]);
    for (id, amount, card) in [("a", 0.6, "0"), ("b", 0.1, "0"), ("c", 0.7, "1"), ("d", 0.1, "0")] {
        assert_eq!(cut(&agent, id, amount).unwrap(), card);
    }
    let (status, message) = cut(&agent, "e", 0.5).unwrap_err();
    assert!(status == 409 && message.contains("device 0 has 0.2 free, device 1 has 0.3 free"), "{message}");

    assert_eq!(host.list()[0]["slots"], json!(["a", "b", "d"]));
    let table = host.run(&["gpu", "list"]).succeeded().stdout;
    let row = table.lines().nth(1).unwrap();
    assert!(row.starts_with("gpu 0") && row.contains(&format!("pid {}", agent.process.child.id())), "{table}");
    assert!(row.contains("a,b,d") && row.ends_with('s'), "{table}");
}

#[test]
fn the_card_of_a_killed_agent_is_not_granted_while_its_child_runs() {
    let host = Host::new(1);
    let mut agent = host.agent("agent", 1, &[]);
    let stage = "{name: p, op: exec, group: g, command: [sh, -c, 'echo $$ > pid; exec sleep 600']}";
    host.write("job.yaml", format!("name: j\ngroups: {{g: {{cpu: 0.1, heap: 32m, gpu: 1}}}}\nstages: [{stage}]\n"));
    let _job = Running::start(&mut host.penstock(&["run", "job.yaml", "--agent", &agent.url, "--token-file", "token"]));
    let child = crate::exec::read_pids(&host, "pid", 1)[0];
    // The keeper would end the child at once.
    let keeper = parent_of(child);
    freeze(keeper);
    agent.process.signal(SIGKILL);
    agent.process.wait();

    host.borrow(&["--gpu", "1"]).failed(1, &["is still used by a program"]);
    assert_eq!(host.list()[0]["state"], "orphaned");
    signal(keeper, SIGCONT);
    assert_eq!(host.borrow(&["--gpu", "1", "--wait"]).succeeded().stdout, "0");
    assert!(!is_alive(child));
}

#[test]
fn a_child_is_told_its_own_cards_only() {
    let host = Host::new(3);
    let _neighbour = host.hold(&["--gpu", "1"]);
    let stage = |name: &str| {
        format!(
            "- {{name: {name}, op: exec, group: {name}, command: [sh, -c, 'echo $CUDA_DEVICE_ORDER $CUDA_VISIBLE_DEVICES > {name}']}}\n"
        )
    };
    let groups =
        "groups: {a: {cpu: 0.1, heap: 32m, gpu: 1}, b: {cpu: 0.1, heap: 32m, gpu: 1}, c: {cpu: 0.1, heap: 32m}}";
    let join = "- {name: end, op: discard, from: [a, b, c], group: c}";
    host.write("job.yaml", format!("name: j\n{groups}\nstages:\n{}{join}\n", ["a", "b", "c"].map(stage).concat()));
    host.run(&["run", "job.yaml", "-Dexternal-resources=gpu", "-Dexternal-resource.gpu.amount=2"]).succeeded();
    let mut told = ["a", "b", "c"].map(|name| std::fs::read_to_string(host.path(name)).unwrap());
    told[..2].sort();
    assert_eq!(told, ["PCI_BUS_ID 1\n", "PCI_BUS_ID 2\n", "PCI_BUS_ID\n"]);
}

#[test]
fn without_coordination_agents_ignore_each_other() {
    let host = Host::new(1);
    let agents = ["one", "other"].map(|name| host.agent(name, 1, &["-Dpenstock.gpu.coordination=false"]));
    assert!(agents.iter().all(|agent| cut(agent, "slot", 1.0).unwrap() == "0"));
    assert!(!host.path("locks").exists());
}
