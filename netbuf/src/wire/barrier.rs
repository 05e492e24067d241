use std::time::Duration;

use bytes::BufMut;

use super::{Cursor, DataType, WireError};

/// Stands for "no timeout" on the wire.
const NO_TIMEOUT: u64 = i64::MAX as u64;

/// Divides a channel's records into those before a checkpoint and those after it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Barrier {
    /// The checkpoint's number. Later checkpoints have higher ones.
    pub id: u64,
    /// When the checkpoint was triggered, in milliseconds since the Unix epoch.
    pub timestamp: i64,
    /// Whether it is a checkpoint or a savepoint.
    pub kind: BarrierKind,
    /// Flink's opaque name of the storage location; `None` is the default one.
    pub location: Option<Vec<u8>>,
    /// How a task with several channels lines the barriers up.
    pub alignment: Alignment,
    /// How long after `timestamp` an [`Alignment::Aligned`] barrier turns unaligned. Whole milliseconds travel.
    pub aligned_timeout: Option<Duration>,
}

/// What a [`Barrier`] is taken for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BarrierKind {
    /// A periodic checkpoint.
    Checkpoint,
    /// A checkpoint that shares no files with earlier ones.
    FullCheckpoint,
    /// A savepoint after which the job goes on.
    Savepoint(SavepointFormat),
    /// A savepoint after which the job stops, to be resumed later.
    SavepointSuspend(SavepointFormat),
    /// A savepoint after which the job ends for good.
    SavepointTerminate(SavepointFormat),
}

/// The layout of a savepoint's state.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SavepointFormat {
    /// The same for all state backends.
    Canonical = 0,
    /// The state backend's own.
    Native = 1,
}

/// How a task with several channels lines up the barriers of one checkpoint.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Alignment {
    /// Channels never wait, so records may be replayed twice.
    AtLeastOnce = 0,
    /// A channel waits at its barrier for the others.
    Aligned = 1,
    /// The barrier overtakes data in flight, which is stored with the checkpoint.
    Unaligned = 2,
    /// Aligned on this edge, though the checkpoint is unaligned on others.
    ForcedAligned = 3,
}

impl Barrier {
    /// A periodic checkpoint's barrier, with the default location and no timeout.
    pub fn checkpoint(id: u64, timestamp: i64, alignment: Alignment) -> Self {
        Self { id, timestamp, kind: BarrierKind::Checkpoint, location: None, alignment, aligned_timeout: None }
    }

    /// What a timeoutable barrier becomes when its time is up.
    pub fn to_unaligned(&self) -> Self {
        Self { alignment: Alignment::Unaligned, aligned_timeout: None, ..self.clone() }
    }

    /// Whether its channel stops after it, until [`Inputs::resume`](crate::Inputs::resume).
    pub fn is_blocking(&self) -> bool {
        self.data_type().is_blocking()
    }

    /// Whether it overtakes data in flight, at once or after its timeout. That of a savepoint never does.
    pub fn may_overtake(&self) -> bool {
        matches!(self.data_type(), DataType::PriorityEvent | DataType::TimeoutableBarrier)
    }

    /// The type of the buffer that carries it.
    pub(crate) fn data_type(&self) -> DataType {
        let savepoint = !matches!(self.kind, BarrierKind::Checkpoint | BarrierKind::FullCheckpoint);
        match self.alignment {
            Alignment::AtLeastOnce => DataType::Event,
            Alignment::Unaligned => DataType::PriorityEvent,
            Alignment::Aligned if self.aligned_timeout.is_some() && !savepoint => DataType::TimeoutableBarrier,
            Alignment::Aligned | Alignment::ForcedAligned => DataType::AlignedBarrier,
        }
    }

    pub(super) fn encode(&self, out: &mut impl BufMut) {
        out.put_u64(self.id);
        out.put_i64(self.timestamp);
        match self.kind {
            BarrierKind::Checkpoint => out.put_u8(0),
            BarrierKind::Savepoint(format) => out.put_slice(&[1, format as u8]),
            BarrierKind::SavepointSuspend(format) => out.put_slice(&[2, format as u8]),
            BarrierKind::SavepointTerminate(format) => out.put_slice(&[3, format as u8]),
            BarrierKind::FullCheckpoint => out.put_u8(4),
        }
        match &self.location {
            Some(location) => {
                out.put_u32(location.len() as u32);
                out.put_slice(location);
            }
            None => out.put_i32(-1),
        }
        out.put_u8(self.alignment as u8);
        // Flink refuses an unaligned barrier that has a timeout.
        let timeout = self.aligned_timeout.filter(|_| self.alignment != Alignment::Unaligned);
        out.put_u64(timeout.map_or(NO_TIMEOUT, |timeout| timeout.as_millis().min(NO_TIMEOUT.into()) as u64));
    }

    pub(super) fn decode(fields: &mut Cursor<'_>) -> Result<Self, WireError> {
        let id = fields.long_count("checkpoint id")?;
        let timestamp = fields.i64()?;
        let kind = match fields.u8()? {
            0 => BarrierKind::Checkpoint,
            1 => BarrierKind::Savepoint(SavepointFormat::decode(fields)?),
            2 => BarrierKind::SavepointSuspend(SavepointFormat::decode(fields)?),
            3 => BarrierKind::SavepointTerminate(SavepointFormat::decode(fields)?),
            4 => BarrierKind::FullCheckpoint,
            other => return Err(WireError::field("checkpoint kind", other)),
        };
        let location = match fields.i32()? {
            -1 => None,
            length @ 0.. => Some(fields.take(length as usize)?.to_vec()),
            other => return Err(WireError::field("checkpoint location length", other)),
        };
        let alignment = match fields.u8()? {
            0 => Alignment::AtLeastOnce,
            1 => Alignment::Aligned,
            2 => Alignment::Unaligned,
            3 => Alignment::ForcedAligned,
            other => return Err(WireError::field("checkpoint alignment", other)),
        };
        let aligned_timeout = match fields.long_count("aligned checkpoint timeout")? {
            NO_TIMEOUT => None,
            _ if alignment == Alignment::Unaligned => None,
            millis => Some(Duration::from_millis(millis)),
        };
        Ok(Self { id, timestamp, kind, location, alignment, aligned_timeout })
    }
}

impl SavepointFormat {
    fn decode(fields: &mut Cursor<'_>) -> Result<Self, WireError> {
        Ok(if fields.bool("savepoint format")? { Self::Native } else { Self::Canonical })
    }
}
