//! Amounts of memory, and who gets them.
//!
//! - [`parse_size`], [`format_size`] and [`Amount`] are the units: bytes, and hundred-millionths of a core or a
//!   device. Both are integers, so sums are exact.
//! - [`model`] divides a worker's memory as Flink does, to the byte.
//! - [`ConsumerWeights`] divides a slot's managed memory among its operators, again as Flink does.
//! - [`managed`] hands that memory out, in pages and reservations.
//!
//! Nothing here knows a configuration key: settings come in as typed values.

mod amount;
pub mod managed;
pub mod model;
mod shares;
mod size;

pub use amount::{Amount, InvalidAmount};
pub use shares::{ConsumerWeights, Use};
pub use size::{InvalidSize, format_size, parse_size};
