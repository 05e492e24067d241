//! The stack against scripted sockets: what Flink really sent, in any pieces, and what a broken peer might.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::ops::RangeInclusive;
use std::time::Instant;

use super::{PATIENCE, assert_all_free};
use crate::wire::tests::{GOLDEN, unhex};
use crate::wire::{BufferHeader, ChannelId, DataType, Request, Response};
use crate::*;
use serde_json::Value;

fn start() -> Network {
    super::start(NetworkSettings { segments: 64, ..NetworkSettings::default() })
}

fn open_gate(network: &Network, kind: Exchange, channel: ChannelSpec) -> (Signal, Inputs) {
    let signal = Signal::new();
    let (inputs, _) = network.open(&signal, vec![GateSpec { kind, channels: vec![channel] }], vec![]).unwrap();
    (signal, inputs)
}

fn open_partition(network: &Network) -> (PartitionId, Writer) {
    let partition = PartitionSpec { id: PartitionId::random(), kind: Exchange::Pipelined, subpartitions: 1 };
    (partition.id, network.open(&Signal::new(), vec![], vec![partition]).unwrap().1.remove(0))
}

/// Reads to the end as a task does, and returns the records.
fn read_all((signal, mut inputs): (Signal, Inputs)) -> Result<Vec<Vec<u8>>, Error> {
    let (deadline, mut all) = (Instant::now() + PATIENCE, Vec::new());
    loop {
        assert!(Instant::now() < deadline, "the input neither ends nor fails");
        signal.clear();
        match inputs.poll()? {
            Input::Records(records) => all.extend(records.map(<[u8]>::to_vec)),
            Input::Event { channel, event: Event::EndOfData { .. }, .. } => inputs.acknowledge(channel),
            Input::Event { channel, event, .. } if event.data_type().is_blocking() => inputs.resume(channel),
            Input::Idle => signal.wait(Some(deadline)),
            Input::Finished => return Ok(all),
            _ => {}
        }
    }
}

/// A healthy channel that is open while the peer misbehaves.
struct Neighbour {
    writer: Writer,
    gate: (Signal, Inputs),
}

impl Neighbour {
    fn open(sender: &Network, receiver: &Network) -> Self {
        let (partition, writer) = open_partition(sender);
        let channel = ChannelSpec { partition, subpartitions: 0..=0, producer: Some(sender.address()) };
        Self { writer, gate: open_gate(receiver, Exchange::Pipelined, channel) }
    }

    fn check_unharmed_and_all_buffers_back(mut self, networks: [&Network; 2]) {
        self.writer.write(0, b"still ", b"here").unwrap();
        self.writer.finish().unwrap();
        assert_eq!(read_all(self.gate).unwrap(), [b"still here"]);
        drop(self.writer);
        networks.into_iter().for_each(assert_all_free);
    }
}

/// What a Flink producer sent on one channel of a real job.
struct Capture {
    kind: Exchange,
    subpartitions: RangeInclusive<u32>,
    frames: Vec<Vec<u8>>,
    /// The records of its data buffers, each with its length.
    stream: Vec<u8>,
}

fn captures() -> Vec<Capture> {
    let capture = |conversation: &Value| {
        let frames = conversation["frames"].as_array().unwrap();
        let sent = || frames.iter().filter(|frame| frame["from"] == "producer");
        let plain = |fields: &Value| match fields["decompressed_parts"].as_array() {
            Some(parts) => parts.iter().flat_map(unhex).collect(),
            None => unhex(&fields["payload"]),
        };
        let last = frames[0]["fields"]["last_subpartition"].as_u64().unwrap() as u32;
        Capture {
            kind: if last > 0 { Exchange::Blocking } else { Exchange::Pipelined },
            subpartitions: 0..=last,
            frames: sent().map(|frame| unhex(&frame["hex"])).collect(),
            stream: sent()
                .map(|frame| &frame["fields"])
                .filter(|fields| fields["data_type"] == 1)
                .flat_map(plain)
                .collect(),
        }
    };
    GOLDEN["conversations"].as_array().unwrap().iter().map(capture).collect()
}

/// The producer's end of a connection, which keeps to its credit and waits to be resumed.
struct ScriptedProducer {
    socket: TcpStream,
    received: Vec<u8>,
    channel: ChannelId,
    credit: u32,
    blocked: bool,
}

impl ScriptedProducer {
    fn meet(receiver: &Network, capture: &Capture) -> (Self, (Signal, Inputs)) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (subpartitions, producer) = (capture.subpartitions.clone(), listener.local_addr().ok());
        let gate = open_gate(
            receiver,
            capture.kind,
            ChannelSpec { partition: PartitionId::random(), subpartitions, producer },
        );
        let socket = listener.accept().unwrap().0;
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut producer = Self { socket, received: Vec::new(), channel: ChannelId([0; 16]), credit: 0, blocked: true };
        producer.take_request();
        (producer, gate)
    }

    fn take_request(&mut self) {
        let request = loop {
            if let Some((request, _)) = Request::decode(&self.received).unwrap() {
                break request;
            }
            let mut byte = [0];
            self.socket.read_exact(&mut byte).unwrap();
            self.received.extend(byte);
        };
        self.received.clear();
        match request {
            Request::Partition { channel, credit, .. } => {
                (self.channel, self.credit, self.blocked) = (channel, credit, false)
            }
            Request::AddCredit { credit, .. } => self.credit += credit,
            Request::Resume { .. } => self.blocked = false,
            _ => {}
        }
    }

    /// Waits until the frame may be sent, and returns it with this channel's id.
    fn prepare(&mut self, frame: &[u8]) -> Vec<u8> {
        let Ok(Some((Response::Buffer(header), _))) = Response::decode(frame) else { panic!("not a buffer") };
        while self.blocked || (header.data_type.is_data() && self.credit == 0) {
            self.take_request();
        }
        self.credit -= u32::from(header.data_type.is_data());
        self.blocked = header.data_type.is_blocking();
        [&frame[..9], &self.channel.0, &frame[25..]].concat()
    }
}

fn damage(random: &mut fastrand::Rng, bytes: &mut Vec<u8>) {
    let at = random.usize(..bytes.len());
    match random.u8(..4) {
        0 => bytes.truncate(at),
        1 => bytes[at] = 0x7F,
        _ => bytes[at] ^= 1 << random.u8(..8),
    }
}

#[test]
fn flinks_own_frames_give_the_same_records_in_pieces_of_any_size() {
    let receiver = start();
    for capture in captures() {
        for piece in [1, 7, 48, usize::MAX] {
            let (mut producer, gate) = ScriptedProducer::meet(&receiver, &capture);
            let task = std::thread::spawn(move || read_all(gate));
            for frame in &capture.frames {
                for piece in producer.prepare(frame).chunks(piece) {
                    producer.socket.write_all(piece).unwrap();
                    std::thread::yield_now();
                }
            }
            let with_length = |record: Vec<u8>| (record.len() as u32).to_be_bytes().into_iter().chain(record);
            assert_eq!(
                task.join().unwrap().unwrap().into_iter().flat_map(with_length).collect::<Vec<_>>(),
                capture.stream
            );
        }
    }
}

#[test]
fn runs_of_equal_buffers_arrive_whole_however_they_are_broken_and_cut() {
    let receiver = start();
    let mut random = fastrand::Rng::with_seed(9);
    let capture = Capture { kind: Exchange::Pipelined, subpartitions: 0..=0, frames: Vec::new(), stream: Vec::new() };
    let (mut producer, gate) = ScriptedProducer::meet(&receiver, &capture);
    let task = std::thread::spawn(move || read_all(gate));
    let (mut records, mut unsent, mut size) = (Vec::new(), Vec::new(), 32 << 10);
    for sequence in 0..=2000 {
        let mut payload = Vec::new();
        let data_type = match random.u8(..24) {
            _ if sequence == 2000 => DataType::EndOfPartition,
            0 => DataType::Event,
            1 => {
                size = random.choice([20, 9000, 32 << 10]).unwrap();
                DataType::Data
            }
            _ => DataType::Data,
        };
        match data_type {
            DataType::EndOfPartition => Event::EndOfPartition.encode(&mut payload),
            // Flink pads some events, so one may have just the size that is expected of data.
            DataType::Event => {
                Event::CancelCheckpoint { id: 1 }.encode(&mut payload);
                payload.resize(if random.bool() { size } else { 12 }, 0);
            }
            _ => {
                records.push(u32::to_be_bytes(sequence).repeat(size / 4 - 1));
                payload.extend((size as u32 - 4).to_be_bytes().iter().chain(&records[records.len() - 1]));
            }
        }
        let (channel, size) = (producer.channel, payload.len() as u32);
        let header = BufferHeader {
            channel,
            subpartition: Some(0),
            parts: 0,
            sequence,
            backlog: 99,
            data_type,
            compressed: false,
            size,
        };
        unsent.extend(producer.prepare(&[&header.encode()[..], &payload].concat()));
        if producer.credit == 0 || sequence == 2000 {
            let (first, second) = unsent.split_at(random.usize(..unsent.len()));
            [first, second].into_iter().for_each(|piece| producer.socket.write_all(piece).unwrap());
            unsent.clear();
        }
    }
    assert!(task.join().unwrap().unwrap() == records);
    assert_all_free(&receiver);
}

#[test]
fn a_damaged_frame_from_a_producer_fails_that_channel_alone() {
    let (sender, receiver, captures) = (start(), start(), captures());
    let neighbour = Neighbour::open(&sender, &receiver);
    let mut random = fastrand::Rng::with_seed(5);
    for _ in 0..400 {
        let capture = &captures[random.usize(..captures.len())];
        let (mut producer, gate) = ScriptedProducer::meet(&receiver, capture);
        let task = std::thread::spawn(move || read_all(gate));
        // The end of the partition is never sent, so even harmless damage must end in an error.
        let last = random.usize(..capture.frames.len() - 1);
        for (index, frame) in capture.frames[..=last].iter().enumerate() {
            let mut frame = producer.prepare(frame);
            if index == last {
                damage(&mut random, &mut frame);
            }
            producer.socket.write_all(&frame).unwrap();
        }
        let _ = producer.socket.shutdown(Shutdown::Write);
        let error = task.join().unwrap().unwrap_err();
        assert!(error.partition().is_some(), "{error}");
        let _ = producer.socket.read_to_end(&mut Vec::new());
    }
    neighbour.check_unharmed_and_all_buffers_back([&sender, &receiver]);
}

fn send(address: SocketAddr, bytes: &[u8]) -> TcpStream {
    let mut socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.write_all(bytes).unwrap();
    socket
}

fn encode(requests: &[Request]) -> Vec<u8> {
    let mut bytes = Vec::new();
    requests.iter().for_each(|request| request.encode(&mut bytes));
    bytes
}

#[test]
fn a_consumer_that_breaks_the_rules_is_sent_an_error() {
    let (sender, receiver) = (start(), start());
    let neighbour = Neighbour::open(&sender, &receiver);
    let [channel, second] = [(); 2].map(|()| ChannelId::random());
    for case in 0..4 {
        let (partition, _writer) = open_partition(&sender);
        let request = |channel, subpartitions| Request::Partition { channel, partition, subpartitions, credit: 2 };
        let breaches = [
            request(second, 1..=1),
            request(second, 0..=0),
            Request::Resume { channel },
            Request::TaskEvent { channel, partition, event: vec![0, 0, 0, 2] },
        ];
        let mut socket = send(sender.address(), &encode(&[request(channel, 0..=0), breaches[case].clone()]));
        let (mut answer, mut chunk) = (Vec::new(), [0; 4096]);
        while Response::decode(&answer) == Ok(None) {
            let length = socket.read(&mut chunk).unwrap();
            assert!(length > 0, "no answer to {:?}", breaches[case]);
            answer.extend(&chunk[..length]);
        }
        assert!(matches!(Response::decode(&answer), Ok(Some((Response::Error { .. }, _)))), "{:?}", breaches[case]);
    }
    neighbour.check_unharmed_and_all_buffers_back([&sender, &receiver]);
}

#[test]
fn damaged_requests_harm_no_other_connection() {
    let (sender, receiver) = (start(), start());
    let neighbour = Neighbour::open(&sender, &receiver);
    let mut random = fastrand::Rng::with_seed(6);
    for _ in 0..400 {
        let ((partition, mut writer), channel) = (open_partition(&sender), ChannelId::random());
        writer.write(0, &[], &[1; 40_000]).unwrap();
        writer.send_event(&Event::EndOfOutputChannelState).unwrap();
        let mut bytes = encode(&[
            Request::Partition { channel, partition, subpartitions: 0..=0, credit: 1 },
            Request::AddCredit { channel, credit: i32::MAX as u32 },
            Request::AddCredit { channel, credit: i32::MAX as u32 },
            Request::NewBufferSize { channel, bytes: 300 },
            Request::SegmentId { channel, subpartition: 0, segment: 1 },
            Request::AckAllRecordsProcessed { channel },
            Request::Cancel { channel },
        ]);
        damage(&mut random, &mut bytes);
        let mut socket = send(sender.address(), &bytes);
        let _ = socket.shutdown(Shutdown::Write);
        let closed = socket.read_to_end(&mut Vec::new()).map_err(|error| error.kind());
        assert!(matches!(closed, Ok(_) | Err(std::io::ErrorKind::ConnectionReset)), "{closed:?}");
    }
    neighbour.check_unharmed_and_all_buffers_back([&sender, &receiver]);
}
