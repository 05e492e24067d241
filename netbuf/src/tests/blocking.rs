use super::*;
use crate::shuffle_file::open_files;

fn record(subpartition: usize, index: usize) -> Vec<u8> {
    format!("{subpartition}/{index}").repeat(1 + index * 37 % 500).into_bytes()
}

#[test]
fn a_result_is_one_file_that_outlives_its_task_and_is_read_by_range_more_than_once() {
    let directory = tempfile::tempdir().unwrap();
    let files = || open_files(directory.path());
    let sender = start(NetworkSettings { shuffle_dir: directory.path().into(), ..settings(8) });
    let mut scarce = settings(4);
    scarce.buffers.per_channel = 0;
    let id = PartitionId::random();
    let read = |network: &Network, subpartitions| {
        let channel = ChannelSpec { partition: id, subpartitions, producer: Some(sender.address()) };
        Consumer::open_gate(network, GateSpec { kind: Exchange::Blocking, channels: vec![channel] })
    };
    let expected = |range: std::ops::Range<usize>| -> Vec<_> {
        range.flat_map(|sub| (0..200).map(move |index| record(sub, index))).collect()
    };

    let mut producer = Producer::open_as(&sender, id, Exchange::Blocking, 4);
    let early = read(&start(settings(4)), 3..=3);
    for index in 0..200 {
        (0..4).for_each(|subpartition| producer.write(subpartition, &record(subpartition, index)));
        assert!(sender.stats().in_use <= 8);
    }
    producer.writer.send_event(&Event::EndOfData { drain: true }).unwrap();
    let bytes: usize = expected(0..1).iter().map(|record| 4 + record.len()).sum();
    assert_eq!(producer.writer.subpartition_bytes(), [bytes as u64; 4]);
    producer.finish();

    assert!(early.records().unwrap() == expected(3..4));
    assert_all_free(&sender);
    for receiver in [&sender, &start(settings(4)), &start(scarce)] {
        assert!(read(receiver, 1..=3).records().unwrap() == expected(1..4));
    }
    assert!(read(&sender, 2..=4).fault().1.contains("result that has 4"));
    assert_eq!(files(), 1);
    sender.release_partition(id);
    eventually(|| files() == 0);
}

#[test]
fn a_result_that_is_not_finished_leaves_no_file() {
    let directory = tempfile::tempdir().unwrap();
    let network = start(NetworkSettings { shuffle_dir: directory.path().into(), ..settings(8) });
    let mut producer = Producer::open_as(&network, PartitionId::random(), Exchange::Blocking, 1);
    let consumer = Consumer::open(&network, network.address(), [(producer.id, 0)]);
    producer.write(0, &[0; 50 * SEGMENT]);
    drop(producer);
    assert_eq!(consumer.fault().0, ChannelFault::ProducerFailed);
    assert_eq!(open_files(directory.path()), 0);
}
