//! Tests of whole networks: real pools, sessions and gates, joined locally, by TCP or by a simulation.

mod blocking;
mod connections;
mod credit;
mod debloat;
mod peers;
mod pools;
mod records;
mod simulation;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::*;

const SEGMENT: usize = 1024;
/// Only ends a test that would otherwise hang.
const PATIENCE: Duration = Duration::from_secs(120);

fn settings(segments: usize) -> NetworkSettings {
    NetworkSettings { segments, segment_size: SEGMENT, flush_interval: None, ..NetworkSettings::default() }
}

fn start(settings: NetworkSettings) -> Network {
    Network::start(settings).unwrap()
}

fn patience() -> Instant {
    Instant::now() + PATIENCE
}

#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    let deadline = patience();
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting");
        std::thread::sleep(Duration::from_millis(1));
    }
}

#[track_caller]
fn assert_all_free(network: &Network) {
    eventually(|| matches!(network.stats(), NetworkStats { reserved: 0, lent: 0, in_use: 0, .. }));
}

struct Producer {
    id: PartitionId,
    signal: Signal,
    writer: Writer,
}

impl Producer {
    fn open(network: &Network, subpartitions: u32) -> Self {
        Self::open_as(network, PartitionId::random(), Exchange::Pipelined, subpartitions)
    }

    fn open_as(network: &Network, id: PartitionId, kind: Exchange, subpartitions: u32) -> Self {
        let signal = Signal::new();
        let (_, mut writers) = network.open(&signal, vec![], vec![PartitionSpec { id, kind, subpartitions }]).unwrap();
        Self { id, signal, writer: writers.remove(0) }
    }

    /// Sleeps on the signal alone, so that a lost wake-up fails the test.
    #[track_caller]
    fn wait_until(&mut self, holds: impl Fn(&mut Writer) -> bool) {
        let deadline = patience();
        loop {
            self.signal.clear();
            if holds(&mut self.writer) {
                return;
            }
            self.signal.wait(Some(deadline));
            assert!(Instant::now() < deadline, "the producer was not woken");
        }
    }

    fn write(&mut self, subpartition: usize, record: &[u8]) {
        self.wait_until(Writer::is_available);
        self.writer.write(subpartition, &[], record).unwrap();
    }

    fn finish(mut self) {
        self.writer.finish().unwrap();
        self.wait_until(|writer| writer.is_consumed());
    }
}

#[derive(Debug, PartialEq)]
enum Seen {
    Record(usize, Vec<u8>),
    Event(usize, Event),
}

struct Consumer {
    signal: Signal,
    inputs: Inputs,
}

impl Consumer {
    fn open(network: &Network, producer: SocketAddr, channels: impl IntoIterator<Item = (PartitionId, u32)>) -> Self {
        let channel =
            |(partition, index)| ChannelSpec { partition, subpartitions: index..=index, producer: Some(producer) };
        Self::open_gate(
            network,
            GateSpec { kind: Exchange::Pipelined, channels: channels.into_iter().map(channel).collect() },
        )
    }

    fn open_gate(network: &Network, gate: GateSpec) -> Self {
        let signal = Signal::new();
        Self { inputs: network.open(&signal, vec![gate], vec![]).unwrap().0, signal }
    }

    /// `None` at the end.
    fn next(&mut self) -> Result<Option<Seen>, Error> {
        let deadline = patience();
        loop {
            self.signal.clear();
            match self.inputs.poll()? {
                Input::Records(mut records) => {
                    return Ok(Some(Seen::Record(records.channel(), records.next().unwrap().to_vec())));
                }
                Input::Event { channel, event, .. } => return Ok(Some(Seen::Event(channel, event))),
                Input::Finished => return Ok(None),
                Input::Announced { .. } => {}
                Input::Idle => self.signal.wait(Some(deadline)),
            }
            assert!(Instant::now() < deadline, "the consumer was not woken");
        }
    }

    fn records(mut self) -> Result<Vec<Vec<u8>>, Error> {
        let mut records = Vec::new();
        while let Some(seen) = self.next()? {
            if let Seen::Record(_, record) = seen {
                records.push(record);
            }
        }
        Ok(records)
    }

    #[track_caller]
    fn fault(self) -> (ChannelFault, String) {
        match self.records() {
            Err(Error::Channel { fault, message, .. }) => (fault, message),
            other => panic!("{other:?}"),
        }
    }
}
