use std::thread;

use super::*;
use crate::arena::Arena;

/// With its length, it fills one segment.
const FULL: [u8; SEGMENT - 4] = [7; SEGMENT - 4];

#[test]
fn pool_sizes_follow_the_settings() {
    let mut buffers = BufferSettings::default();
    assert_eq!(buffers.gate(Exchange::Pipelined, 100), Buffers { min: 201, max: 208 });
    assert_eq!(buffers.partition(100), Buffers { min: 100, max: 208 });
    assert_eq!((buffers.gate(Exchange::Blocking, 600).min, buffers.exclusive(Exchange::Blocking, 600)), (1000, 1));
    buffers.required_per_gate_max = Some(1);
    assert_eq!(buffers.gate(Exchange::Pipelined, 100), Buffers { min: 1, max: 208 });
    assert_eq!(buffers.exclusive(Exchange::Pipelined, 100), 0);
}

#[test]
fn an_exact_fit_is_admitted_and_one_segment_short_reserves_nothing() {
    let open = |network: &Network| {
        let channel = ChannelSpec { partition: PartitionId::random(), subpartitions: 0..=0, producer: None };
        let gate = GateSpec { kind: Exchange::Pipelined, channels: vec![channel; 3] };
        let partition = PartitionSpec { id: PartitionId::random(), kind: Exchange::Pipelined, subpartitions: 3 };
        network.open(&Signal::new(), vec![gate], vec![partition]).map(drop)
    };
    open(&start(settings(10))).unwrap();
    let short = start(settings(9));
    assert!(matches!(open(&short), Err(Error::Admission { need: 10, free: 9, total: 9 })));
    assert_all_free(&short);
}

#[test]
fn a_task_that_fails_at_any_step_of_opening_leaves_the_whole_arena() {
    let network = start(settings(3));
    for failing in 0..3 {
        let partition = |index| PartitionSpec {
            id: PartitionId::random(),
            kind: Exchange::Pipelined,
            subpartitions: u32::from(index != failing),
        };
        assert!(matches!(
            network.open(&Signal::new(), vec![], (0..3).map(partition).collect()),
            Err(Error::Invalid(_))
        ));
        drop(Producer::open(&network, 3));
    }
}

#[test]
fn a_late_consumer_gets_its_guarantee_although_producers_have_filled_their_pools() {
    let network = start(settings(7));
    let mut producers = [(); 2].map(|()| Producer::open(&network, 1));
    let mut written = 0;
    for producer in &mut producers {
        while producer.writer.is_available() {
            producer.writer.write(0, &[], &FULL).unwrap();
            written += 1;
        }
        producer.writer.finish().unwrap();
    }
    let consumer = Consumer::open(&network, network.address(), producers.iter().map(|producer| (producer.id, 0)));
    assert_eq!((network.stats().reserved, network.stats().lent), (7, 0));
    assert_eq!(consumer.records().unwrap().len(), written);
}

#[test]
fn spare_segments_are_shared_out_again_when_a_pool_comes_or_goes() {
    let arena = Arena::new(10, SEGMENT).unwrap();
    let pool = |max| arena.admit(&[Buffers { min: 1, max }]).unwrap().remove(0);
    let most = |pool: &crate::arena::Pool| {
        let permits = pool.acquire(99);
        pool.release(permits);
        permits
    };
    let first = pool(9);
    assert_eq!(most(&first), 9);
    let second = pool(25);
    assert_eq!((most(&first), most(&second)), (3, 7));
    drop(second);
    assert_eq!(most(&first), 9);
}

#[test]
fn a_shrunken_pool_takes_nothing_past_its_size_and_overdraft() {
    let (arena, signal) = (Arena::new(100, SEGMENT).unwrap(), Signal::new());
    let pool = std::sync::Arc::new(arena.admit(&[Buffers { min: 5, max: 7 }]).unwrap().remove(0));
    let take = || crate::segment::Filler::from_pool(&pool, 2, &signal);
    let mut held: Vec<_> = (0..7).map(|_| take().unwrap()).collect();
    pool.restrict(true);
    assert!(take().is_none());
    held.truncate(5);
    assert!(signal.is_raised() && !pool.is_available(0, &signal));
    held.pop();
    assert!(pool.is_available(0, &signal));
}

#[test]
fn writers_that_die_in_mid_record_lose_no_buffer() {
    let network = start(settings(16));
    for round in 0..1000 {
        let mut producer = Producer::open(&network, 4);
        (0..4).for_each(|subpartition| producer.write(subpartition, &FULL[..SEGMENT / 2]));
        let signal = producer.signal.clone();
        let task = thread::spawn(move || {
            let error = producer.writer.write(round % 4, &[], &[0; 64 * SEGMENT]).unwrap_err();
            assert!(matches!(error, Error::Cancelled));
            if round % 2 == 0 {
                std::panic::resume_unwind(Box::new(()));
            }
        });
        while network.stats().in_use < 4 + 5 {
            thread::yield_now();
        }
        signal.cancel();
        assert_eq!(task.join().is_err(), round % 2 == 0);
        assert_all_free(&network);
    }
}

#[test]
fn overdraft_lets_a_record_end_and_must_be_repaid() {
    for overdraft in [5, 0] {
        let mut settings = settings(64);
        settings.buffers.overdraft_per_gate = overdraft;
        let network = start(settings);
        let mut producer = Producer::open(&network, 1);
        let mut consumer = Consumer::open(&network, network.address(), [(producer.id, 0)]);
        (0..9).for_each(|_| producer.write(0, &FULL));
        let counters = producer.writer.metrics();
        let task = thread::spawn(move || {
            producer.write(0, &[1; 5 * SEGMENT - 4]);
            producer
        });
        if overdraft == 0 {
            eventually(|| counters.blocked_time() > Duration::ZERO);
            assert!(!task.is_finished());
            assert_eq!(counters.held.get(), 10);
            (0..10).for_each(|_| drop(consumer.next().unwrap()));
            task.join().unwrap();
            continue;
        }
        let mut producer = task.join().unwrap();
        assert_eq!((counters.held.get(), counters.pool_size.get(), producer.writer.is_available()), (14, 10, false));
        let barrier = Event::Barrier(Barrier::checkpoint(1, 0, Alignment::Unaligned));
        producer.writer.send_event(&barrier).unwrap();
        assert_eq!(consumer.next().unwrap(), Some(Seen::Event(0, barrier)));
        // A buffer is given back when the one after it is asked for.
        (0..5).for_each(|_| drop(consumer.next().unwrap()));
        assert!(!producer.writer.is_available());
        consumer.next().unwrap();
        assert!(producer.writer.is_available());
    }
}

#[test]
fn unused_segments_go_back_to_the_system() {
    let network = start(NetworkSettings { segment_size: 32 << 10, ..settings(64) });
    let mut producer = Producer::open(&network, 32);
    producer.writer.broadcast(&[], &[1; 30 << 10]).unwrap();
    assert_eq!(network.stats().resident, 32);
    drop(producer);
    eventually(|| network.stats().resident == 0);
    let mut recycled = [(); 16].map(|()| crate::segment::Filler::from_arena(&network.core.arena).unwrap());
    assert!(recycled[8].unfilled().iter().all(|byte| *byte == 0));
}
