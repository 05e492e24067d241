//! The driver's side of checkpoints: when to take one, how it is stored, and who gets what back.

mod coordinator;
mod metadata;
mod resume;
mod store;

pub(super) use self::coordinator::{Action, Coordinator};
pub(super) use self::metadata::Metadata;
pub(super) use self::resume::{Dealer, adopt};
pub(super) use self::store::Store;

#[cfg(test)]
mod tests;
