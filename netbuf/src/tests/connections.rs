use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use super::*;
use crate::wire::{BufferHeader, ChannelId, DataType, Request, Response};

fn exchange(sender: &Network, receiver: &Network) -> Result<Vec<Vec<u8>>, Error> {
    let mut producer = Producer::open(sender, 1);
    producer.write(0, b"x");
    producer.writer.finish()?;
    Consumer::open(receiver, sender.address(), [(producer.id, 0)]).records()
}

#[test]
fn never_registered_released_and_failed_are_three_errors() {
    let hasty = NetworkSettings {
        request_timeout: Duration::from_millis(10),
        request_backoff_max: Duration::from_millis(15),
        ..settings(16)
    };
    let sender = start(hasty.clone());
    for receiver in [&start(hasty), &sender] {
        let read = |id| Consumer::open(receiver, sender.address(), [(id, 0)]);
        let unknown = read(PartitionId::random());
        let counters = unknown.inputs.metrics();
        assert_eq!((unknown.fault().0, counters[0].partition_not_found.get()), (ChannelFault::NotFound, 3));

        let mut stored = Producer::open_as(&sender, PartitionId::random(), Exchange::Blocking, 1);
        stored.writer.finish().unwrap();
        sender.release_partition(stored.id);
        assert_eq!(read(stored.id).fault().0, ChannelFault::Released);

        let mut failing = Producer::open(&sender, 1);
        let early = read(failing.id);
        failing.writer.fail("out of ink");
        for consumer in [early, read(failing.id)] {
            assert_eq!(consumer.fault(), (ChannelFault::ProducerFailed, "out of ink".into()));
        }
    }
    assert_all_free(&sender);
}

#[test]
fn a_request_waits_for_a_slow_producer_and_a_channel_for_its_address() {
    let (sender, receiver, id) = (start(settings(8)), start(settings(8)), PartitionId::random());
    let channel = ChannelSpec { partition: id, subpartitions: 0..=0, producer: None };
    let mut consumer = Consumer::open_gate(&receiver, GateSpec { kind: Exchange::Pipelined, channels: vec![channel] });
    consumer.inputs.locate(id, sender.address());
    // Requests are served in order, so the first has been parked when this one is answered.
    exchange(&sender, &receiver).unwrap();
    let mut producer = Producer::open_as(&sender, id, Exchange::Pipelined, 1);
    producer.write(0, b"late");
    producer.writer.finish().unwrap();
    assert_eq!(consumer.records().unwrap(), [b"late"]);
}

#[test]
fn a_peer_that_restarts_on_its_port_is_reached_again() {
    let receiver = start(settings(8));
    // No other test can be given this port meanwhile: they bind 127.0.0.1.
    let sender = start(NetworkSettings { bind: ([127, 0, 0, 77], 0).into(), ..settings(8) });
    let again = NetworkSettings { bind: sender.address(), ..settings(8) };
    exchange(&sender, &receiver).unwrap();
    drop(sender);
    exchange(&start(again.clone()), &receiver).unwrap();
    let refused = Consumer::open(&receiver, again.bind, [(PartitionId::random(), 0)]).fault();
    assert!(refused.0 == ChannelFault::ConnectionLost && refused.1.contains("cannot connect"), "{refused:?}");
    exchange(&start(again), &receiver).unwrap();
    assert_all_free(&receiver);
}

#[test]
fn a_connection_outlives_its_channels_only_if_it_is_to_be_reused() {
    for reuse_connections in [true, false] {
        let (sender, receiver) = (start(settings(8)), start(NetworkSettings { reuse_connections, ..settings(8) }));
        (0..20).for_each(|_| drop(exchange(&sender, &receiver).unwrap()));
        eventually(|| receiver.core.links.lock().len() == usize::from(reuse_connections));
    }
}

fn data(channel: ChannelId, sequence: u32, payload: &[u8]) -> Vec<u8> {
    let (data_type, size) = (DataType::Data, payload.len() as u32);
    let header = BufferHeader {
        channel,
        subpartition: Some(0),
        parts: 0,
        sequence,
        backlog: 0,
        data_type,
        compressed: false,
        size,
    };
    [&header.encode()[..], payload].concat()
}

#[test]
fn a_bad_producer_loses_its_connection_and_harms_no_other() {
    type Script = fn(ChannelId) -> Vec<u8>;
    let scripts: [(Script, &str); 6] = [
        (|_| b"HTTP/1.1 400 Bad Request\r\n".into(), "magic"),
        (|_| b"\x7f\xff\xff\xff\xba\xdc\x0f\xfe\x00".into(), "limit"),
        (|channel| data(channel, 0, &[0; 100])[..80].into(), "middle of a frame"),
        (|channel| (0..20).flat_map(|sequence| data(channel, sequence, &[])).collect(), "without credit"),
        (|channel| data(channel, 1, &[]), "sequence number 1 came where 0 was due"),
        (|channel| data(channel, 0, &[0x7f, 0, 0, 0, 1]), "above the limit"),
    ];
    let (sender, receiver) = (start(settings(8)), start(settings(8)));
    for (script, expected) in scripts {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let consumer = Consumer::open(&receiver, listener.local_addr().unwrap(), [(PartitionId::random(), 0)]);
        let (mut socket, _) = listener.accept().unwrap();
        let mut request = [0; 97];
        socket.read_exact(&mut request).unwrap();
        let Ok(Some((Request::Partition { channel, .. }, _))) = Request::decode(&request) else { panic!() };
        socket.write_all(&script(channel)).unwrap();
        if expected.contains("middle") {
            socket.shutdown(std::net::Shutdown::Write).unwrap();
        }
        // A consumer that reads gives credit, so this waits for the end of the connection first.
        if !expected.contains("above") {
            socket.read_to_end(&mut Vec::new()).unwrap();
        }
        let (_, message) = consumer.fault();
        assert!(message.contains(expected), "{message}");
        socket.read_to_end(&mut Vec::new()).unwrap();
        exchange(&sender, &receiver).unwrap();
    }
    assert_all_free(&receiver);
}

#[test]
fn a_bad_consumer_is_told_why_and_harms_no_other() {
    let (sender, receiver) = (start(settings(8)), start(settings(8)));
    for (bytes, expected) in [(&b"GET / HTTP/1.1\r\n"[..], "magic"), (b"\x7f\xff\xff\xff\xba\xdc\x0f\xfe\x03", "limit")]
    {
        let mut socket = TcpStream::connect(sender.address()).unwrap();
        socket.write_all(bytes).unwrap();
        let mut answer = Vec::new();
        socket.read_to_end(&mut answer).unwrap();
        let Ok(Some((Response::Error { channel: None, error }, _))) = Response::decode(&answer) else {
            panic!("{answer:?}")
        };
        assert!(error.message.contains(expected), "{error}");
        exchange(&sender, &receiver).unwrap();
    }
}
