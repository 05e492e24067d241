//! Every interleaving of what several threads can do to pools and segments at once.

use std::sync::Arc;

use loom::thread;

use super::Arena;
use crate::segment::Filler;
use crate::{Buffers, Signal};

const POOL: Buffers = Buffers { min: 1, max: 3 };

fn assert_all_free(arena: &Arena) {
    let stats = arena.stats();
    assert_eq!((stats.reserved, stats.lent, stats.wanted, stats.in_use), (0, 0, 0, 0));
}

#[test]
fn closing_one_pool_while_another_recycles() {
    loom::model(|| {
        let arena = Arena::new(3, 64).unwrap();
        let [gate, partition] = <[_; 2]>::try_from(arena.admit(&[POOL; 2]).unwrap()).ok().unwrap();
        assert_eq!(gate.acquire(3), 2);
        let received = Filler::from_arena(&arena).unwrap();
        let partition = Arc::new(partition);
        let (sent, _) = Filler::from_pool(&partition, 0, &Signal::new()).unwrap();
        let others = [thread::spawn(move || drop((received, gate))), thread::spawn(move || drop(sent))];
        drop(partition);
        others.into_iter().for_each(|other| other.join().unwrap());
        assert_all_free(&arena);
    });
}

#[test]
fn pools_that_come_and_go_resize_each_other_and_always_get_their_minimum() {
    loom::model(|| {
        let arena = Arena::new(3, 64).unwrap();
        let task = |arena: Arc<Arena>| {
            let pool = arena.admit(&[POOL]).unwrap().remove(0);
            assert!(pool.acquire(3) >= 1);
        };
        let other = thread::spawn({
            let arena = arena.clone();
            move || task(arena)
        });
        task(arena.clone());
        other.join().unwrap();
        assert_all_free(&arena);
    });
}

#[test]
fn a_writer_that_finds_its_pool_empty_is_always_woken() {
    loom::model(|| {
        let arena = Arena::new(1, 64).unwrap();
        let (pool, signal) = (Arc::new(arena.admit(&[POOL]).unwrap().remove(0)), Signal::new());
        let held = Filler::from_pool(&pool, 0, &signal).unwrap();
        let consumer = thread::spawn(move || drop(held));
        let taken = Filler::from_pool(&pool, 0, &signal);
        consumer.join().unwrap();
        assert_ne!(taken.is_some(), signal.is_raised());
    });
}

#[test]
fn a_flush_sees_only_whole_records_and_the_last_holder_recycles() {
    loom::model(|| {
        let arena = Arena::new(1, 64).unwrap();
        let mut filler = Filler::from_arena(&arena).unwrap();
        let segment = filler.segment().clone();
        let flusher = thread::spawn(move || segment.slice_from(0).to_vec());
        assert!(filler.try_put_record(b"a", b"b") && filler.try_put_record(b"", b"c"));
        drop(filler);
        let seen = flusher.join().unwrap();
        assert!([0, 6, 11].contains(&seen.len()) && b"\0\0\0\x02ab\0\0\0\x01c".starts_with(&seen));
        assert_all_free(&arena);
    });
}
