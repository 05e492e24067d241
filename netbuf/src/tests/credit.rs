use std::thread;

use super::*;
use crate::arena::Arena;
use crate::input::credit::Credits;

#[test]
fn a_channel_that_declined_a_floating_buffer_asks_again() {
    let arena = Arena::new(1, SEGMENT).unwrap();
    let mut credits = Credits::new(arena.admit(&[Buffers { min: 1, max: 1 }]).unwrap().remove(0), 2, 0, u32::MAX);
    credits.handle_backlog(0, 1);
    assert_eq!(credits.poll_announcement(), Some((0, 1)));
    credits.handle_backlog(1, 3);
    credits.handle_backlog(1, 0);
    assert!(credits.handle_data(0, SEGMENT, 0) && !credits.handle_data(0, SEGMENT, 0));
    credits.release(0);
    assert_eq!(credits.poll_announcement(), None);
    credits.handle_backlog(1, 3);
    assert_eq!(credits.poll_announcement(), Some((1, 1)));
}

#[test]
fn a_trickle_gets_its_credit_in_batches_and_is_never_left_without() {
    for (exclusive, announcements) in [(1, 60), (2, 30), (5, 20)] {
        let arena = Arena::new(20, SEGMENT).unwrap();
        let pool = arena.admit(&[Buffers { min: 6, max: 20 }]).unwrap().remove(0);
        let mut credits = Credits::new(pool, 1, exclusive, u32::MAX);
        let announces = |_: &u32| {
            assert!(credits.handle_data(0, 10, 0), "the producer had no credit");
            assert_eq!(credits.poll_announcement(), None, "credit would leave before the task has seen the record");
            credits.release(0);
            credits.poll_announcement().is_some()
        };
        assert_eq!((0..60).filter(announces).count(), announcements, "{exclusive} exclusive buffers");
    }
}

#[test]
fn a_stream_without_backlog_borrows_only_if_it_is_alone_and_not_blocked() {
    for (channels, window, credit) in [(1, u32::MAX, 10), (1, 4, 4), (2, u32::MAX, 2)] {
        let arena = Arena::new(20, SEGMENT).unwrap();
        let pool = arena.admit(&[Buffers { min: 2 * channels + 1, max: 2 * channels + 8 }]).unwrap().remove(0);
        let mut credits = Credits::new(pool, channels, 2, window);
        assert!(credits.handle_data(0, SEGMENT, 0));
        credits.release(0);
        assert_eq!(credits.accounts[0].credit, credit);
    }

    // Without exclusive buffers, the producer forgets the credit that it is given while blocked.
    let arena = Arena::new(8, SEGMENT).unwrap();
    let mut credits = Credits::new(arena.admit(&[Buffers { min: 1, max: 8 }]).unwrap().remove(0), 1, 0, u32::MAX);
    credits.handle_backlog(0, 1);
    assert_eq!(credits.poll_announcement(), Some((0, 1)));
    assert!(credits.handle_data(0, SEGMENT, 0));
    credits.handle_block(0);
    credits.release(0);
    assert_eq!((credits.poll_announcement(), arena.stats().lent), (None, 0));
}

#[test]
fn a_hundred_channels_with_barriers_share_one_floating_buffer() {
    let mut scarce = settings(1);
    scarce.buffers.per_channel = 0;
    let (sender, receiver) = (start(settings(400)), start(scarce));
    let mut producer = Producer::open(&sender, 100);
    let mut consumer = Consumer::open(&receiver, sender.address(), (0..100).map(|index| (producer.id, index)));
    let task = thread::spawn(move || {
        for round in 0..5 {
            (0..300).for_each(|index| producer.write(index % 100, &[round * 3 + (index / 100) as u8; 700]));
            producer
                .writer
                .send_event(&Event::Barrier(Barrier::checkpoint(round.into(), 0, Alignment::Aligned)))
                .unwrap();
        }
        producer.finish();
    });
    let (mut next, mut aligned) = ([0; 100], 0);
    while let Some(seen) = consumer.next().unwrap() {
        match seen {
            Seen::Record(channel, record) => {
                assert_eq!(record, [next[channel]; 700]);
                next[channel] += 1;
            }
            Seen::Event(channel, Event::Barrier(barrier)) => {
                assert_eq!(u64::from(next[channel]), 3 * barrier.id + 3);
                aligned += 1;
                (0..100).filter(|_| aligned % 100 == 0).for_each(|channel| consumer.inputs.resume(channel));
            }
            Seen::Event(..) => {}
        }
    }
    assert_eq!(next, [15; 100]);
    task.join().unwrap();
}

#[test]
fn a_record_larger_than_the_window_arrives_or_the_error_names_both_sizes() {
    let record: Vec<u8> = (0..300_000).map(|index| (index % 251) as u8).collect();
    for (sent_in, received_in) in [(1024, 16384), (16384, 16384), (16384, 1024)] {
        let mut narrow = NetworkSettings { segment_size: received_in, ..settings(2) };
        narrow.buffers.per_channel = 1;
        let (sender, receiver) = (start(NetworkSettings { segment_size: sent_in, ..settings(4) }), start(narrow));
        let mut producer = Producer::open(&sender, 1);
        let consumer = Consumer::open(&receiver, sender.address(), [(producer.id, 0)]);
        thread::scope(|scope| {
            let task = scope.spawn(|| producer.writer.write(0, &[], &record).and_then(|()| producer.writer.finish()));
            if sent_in <= received_in {
                assert!(consumer.records().unwrap() == [&record[..]]);
            } else {
                assert!(consumer.fault().1.contains("16384 bytes does not fit a segment of 1024"));
                assert!(matches!(task.join().unwrap(), Err(Error::ConsumerLost(_))));
            }
        });
    }
}

#[test]
fn a_stalled_channel_does_not_stall_its_neighbour_on_the_connection() {
    let (sender, receiver) = (start(settings(64)), start(settings(64)));
    let [mut stalled, mut lively] = [(); 2].map(|()| Producer::open(&sender, 1));
    let [_unread, consumer] =
        [&stalled, &lively].map(|producer| Consumer::open(&receiver, sender.address(), [(producer.id, 0)]));
    let counters = stalled.writer.metrics();
    eventually(|| {
        if stalled.writer.is_available() {
            stalled.write(0, &[0; SEGMENT - 4]);
        }
        counters.queued_buffers.get() == 10
    });
    assert!(counters.time_without_credit() > Duration::ZERO);
    let task = thread::spawn(move || {
        (0..2000).for_each(|_| lively.write(0, &[1; 900]));
        lively.finish();
    });
    assert_eq!(consumer.records().unwrap().len(), 2000);
    task.join().unwrap();
    assert_eq!(receiver.core.links.lock().len(), 1);
}

#[test]
fn an_unfinished_buffer_is_sent_at_once_after_the_interval_or_never() {
    for flush_interval in [Some(Duration::ZERO), Some(Duration::from_millis(5)), None] {
        let network = start(NetworkSettings { flush_interval, ..settings(8) });
        let mut producer = Producer::open(&network, 1);
        let mut consumer = Consumer::open(&network, network.address(), [(producer.id, 0)]);
        for record in [b"one", b"two"] {
            producer.write(0, record);
            match flush_interval {
                Some(Duration::ZERO) => assert!(matches!(consumer.inputs.poll(), Ok(Input::Records(_)))),
                Some(_) => {}
                None => {
                    thread::sleep(Duration::from_millis(20));
                    assert!(matches!(consumer.inputs.poll(), Ok(Input::Idle)));
                    producer.writer.flush();
                }
            }
            assert_eq!(consumer.next().unwrap(), Some(Seen::Record(0, record.into())));
        }
    }
}

#[test]
fn a_barrier_that_times_out_in_the_queue_overtakes_only_what_was_before_it() {
    let network = start(settings(8));
    let mut producer = Producer::open(&network, 1);
    let barrier =
        Barrier { aligned_timeout: Some(Duration::from_millis(1)), ..Barrier::checkpoint(1, 0, Alignment::Aligned) };
    producer.writer.write(0, &[], b"before").unwrap();
    producer.writer.send_event(&Event::Barrier(barrier.clone())).unwrap();
    producer.writer.write(0, &[], b"after").unwrap();
    producer.writer.finish().unwrap();
    producer.wait_until(|writer| {
        writer
            .poll_capture(1)
            .is_some_and(|captured| captured == [InFlight { channel: 0, bytes: b"\0\0\0\x06before".into() }])
    });
    let mut consumer = Consumer::open(&network, network.address(), [(producer.id, 0)]);
    assert_eq!(consumer.next().unwrap(), Some(Seen::Event(0, Event::Barrier(barrier.to_unaligned()))));
    assert_eq!(consumer.records().unwrap(), [&b"before"[..], b"after"]);
}
