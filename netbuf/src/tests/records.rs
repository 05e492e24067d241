//! A stream of records whose lengths are damaged, cut into buffers anywhere.

use crate::*;

/// The whole records of a stream, and whether it ends with one.
fn split(mut stream: &[u8]) -> (Vec<Vec<u8>>, bool) {
    let mut records = Vec::new();
    while let Some((length, rest)) = stream.split_first_chunk()
        && let Some((record, rest)) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)
    {
        records.push(record.to_vec());
        stream = rest;
    }
    (records, stream.is_empty())
}

/// Passes `stream` through a local channel. Gives the records that came, and whether it ended without an error.
fn transfer(network: &Network, mut stream: &[u8], random: &mut fastrand::Rng) -> (Vec<Vec<u8>>, bool) {
    let (partition, kind) = (PartitionId::random(), Exchange::Pipelined);
    let output = PartitionSpec { id: partition, kind, subpartitions: 1 };
    let mut writer = network.open(&Signal::new(), vec![], vec![output]).unwrap().1.remove(0);
    let channels = vec![ChannelSpec { partition, subpartitions: 0..=0, producer: Some(network.address()) }];
    let (mut inputs, _) = network.open(&Signal::new(), vec![GateSpec { kind, channels }], vec![]).unwrap();
    let (mut all, mut finished) = (Vec::new(), false);
    loop {
        match inputs.poll() {
            Ok(Input::Records(records)) => all.extend(records.take(random.usize(1..4)).map(<[u8]>::to_vec)),
            Ok(Input::Idle) if !stream.is_empty() => {
                let piece = stream.split_off(..random.usize(1..40).min(stream.len())).unwrap();
                writer.restore(0, piece).unwrap();
                writer.flush();
            }
            Ok(Input::Idle) if !finished => finished = writer.finish().map(|()| true).unwrap(),
            Ok(Input::Finished) => return (all, true),
            Ok(_) => {}
            Err(_) => return (all, false),
        }
    }
}

#[test]
fn a_mutated_stream_gives_the_records_that_its_lengths_mark() {
    let settings = NetworkSettings { segments: 64, ..NetworkSettings::default() };
    let network = Network::start(settings).unwrap();
    let record = |length: u8| [&[0, 0, 0, length][..], &vec![length; length.into()]].concat();
    let sample = [0, 1, 30, 4, 0, 17, 2].map(record).concat();
    for seed in 0..std::env::var("PENSTOCK_SEEDS").map_or(1000, |seeds| seeds.parse().unwrap()) {
        let (mut random, mut stream) = (fastrand::Rng::with_seed(seed), sample.clone());
        for _ in 0..random.usize(..4) {
            stream[random.usize(..sample.len())] = random.u8(..) >> random.u8(..8);
        }
        stream.truncate(random.usize(..4 * sample.len()));
        assert_eq!(transfer(&network, &stream, &mut random), split(&stream), "seed {seed}");
    }
    assert_eq!(network.stats().reserved, 0);
}
