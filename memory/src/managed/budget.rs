//! One holder's claim on a slot, and the bytes granted from it.

use std::sync::Arc;

use super::ledger::AccountId;
use super::slot::Books;
use super::{Pages, Refused};

/// One holder's claim on its slot's managed memory. Clones draw on the same claim.
#[derive(Clone, Debug)]
pub struct Budget(Arc<Claim>);

#[derive(Debug)]
struct Claim {
    books: Arc<Books>,
    id: AccountId,
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.books.ledger.lock().close(self.id);
    }
}

impl Budget {
    pub(super) fn new(books: Arc<Books>, id: AccountId) -> Self {
        Self(Arc::new(Claim { books, id }))
    }

    /// The bytes of its own share, or of the whole pool if it shares one.
    pub fn size(&self) -> u64 {
        self.0.books.ledger.lock().account(self.0.id).size
    }

    /// The bytes that it holds as pages and reservations.
    pub fn used(&self) -> u64 {
        self.0.books.ledger.lock().account(self.0.id).used
    }

    /// The most that a request would be granted now. Another sharer may take some of it first.
    pub fn available(&self) -> u64 {
        self.0.books.available(self.0.id)
    }

    /// Takes `count` pages that lie side by side.
    pub fn pages(&self, count: usize) -> Result<Pages, Refused> {
        Pages::map(self, count)
    }

    /// Accounts for memory that the holder gets elsewhere, such as a child process's.
    pub fn reserve(&self, bytes: u64) -> Result<Reservation, Refused> {
        let mut reservation = Reservation { budget: self.clone(), bytes: 0 };
        reservation.grow(bytes)?;
        Ok(reservation)
    }
}

/// Bytes counted against a [`Budget`] until this is dropped.
#[derive(Debug)]
#[must_use = "dropping a reservation ends it"]
pub struct Reservation {
    budget: Budget,
    bytes: u64,
}

impl Reservation {
    /// Its size.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Adds all of `bytes`, or stays as it is.
    pub fn grow(&mut self, bytes: u64) -> Result<(), Refused> {
        self.budget.0.books.take(self.budget.0.id, bytes)?;
        self.bytes += bytes;
        Ok(())
    }

    /// Gives back `bytes`, or all it has if that is less.
    pub fn shrink(&mut self, bytes: u64) {
        let bytes = bytes.min(self.bytes);
        self.budget.0.books.give_back(self.budget.0.id, bytes);
        self.bytes -= bytes;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink(self.bytes);
    }
}
