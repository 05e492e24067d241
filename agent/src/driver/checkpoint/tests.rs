use std::collections::HashMap;
use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use penstock_netbuf::key_group;

use super::*;
use crate::api::{KeyedFile, StateItem, TaskSnapshot};
use crate::job::{Barriers, Checkpointing, Job};
use crate::plan::{Plan, Subtask};

const SECOND: Duration = Duration::from_secs(1);
const TASKS: [Subtask; 2] = [Subtask { vertex: 0, index: 0 }, Subtask { vertex: 1, index: 0 }];

fn settings(dir: &Path) -> Checkpointing {
    Checkpointing { interval: SECOND, dir: dir.into(), barriers: Barriers::Unaligned, timeout: 10 * SECOND, keep: 2 }
}

fn snapshot(checkpoint: u64, drained: bool) -> TaskSnapshot {
    TaskSnapshot { checkpoint, drained, items: Vec::new(), keyed: None, in_flight_bytes: 0, times: Default::default() }
}

fn coordinator() -> (Coordinator, Instant) {
    let start = Instant::now();
    (Coordinator::new(&settings(Path::new("")), TASKS.len(), 7, start), start)
}

#[test]
fn checkpoints_start_an_interval_apart_and_never_overlap() {
    let (mut coordinator, start) = coordinator();
    assert!(coordinator.poll(start).is_none());
    assert!(matches!(coordinator.poll(start + SECOND), Some(Action::Trigger { id: 7, barriers: Barriers::Unaligned })));
    coordinator.handle_snapshot(TASKS[0], snapshot(7, false));
    coordinator.handle_snapshot(TASKS[0], snapshot(7, false));
    coordinator.handle_snapshot(TASKS[1], snapshot(6, false));
    assert!(coordinator.poll(start + 5 * SECOND).is_none());
    coordinator.handle_snapshot(TASKS[1], snapshot(7, false));
    assert!(matches!(coordinator.poll(start + 5 * SECOND), Some(Action::Complete { id: 7, .. })));
    assert_eq!(coordinator.poll_timeout(), Some(start + 2 * SECOND));
}

#[test]
fn the_end_of_input_brings_checkpoints_at_once_until_one_is_drained_everywhere() {
    let (mut coordinator, start) = coordinator();
    let now = start + SECOND;
    assert!(coordinator.poll(now).is_some());
    TASKS.into_iter().for_each(|task| coordinator.handle_end_of_data(task));
    TASKS.into_iter().for_each(|task| coordinator.handle_snapshot(task, snapshot(7, task.vertex == 0)));
    assert!(matches!(coordinator.poll(now), Some(Action::Complete { id: 7, .. })));
    assert!(matches!(coordinator.poll(now), Some(Action::Trigger { id: 8, barriers: Barriers::Aligned })));
    TASKS.into_iter().for_each(|task| coordinator.handle_snapshot(task, snapshot(8, true)));
    assert!(matches!(coordinator.poll(now), Some(Action::Complete { id: 8, .. })));
    assert!(coordinator.poll(now + 100 * SECOND).is_none() && coordinator.poll_timeout().is_none());
}

#[test]
fn three_failures_in_a_row_are_fatal() {
    let (mut coordinator, _) = coordinator();
    let outcomes = ["declined", "late", "answered", "late", "declined", "late"].map(|fate| {
        let now = coordinator.poll_timeout().unwrap();
        let Some(Action::Trigger { id, .. }) = coordinator.poll(now) else { panic!() };
        match fate {
            "declined" => coordinator.handle_declined(id, "no".into()),
            "answered" => TASKS.into_iter().for_each(|task| coordinator.handle_snapshot(task, snapshot(id, false))),
            _ => coordinator.handle_declined(id - 1, "an older one".into()),
        }
        match coordinator.poll(if fate == "late" { now + 10 * SECOND } else { now }).unwrap() {
            Action::Abort { fatal, reason, .. } => Some((fatal, reason.contains("2 of 2 tasks"))),
            _ => None,
        }
    });
    let (declined, late) = (Some((false, false)), Some((false, true)));
    assert_eq!(outcomes, [declined, late, None, late, declined, Some((true, true))]);
}

fn plan(sources: u32, counters: u32) -> Plan {
    let text = format!(
        "stages:
- {{name: numbers, op: generate, parallelism: {sources}}}
- {{name: counts, op: count, from: numbers, parallelism: {counters}}}
- {{name: sink, op: discard, from: counts, parallelism: 2}}"
    );
    Plan::new(&Job::of(&text, &[]).unwrap(), &Default::default())
}

/// Each source has an item, and each counter a file of one byte.
fn metadata(id: u64, job_id: &str, plan: &Plan, in_flight_bytes: u64) -> Metadata {
    let snapshot = |task: Subtask| {
        let vertex = &plan.vertices[task.vertex];
        let groups = key_group::range(task.index, vertex.key_groups, vertex.parallelism);
        let item = StateItem { stage: "numbers".into(), data: format!("{:02x}", task.index) };
        let path = format!("/elsewhere/state-{}", task.index).into();
        let file = KeyedFile { path, size: 1, first_group: groups.start, offsets: vec![0; groups.len()] };
        let (items, keyed) = (Vec::from_iter((task.vertex == 0).then_some(item)), (task.vertex == 1).then_some(file));
        (task, TaskSnapshot { items, keyed, in_flight_bytes, ..snapshot(id, false) })
    };
    Metadata::new(id, job_id, "job", plan, plan.regions[0].tasks().map(snapshot).collect::<HashMap<_, _>>()).unwrap()
}

#[test]
fn at_any_parallelism_each_item_and_key_group_has_exactly_one_heir() {
    for (before, after) in [(1, 1), (2, 5), (5, 2), (3, 128), (100, 7), (2, 3)] {
        let checkpoint = metadata(1, "id", &plan(before, before), 0);
        let mut plan = plan(after, after);
        adopt(&checkpoint, &mut plan).unwrap();
        let (dealer, groups) = (Dealer::new(&checkpoint, Path::new("/state")), plan.vertices[1].key_groups);
        assert_eq!(groups, key_group::default_count(before));

        let mut items: Vec<_> =
            (0..after).flat_map(|index| dealer.restore(&plan.vertices[0], index).items).map(|i| i.data).collect();
        items.sort();
        assert_eq!(items, Vec::from_iter((0..before).map(|index| format!("{index:02x}"))));
        for group in 0..groups {
            let files = dealer.restore(&plan.vertices[1], key_group::subtask(group, groups, after)).keyed;
            let expected = format!("/state/chk-1/state-{}", key_group::subtask(group, groups, before));
            assert_eq!(files.iter().filter(|file| file.path == Path::new(&expected)).count(), 1);
        }
    }
}

#[test]
fn a_checkpoint_that_does_not_fit_is_refused() {
    let refusal = |in_flight, mut changed: Plan| {
        adopt(&metadata(1, "id", &plan(2, 2), in_flight), &mut changed).err().map(|e| e.to_string())
    };
    assert_eq!(refusal(9, plan(2, 2)), None);
    assert!(refusal(9, plan(3, 2)).unwrap().contains("data in flight"));
    assert!(refusal(0, plan(2, 129)).unwrap().contains("use at most 128"));
    let changed = |change: fn(&mut crate::api::StageSpec)| {
        let mut plan = plan(2, 2);
        change(&mut plan.vertices[1].stages[0]);
        refusal(0, plan).unwrap()
    };
    assert!(changed(|stage| stage.name = "other".into()).contains("no stage `other`"));
    assert!(changed(|stage| stage.op = "sort".into()).contains("not a `sort`"));
    assert!(changed(|stage| stage.keyed = false).contains("by: hash"));
}

fn complete(store: &Store) -> u64 {
    let id = store.next_id();
    store.begin(id).unwrap();
    fs::write(store.path().join(format!("chk-{id}/state-0")), "x").unwrap();
    store.publish(metadata(id, store.job_id(), &plan(1, 1), 0)).unwrap();
    id
}

#[test]
fn the_store_keeps_the_newest_and_never_reuses_an_id() {
    let directory = tempfile::tempdir().unwrap();
    let open = || Store::open(&settings(directory.path()), "job");
    let store = open().unwrap();
    assert!(open().err().unwrap().to_string().contains("in use by another run"));
    assert_eq!([(); 3].map(|()| complete(&store)), [1, 2, 3]);
    [4, 5].into_iter().for_each(|id| store.begin(id).unwrap());
    store.prune().unwrap();
    assert_eq!(Vec::from_iter((1..=5).filter(|id| directory.path().join(format!("chk-{id}")).exists())), [2, 3, 5]);

    let job_id = store.job_id().to_owned();
    drop(store);
    // Another test's child process may hold the lock for a moment, between its fork and its exec.
    let store = std::iter::repeat_with(open).take(10_000).find_map(Result::ok).unwrap();
    assert_eq!((store.job_id(), store.latest().unwrap().id, store.next_id()), (&*job_id, 3, 6));
}

const SAMPLE: [(&str, &[u8]); 2] =
    [("_job", include_bytes!("format-1/_job")), ("chk-2/_metadata", include_bytes!("format-1/_metadata"))];

/// Opens the checked-in sample after a change to it.
fn open_sample(name: &str, change: impl FnOnce(&Path)) -> Result<u64, String> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path();
    ["chk-1", "chk-2"].into_iter().for_each(|name| fs::create_dir(path.join(name)).unwrap());
    let others: [(&str, &[u8]); 3] = [("chk-1/_complete", b""), ("chk-2/_complete", b""), ("chk-2/state-0", b"x")];
    SAMPLE.into_iter().chain(others).for_each(|(name, bytes)| fs::write(path.join(name), bytes).unwrap());
    change(path);
    let latest = Store::open(&settings(path), name).map_err(|error| format!("{error:#}"))?.latest().unwrap();
    adopt(&latest, &mut plan(3, 2)).unwrap();
    Ok(latest.id)
}

#[test]
fn format_1_opens_and_no_damage_to_it_is_passed_over() {
    assert_eq!(open_sample("job", |_| ()), Ok(2));
    assert!(open_sample("other", |_| ()).unwrap_err().contains("belong to another job"));
    for name in ["chk-2/_metadata", "chk-2/state-0"] {
        let error = open_sample("job", |path| fs::remove_file(path.join(name)).unwrap()).unwrap_err();
        assert!(
            error.contains("cannot resume from checkpoint 2") && error.contains("go on from checkpoint 1"),
            "{error}"
        );
    }
    assert!(open_sample("job", |path| fs::remove_file(path.join("_job")).unwrap()).unwrap_err().contains("whose"));
    let newer = String::from_utf8_lossy(SAMPLE[1].1).replacen(" 1 ", " 2 ", 1);
    assert!(
        open_sample("job", |path| fs::write(path.join(SAMPLE[1].0), newer).unwrap())
            .unwrap_err()
            .contains("has format 2")
    );
    let foreign = metadata::encode(&metadata(2, "another id", &plan(1, 1), 0)).unwrap();
    assert!(
        open_sample("job", |path| fs::write(path.join(SAMPLE[1].0), foreign).unwrap())
            .unwrap_err()
            .contains("another job or run")
    );
}

#[test]
fn mutated_metadata_is_refused() {
    let (mut random, sample) = (fastrand::Rng::with_seed(3), SAMPLE[1].1);
    for _ in 0..std::env::var("PENSTOCK_SEEDS").map_or(5000, |cases| cases.parse().unwrap()) {
        let (mut flipped, at) = (sample.to_vec(), random.usize(..sample.len()));
        flipped[at] ^= random.u8(1..);
        assert!(
            metadata::decode::<Metadata>(&flipped).is_err() && metadata::decode::<Metadata>(&sample[..at]).is_err()
        );
    }
}
