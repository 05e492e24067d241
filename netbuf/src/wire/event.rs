use bytes::BufMut;

use super::java::{put_utf, read_utf};
use super::{Barrier, Cursor, DataType, WireError};

const BARRIER_TAG: i32 = 1;

/// A control message that travels in a channel, in a buffer of its own.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// Nothing follows on this subpartition.
    EndOfPartition,
    /// A checkpoint's barrier.
    Barrier(Barrier),
    /// The end of one round of a batch iteration.
    EndOfSuperstep,
    /// An event of a Java class that has no tag of its own.
    Other {
        /// The class's name.
        class: String,
        /// What the class wrote, with Flink's padding, which cannot be told from it.
        bytes: Vec<u8>,
    },
    /// A checkpoint was given up: stop waiting for its barriers.
    CancelCheckpoint {
        /// The checkpoint's number.
        id: u64,
    },
    /// Restored in-flight data, if there was any, ends here. It opens every streaming channel.
    EndOfOutputChannelState,
    /// A timeoutable barrier has been queued behind data. Flink makes this for itself and does not send it.
    Announcement {
        /// The sequence number of the barrier's buffer.
        sequence: u32,
        /// The barrier.
        barrier: Barrier,
    },
    /// Names the channel that the restored data after it came from, before a change of parallelism.
    SubtaskConnection {
        /// The consumer's index at the time.
        input_subtask: u32,
        /// The producer's index at the time.
        output_subtask: u32,
    },
    /// No more records follow, though barriers may.
    EndOfData {
        /// Whether the input is complete, so that operators emit what they hold; false when a job is suspended.
        drain: bool,
    },
    /// The end of a segment of a hybrid shuffle.
    EndOfSegment,
    /// Part of saved channel state.
    RecoveryMetadata {
        /// The subpartition that the state belongs to.
        subpartition: u32,
    },
    /// A watermark of Flink's DataStream V2 API. Event-time watermarks are [elements](crate::element) instead.
    Watermark {
        /// The name that the job declared it under.
        identifier: String,
        /// Whether channels wait for each other at it.
        aligned: bool,
        /// Its value.
        value: WatermarkValue,
    },
    /// The end of a consumer's own restored data. Flink does not send it.
    EndOfInputChannelState,
}

/// The value of an [`Event::Watermark`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WatermarkValue {
    /// A number.
    Long(i64),
    /// A flag.
    Bool(bool),
}

impl Event {
    /// Whether its channel stops after it, until [`Inputs::resume`](crate::Inputs::resume).
    pub fn is_blocking(&self) -> bool {
        self.data_type().is_blocking()
    }

    /// The type of the buffer that carries it.
    pub(crate) fn data_type(&self) -> DataType {
        match self {
            Self::Barrier(barrier) => barrier.data_type(),
            Self::EndOfPartition => DataType::EndOfPartition,
            Self::EndOfData { .. } => DataType::EndOfData,
            Self::EndOfOutputChannelState => DataType::RecoveryCompletion,
            Self::Announcement { .. } => DataType::PriorityEvent,
            Self::Watermark { aligned: true, .. } => DataType::AlignedWatermark,
            Self::Watermark { aligned: false, .. } => DataType::UnalignedWatermark,
            _ => DataType::Event,
        }
    }

    /// Appends the payload of this event's buffer.
    pub fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::EndOfPartition => out.put_i32(0),
            Self::Barrier(barrier) => {
                out.put_i32(BARRIER_TAG);
                barrier.encode(out);
            }
            Self::EndOfSuperstep => out.put_i32(2),
            Self::Other { class, bytes } => {
                out.put_i32(3);
                put_utf(out, class);
                out.put_slice(bytes);
            }
            Self::CancelCheckpoint { id } => {
                out.put_i32(4);
                out.put_u64(*id);
            }
            Self::EndOfOutputChannelState => out.put_i32(5),
            Self::Announcement { sequence, barrier } => {
                out.put_i32(6);
                out.put_u32(*sequence);
                out.put_i32(BARRIER_TAG);
                barrier.encode(out);
            }
            Self::SubtaskConnection { input_subtask, output_subtask } => {
                out.put_i32(7);
                out.put_u32(*input_subtask);
                out.put_u32(*output_subtask);
            }
            Self::EndOfData { drain } => {
                out.put_i32(8);
                out.put_u8(u8::from(!drain));
            }
            Self::EndOfSegment => out.put_i32(9),
            Self::RecoveryMetadata { subpartition } => {
                out.put_i32(10);
                out.put_u32(*subpartition);
            }
            Self::Watermark { identifier, aligned, value } => {
                out.put_i32(11);
                put_utf(out, identifier);
                out.put_u8(u8::from(*aligned));
                value.encode(out);
            }
            Self::EndOfInputChannelState => out.put_i32(12),
        }
    }

    /// Reads the payload of an event's buffer. What follows the event's fields is Flink's padding, and is ignored.
    pub fn decode(payload: &[u8]) -> Result<Self, WireError> {
        let fields = &mut Cursor::new(payload, "event");
        Ok(match fields.i32()? {
            0 => Self::EndOfPartition,
            BARRIER_TAG => Self::Barrier(Barrier::decode(fields)?),
            2 => Self::EndOfSuperstep,
            3 => Self::Other { class: read_utf(fields)?, bytes: fields.rest().to_vec() },
            4 => Self::CancelCheckpoint { id: fields.long_count("checkpoint id")? },
            5 => Self::EndOfOutputChannelState,
            6 => match (fields.i32()?.cast_unsigned(), fields.i32()?) {
                (sequence, BARRIER_TAG) => Self::Announcement { sequence, barrier: Barrier::decode(fields)? },
                (_, other) => return Err(WireError::field("announced event tag", other)),
            },
            7 => Self::SubtaskConnection {
                input_subtask: fields.count("input subtask")?,
                output_subtask: fields.count("output subtask")?,
            },
            8 => Self::EndOfData { drain: !fields.bool("stop mode")? },
            9 => Self::EndOfSegment,
            10 => Self::RecoveryMetadata { subpartition: fields.count("subpartition")? },
            11 => Self::Watermark {
                identifier: read_utf(fields)?,
                aligned: fields.bool("watermark alignment")?,
                value: WatermarkValue::decode(fields)?,
            },
            12 => Self::EndOfInputChannelState,
            other => return Err(WireError::field("event tag", other)),
        })
    }
}

impl WatermarkValue {
    fn encode(self, out: &mut impl BufMut) {
        match self {
            Self::Long(value) => {
                out.put_i32(0);
                out.put_i64(value);
            }
            Self::Bool(value) => {
                out.put_i32(1);
                out.put_u8(u8::from(value));
            }
        }
    }

    fn decode(fields: &mut Cursor<'_>) -> Result<Self, WireError> {
        match fields.i32()? {
            0 => fields.i64().map(Self::Long),
            1 => fields.bool("watermark value").map(Self::Bool),
            other => Err(WireError::field("watermark kind", other)),
        }
    }
}
