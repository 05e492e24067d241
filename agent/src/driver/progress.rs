//! The progress display on a terminal.

use std::io::{self, Write};
use std::time::Duration;

use indicatif::{HumanCount, ProgressBar, ProgressDrawTarget, ProgressStyle};
use parking_lot::Mutex;
use penstock_memory::format_size;

use super::report::{Facts, Status, VertexSample};
use crate::api::StageCounters;
use crate::plan::{Plan, Vertex};
use crate::text::{Table, counted};

/// Rates are taken over about this long.
const WINDOW: Duration = Duration::from_secs(1);
/// A job that is over sooner shows only its last table.
const FIRST_DRAW: Duration = Duration::from_millis(200);
/// A display taller than the terminal cannot be redrawn.
const ROWS_MAX: usize = 18;

pub(super) struct Display {
    bar: ProgressBar,
    job: String,
    /// Each vertex's parallelism and stages.
    vertices: Vec<(u32, Vec<String>)>,
    /// Two earlier samples, with their times. Rates are measured from the first.
    earlier: Mutex<[(Duration, Vec<VertexSample>); 2]>,
}

impl Display {
    pub(super) fn new(job: &str, plan: &Plan) -> Self {
        let style = ProgressStyle::with_template("{msg}").unwrap_or_else(|_| ProgressStyle::default_spinner());
        let bar = ProgressBar::with_draw_target(None, ProgressDrawTarget::stderr()).with_style(style);
        let names = |vertex: &Vertex| vertex.own_stages().map(|stage| stage.name.clone()).collect();
        let vertices = plan.vertices.iter().map(|vertex| (vertex.parallelism, names(vertex))).collect();
        Self { bar, job: job.to_owned(), vertices, earlier: Mutex::default() }
    }

    pub(super) fn draw(&self, facts: &Facts, elapsed: Duration) {
        if elapsed < FIRST_DRAW || self.bar.is_finished() {
            return;
        }
        let mut earlier = self.earlier.lock();
        if elapsed >= earlier[1].0 + WINDOW {
            earlier.swap(0, 1);
            earlier[1] = (elapsed, facts.vertices.clone());
        }
        self.bar.set_message(self.render(facts, elapsed, &earlier[0], "running for"));
    }

    /// Shows averages over the whole run, and stays on the terminal.
    pub(super) fn finish(&self, facts: &Facts, elapsed: Duration, status: Status) {
        let state = match status {
            Status::Finished => "finished in",
            Status::Failed => "failed after",
            Status::Cancelled => "cancelled after",
        };
        let was_closed = self.bar.is_finished();
        self.close();
        if !was_closed && facts.vertices.iter().any(|vertex| !vertex.stages.is_empty()) {
            let _ = writeln!(io::stderr(), "{}", self.render(facts, elapsed, &Default::default(), state));
        }
    }

    /// Clears it for good.
    pub(super) fn close(&self) {
        if !self.bar.is_finished() {
            self.bar.finish_and_clear();
        }
    }

    pub(super) fn suspend<T>(&self, print: impl FnOnce() -> T) -> T {
        self.bar.suspend(print)
    }

    fn render(
        &self,
        facts: &Facts,
        elapsed: Duration,
        (then, before): &(Duration, Vec<VertexSample>),
        state: &str,
    ) -> String {
        let mut title = format!("{}: {state} {}", self.job, clock(elapsed));
        if let Some(last) = facts.checkpoints.back() {
            title += &format!(", checkpoint {} took {} ms for {}", last.id, last.duration_ms, format_size(last.bytes));
        }
        if facts.restarts > 0 {
            title += &format!(", {}", counted(facts.restarts as usize, "restart"));
        }
        let seconds = elapsed.saturating_sub(*then).as_secs_f64().max(1e-3);
        let (nothing, no_records) = (VertexSample::default(), StageCounters::default());
        let mut rows = Vec::new();
        for (index, (parallelism, names)) in self.vertices.iter().enumerate() {
            let [now, before] = [&facts.vertices, before].map(|samples| samples.get(index).unwrap_or(&nothing));
            for (position, name) in names.iter().enumerate() {
                let [stage, earlier] = [now, before].map(|sample| sample.stages.get(position).unwrap_or(&no_records));
                // A source has no input to count.
                let handled =
                    |stage: &StageCounters| if stage.records_in > 0 { stage.records_in } else { stage.records_out };
                let [busy, back_pressured] = shares(now, before);
                rows.push([
                    if position == 0 { name.clone() } else { format!("└ {name}") },
                    if now.finished == *parallelism { "done".into() } else { format!("{}/{parallelism}", now.running) },
                    HumanCount(stage.records_in).to_string(),
                    HumanCount(stage.records_out).to_string(),
                    rate(handled(stage).saturating_sub(handled(earlier)) as f64 / seconds),
                    busy,
                    back_pressured,
                    if stage.spilled_bytes > 0 { format_size(stage.spilled_bytes) } else { String::new() },
                ]);
            }
        }
        let mut table = Table::new(&["stage", ">tasks", ">in", ">out", ">rate", ">busy", ">back pressure", ">spilled"]);
        rows.iter().take(ROWS_MAX).for_each(|row| table.row(row.clone()));
        let more =
            rows.len().checked_sub(ROWS_MAX + 1).map(|more| format!("\nand {}", counted(more + 1, "more stage")));
        format!("{title}\n{}{}", table.to_string().trim_end(), more.unwrap_or_default())
    }
}

/// How much of the time between two samples the tasks were busy, and held up by their consumers.
fn shares(now: &VertexSample, before: &VertexSample) -> [String; 2] {
    let busy = now.busy_ms.saturating_sub(before.busy_ms);
    let back_pressured = now.back_pressured_ms.saturating_sub(before.back_pressured_ms);
    let total = busy + back_pressured + now.idle_ms.saturating_sub(before.idle_ms);
    [busy, back_pressured]
        .map(|part| (100 * part + total / 2).checked_div(total).map_or("-".into(), |share| format!("{share}%")))
}

fn rate(per_second: f64) -> String {
    match per_second {
        1e6.. => format!("{:.1}M/s", per_second / 1e6),
        1e3.. => format!("{:.1}k/s", per_second / 1e3),
        _ => format!("{per_second:.0}/s"),
    }
}

fn clock(elapsed: Duration) -> String {
    match elapsed.as_secs() {
        0 => format!("{} ms", elapsed.as_millis()),
        1..60 => format!("{:.1} s", elapsed.as_secs_f64()),
        seconds => format!("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60),
    }
}
