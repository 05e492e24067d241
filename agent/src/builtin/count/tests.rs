use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use super::batch::Batch;
use super::counts::Counts;
use super::slot::{self, Label, SHORT_KEY_MAX};
use super::tally::Tally;
use super::{Line, partial};
use crate::builtin::spill::Memory;
use crate::builtin::spill::tests::{FakeHost, awkward_bytes};

fn counts(budget: u64) -> (Counts, Rc<FakeHost>) {
    let host = Rc::new(FakeHost::default());
    (Counts::new(host.clone(), Memory::unmanaged(budget)).unwrap(), host)
}

fn count(counts: &mut Counts, key: &[u8]) {
    let mut batch = Batch::new();
    if !batch.push(key, counts.table()) || batch.count_known(counts.table()).is_some() {
        counts.add(key, Tally::of(1)).unwrap();
    }
}

#[test]
fn a_short_key_of_any_length_is_loaded_exactly() {
    let bytes: Vec<u8> = (0xE0..=0xFF).collect();
    for length in 0..=SHORT_KEY_MAX {
        let slot = Label::short(&bytes[..length]).with(Tally(0));
        assert_eq!(slot::short_key(&slot), &bytes[..length]);
        assert!(slot[length..SHORT_KEY_MAX].iter().all(|&byte| byte == 0));
    }
}

#[test]
fn any_budget_gives_exact_totals_in_byte_order_and_a_larger_one_spills_less() {
    let mut random = fastrand::Rng::with_seed(1);
    let keys: Vec<_> = (0..50_000).map(|_| awkward_bytes(&mut random)).collect();
    let mut expected = BTreeMap::new();
    keys.iter().for_each(|key| *expected.entry(key.clone()).or_insert(0) += 1);
    let files = [0, 1 << 20, 64 << 20].map(|budget| {
        let (mut counts, host) = counts(budget);
        keys.iter().for_each(|key| count(&mut counts, key));
        let mut totals = Vec::new();
        counts
            .drain(|key, total| {
                totals.push((key.to_vec(), total.count()));
                Ok(())
            })
            .unwrap();
        assert!(totals.into_iter().eq(expected.clone()), "budget {budget}");
        counts.visit(|_, _| panic!("a key is left")).unwrap();
        host.files.get()
    });
    assert!(files[0] > files[1] && files[1] > 0 && files[2] == 0, "{files:?}");
}

/// Rounds are cut short by input, spills and restores at random points.
#[test]
fn running_totals_only_rise_and_end_at_the_total() {
    for seed in 0..4 {
        let mut random = fastrand::Rng::with_seed(seed);
        let budget = [0, 64 << 20][seed as usize % 2];
        let mut live = counts(budget).0;
        let (mut expected, mut emitted) = (HashMap::new(), HashMap::new());
        let mut emit = |key: &[u8], total: u64| {
            assert!(emitted.insert(key.to_vec(), total).unwrap_or(0) < total, "seed {seed}");
            Ok(())
        };
        let mut reporting = false;
        for _ in 0..60 {
            match random.u8(..8) {
                0 => {
                    let mut restored = counts(budget).0;
                    live.visit(|key, tally| restored.add(key, tally)).unwrap();
                    (live, reporting) = (restored, false);
                }
                1..4 => {
                    for key in (0..random.usize(..3000)).map(|_| random.u16(..20_000).to_string().into_bytes()) {
                        count(&mut live, &key);
                        *expected.entry(key).or_insert(0) += 1;
                    }
                }
                _ if reporting => reporting = (0..random.usize(..4000)).all(|_| live.next_changed(&mut emit).unwrap()),
                _ => reporting = live.begin_report().map(|()| true).unwrap(),
            }
        }
        // One more round brings every key up to date, with no end of input.
        while live.next_changed(&mut emit).unwrap() {}
        live.begin_report().unwrap();
        while live.next_changed(&mut emit).unwrap() {}
        assert!(emitted == expected, "seed {seed}");
        live.drain(|_, total| {
            assert!(!total.is_changed());
            Ok(())
        })
        .unwrap();
    }
}

#[test]
fn a_partial_count_reads_back_and_anything_else_is_refused() {
    for count in [0, 9, 10, 1234567890, u64::MAX] {
        let line = Line::default().of(b"key", count).to_vec();
        assert_eq!(line, format!("key\t{count}").as_bytes());
        assert_eq!(partial::weight(&line[3..]).unwrap(), count);
    }
    assert_eq!(partial::weight(b"").unwrap(), 1);
    for wrong in [&b"\t"[..], b"\t-1", b"\t1\t2", b"\t\xFF", b"\t18446744073709551616"] {
        assert!(partial::weight(wrong).is_err());
    }
}
