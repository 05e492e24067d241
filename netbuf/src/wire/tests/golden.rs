use std::time::Duration;

use crate::element::{self, Element};
use crate::wire::*;
use serde_json::Value;

use super::{GOLDEN, frames, is_response, list, named_frame, unhex};

fn number(value: &Value) -> u32 {
    value.as_u64().unwrap().try_into().unwrap()
}

fn long(value: &Value) -> i64 {
    value.as_i64().unwrap()
}

fn plain_id(value: &Value) -> [u8; 16] {
    unhex(value).try_into().unwrap()
}

fn expected_request(fields: &Value, frame: &[u8]) -> Request {
    if fields["message"] == "CloseRequest" {
        return Request::Close;
    }
    let channel = ChannelId(plain_id(&fields["channel"]));
    let partition = || {
        let id = &fields["partition"];
        let [data_set, graph, vertex] =
            ["data_set_id", "execution_graph_id", "job_vertex_id"].map(|key| plain_id(&id[key]));
        PartitionId::new(data_set, graph, vertex, number(&id["subtask_index"]), number(&id["attempt_number"]))
    };
    let field = |name: &str| number(&fields[name]);
    match fields["message"].as_str().unwrap() {
        "PartitionRequest" => Request::Partition {
            channel,
            partition: partition(),
            subpartitions: field("first_subpartition")..=field("last_subpartition"),
            credit: field("initial_credit"),
        },
        "TaskEventRequest" => {
            let mut event = Vec::new();
            expected_event(&fields["event"]).encode(&mut event);
            assert_eq!(frame.len(), 89 + event.len());
            Request::TaskEvent { channel, partition: partition(), event }
        }
        "CancelPartitionRequest" => Request::Cancel { channel },
        "AddCredit" => Request::AddCredit { channel, credit: field("credit") },
        "ResumeConsumption" => Request::Resume { channel },
        "AckAllUserRecordsProcessed" => Request::AckAllRecordsProcessed { channel },
        "NewBufferSize" => Request::NewBufferSize { channel, bytes: field("buffer_size") },
        "SegmentId" => Request::SegmentId { channel, subpartition: field("subpartition"), segment: field("segment") },
        other => panic!("unknown request {other}"),
    }
}

fn expected_barrier(fields: &Value) -> Barrier {
    let format = if fields["format"] == 1 { SavepointFormat::Native } else { SavepointFormat::Canonical };
    let kinds = [
        BarrierKind::Checkpoint,
        BarrierKind::Savepoint(format),
        BarrierKind::SavepointSuspend(format),
        BarrierKind::SavepointTerminate(format),
        BarrierKind::FullCheckpoint,
    ];
    let alignments = [Alignment::AtLeastOnce, Alignment::Aligned, Alignment::Unaligned, Alignment::ForcedAligned];
    let timeout = long(&fields["aligned_timeout"]);
    Barrier {
        id: number(&fields["checkpoint_id"]).into(),
        timestamp: long(&fields["timestamp"]),
        kind: kinds[number(&fields["kind"]) as usize],
        location: fields["location"].is_string().then(|| unhex(&fields["location"])),
        alignment: alignments[number(&fields["alignment"]) as usize],
        aligned_timeout: (timeout != i64::MAX).then(|| Duration::from_millis(timeout as u64)),
    }
}

fn expected_event(fields: &Value) -> Event {
    let field = |name: &str| number(&fields[name]);
    let text = |name: &str| fields[name].as_str().unwrap().to_owned();
    match text("event").as_str() {
        "EndOfPartition" => Event::EndOfPartition,
        "CheckpointBarrier" => Event::Barrier(expected_barrier(fields)),
        "EndOfSuperstep" => Event::EndOfSuperstep,
        "Other" => Event::Other { class: text("class"), bytes: vec![0; field("padding") as usize] },
        "CancelCheckpointMarker" => Event::CancelCheckpoint { id: field("checkpoint_id").into() },
        "EndOfOutputChannelState" => Event::EndOfOutputChannelState,
        "EventAnnouncement" => {
            Event::Announcement { sequence: field("sequence_number"), barrier: expected_barrier(&fields["announced"]) }
        }
        "SubtaskConnectionDescriptor" => {
            Event::SubtaskConnection { input_subtask: field("input_subtask"), output_subtask: field("output_subtask") }
        }
        "EndOfData" => Event::EndOfData { drain: field("stop_mode") == 0 },
        "EndOfSegment" => Event::EndOfSegment,
        "RecoveryMetadata" => Event::RecoveryMetadata { subpartition: field("subpartition") },
        "WatermarkEvent" => Event::Watermark {
            identifier: text("identifier"),
            aligned: fields["aligned"] == true,
            value: fields["value"].as_i64().map_or(WatermarkValue::Bool(fields["value"] == true), WatermarkValue::Long),
        },
        "EndOfInputChannelState" => Event::EndOfInputChannelState,
        other => panic!("unknown event {other}"),
    }
}

/// Each buffer's frame with its header, its parts and its fields.
fn buffers() -> impl Iterator<Item = (Vec<u8>, BufferHeader, Vec<Vec<u8>>, &'static Value)> {
    frames().filter(|(_, fields)| fields["id"] == 0).map(|(frame, fields)| {
        let Ok(Some((Response::Buffer(header), BufferHeader::BYTES))) = Response::decode(&frame) else {
            panic!("{fields}")
        };
        let (table, mut payload) = frame[BufferHeader::BYTES..].split_at(header.part_table_bytes());
        let parts = header.part_sizes(table).unwrap().map(|size| payload.split_off(..size).unwrap().to_vec()).collect();
        (frame, header, parts, fields)
    })
}

fn decode_error(frame: &[u8]) -> (Option<ChannelId>, RemoteError) {
    match Response::decode(frame) {
        Ok(Some((Response::Error { channel, error }, used))) if used == frame.len() => (channel, error),
        other => panic!("{other:?}"),
    }
}

fn encoded(response: &Response) -> Vec<u8> {
    let mut bytes = Vec::new();
    response.encode(&mut bytes);
    bytes
}

#[test]
fn requests_decode_to_their_fields_and_encode_to_the_same_bytes() {
    let mut ids = std::collections::BTreeSet::new();
    for (frame, fields) in frames().filter(|(_, fields)| !is_response(fields)) {
        let request = expected_request(fields, &frame);
        let mut bytes = Vec::new();
        request.encode(&mut bytes);
        assert_eq!(bytes, frame, "{fields}");
        bytes.extend_from_slice(b"the next frame");
        assert_eq!(Request::decode(&bytes), Ok(Some((request, frame.len()))));
        assert!((0..frame.len()).all(|cut| Request::decode(&frame[..cut]) == Ok(None)), "{fields}");
        ids.insert(frame[8]);
    }
    assert!(ids.into_iter().eq([2, 3, 4, 5, 6, 7, 8, 10, 11]));
}

#[test]
fn a_response_waits_for_all_its_bytes() {
    for (frame, fields) in frames().filter(|(_, fields)| is_response(fields)) {
        let (_, used) = Response::decode(&frame).unwrap().unwrap();
        assert!((0..used).all(|cut| Response::decode(&frame[..cut]) == Ok(None)), "{fields}");
    }
}

#[test]
fn buffer_headers_decode_to_their_fields_and_encode_to_the_same_bytes() {
    for (frame, header, parts, fields) in buffers() {
        let expected = BufferHeader {
            channel: ChannelId(plain_id(&fields["channel"])),
            subpartition: long(&fields["subpartition"]).try_into().ok(),
            parts: list(&fields["part_sizes"]).len() as u32,
            sequence: number(&fields["sequence_number"]),
            backlog: number(&fields["backlog"]),
            data_type: (number(&fields["data_type"]) as u8).try_into().unwrap(),
            compressed: fields["compressed"] == true,
            size: number(&fields["size"]),
        };
        assert_eq!(header, expected);
        assert_eq!(encoded(&Response::Buffer(header)), frame[..BufferHeader::BYTES]);
        assert_eq!(BufferHeader::BYTES + header.body_bytes(), frame.len());
        assert_eq!(parts.concat(), unhex(&fields["payload"]));
        assert_eq!(header.next_sequence(), header.sequence + parts.len() as u32);
    }
}

#[test]
fn a_backlog_announcement_is_flinks() {
    let frame = named_frame("BacklogAnnouncement");
    let response = Response::Backlog { channel: ChannelId(std::array::from_fn(|i| 0xA0 + i as u8)), backlog: 9 };
    assert_eq!(encoded(&response), frame);
    assert_eq!(Response::decode(&frame), Ok(Some((response, frame.len()))));
}

#[test]
fn events_have_flinks_fields_bytes_and_data_types() {
    let mut tags = std::collections::BTreeSet::new();
    for (_, header, parts, fields) in buffers() {
        for (part, fields) in parts.iter().zip(list(&fields["events"])) {
            let event = expected_event(fields);
            assert_eq!(Event::decode(part).as_ref(), Ok(&event));
            assert_eq!(event.data_type(), header.data_type, "{event:?}");
            let mut bytes = Vec::new();
            event.encode(&mut bytes);
            let padding = if fields["event"] == "Other" { 0 } else { number(&fields["padding"]) as usize };
            assert_eq!(bytes, part[..part.len() - padding], "{event:?}");
            tags.insert(part[3]);
        }
    }
    assert!(tags.into_iter().eq(0..=12));
}

#[test]
fn flinks_compressed_parts_decompress_and_ours_come_back() {
    let (_, _, parts, fields) = buffers().find(|(_, header, ..)| header.compressed).unwrap();
    let (mut out, mut scratch) = ([0; 1024], Vec::new());
    for (index, part) in parts.iter().enumerate() {
        let plain = unhex(&fields["decompressed_parts"][index]);
        for compressed in [part, compression::compress(&plain, &mut scratch).unwrap()] {
            let length = compression::decompress(compressed, &mut out).unwrap();
            assert_eq!(out[..length], plain);
        }
    }
    assert_eq!(compression::compress(b"too short to shrink", &mut scratch), None);
}

#[test]
fn flinks_exceptions_give_their_kind_address_and_cause() {
    let cases = [
        ("partition-not-found", RemoteErrorKind::PartitionNotFound, true, "not found"),
        ("partition-not-found-minimal", RemoteErrorKind::PartitionNotFound, true, "PartitionNotFoundException"),
        ("producer-failed", RemoteErrorKind::ProducerFailed, true, "java.lang.RuntimeException: boom"),
        ("whole-connection", RemoteErrorKind::Other, false, "java.lang.IllegalStateException: "),
        ("message-minimal", RemoteErrorKind::Other, true, "hello"),
        ("message-minimal-whole-connection", RemoteErrorKind::Other, false, "hello"),
    ];
    for (name, kind, addressed, words) in cases {
        let frame = named_frame(&format!("ErrorResponse/{name}"));
        let (channel, error) = decode_error(&frame);
        assert_eq!(channel, addressed.then(|| ChannelId(*frame.last_chunk().unwrap())), "{name}");
        assert_eq!(error.kind, kind, "{name}");
        assert_eq!(error.message.matches(words).count(), 1, "{name}: {error}");
        if name.starts_with("message-minimal") {
            assert_eq!(encoded(&Response::Error { channel, error }), frame);
        }
    }
}

#[test]
fn our_errors_come_back_whatever_their_text() {
    use RemoteErrorKind::*;
    // The last message makes an unaddressed frame end as an addressed one does.
    let messages = ["", "h\u{e9}\u{20ac}\u{1f600}\0", "\u{1}fourteen bytes"];
    for kind in [PartitionNotFound, PartitionReleased, ProducerFailed, Other] {
        for channel in [None, Some(ChannelId([0; 16])), Some(ChannelId::random())] {
            for error in messages.map(|message| RemoteError::new(kind, message)) {
                assert_eq!(
                    decode_error(&encoded(&Response::Error { channel, error: error.clone() })),
                    (channel, error)
                );
            }
        }
    }
    let long = Response::Error { channel: None, error: RemoteError::new(Other, "\u{20ac}".repeat(1 << 20)) };
    assert_eq!(decode_error(&encoded(&long)).1.message, "\u{20ac}".repeat(8192 / 3));
}

#[test]
fn stream_elements_have_flinks_fields_and_bytes() {
    for case in list(&GOLDEN["stream_elements"]) {
        let (record, fields) = (&unhex(&case["hex"])[4..], &case["fields"]);
        let timestamp = fields["timestamp"].as_i64();
        let value = match fields["value_type"].as_str() {
            Some("bytes") => checked_bytes_value(record, timestamp, &unhex(&fields["value"])),
            Some("string") => checked_string_value(fields["value"].as_str()),
            _ => fields["value"].as_i64().unwrap_or_default().to_be_bytes().to_vec(),
        };
        let expected = match fields["element"].as_str().unwrap() {
            "record" => Element::Record { timestamp, value: &value },
            "Watermark" => Element::Watermark(timestamp.unwrap()),
            "WatermarkStatus" => Element::WatermarkStatus { idle: fields["status"] == -1 },
            "RecordAttributes" => Element::RecordAttributes { backlog: fields["is_backlog"] == true },
            "InternalWatermark" => Element::InternalWatermark {
                subpartition: long(&fields["subpartition"]) as i32,
                timestamp: timestamp.unwrap(),
            },
            _ => Element::LatencyMarker {
                marked_time: long(&fields["marked_time"]),
                operator: plain_id(&fields["operator_id"]),
                subtask: long(&fields["subtask_index"]) as i32,
            },
        };
        assert_eq!(Element::decode(record), Ok(expected));
        let mut bytes = Vec::new();
        expected.encode(&mut bytes);
        assert_eq!(bytes, record, "{}", case["name"]);
    }
}

fn checked_bytes_value(record: &[u8], timestamp: Option<i64>, bytes: &[u8]) -> Vec<u8> {
    let head = match timestamp {
        Some(timestamp) => element::timestamped_bytes_head(timestamp, bytes.len()).to_vec(),
        None => element::bytes_head(bytes.len()).to_vec(),
    };
    assert_eq!([&head, bytes].concat(), record);
    assert_eq!(element::plain_bytes(record), timestamp.is_none().then_some(bytes));
    let value = &record[head.len() - 4..];
    assert_eq!(element::decode_bytes(value), Ok(bytes));
    value.to_vec()
}

fn checked_string_value(text: Option<&str>) -> Vec<u8> {
    let mut value = Vec::new();
    match text {
        Some(text) => element::encode_string(text.as_bytes(), &mut value),
        None => value.push(0),
    }
    assert_eq!(element::decode_string(&value, &mut Vec::new()), Ok(text.map(str::as_bytes)));
    value
}

#[test]
fn what_is_not_unicode_becomes_the_replacement_character() {
    let mut value = Vec::new();
    element::encode_string(b"caf\xE9!", &mut value);
    assert_eq!(element::decode_string(&value, &mut Vec::new()), Ok(Some("caf\u{fffd}!".as_bytes())));
    let lone_surrogate = [2, 0xBD, 0xB0, 0x03];
    assert_eq!(element::decode_string(&lone_surrogate, &mut Vec::new()), Ok(Some("\u{fffd}".as_bytes())));
}

#[test]
fn a_partition_id_is_its_hex_digits() {
    let id = PartitionId::random();
    assert_ne!(id, PartitionId::random());
    assert_eq!(id.to_string().parse(), Ok(id));
    assert!(id.to_string()[1..].parse::<PartitionId>().is_err());
}
