//! The wish to end a run: Ctrl-C, SIGTERM, a closed terminal or `--for`.

use std::io;
use std::process::ExitCode;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

pub(crate) struct Stop {
    /// Once the run is to end, the exit code that says why.
    code: watch::Receiver<Option<u8>>,
}

impl Stop {
    /// Takes over the signals. A second Ctrl-C ends the process at once, and leaves its slots to their leases.
    pub(crate) fn listen(limit: Option<Duration>) -> io::Result<Self> {
        let (sender, code) = watch::channel(None);
        let ask = move |code: u8| sender.send_if_modified(|asked| asked.is_none() && asked.replace(code).is_none());
        let hangup = Some(SignalKind::hangup()).filter(|&kind| !is_ignored(kind));
        for kind in [SignalKind::interrupt(), SignalKind::terminate()].into_iter().chain(hangup) {
            let (mut signals, ask) = (signal(kind)?, ask.clone());
            // As a shell reports a process that the signal killed.
            let code = 128 + kind.as_raw_value() as u8;
            tokio::spawn(async move {
                signals.recv().await;
                ask(code);
                // One signal may arrive twice: `timeout` sends it to the process and to its group.
                if kind == SignalKind::interrupt() {
                    let repeats = async { while signals.recv().await.is_some() {} };
                    let _ = tokio::time::timeout(Duration::from_millis(500), repeats).await;
                    signals.recv().await;
                    std::process::exit(code.into());
                }
            });
        }
        if let Some(limit) = limit {
            tokio::spawn(async move {
                tokio::time::sleep(limit).await;
                ask(0);
            });
        }
        Ok(Self { code })
    }

    /// Resolves once the run is to end.
    pub(crate) async fn wait(&self) {
        if self.code.clone().wait_for(Option::is_some).await.is_err() {
            std::future::pending().await
        }
    }

    /// Does the work, unless the run is to end first.
    pub(crate) async fn or<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.wait() => None,
            done = work => Some(done),
        }
    }

    /// The exit code of a cancelled run.
    pub(crate) fn exit_code(&self) -> ExitCode {
        self.code.borrow().unwrap_or(0).into()
    }
}

/// Whether the process was started to ignore it, as by `nohup`.
fn is_ignored(kind: SignalKind) -> bool {
    let mask = crate::procfs::status("SigIgn").and_then(|mask| u64::from_str_radix(&mask, 16).ok());
    mask.is_none_or(|mask| mask >> (kind.as_raw_value() - 1) & 1 == 1)
}
