//! A child's standard error: logged as it comes, and its end kept for the message of a failure.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Read};
use std::process::ChildStderr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use crossbeam::channel::{Receiver, bounded};
use parking_lot::Mutex;

use super::run::spawn_thread;
use crate::text;

const LINES_KEPT: usize = 20;
/// A longer line counts as several.
const LINE_BYTES_MAX: u64 = 1000;
/// The pipe closes with the child, unless that has handed it to a process outside its slot.
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Stderr {
    lines: Arc<Mutex<VecDeque<String>>>,
    /// Disconnects at the pipe's end.
    reading: Receiver<()>,
}

impl Stderr {
    pub(super) fn start(pipe: ChildStderr, stage: String, subtask: u32) -> Result<Self> {
        let (done, reading) = bounded(0);
        let lines = Arc::new(Mutex::new(VecDeque::new()));
        let stderr = Self { lines: lines.clone(), reading };
        spawn_thread("exec-stderr", move || {
            let (mut pipe, mut bytes, _done) = (BufReader::new(pipe), Vec::new(), done);
            while pipe.by_ref().take(LINE_BYTES_MAX).read_until(b'\n', &mut bytes).is_ok_and(|length| length > 0) {
                let line = text::printable(&String::from_utf8_lossy(&bytes).trim_end().replace('\t', " ")).to_string();
                bytes.clear();
                tracing::info!(stage, subtask, "{line}");
                let mut lines = lines.lock();
                lines.push_back(line);
                if lines.len() > LINES_KEPT {
                    lines.pop_front();
                }
            }
        })?;
        Ok(stderr)
    }

    /// The last lines of a child that has ended, to follow a sentence about it.
    pub(super) fn last_words(&self) -> String {
        let _ = self.reading.recv_timeout(PATIENCE);
        let lines: String = self.lines.lock().iter().map(|line| format!("\n  {line}")).collect();
        if lines.is_empty() { lines } else { format!(". Its standard error ended with:{lines}") }
    }
}
