//! A plan for people to read.

use std::fmt::{self, Display, Formatter};

use penstock_memory::format_size;
use serde::Serialize;

use super::report::{PlanReport, RegionRow};
use super::sizing::{Identical, PackedWorker};
use crate::api::Profile;
use crate::text::{Table, counted};

const RESOURCES: [&str; 6] = [">cpu", ">heap", ">off-heap", ">managed", ">network", "external"];

impl Display for PlanReport {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let tasks = counted(self.tasks.iter().map(|task| task.parallelism as usize).sum(), "task");
        let regions = counted(self.regions.iter().map(|region| region.count).sum(), "region");
        let slots = counted(self.slots_needed, "slot");
        writeln!(f, "{}: {}, {tasks} in {regions}, needs {slots} at once", self.name, word(self.mode))?;

        let mut table = Table::new(&["chain", "group", ">parallelism", ">key groups", ">buffers each"]);
        for task in &self.tasks {
            let buffers = range(task.buffers_min, task.buffers_max);
            table.row([
                task.name.clone(),
                task.group.clone(),
                task.parallelism.to_string(),
                task.key_groups.to_string(),
                buffers,
            ]);
        }
        write!(f, "\nTasks\n{table}")?;
        if !self.edges.is_empty() {
            let mut table = Table::new(&["from", "to", "by", "exchange", ">channels"]);
            for edge in &self.edges {
                let by = word(edge.by) + if edge.combined { ", combined first" } else { "" };
                table.row([edge.from.clone(), edge.to.clone(), by, word(edge.exchange), edge.channels.to_string()]);
            }
            write!(f, "\nEdges\n{table}")?;
        }
        for (number, region) in (1..).zip(&self.regions) {
            let each =
                if region.count > 1 { format!(", once for each of {} subtasks", region.count) } else { String::new() };
            writeln!(f, "\nRegion {number}{each}: {}", region.tasks.join("; "))?;
            write_region(f, region)?;
        }
        if !self.chosen.is_empty() {
            writeln!(f, "\nChosen for this job, since the configuration leaves it open")?;
            self.chosen.iter().try_for_each(|(key, value)| writeln!(f, "  {key}: {value}"))?;
        }
        self.identical_workers.iter().try_for_each(|identical| write_identical(f, identical))?;
        self.packed_workers.iter().try_for_each(|workers| write_packed(f, workers))
    }
}

fn write_region(f: &mut Formatter<'_>, region: &RegionRow) -> fmt::Result {
    if region.slots.is_empty() {
        return writeln!(f, "  does not fit");
    }
    let mut table = Table::new(&[&["slots", "on", ">buffers"][..], &RESOURCES].concat());
    let mut shares = Vec::new();
    for alike in region.slots.chunk_by(|a, b| a == b) {
        let slot = &alike[0];
        let head = [
            format!("{} × {}", alike.len(), slot.group),
            slot.agent.clone(),
            range(slot.buffers_min, slot.buffers_max),
        ];
        table.row(head.into_iter().chain(cells(&slot.profile)));
        for share in &slot.managed {
            let pool =
                if share.shared_by > 1 { format!(", one pool for {} stages", share.shared_by) } else { String::new() };
            let line = format!("`{}` gets {} as {}{pool}", share.stage, format_size(share.bytes), word(share.purpose));
            if !shares.contains(&line) {
                shares.push(line);
            }
        }
    }
    for agent in &region.agents {
        let head = ["left over".to_owned(), agent.name.clone(), agent.free_buffers.to_string()];
        table.row(head.into_iter().chain(cells(&agent.left_over)));
    }
    write!(f, "{table}")?;
    shares.iter().try_for_each(|share| writeln!(f, "  managed memory: {share}"))
}

fn write_identical(f: &mut Formatter<'_>, sizing: &Identical) -> fmt::Result {
    let spare = if sizing.redundant > 0 {
        format!(" ({} needed, {} redundant)", sizing.needed, sizing.redundant)
    } else {
        String::new()
    };
    let mut table = Table::new(&[&[""][..], &RESOURCES].concat());
    for (name, profile) in [("each has", &sizing.worker), ("left over in all", &sizing.left_over)] {
        table.row([name.to_owned()].into_iter().chain(cells(profile)));
    }
    write!(f, "\nIdentical workers: {}{spare}\n{table}", sizing.workers)
}

fn write_packed(f: &mut Formatter<'_>, workers: &[PackedWorker]) -> fmt::Result {
    writeln!(f, "\nPacked workers: {}, each exactly as large as its slots", workers.len())?;
    for alike in workers.chunk_by(|a, b| a == b) {
        let worker = &alike[0];
        let slots: Vec<_> =
            worker.slots.chunk_by(|a, b| a == b).map(|same| format!("{} × {}", same.len(), same[0])).collect();
        let above = if worker.above_limits { " (this slot alone is above the limits)" } else { "" };
        writeln!(f, "  {} with {}{above}", counted(alike.len(), "worker"), slots.join(", "))?;
        worker.config.iter().try_for_each(|(key, value)| writeln!(f, "    {key}: {value}"))?;
    }
    Ok(())
}

fn cells(profile: &Profile) -> [String; 6] {
    let external: Vec<_> = profile.external.iter().map(|(name, amount)| format!("{amount} {name}")).collect();
    let [heap, off_heap, managed, network] =
        [profile.task_heap, profile.task_off_heap, profile.managed, profile.network].map(format_size);
    [profile.cpu_cores.to_string(), heap, off_heap, managed, network, external.join(", ")]
}

fn range(min: usize, max: usize) -> String {
    if min == max { min.to_string() } else { format!("{min} to {max}") }
}

/// The name of an enum's variant, as job files and JSON spell it.
fn word(variant: impl Serialize) -> String {
    serde_json::to_value(variant).ok().and_then(|value| Some(value.as_str()?.to_owned())).unwrap_or_default()
}
