//! An overview as text.

use std::collections::HashMap;
use std::time::Duration;

use console::{Alignment, measure_text_width, pad_str};
use indicatif::{HumanBytes, HumanCount, HumanDuration};

use crate::api::{Overview, PoolUse, TaskBuffers, TaskState, TaskStatus, TaskUse};
use crate::text::printable;

const BAR_WIDTH: usize = 24;

type Row = Vec<String>;

/// Rates are those since `earlier`, or else since each task began.
pub(super) fn render(overview: &Overview, earlier: Option<&Overview>) -> String {
    let info = &overview.info;
    let state = if info.draining { "draining" } else { "ready" };
    let uptime = HumanDuration(Duration::from_millis(overview.uptime_ms));
    let debloating = overview.debloat_target_ms.map_or("off".to_owned(), |ms| format!("to {ms} ms"));
    let head = format!("{}: {state}, version {}, up {uptime}, debloating {debloating}", info.name, info.version);
    let mut sections =
        vec![printable(&head) + "\n", table(&["RESOURCE", "IN SLOTS", "FREE", "TOTAL"], resources(overview))];
    if overview.slots.is_empty() {
        sections
            .push("No slots. `penstock run --agent`, `penstock exec` and `penstock slot allocate` cut them.\n".into());
    }
    let task_titles = ["TASK", "JOB", "IN/S", "OUT/S", "BUSY", "BACK-PRESSURED", "QUEUED", "BUFFER", "CHECKPOINT"];
    sections.extend([
        table(&task_titles, tasks(overview, earlier)),
        table(&["ENDED TASK", "JOB", "STATE"], ended_tasks(overview)),
        table(&["SLOT", "TASKS", "MANAGED USED", "PROFILE"], slots(overview)),
        table(&["DEVICE", "HELD BY"], devices(overview)),
        table(&["MEMORY", "", "USED", "OF"], memory(overview)),
    ]);
    sections.retain(|section| !section.is_empty());
    sections.join("\n")
}

fn resources(overview: &Overview) -> Vec<Row> {
    let pairs = overview.resources.total.dimensions().zip(overview.resources.free.dimensions());
    let rows = pairs.filter(|(total, _)| total.units > 0).map(|(total, free)| {
        let show = |units| if total.is_size { size(units) } else { total.show(units) };
        vec![
            total.name.to_owned(),
            bar(total.units.saturating_sub(free.units), total.units),
            show(free.units),
            show(total.units),
        ]
    });
    rows.collect()
}

fn tasks(overview: &Overview, earlier: Option<&Overview>) -> Vec<Row> {
    let totals = |task: &TaskStatus| {
        let records_in = task.stages.first().map_or(0, |stage| stage.records_in);
        [task.busy_ms, task.back_pressured_ms, task.idle_ms, records_in, task.records_sent]
    };
    let earlier = earlier.iter().flat_map(|earlier| &earlier.tasks);
    let earlier: HashMap<_, _> = earlier.map(|task| (&task.status.id, totals(&task.status))).collect();
    let running = overview.tasks.iter().filter(|task| task.status.state == TaskState::Running);
    let rows = running.map(|TaskUse { status, buffers }| {
        let (now, then) = (totals(status), earlier.get(&status.id).copied().unwrap_or_default());
        let [busy, pressed, idle, read, sent] =
            std::array::from_fn(|index| now[index].saturating_sub(then[index]) as f64);
        let ms = (busy + pressed + idle).max(1.0);
        let mut row = vec![title(status), status.job_name.clone()];
        row.extend([read, sent].map(|records| HumanCount((records * 1000.0 / ms) as u64).to_string()));
        row.extend([busy, pressed].map(|part| format!("{:.0}%", part * 100.0 / ms)));
        row.push(size(buffers.input_bytes + buffers.output_bytes));
        row.push(buffers.debloated_size.map_or("-".into(), size));
        row.push(status.last_checkpoint.map_or("-".into(), |times| format!("{} ms", times.total().as_millis())));
        row
    });
    rows.collect()
}

fn ended_tasks(overview: &Overview) -> Vec<Row> {
    let ended = overview.tasks.iter().map(|task| &task.status).filter(|task| task.state != TaskState::Running);
    let rows = ended.map(|task| {
        let cause = task.failure.as_ref().map(|failure| format!(": {}", failure.message)).unwrap_or_default();
        vec![title(task), task.job_name.clone(), format!("{}{cause}", task.state.name())]
    });
    rows.collect()
}

fn slots(overview: &Overview) -> Vec<Row> {
    let mut tasks = HashMap::<&str, usize>::new();
    overview.tasks.iter().for_each(|task| *tasks.entry(&task.status.slot).or_default() += 1);
    let rows = overview.slots.iter().map(|each| {
        let count = tasks.get(each.slot.id.as_str()).unwrap_or(&0);
        vec![each.slot.id.clone(), count.to_string(), size(each.managed_used), each.slot.profile.to_string()]
    });
    rows.collect()
}

fn devices(overview: &Overview) -> Vec<Row> {
    let rows = overview.devices.iter().map(|device| {
        let holders: Vec<_> = device.slots.iter().map(|(slot, share)| format!("{slot} ({share})")).collect();
        let unused = if device.held { "free" } else { "not claimed by this agent" };
        vec![
            format!("{} {}", device.resource, device.index),
            if holders.is_empty() { unused.into() } else { holders.join(", ") },
        ]
    });
    rows.collect()
}

fn memory(overview: &Overview) -> Vec<Row> {
    let configured = overview.memory.iter().map(|part| part.bytes).sum();
    let resident = overview.resident_bytes.map(|resident| ("Agent, resident", resident, configured));
    let parts = overview.memory.iter().filter_map(|part| Some((part.label.as_str(), part.used?, part.bytes)));
    let pool = |label, of: fn(&TaskBuffers) -> PoolUse| {
        let pools = overview.tasks.iter().map(|task| of(&task.buffers));
        let (used, all) = pools.fold((0, 0), |(used, all), pool| (used + pool.used, all + pool.size));
        (all > 0).then(|| (label, used * overview.info.network.segment_size, all * overview.info.network.segment_size))
    };
    let pools = [
        pool("  exclusive buffers", |buffers| buffers.exclusive),
        pool("  floating buffers", |buffers| buffers.floating),
        pool("  output buffers", |buffers| buffers.output),
    ];
    let all = resident.into_iter().chain(parts).chain(pools.into_iter().flatten());
    all.map(|(label, used, total)| vec![label.to_owned(), bar(used, total), size(used), size(total)]).collect()
}

fn title(task: &TaskStatus) -> String {
    format!("{} {}/{}", task.name, task.subtask + 1, task.parallelism)
}

fn size(bytes: u64) -> String {
    HumanBytes(bytes).to_string()
}

/// Any use at all shows.
fn bar(used: u64, total: u64) -> String {
    let filled = ((used as f64 / total.max(1) as f64 * BAR_WIDTH as f64).ceil() as usize).min(BAR_WIDTH);
    "█".repeat(filled) + &"·".repeat(BAR_WIDTH - filled)
}

/// Nothing, if there are no rows. Every cell is made printable here.
fn table(titles: &[&str], mut rows: Vec<Row>) -> String {
    if rows.is_empty() {
        return String::new();
    }
    rows.iter_mut().flatten().for_each(|cell| *cell = printable(cell));
    rows.insert(0, titles.iter().map(|title| (*title).to_owned()).collect());
    let width = |column: usize| rows.iter().map(|row| measure_text_width(&row[column])).max().unwrap_or(0);
    let widths: Vec<_> = (0..titles.len()).map(width).collect();
    let lines = rows.iter().map(|row| {
        let cells: Vec<_> =
            row.iter().zip(&widths).map(|(cell, width)| pad_str(cell, *width, Alignment::Left, None)).collect();
        cells.join("  ").trim_end().to_owned() + "\n"
    });
    lines.collect()
}
