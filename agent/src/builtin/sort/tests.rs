use std::rc::Rc;

use super::sorter::Sorter;
use crate::builtin::spill::Memory;
use crate::builtin::spill::tests::{FakeHost, awkward_bytes};

#[test]
fn any_budget_gives_byte_order_and_a_larger_one_spills_less() {
    let mut random = fastrand::Rng::with_seed(1);
    let records: Vec<_> = (0..40_000).map(|_| awkward_bytes(&mut random)).collect();
    let mut sorted = records.clone();
    sorted.sort();
    let files = [0, 1 << 20, 64 << 20].map(|budget| {
        let (host, memory) = (Rc::new(FakeHost::default()), Memory::unmanaged(budget));
        let mut sorter = Sorter::new(host.clone(), memory.clone());
        records.iter().try_for_each(|record| sorter.add(record)).unwrap();

        let (mut kept, mut drained) = (Vec::new(), Vec::new());
        sorter
            .visit(|record| {
                kept.push(record.to_vec());
                Ok(())
            })
            .unwrap();
        kept.sort();
        sorter
            .drain(|record| {
                drained.push(record.to_vec());
                Ok(())
            })
            .unwrap();
        assert!(kept == sorted && drained == sorted, "budget {budget}");

        sorter.visit(|_| panic!("a record is left")).unwrap();
        assert_eq!(memory.available() as u64, budget);
        host.files.get()
    });
    assert!(files[0] > files[1] && files[1] > 0 && files[2] == 0, "{files:?}");
}
