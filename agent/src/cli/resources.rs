//! `penstock resources`: shows what a configuration yields. It only calculates, so it works for any host's.

use std::process::ExitCode;

use penstock_memory::format_size;
use serde_json::{Value, json};

use super::config_args::ConfigArgs;
use super::{Failure, Outcome, print};
use crate::config::{WorkerResources, keys};
use crate::text::printable;

const BAR_WIDTH: u64 = 72;
/// Stands for each part in the bar, in the order of [`WorkerResources::parts`].
const SYMBOLS: [char; 8] = ['H', 'O', 'M', 'N', 'F', '.', ':', '~'];

#[derive(clap::Args)]
pub(super) struct Args {
    /// Print one JSON document, with sizes in bytes
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    config: ConfigArgs,
}

pub(super) fn run(args: Args) -> Outcome {
    let resources = args.config.load()?.resources().map_err(Failure::usage)?;
    print(&if args.json { format!("{:#}\n", to_json(&resources)) } else { draw(&resources) })?;
    Ok(ExitCode::SUCCESS)
}

fn to_json(resources: &WorkerResources) -> Value {
    let figures = resources.parts.iter().chain([&resources.total_flink, &resources.total_process]);
    let mut document: Value = figures.map(|figure| (figure.name, figure.bytes)).collect();
    document["cpu_cores"] = json!(resources.total.cpu_cores);
    document["slots"] = resources.slots.into();
    document["default_slot"] = json!(resources.default_slot);
    if !resources.total.external.is_empty() {
        document["external"] = json!(resources.total.external);
    } else if let Some(slot) = document["default_slot"].as_object_mut() {
        slot.remove("external");
    }
    document
}

fn draw(resources: &WorkerResources) -> String {
    let total = u128::from(resources.total_process.bytes.max(1));
    let row = |symbol: char, label: &str, amount: String, source: &str| {
        format!("{symbol} {label:<24}{amount:>11}  {}\n", printable(source))
    };
    let (mut bar, mut rows, mut unused) = (String::new(), String::new(), 0);
    for (part, symbol) in resources.parts.iter().zip(SYMBOLS) {
        // Even the smallest part shows.
        let width = ((u128::from(part.bytes) * u128::from(BAR_WIDTH) + total / 2) / total).max((part.bytes > 0).into());
        bar.extend(std::iter::repeat_n(symbol, width as usize));
        let label = if part.unused { format!("{} (unused)", part.label) } else { part.label.to_owned() };
        rows += &row(symbol, &label, format_size(part.bytes), &part.source);
        unused += if part.unused { part.bytes } else { 0 };
    }
    rows.push('\n');
    for figure in [&resources.total_flink, &resources.total_process] {
        rows += &row(' ', figure.label, format_size(figure.bytes), &figure.source);
    }
    rows += &row(' ', "Cores", resources.total.cpu_cores.to_string(), &resources.cores_source);
    for (name, amount) in &resources.total.external {
        rows += &row(' ', name, amount.to_string(), &keys::EXTERNAL_AMOUNT.name().replace("<name>", name));
    }
    rows += &row(' ', "Default slots", resources.slots.to_string(), &resources.slots_source);

    let slot = &resources.default_slot;
    let sizes = [
        ("task heap", slot.task_heap),
        ("task off-heap", slot.task_off_heap),
        ("managed", slot.managed),
        ("network", slot.network),
    ];
    let sizes = sizes.iter().map(|(name, bytes)| format!(", {name} {}", format_size(*bytes)));
    let rest: String = sizes.chain(slot.external.iter().map(|(name, amount)| format!(", {name} {amount}"))).collect();
    let mut text = format!("[{bar}]\n\n{rows}\nA default slot has: cores {}{rest}.\n", slot.cpu_cores);
    if unused > 0 {
        let (unused, key) = (format_size(unused), keys::RECLAIM_JVM.name());
        text += &format!("Only a JVM needs the unused {unused}. `{key}: true` gives it to managed memory.\n");
    }
    text
}
