//! Managed memory: what operators hold their tables and runs in, accounted to the byte.
//!
//! ```text
//! ManagedMemory ── cut ──► SlotMemory ── budget ──► Budget ──► Pages, Reservation
//!  the agent's              one slot's               one stage's
//! ```
//!
//! Each level is only a number until [`Pages`] are written to. A request is granted whole or not at
//! all. What was granted returns when it is dropped, so nobody can give back more than they took.
//!
//! ```
//! use penstock_memory::Use;
//! use penstock_memory::managed::{ManagedMemory, PAGE_SIZE};
//!
//! let slot = ManagedMemory::new(64 << 20).cut(1 << 20);
//! let budget = slot.budget(Use::Operator, 4 * PAGE_SIZE as u64, 1, "the sorter");
//! let mut pages = budget.pages(3)?;
//! pages[0] = 7;
//! assert!(budget.pages(2).is_err());
//! drop(pages);
//! assert!(slot.holders().is_empty());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod budget;
mod ledger;
mod pages;
mod slot;

use std::io;

pub use self::budget::{Budget, Reservation};
pub use self::pages::{PAGE_SIZE, Pages};
pub use self::slot::{ManagedMemory, SlotMemory};

/// Why a request was not granted. Nothing of it is held.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Refused {
    /// The usual answer to a holder that has filled its budget: time to spill.
    #[error("{requested} bytes of managed memory were asked for and {available} are available")]
    Exhausted {
        /// In bytes.
        requested: u64,
        /// The most that would have been granted.
        available: u64,
    },
    /// The budget had room, but the system did not.
    #[error("the system refused to map managed memory: {0}")]
    System(#[from] io::Error),
}
