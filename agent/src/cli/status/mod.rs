//! `penstock status`: the agent's page, for a terminal.

mod view;

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::time::Duration;

use super::agent_args::AgentArgs;
use super::{Outcome, block_on, print};
use crate::api::{ErrorCode, Overview};
use crate::client::Client;
use crate::text::printable;

const PERIOD: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Show it again every second, until interrupted
    #[arg(long, conflicts_with = "json")]
    watch: bool,
    #[command(flatten)]
    target: AgentArgs,
}

pub(super) fn run(args: Args) -> Outcome {
    let client = args.target.connect()?;
    block_on(async {
        let overview: Overview = client.get("/v1/overview").await?;
        if args.watch {
            return watch(&client, overview).await;
        }
        print(&if args.target.json {
            serde_json::to_string(&overview)? + "\n"
        } else {
            view::render(&overview, None)
        })?;
        Ok(ExitCode::SUCCESS)
    })?
}

/// Goes on across a restart of the agent. It changes no mode of the terminal, so an interrupt leaves nothing to undo.
async fn watch(client: &Client, mut last: Overview) -> Outcome {
    let mut text = view::render(&last, None);
    loop {
        let frame = if io::stdout().is_terminal() { over_screen(&text) } else { text + "\n" };
        match io::stdout().write_all(frame.as_bytes()).and_then(|()| io::stdout().flush()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(ExitCode::SUCCESS),
            written => written?,
        }
        tokio::time::sleep(PERIOD).await;
        text = match client.get::<Overview>("/v1/overview").await {
            Ok(overview) => {
                let earlier = std::mem::replace(&mut last, overview);
                view::render(&last, Some(&earlier).filter(|earlier| earlier.info.run == last.info.run))
            }
            Err(error) if error.code == ErrorCode::Unreachable => format!("{}\n", printable(&error.message)),
            Err(error) => return Err(error.into()),
        };
    }
}

/// As much as fits, written over the last frame so that nothing flickers or scrolls.
fn over_screen(text: &str) -> String {
    let (rows, columns) = console::Term::stdout().size();
    let mut lines: Vec<_> =
        text.lines().map(|line| console::truncate_str(line, usize::from(columns) - 1, "…")).collect();
    let room = usize::from(rows).saturating_sub(2);
    if lines.len() > room + 1 {
        let hidden = lines.split_off(room).len();
        lines.push(format!("… and {hidden} more lines").into());
    }
    format!("\x1b[H{}\x1b[K\n\x1b[J", lines.join("\x1b[K\n"))
}
