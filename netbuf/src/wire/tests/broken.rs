use crate::element::{self, Element};
use crate::wire::*;

use super::{GOLDEN, frames, is_response, list, named_frame, unhex};

/// Damages `bytes` in one to three places.
fn mutate(random: &mut fastrand::Rng, bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..random.usize(1..=3) {
        let at = random.usize(..=bytes.len());
        let end = (at + 4).min(bytes.len());
        match (random.u8(..6), bytes.get_mut(at)) {
            (0 | 1, Some(byte)) => *byte ^= 1 << random.u8(..8),
            (2, Some(_)) => bytes[at..end].fill(random.choice([0, 0x7F, 0xFF]).unwrap()),
            (3, Some(_)) => drop(bytes.remove(at)),
            (4, _) => bytes.truncate(at),
            _ => bytes.insert(at, random.u8(..)),
        }
    }
    bytes
}

/// Feeds mutations of `samples` to `accepts`, which must take some and refuse some.
fn check_mutations(samples: impl Iterator<Item = Vec<u8>>, mut accepts: impl FnMut(Vec<u8>) -> bool) {
    let rounds = std::env::var("PENSTOCK_SEEDS").map_or(20_000, |count| count.parse().unwrap());
    let samples: Vec<_> = samples.collect();
    let mut random = fastrand::Rng::with_seed(4);
    let accepted = (0..rounds).filter(|round| accepts(mutate(&mut random, &samples[round % samples.len()]))).count();
    assert!(0 < accepted && accepted < rounds, "{accepted} of {rounds} were accepted");
}

fn with_length(mut frame: Vec<u8>, length: usize) -> Vec<u8> {
    frame.splice(..frame.len().min(4), (length as u32).to_be_bytes());
    frame
}

fn patched(name: &str, offset: usize, patch: &[u8]) -> Vec<u8> {
    let mut frame = named_frame(name);
    frame[offset..][..patch.len()].copy_from_slice(patch);
    frame
}

#[test]
fn a_mutated_request_is_refused_or_read_exactly() {
    check_mutations(frames().filter(|(_, fields)| !is_response(fields)).map(|(frame, _)| frame), |frame| {
        let Ok(Some((request, used))) = Request::decode(&frame) else { return false };
        let mut again = Vec::new();
        request.encode(&mut again);
        assert_eq!(again, frame[..used]);
        true
    });
}

#[test]
fn a_mutated_response_is_refused_or_read_exactly() {
    check_mutations(
        frames().filter(|(_, fields)| fields["id"] == 0 || fields["id"] == 9).map(|(frame, _)| frame),
        |frame| {
            let Ok(Some((response, used))) = Response::decode(&frame) else { return false };
            let mut again = Vec::new();
            response.encode(&mut again);
            assert_eq!(again, frame[..used]);
            if let Response::Buffer(header) = response
                && let Some(Ok(sizes)) =
                    frame[used..].get(..header.part_table_bytes()).map(|table| header.part_sizes(table))
            {
                assert_eq!(sizes.sum::<usize>(), header.size as usize);
            }
            true
        },
    );
}

#[test]
fn a_mutated_exception_is_refused_or_gives_a_bounded_message() {
    check_mutations(frames().filter(|(_, fields)| fields["id"] == 1).map(|(frame, _)| frame), |frame| {
        let length = frame.len().max(4);
        matches!(Response::decode(&with_length(frame, length)), Ok(Some((Response::Error { error, .. }, _))) if {
            assert!(error.message.len() <= 8 << 10);
            true
        })
    });
}

#[test]
fn an_endlessly_nested_exception_still_gives_its_class_and_address() {
    let mut frame = [&[0; 4][..], b"\xBA\xDC\x0F\xFE\x01\xAC\xED\x00\x05"].concat();
    // Class `E` has one field, an object; each object in the stream holds the next.
    frame.extend(b"sr\x00\x01E\0\0\0\0\0\0\0\0\x02\x00\x01L\x00\x05causet\x00\x03LE;xp");
    frame.extend(b"sq\x00\x7E\x00\x00".repeat(100_000));
    frame.extend([&b"p\x01"[..], &[7; 16]].concat());
    let length = frame.len();
    let expected =
        Response::Error { channel: Some(ChannelId([7; 16])), error: RemoteError::new(RemoteErrorKind::Other, "E") };
    assert_eq!(Response::decode(&with_length(frame, length)), Ok(Some((expected, length))));
}

#[test]
fn a_mutated_event_is_refused_or_survives_a_round_trip() {
    check_mutations(list(&GOLDEN["events"]).iter().map(|frame| unhex(&frame["fields"]["payload"])), |payload| {
        let Ok(event) = Event::decode(&payload) else { return false };
        let mut again = Vec::new();
        event.encode(&mut again);
        assert_eq!(Event::decode(&again), Ok(event));
        true
    });
}

#[test]
fn a_mutated_element_is_refused_or_read_exactly() {
    check_mutations(list(&GOLDEN["stream_elements"]).iter().map(|case| unhex(&case["hex"])[4..].to_vec()), |record| {
        let Ok(element) = Element::decode(&record) else { return false };
        let mut again = Vec::new();
        element.encode(&mut again);
        assert_eq!(again, record);
        if let Element::Record { timestamp, value } = element {
            assert_eq!(
                element::plain_bytes(&record),
                element::decode_bytes(value).ok().filter(|_| timestamp.is_none())
            );
            if let Ok(Some(text)) = element::decode_string(value, &mut Vec::new()) {
                assert!(str::from_utf8(text).is_ok());
            }
        }
        true
    });
}

#[test]
fn a_mutated_compressed_buffer_is_refused_or_stays_in_its_segment() {
    let compressed =
        compression::compress(&b"some text, some more text; ".repeat(9), &mut Vec::new()).unwrap().to_vec();
    check_mutations([compressed].into_iter(), |compressed| {
        compression::decompress(&compressed, &mut [0; 256]).inspect(|&length| assert!(length <= 256)).is_ok()
    });
}

#[test]
fn a_bad_frame_is_refused_from_its_first_nine_bytes() {
    let request = |frame: Vec<u8>| Request::decode(&frame[..9]).unwrap_err().to_string();
    let response = |frame: Vec<u8>| Response::decode(&frame[..9]).unwrap_err().to_string();
    let huge = i32::MAX as usize;
    let cases = [
        (request(b"GET / HTTP/1.1".to_vec()), "wrong magic number 0x2f204854"),
        (request(with_length(named_frame("TaskEventRequest"), huge)), "oversized request frame"),
        (request(with_length(named_frame("AddCredit"), 30)), "is 30 bytes long, but its contents need 29"),
        (request(with_length(named_frame("CloseRequest"), 0)), "is 0 bytes long"),
        (request(named_frame("BufferResponse/data")), "unexpected message id 0 from a consumer"),
        (response(named_frame("AddCredit")), "unexpected message id 6 from a producer"),
        (response(with_length(named_frame("BufferResponse/data"), huge)), "oversized buffer frame"),
        (response(with_length(named_frame("BufferResponse/data"), 46)), "is 46 bytes long"),
        (response(with_length(named_frame("ErrorResponse/message-minimal"), huge)), "oversized error frame"),
    ];
    for (message, words) in cases {
        assert!(message.contains(words), "no {words:?} in {message:?}");
    }
}

#[test]
fn a_bad_field_is_named() {
    let request = |name, offset, patch: &[u8]| Request::decode(&patched(name, offset, patch)).unwrap_err().to_string();
    let buffer = |offset, patch: &[u8]| {
        Response::decode(&patched("BufferResponse/data", offset, patch)).unwrap_err().to_string()
    };
    assert_eq!(request("AddCredit", 9, &[0; 4]), "invalid credit 0");
    assert_eq!(request("NewBufferSize", 9, &[0xFF; 4]), "invalid buffer size -1");
    assert_eq!(request("PartitionRequest", 73, &[0; 4]), "invalid last subpartition 0");
    assert_eq!(buffer(37, &[0xFF; 4]), "invalid backlog -1");
    assert_eq!(buffer(41, &[14]), "invalid data type 14");
    assert_eq!(buffer(41, &[2, 0, 0, 0x20, 0, 0]), "oversized event: 2097152 is above the limit of 1048576");
    assert_eq!(buffer(46, &[13]), "buffer frame is 59 bytes long, but its contents need 60");
}
