use std::cell::Cell;
use std::fs::File;
use std::path::Path;
use std::rc::Rc;

use anyhow::{Result, ensure};

use super::entry::push_head;
use super::runs::RUNS_MAX;
use super::{Host, Layout, Memory, Runs};
use crate::operator::Permanent;

#[derive(Default)]
pub(in crate::builtin) struct FakeHost {
    pub(in crate::builtin) spilled: Cell<u64>,
    pub(in crate::builtin) files: Cell<usize>,
    cancelled: Cell<bool>,
    disk_full: bool,
}

impl Host for FakeHost {
    fn spill_file(&self) -> Result<File> {
        self.files.update(|files| files + 1);
        Ok(if self.disk_full { File::options().write(true).open("/dev/full")? } else { tempfile::tempfile()? })
    }

    fn spill_dir(&self) -> &Path {
        Path::new("/scratch")
    }

    fn count_spilled(&self, bytes: u64) {
        self.spilled.update(|spilled| spilled + bytes);
    }

    fn check_cancelled(&self) -> Result<()> {
        ensure!(!self.cancelled.get(), "cancelled");
        Ok(())
    }
}

/// Bytes that tie often and at every depth, with zeros at their ends and now and then a long tail.
pub(in crate::builtin) fn awkward_bytes(random: &mut fastrand::Rng) -> Vec<u8> {
    let common = [0, 0, 0, 6, 8, 13, 16, 300][random.usize(..8)];
    let mut bytes = vec![b'x'; if random.u16(..5000) == 0 { 300_000 } else { common }];
    bytes.extend((0..random.usize(..12)).map(|_| [0, b'a', b'x', 0xFF][random.usize(..4)]));
    bytes
}

fn add_run(runs: &mut Runs, entries: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<()> {
    let mut run = runs.writer()?;
    entries.into_iter().try_for_each(|bytes| run.push(bytes.as_ref(), 1))?;
    runs.add(run.finish()?)
}

#[test]
fn thousands_of_runs_keep_few_files_open_and_are_rewritten_few_times() {
    let host = Rc::new(FakeHost::default());
    let mut runs = Runs::new(host.clone(), Memory::unmanaged(0), None);
    for number in (0..3000u32).rev() {
        add_run(&mut runs, [number.to_be_bytes()]).unwrap();
        // Each open run has a handle on the host, as do `runs` and this test.
        assert!(Rc::strong_count(&host) - 2 < RUNS_MAX);
    }
    let mut merged = Vec::new();
    runs.drain(|bytes, _| {
        merged.push(u32::from_be_bytes(bytes.try_into()?));
        Ok(())
    })
    .unwrap();
    assert!(merged.into_iter().eq(0..3000));
    assert!(host.spilled.get() < 4 * 3000 * 6, "{}", host.spilled.get());
    assert_eq!(Rc::strong_count(&host), 2);
}

#[test]
fn runs_with_entries_above_the_budget_are_merged_two_at_a_time() {
    let host = Rc::new(FakeHost::default());
    let mut runs = Runs::new(host.clone(), Memory::unmanaged(0), None);
    (0..5).try_for_each(|byte| add_run(&mut runs, [vec![4 - byte; 2 << 20]])).unwrap();
    let mut merged = Vec::new();
    runs.drain(|bytes, _| {
        merged.push((bytes[0], Rc::strong_count(&host) - 2));
        Ok(())
    })
    .unwrap();
    assert_eq!(merged, [0, 1, 2, 3, 4].map(|byte| (byte, 2)));
}

#[test]
fn a_merge_notices_cancellation() {
    let host = Rc::new(FakeHost::default());
    let mut runs = Runs::new(host.clone(), Memory::unmanaged(0), None);
    add_run(&mut runs, (0..100_000u32).map(u32::to_be_bytes)).unwrap();
    let mut visited = 0;
    let outcome = runs.drain(|_, _| {
        visited += 1;
        host.cancelled.set(true);
        Ok(())
    });
    assert_eq!(outcome.unwrap_err().to_string(), "cancelled");
    assert!(visited < 10_000);
}

#[test]
fn a_full_disk_is_named_with_its_fix() {
    let host = Rc::new(FakeHost { disk_full: true, ..FakeHost::default() });
    let error = add_run(&mut Runs::new(host, Memory::unmanaged(0), None), ["a"]).unwrap_err();
    for words in ["/scratch", "io.tmp.dirs", "No space left"] {
        assert!(format!("{error:#}").contains(words), "{error:#}");
    }
}

const LAYOUT: Layout = Layout { op: "count", version: 1 };

fn read(mut section: &[u8]) -> Result<Vec<(Vec<u8>, u64)>> {
    let mut entries = Vec::new();
    LAYOUT
        .read(&mut section, |bytes, value| {
            entries.push((bytes.to_vec(), value));
            Ok(())
        })
        .map(|()| entries)
}

#[test]
fn a_section_of_another_operator_or_version_is_refused() {
    assert_eq!(read(b"count\0\x01\x02\x81\x01ab").unwrap(), [(b"ab".to_vec(), 129)]);
    for (section, words) in [(&b"sort\0\x01"[..], "another operator's"), (b"count\0\x02", "has layout 2")] {
        let error = read(section).unwrap_err();
        assert!(error.is::<Permanent>() && error.to_string().contains(words), "{error}");
    }
}

#[test]
fn a_mutated_section_is_read_or_refused_and_a_cut_one_yields_no_wrong_entry() {
    let mut random = fastrand::Rng::with_seed(1);
    let entries: Vec<_> = (0..20).map(|length| (vec![7; length * 8], u64::MAX >> (3 * length))).collect();
    let mut section = LAYOUT.header();
    for (bytes, value) in &entries {
        push_head(&mut section, bytes.len(), *value);
        section.extend(bytes);
    }
    assert_eq!(read(&section).unwrap(), entries);
    for _ in 0..std::env::var("PENSTOCK_SEEDS").map_or(2000, |cases| cases.parse().unwrap()) {
        let position = random.usize(..section.len());
        let mut mutated = section.clone();
        mutated[position..].iter_mut().take(random.usize(1..12)).for_each(|byte| *byte = random.u8(0x70..));
        assert!(read(&mutated).err().is_none_or(|error| error.is::<Permanent>()));
        assert!(
            read(&section[..position]).map_or_else(|error| error.is::<Permanent>(), |cut| entries.starts_with(&cut))
        );
    }
}
