//! `penstock slot`

use std::process::ExitCode;

use penstock_memory::parse_size;

use super::agent_args::AgentArgs;
use super::{Failure, Outcome, block_on, print};
use crate::api::{AgentApi, Amount, Profile, SlotInfo, SlotRequest};
use crate::text::printable;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Cut a slot, or renew its lease. Without any resource it is the default slot
    Allocate {
        /// Its name; a new one by default
        id: Option<String>,
        #[command(flatten)]
        resources: Resources,
        /// Free it after this time unless it is renewed, as in 30s; by default it stays until it is freed
        #[arg(long, value_name = "DURATION")]
        lease: Option<String>,
        #[command(flatten)]
        target: AgentArgs,
    },
    /// Stop a slot's tasks and free it
    Free {
        id: String,
        #[command(flatten)]
        target: AgentArgs,
    },
    /// List the slots
    List {
        #[command(flatten)]
        target: AgentArgs,
    },
}

#[derive(clap::Args)]
struct Resources {
    /// Cores
    #[arg(long, value_name = "N")]
    cpu: Option<Amount>,
    /// Task heap
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    heap: Option<u64>,
    /// Task off-heap memory
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    off_heap: Option<u64>,
    /// Managed memory
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    managed: Option<u64>,
    /// Network memory
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    network: Option<u64>,
    /// GPUs
    #[arg(long, value_name = "N")]
    gpu: Option<Amount>,
    /// Another external resource
    #[arg(long, value_name = "NAME=N", value_parser = named_amount)]
    external: Vec<(String, Amount)>,
}

fn named_amount(text: &str) -> Result<(String, Amount), String> {
    let (name, amount) = text.split_once('=').ok_or("write it as NAME=N")?;
    Ok((name.to_owned(), amount.parse().map_err(|error| format!("{error}"))?))
}

impl Resources {
    fn profile(self) -> Option<Profile> {
        let sizes = [self.heap, self.off_heap, self.managed, self.network];
        let external: Vec<_> =
            self.gpu.map(|amount| ("gpu".to_owned(), amount)).into_iter().chain(self.external).collect();
        let is_given = self.cpu.is_some() || sizes.iter().any(Option::is_some) || !external.is_empty();
        let [task_heap, task_off_heap, managed, network] = sizes.map(Option::unwrap_or_default);
        let (cpu_cores, external) = (self.cpu.unwrap_or_default(), external.into_iter().collect());
        is_given.then_some(Profile { cpu_cores, task_heap, task_off_heap, managed, network, external })
    }
}

pub(super) fn run(args: Args) -> Outcome {
    let (Action::Allocate { target, .. } | Action::Free { target, .. } | Action::List { target }) = &args.action;
    let (client, json) = (target.connect()?, target.json);
    let text = block_on(async {
        Ok::<_, Failure>(match args.action {
            Action::Allocate { id, resources, lease, .. } => {
                let id = id.unwrap_or_else(|| format!("slot-{:08x}", fastrand::u32(..)));
                let slot = client.put_slot(&id, SlotRequest { profile: resources.profile(), lease }).await?.value;
                if json { serde_json::to_string(&slot)? + "\n" } else { line(&slot) }
            }
            Action::Free { id, .. } => {
                client.delete_slot(&id).await?;
                if json { format!("{}\n", serde_json::json!({"freed": id})) } else { String::new() }
            }
            Action::List { .. } => {
                let slots = client.slots().await?;
                if json { serde_json::to_string(&slots)? + "\n" } else { slots.iter().map(line).collect() }
            }
        })
    })??;
    print(&text)?;
    Ok(ExitCode::SUCCESS)
}

fn line(slot: &SlotInfo) -> String {
    let devices = slot
        .external
        .iter()
        .map(|(name, indices)| format!("\t{}", printable(&format!("{name}: {}", indices.join(",")))));
    format!("{}\t{}{}\n", printable(&slot.id), slot.profile, devices.collect::<String>())
}
