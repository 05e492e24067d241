//! Relays `-` between a task and the client that deployed it, so that a job reads and prints at the
//! user's terminal wherever its tasks run. Both directions are bounded, and addressed by offset so
//! that a call can be repeated.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::time::Duration;

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use penstock_netbuf::Signal;
use tokio::sync::Notify;

use crate::api::{ApiError, ApiResult, ErrorCode, long_poll};

/// A direction takes no further chunk once it holds this much.
const WINDOW: u64 = 1 << 20;

pub(crate) struct Console {
    stdout: Mutex<Pipe>,
    stdin: Mutex<Pipe>,
    task: Signal,
    client: Notify,
}

#[derive(Default)]
struct Pipe {
    chunks: VecDeque<Bytes>,
    /// The offsets of the first byte held and of the next one to come.
    start: u64,
    end: u64,
    closed: bool,
}

impl Pipe {
    fn is_full(&self) -> bool {
        self.end - self.start >= WINDOW
    }

    fn push(&mut self, chunk: Bytes) {
        self.end += chunk.len() as u64;
        self.chunks.push_back(chunk);
    }
}

impl Console {
    pub(crate) fn new(task: Signal) -> Self {
        Self { stdout: Mutex::default(), stdin: Mutex::default(), task, client: Notify::new() }
    }

    /// Takes whole lines if there is room. The task is woken when there may be more.
    pub(crate) fn try_print(&self, lines: &[u8]) -> bool {
        let mut stdout = self.stdout.lock();
        if stdout.is_full() {
            return false;
        }
        stdout.push(Bytes::copy_from_slice(lines));
        self.client.notify_waiters();
        true
    }

    /// Whether the client has confirmed all that was printed.
    pub(crate) fn is_flushed(&self) -> bool {
        self.stdout.lock().chunks.is_empty()
    }

    pub(crate) fn close(&self) {
        for pipe in [&self.stdout, &self.stdin] {
            *pipe.lock() = Pipe { closed: true, ..Pipe::default() };
        }
        self.client.notify_waiters();
    }

    pub(crate) async fn read_stdout(&self, offset: u64, wait: Duration) -> ApiResult<Option<Bytes>> {
        let attempt = || {
            let mut stdout = self.stdout.lock();
            if stdout.closed {
                return Some(Ok(None));
            }
            while let Some(length) = stdout.chunks.front().map(|chunk| chunk.len() as u64)
                && stdout.start + length <= offset
                && offset <= stdout.end
            {
                stdout.chunks.pop_front();
                stdout.start += length;
                self.task.raise();
            }
            if offset != stdout.start {
                return Some(Err(wrong_offset(offset, stdout.start)));
            }
            (!stdout.chunks.is_empty()).then(|| Ok(Some(stdout.chunks.make_contiguous().concat().into())))
        };
        long_poll(&self.client, wait, attempt).await.unwrap_or(Ok(Some(Bytes::new())))
    }

    pub(crate) async fn write_stdin(&self, offset: u64, data: Bytes, wait: Duration) -> ApiResult<bool> {
        let attempt = || {
            let mut stdin = self.stdin.lock();
            let repeated = offset < stdin.end && offset + data.len() as u64 <= stdin.end;
            if stdin.closed || repeated {
                return Some(Ok(true));
            }
            if offset != stdin.end {
                return Some(Err(wrong_offset(offset, stdin.end)));
            }
            if data.is_empty() {
                stdin.closed = true;
            } else if stdin.is_full() {
                return None;
            } else {
                stdin.push(data.clone());
            }
            self.task.raise();
            Some(Ok(true))
        };
        long_poll(&self.client, wait, attempt).await.unwrap_or(Ok(false))
    }
}

/// The task's standard input. `WouldBlock` means that the task will be woken when there is more.
impl Read for &Console {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut stdin = self.stdin.lock();
        let Some(chunk) = stdin.chunks.front_mut() else {
            return if stdin.closed { Ok(0) } else { Err(io::ErrorKind::WouldBlock.into()) };
        };
        let length = buffer.len().min(chunk.len());
        chunk.copy_to_slice(&mut buffer[..length]);
        if chunk.is_empty() {
            stdin.chunks.pop_front();
        }
        stdin.start += length as u64;
        self.client.notify_waiters();
        Ok(length)
    }
}

fn wrong_offset(given: u64, expected: u64) -> ApiError {
    ApiError::new(ErrorCode::Conflict, format!("the stream is at offset {expected}, not {given}; go on from there"))
}
