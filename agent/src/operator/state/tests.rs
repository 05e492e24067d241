use std::fs;
use std::io::Write;
use std::ops::Range;
use std::path::Path;

use super::{Owner, StateWriter, StoredState};
use crate::api::Restore;
use crate::operator::Permanent;

fn store(directory: &Path, groups: Range<u32>) -> Restore {
    let mut writer = StateWriter::new(7, directory.join("chk-7"), 8, groups.clone());
    writer.add_item("a", b"position");
    for stage in ["a", "b", "a"] {
        for group in groups.clone().rev() {
            write!(writer.section(group, Owner::Stage(stage.into())).unwrap(), "{stage}{group}").unwrap();
        }
    }
    let (items, keyed) = writer.finish().unwrap();
    Restore { checkpoint: 7, items, keyed: keyed.into_iter().collect(), finished: false }
}

fn sections(state: &mut StoredState, stage: &str) -> Vec<String> {
    let mut seen = Vec::new();
    let read = state.take_stage(stage).read_sections(|_, bytes| {
        seen.push(std::io::read_to_string(bytes)?);
        Ok(())
    });
    read.map(|()| seen).unwrap()
}

#[test]
fn a_rescaled_task_takes_its_groups_from_several_files() {
    let directory = tempfile::tempdir().unwrap();
    let mut restore = store(directory.path(), 0..4);
    restore.keyed.extend(store(directory.path(), 4..8).keyed);
    let mut state = StoredState::load(&restore, 8, 3..5).unwrap();
    assert_eq!(sections(&mut state, "b"), ["b3", "b4"]);
    assert_eq!(sections(&mut state, "a"), ["a3", "a3", "a4", "a4"]);
}

#[test]
fn a_change_to_any_byte_is_refused_for_good() {
    let directory = tempfile::tempdir().unwrap();
    let restore = store(directory.path(), 0..2);
    let refused = |restore: &Restore| StoredState::load(restore, 8, 0..2).is_err_and(|error| error.is::<Permanent>());
    let path = &restore.keyed[0].path;
    let intact = fs::read(path).unwrap();
    for position in 0..intact.len() {
        let mut damaged = intact.clone();
        damaged[position] ^= 1 << (position % 8);
        for content in [&damaged[..], &intact[..position]] {
            fs::write(path, content).unwrap();
            assert!(refused(&restore), "byte {position}");
        }
    }
    fs::write(path, intact).unwrap();
    assert!(!refused(&restore));
    for position in 0..restore.items[0].data.len() {
        let mut damaged = restore.clone();
        let data = &mut damaged.items[0].data;
        data.replace_range(position..=position, if data[position..].starts_with('0') { "1" } else { "0" });
        assert!(refused(&damaged), "digit {position}");
    }
}

#[test]
fn a_file_put_in_the_place_of_another_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let [ours, theirs] = [(); 2].map(|()| store(directory.path(), 0..2));
    fs::copy(&theirs.keyed[0].path, &ours.keyed[0].path).unwrap();
    let error = StoredState::load(&ours, 8, 0..2).err().unwrap();
    assert!(error.to_string().contains("another task or checkpoint"), "{error}");
}

#[test]
fn an_unfinished_file_is_removed() {
    let directory = tempfile::tempdir().unwrap();
    let mut writer = StateWriter::new(1, directory.path().to_owned(), 8, 0..8);
    writer.section(0, Owner::Stage("a".into())).unwrap().write_all(b"x").unwrap();
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1);
    drop(writer);
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 0);
}

#[test]
fn a_mutated_state_file_is_refused_or_restores_only_what_was_stored() {
    let directory = tempfile::tempdir().unwrap();
    let intact = store(directory.path(), 0..2);
    let stored = fs::read(&intact.keyed[0].path).unwrap();
    let mut random = fastrand::Rng::with_seed(8);
    for _ in 0..std::env::var("PENSTOCK_SEEDS").map_or(500, |cases| cases.parse().unwrap()) {
        let (mut restore, mut bytes) = (intact.clone(), stored.clone());
        let file = &mut restore.keyed[0];
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len());
            match random.u8(..5) {
                0 => bytes.insert(at, random.u8(..)),
                1 => drop(bytes.remove(at)),
                2 => file.offsets[random.usize(..2)] = random.u64(..) >> random.u32(..64),
                _ => bytes[at] = random.u8(..),
            }
        }
        file.size = bytes.len() as u64;
        fs::write(&file.path, bytes).unwrap();
        match StoredState::load(&restore, 8, 0..2) {
            Ok(mut state) => {
                assert_eq!([sections(&mut state, "a"), sections(&mut state, "b")].concat().concat(), "a0a0a1a1b0b1");
            }
            Err(error) => assert!(error.is::<Permanent>(), "{error:#}"),
        }
    }
}
