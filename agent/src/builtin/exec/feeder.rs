//! Writing to a child without blocking its task.
//!
//! A checkpoint waits for the child to work off all that it has been given. So chunks and the pipe start
//! small, and grow only while the child keeps up.

use std::io::Write;
use std::process::ChildStdin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam::channel::{Sender, TrySendError, bounded};
use nix::fcntl::{F_SETPIPE_SZ, fcntl};

use super::run::{Bell, spawn_thread};

const CHUNK_BYTES_MIN: usize = 256;
const CHUNK_BYTES_MAX: usize = 64 << 10;
/// Chunks shrink if one takes the child longer than this.
const SLOW: Duration = Duration::from_millis(50);
/// A child's own read buffer takes about this much at once, however slow the child is.
const READ_AHEAD_BYTES: usize = 16 << 10;

/// Dropping it closes the child's input, after the chunks that were taken.
pub(super) struct Feeder {
    /// The next chunk.
    pub(super) pending: Vec<u8>,
    chunks: Sender<Vec<u8>>,
    shared: Arc<Shared>,
}

struct Shared {
    chunk_bytes: AtomicUsize,
    /// The task wants to hear when there is room.
    awaited: AtomicBool,
}

impl Feeder {
    pub(super) fn start(mut pipe: ChildStdin, bell: Arc<Bell>) -> Result<Self> {
        let (chunks, taken) = bounded::<Vec<u8>>(1);
        let shared = Arc::new(Shared { chunk_bytes: CHUNK_BYTES_MIN.into(), awaited: false.into() });
        let feeder = Self { pending: Vec::new(), chunks, shared: shared.clone() };
        spawn_thread("exec-stdin", move || {
            let resize = |pipe: &ChildStdin, bytes: usize| {
                shared.chunk_bytes.store(bytes, Ordering::Relaxed);
                // The kernel rounds up to a page, and refuses to go below what the pipe holds.
                let _ = fcntl(pipe, F_SETPIPE_SZ(2 * bytes as i32));
            };
            resize(&pipe, CHUNK_BYTES_MIN);
            let mut swift_bytes = 0;
            for chunk in taken {
                if shared.awaited.swap(false, Ordering::SeqCst) {
                    bell.ring();
                }
                let began = Instant::now();
                if pipe.write_all(&chunk).is_err() {
                    break;
                }
                let bytes = shared.chunk_bytes.load(Ordering::Relaxed);
                swift_bytes += chunk.len();
                if began.elapsed() > SLOW {
                    swift_bytes = 0;
                    resize(&pipe, (bytes / 2).max(CHUNK_BYTES_MIN));
                } else if bytes < CHUNK_BYTES_MAX && swift_bytes > READ_AHEAD_BYTES + 4 * bytes {
                    swift_bytes = 0;
                    resize(&pipe, bytes * 2);
                }
            }
            bell.ring();
        })?;
        Ok(feeder)
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.pending.len() >= self.shared.chunk_bytes.load(Ordering::Relaxed)
    }

    /// Hands over what is pending. If there is no room, the bell rings once there is.
    pub(super) fn offer(&mut self) -> bool {
        self.pending.is_empty() || self.try_send() || {
            self.shared.awaited.store(true, Ordering::SeqCst);
            self.try_send()
        }
    }

    fn try_send(&mut self) -> bool {
        match self.chunks.try_send(std::mem::take(&mut self.pending)) {
            Err(TrySendError::Full(chunk)) => self.pending = chunk,
            // A child may stop reading. Its exit code says whether that is a failure.
            Ok(()) | Err(TrySendError::Disconnected(_)) => {
                self.pending.reserve(self.shared.chunk_bytes.load(Ordering::Relaxed))
            }
        }
        self.pending.is_empty()
    }
}
