//! GPU discovery, and locks that share cards safely between processes.
//!
//! The crate owns two things. [`discovery`] finds a host's [`Card`]s, by `nvidia-smi` or by a script
//! under Flink's protocol. [`Locks`] hands them out, so that no two processes hold the same one. A
//! card is any device with an index: nothing in the locks is particular to GPUs.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! let cards = penstock_gpu::discovery::nvidia_smi(Duration::from_secs(10))?;
//! let claims = penstock_gpu::Locks::new("/var/tmp/penstock-gpu").claim(&cards, 2)?;
//! for claim in &claims {
//!     println!("GPU {} is ours until the claim is dropped", claim.card().index);
//! }
//! # Ok::<(), penstock_gpu::Error>(())
//! ```
//!
//! # The lock directory
//!
//! | `flock(2)` on | Means |
//! |---|---|
//! | the directory, exclusive | A process is choosing cards. This makes a claim all or nothing. |
//! | `KEY.lock`, exclusive | The card is held. The file's text says by whom. |
//! | `KEY.use`, shared | A program runs on the card, so it is not free even if its holder has died. |
//!
//! `KEY` is the card's UUID where it is known, so that renumbering changes nothing. The kernel drops
//! a lock when its process dies. The files are never removed or replaced, since that would let two
//! processes lock one name.

mod card;
pub mod discovery;
mod error;
mod locks;

pub use card::{Card, GPU};
pub use error::Error;
pub use locks::{Claim, FlinkArgs, Holder, Locks, Usage};

/// Damaged copies of a sample, for the parsers' tests. `PENSTOCK_SEEDS` asks for more.
#[cfg(test)]
fn mutations(sample: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let cases = std::env::var("PENSTOCK_SEEDS").map_or(2000, |cases| cases.parse().unwrap());
    (0..cases).map(move |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut bytes = sample.to_vec();
        for _ in 0..random.usize(1..6) {
            let at = random.usize(..=bytes.len());
            match random.u8(..8) {
                0 => bytes.truncate(at),
                1 | 2 => bytes.insert(at, random.u8(..)),
                3..=5 => bytes.insert(at, sample[random.usize(..sample.len())]),
                _ => drop(bytes.drain(at..bytes.len().min(at + 3))),
            }
        }
        bytes
    })
}
