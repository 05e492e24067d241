//! `penstock gpu`

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, anyhow};
use nix::unistd::{Uid, User};
use penstock_gpu::{Card, FlinkArgs, GPU, Holder, Locks, discovery};
use serde::Serialize;

use super::config_args::ConfigArgs;
use super::{Failure, Outcome, print};
use crate::config::{Config, keys};
use crate::external;
use crate::text::printable;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show each card with its holder, slots and age
    List {
        /// Also show the holders in this coordination file of Flink's
        #[arg(long, value_name = "PATH")]
        coordination_file: Option<PathBuf>,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        config: ConfigArgs,
    },
    /// Claim GPUs for the calling process and print their indices, in place of Flink's discovery script
    Discover {
        /// How many
        amount: usize,
        /// Also keep Flink's coordination file
        #[arg(long, alias = "enable-coordination")]
        enable_coordination_mode: bool,
        /// That file [default: /var/tmp/flink-gpu-coordination]
        #[arg(long, value_name = "PATH")]
        coordination_file: Option<PathBuf>,
        /// Flink passes `null` when it has no arguments.
        #[arg(hide = true)]
        words: Vec<String>,
        #[command(flatten)]
        config: ConfigArgs,
    },
}

pub(super) fn run(args: Args) -> Outcome {
    let text = match args.action {
        Action::List { coordination_file, json, config } => {
            let config = config.load()?;
            let rows = rows(&config, coordination_file.or_else(|| external::flink_file(&config)))?;
            if json { serde_json::to_string(&rows)? + "\n" } else { table(&rows) }
        }
        Action::Discover { amount, enable_coordination_mode, coordination_file, words, config } => {
            let mode = enable_coordination_mode.then_some("--enable-coordination-mode");
            let flink = FlinkArgs::parse(words.iter().map(String::as_str).chain(mode));
            if let Some(word) = flink.unknown.first() {
                return Err(Failure::usage(anyhow!(
                    "`{}` is no argument of this command; see --help",
                    printable(word)
                )));
            }
            discover(&config.load()?, amount, coordination_file.or(flink.file))?
        }
    };
    print(&text)?;
    Ok(ExitCode::SUCCESS)
}

fn discover(config: &Config, amount: usize, flink_file: Option<PathBuf>) -> anyhow::Result<String> {
    if amount == 0 {
        return Ok(String::new());
    }
    // Asked before anything slow: if the caller dies, its place is taken by a process that never does.
    let caller = std::os::unix::process::parent_id();
    let mut cards = external::visible_gpus(amount, config.get(&keys::GPU_DISCOVERY_TIMEOUT))?;
    if config.get(&keys::GPU_COORDINATION) {
        let locks = Locks::new(config.get(&keys::GPU_LOCK_DIR)).with_flink_file(flink_file);
        cards = locks.claim_for(caller, &cards, amount).context("could not get enough GPUs")?;
    }
    Ok(cards.iter().take(amount).map(|card| card.index.as_str()).collect::<Vec<_>>().join(",") + "\n")
}

#[derive(Serialize)]
struct Row {
    resource: String,
    index: String,
    uuid: Option<String>,
    name: Option<String>,
    /// `free`, `held`, `orphaned` or `flink`.
    state: &'static str,
    pid: Option<u32>,
    user: Option<String>,
    slots: Vec<String>,
    age_seconds: Option<u64>,
}

fn rows(config: &Config, flink_file: Option<PathBuf>) -> anyhow::Result<Vec<Row>> {
    let holders = Locks::new(config.get(&keys::GPU_LOCK_DIR)).with_flink_file(flink_file).holders()?;
    let cards = discovery::nvidia_smi(config.get(&keys::GPU_DISCOVERY_TIMEOUT)).unwrap_or_else(|error| {
        let _ = writeln!(io::stderr(), "warning: free GPUs are not shown: {error}");
        Vec::new()
    });
    let held = holders
        .iter()
        .map(|holder| row(cards.iter().find(|card| holder.has(card)).unwrap_or(&holder.card), Some(holder)));
    let free = cards.iter().filter(|card| !holders.iter().any(|holder| holder.has(card))).map(|card| row(card, None));
    let mut rows: Vec<_> = held.chain(free).collect();
    rows.sort_by_cached_key(|row| (row.resource != GPU, row.resource.clone(), row.index.len(), row.index.clone()));
    Ok(rows)
}

fn row(card: &Card, holder: Option<&Holder>) -> Row {
    let user =
        |uid| User::from_uid(Uid::from_raw(uid)).ok().flatten().map_or_else(|| uid.to_string(), |user| user.name);
    Row {
        resource: card.kind.clone(),
        index: card.index.clone(),
        uuid: card.uuid.clone(),
        name: card.properties.get("name").cloned(),
        state: match holder {
            None => "free",
            Some(holder) if holder.orphaned => "orphaned",
            Some(holder) if holder.flink => "flink",
            Some(_) => "held",
        },
        pid: holder.and_then(|holder| holder.pid),
        user: holder.and_then(|holder| holder.uid).map(user),
        slots: holder.map(|holder| holder.slots.clone()).unwrap_or_default(),
        age_seconds: holder.and_then(|holder| holder.since).map(|since| since.elapsed().unwrap_or_default().as_secs()),
    }
}

fn table(rows: &[Row]) -> String {
    let cells = |row: &Row| {
        let holder = row
            .pid
            .map(|pid| format!("pid {pid}"))
            .into_iter()
            .chain(row.user.as_ref().map(|user| format!("({user})")));
        [
            format!("{} {}", row.resource, row.index),
            row.name.clone().unwrap_or_default(),
            row.state.to_owned(),
            holder.collect::<Vec<_>>().join(" "),
            row.slots.join(","),
            row.age_seconds.map(age).unwrap_or_default(),
        ]
        .map(|cell| if cell.is_empty() { "-".to_owned() } else { printable(&cell).to_string() })
    };
    let heading = ["CARD", "NAME", "STATE", "HOLDER", "SLOT", "AGE"].map(str::to_owned);
    let lines: Vec<_> = std::iter::once(heading).chain(rows.iter().map(cells)).collect();
    // One very long cell is not to push all other rows apart.
    let widths: [_; 6] =
        std::array::from_fn(|at| lines.iter().map(|line| line[at].chars().count().min(60)).max().unwrap_or(0));
    let padded = |line: &[String; 6]| {
        line.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>()
    };
    lines.iter().map(|line| padded(line).trim_end().to_owned() + "\n").collect()
}

fn age(seconds: u64) -> String {
    match seconds {
        ..60 => format!("{seconds}s"),
        60..3600 => format!("{}m{}s", seconds / 60, seconds % 60),
        3600..86_400 => format!("{}h{}m", seconds / 3600, seconds / 60 % 60),
        _ => format!("{}d{}h", seconds / 86_400, seconds / 3600 % 24),
    }
}
