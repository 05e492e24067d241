//! Gives the heap that ended tasks have freed back to the system.
//!
//! Left alone, glibc keeps the peak of each of its arenas, of which there are eight for each core. An agent's
//! resident size would then climb with every burst of work for as long as it lives.

use std::sync::Arc;
use std::time::Duration;

use nix::libc;

use crate::worker::Worker;

/// A job's slots are freed together, and one pass serves them all.
const PAUSE: Duration = Duration::from_secs(1);
/// Setting these keeps glibc from raising them, up to 64 MiB, each time a large block is freed.
const THRESHOLDS: [(i32, i32); 2] = [(libc::M_TRIM_THRESHOLD, 128 << 10), (libc::M_MMAP_THRESHOLD, 4 << 20)];

pub(super) async fn keep_trim(worker: Arc<Worker>) {
    for (name, bytes) in THRESHOLDS {
        // SAFETY: it takes no pointer, and only steers later choices of the allocator.
        unsafe { libc::mallopt(name, bytes) };
    }
    loop {
        worker.slot_freed.notified().await;
        tokio::time::sleep(PAUSE).await;
        // SAFETY: it takes no pointer, locks each arena, and touches only blocks that are free.
        let _ = tokio::task::spawn_blocking(|| unsafe { libc::malloc_trim(0) }).await;
    }
}
