use super::WireError;

/// What a buffer holds, and so how flow control treats it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum DataType {
    /// Record bytes.
    Data = 1,
    /// An event without a type of its own.
    Event = 2,
    /// An event that overtakes queued buffers: an unaligned barrier.
    PriorityEvent = 3,
    /// An aligned barrier without a timeout.
    AlignedBarrier = 4,
    /// An aligned barrier that turns unaligned after a timeout.
    TimeoutableBarrier = 5,
    /// The end of restored in-flight data, which opens every streaming channel.
    RecoveryCompletion = 6,
    /// The end of a segment of a hybrid shuffle.
    EndOfSegment = 7,
    /// Record bytes that end with a whole record.
    DataWithClearEnd = 8,
    /// No more records follow.
    EndOfData = 9,
    /// Nothing follows.
    EndOfPartition = 10,
    /// Part of saved channel state.
    RecoveryMetadata = 11,
    /// A DataStream V2 watermark that is aligned like a barrier.
    AlignedWatermark = 12,
    /// Any other DataStream V2 watermark.
    UnalignedWatermark = 13,
}

impl DataType {
    /// Whether the buffer holds record bytes, and so costs a credit. All others hold an event and cost none.
    #[inline]
    pub(crate) fn is_data(self) -> bool {
        matches!(self, Self::Data | Self::DataWithClearEnd)
    }

    /// Whether the buffer jumps the queues at both ends.
    #[inline]
    pub(crate) fn is_priority(self) -> bool {
        self == Self::PriorityEvent
    }

    /// Whether the channel stops after this buffer until the consumer resumes it.
    #[inline]
    pub(crate) fn is_blocking(self) -> bool {
        matches!(
            self,
            Self::AlignedBarrier | Self::TimeoutableBarrier | Self::RecoveryCompletion | Self::AlignedWatermark
        )
    }
}

impl TryFrom<u8> for DataType {
    type Error = WireError;

    #[inline]
    fn try_from(code: u8) -> Result<Self, WireError> {
        Ok(match code {
            1 => Self::Data,
            2 => Self::Event,
            3 => Self::PriorityEvent,
            4 => Self::AlignedBarrier,
            5 => Self::TimeoutableBarrier,
            6 => Self::RecoveryCompletion,
            7 => Self::EndOfSegment,
            8 => Self::DataWithClearEnd,
            9 => Self::EndOfData,
            10 => Self::EndOfPartition,
            11 => Self::RecoveryMetadata,
            12 => Self::AlignedWatermark,
            13 => Self::UnalignedWatermark,
            _ => return Err(WireError::field("data type", code)),
        })
    }
}
