//! Network buffers and credit-based flow control over Flink's shuffle protocol.

pub mod element;
pub mod flink_debloat;
pub mod key_group;
mod watermark;
pub mod wire;

pub use watermark::WatermarkValve;
pub use wire::{Alignment, Barrier, BarrierKind, Event, PartitionId, SavepointFormat};
