//! Relays `-` between this process and the tasks that read or write it.

use std::io::{self, ErrorKind, IsTerminal, Read, Write};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use nix::sys::stat::{SFlag, fstat};
use tokio::sync::{Mutex, mpsc};

use super::Report;
use super::link::POLL_WAIT;
use super::watch::{Message, Watch};
use crate::api::{ApiError, ErrorCode};

const STDIN_CHUNK: usize = 256 << 10;

/// Standard output. Tasks take turns at it, each with whole lines.
#[derive(Clone)]
pub(super) struct Stdout {
    turn: Arc<Mutex<()>>,
    destination: Destination,
    report: Arc<Report>,
}

#[derive(Clone, Copy)]
enum Destination {
    Terminal,
    Pipe,
    Other,
}

impl Stdout {
    pub(super) fn new(report: Arc<Report>) -> Self {
        let destination = match fstat(io::stdout()).map(|stat| SFlag::from_bits_truncate(stat.st_mode) & SFlag::S_IFMT)
        {
            _ if io::stdout().is_terminal() => Destination::Terminal,
            Ok(SFlag::S_IFIFO) => Destination::Pipe,
            _ => Destination::Other,
        };
        Self { turn: Arc::default(), destination, report }
    }

    async fn print(&self, lines: Bytes) -> io::Result<()> {
        let (turn, destination, report) = (self.turn.clone().lock_owned().await, self.destination, self.report.clone());
        let write = move || {
            let _turn = turn;
            let mut stdout = io::stdout().lock();
            stdout.write_all(&lines).and_then(|()| stdout.flush())
        };
        let printed = tokio::task::spawn_blocking(move || match destination {
            Destination::Terminal => report.above_display(write),
            // The program at the other end may print to the terminal at any time from now on.
            Destination::Pipe => {
                report.close_display();
                write()
            }
            Destination::Other => write(),
        });
        printed.await?
    }

    /// Lets a write that is under way end, so that the process does not exit in mid-line. A reader
    /// that has stopped reading is not waited for.
    pub(super) async fn settle(&self) {
        let _ = tokio::time::timeout(Duration::from_secs(2), self.turn.lock()).await;
    }

    /// Ends with the task. The next read confirms what was printed, so a task that has finished has been heard.
    pub(super) async fn relay(self, watch: Watch, task: String) {
        let mut offset = 0;
        loop {
            let lines = match watch.link.call(|api| api.read_stdout(&task, offset, POLL_WAIT)).await {
                Ok(Some(lines)) if lines.is_empty() => continue,
                Ok(Some(lines)) => lines,
                Ok(None) => return,
                Err(error) => return broken(&watch, error).await,
            };
            offset += lines.len() as u64;
            match self.print(lines).await {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::BrokenPipe => return watch.send(Message::StdoutClosed).await,
                Err(error) => {
                    let cause = anyhow::Error::new(error).context("cannot write to standard output");
                    return watch.send(Message::Failed(cause)).await;
                }
            }
        }
    }
}

pub(super) async fn relay_stdin(watch: Watch, task: String) {
    let (sender, mut chunks) = mpsc::channel(2);
    // A read cannot be interrupted, so it gets a thread that nothing waits for.
    std::thread::spawn(move || read_stdin(&sender));
    let mut offset = 0;
    while let Some(chunk) = chunks.recv().await {
        let chunk: Bytes = match chunk {
            Ok(chunk) => chunk,
            Err(error) => {
                return watch
                    .send(Message::Failed(anyhow::Error::new(error).context("cannot read standard input")))
                    .await;
            }
        };
        loop {
            match watch.link.call(|api| api.write_stdin(&task, offset, chunk.clone(), POLL_WAIT)).await {
                Ok(true) => break,
                Ok(false) => {}
                Err(error) => return broken(&watch, error).await,
            }
        }
        offset += chunk.len() as u64;
    }
}

/// The last chunk is empty, or an error.
fn read_stdin(chunks: &mpsc::Sender<io::Result<Bytes>>) {
    let mut buffer = vec![0; STDIN_CHUNK];
    loop {
        let read = io::stdin().read(&mut buffer);
        if read.as_ref().is_err_and(|error| error.kind() == ErrorKind::Interrupted) {
            continue;
        }
        let more = matches!(read, Ok(1..));
        if chunks.blocking_send(read.map(|length| Bytes::copy_from_slice(&buffer[..length]))).is_err() || !more {
            return;
        }
    }
}

async fn broken(watch: &Watch, error: ApiError) {
    // If the task has gone with its slot, its end or the lease tells why.
    if error.code != ErrorCode::NotFound {
        watch.lost(error.into()).await;
    }
}
