//! Follows a submitted job to its end.

use std::collections::HashMap;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use serde_json::Value;

use super::rest::{Rest, has_ended, list, text};
use crate::api::StageCounters;
use crate::driver::{CheckpointSummary, Report, Status, Stop, VertexSample};
use crate::plan::{Plan, Vertex};

const POLL: Duration = Duration::from_millis(250);
/// Outlasts a change of the leading JobManager.
const PATIENCE: Duration = Duration::from_secs(60);
/// A job that has had no task running for this long gets a note.
const SLOT_WAIT: Duration = Duration::from_secs(15);

struct Follower<'a> {
    rest: &'a Rest,
    /// The job's path in the REST API.
    job: String,
    plan: &'a Plan,
    report: &'a Report,
    /// What the last sample was made of.
    sampled: (Value, Vec<Value>),
    last_checkpoint: u64,
    /// The time and cause of the latest failure.
    last_failure: (u64, String),
    failures: u32,
    idle_since: Option<Instant>,
}

pub(super) async fn follow(
    rest: &Rest,
    id: &str,
    plan: &Plan,
    report: &Report,
    stop: &Stop,
) -> Result<(Status, ExitCode)> {
    let mut follower = Follower {
        rest,
        job: format!("/jobs/{id}"),
        plan,
        report,
        sampled: Default::default(),
        last_checkpoint: 0,
        last_failure: Default::default(),
        failures: 0,
        idle_since: Some(Instant::now()),
    };
    let mut heard = Instant::now();
    let mut cancelled = false;
    loop {
        if !cancelled && stop.or(async {}).await.is_none() {
            cancelled = rest.cancel(id).await.is_ok();
        }
        match follower.poll().await.as_deref() {
            Ok("FINISHED") => return Ok((Status::Finished, ExitCode::SUCCESS)),
            Ok("CANCELED") if cancelled => return Ok((Status::Cancelled, stop.exit_code())),
            Ok("CANCELED") => {
                report.note("the job was cancelled through Flink");
                return Ok((Status::Cancelled, ExitCode::FAILURE));
            }
            Ok("FAILED") => bail!("{}", follower.failure().await),
            Ok(_) => heard = Instant::now(),
            Err(error) if heard.elapsed() > PATIENCE => bail!("lost sight of job {id}, which may still run: {error:#}"),
            Err(_) => {}
        }
        tokio::time::sleep(POLL).await;
    }
}

impl Follower<'_> {
    /// Gives the job's state. It is read first, so that all else is final if the job has ended.
    async fn poll(&mut self) -> Result<String> {
        let details = self.get("").await?;
        let state = text(&details["state"]);
        if state != "INITIALIZING" {
            self.note_failures(&self.get("/exceptions").await?, &state);
            // A job that takes no checkpoints has no such page.
            self.note_checkpoints(&self.get("/checkpoints").await.unwrap_or_default());
            let accumulators = self.get("/accumulators").await?;
            self.sample(&details, accumulators, has_ended(&state));
        }
        Ok(state)
    }

    async fn get(&self, page: &str) -> Result<Value> {
        self.rest.get(&format!("{}{page}", self.job)).await
    }

    /// A job that failed before it was scheduled has no history of failures.
    async fn failure(&self) -> String {
        if self.failures > 0 {
            return self.last_failure.1.clone();
        }
        let result = self.get("/execution-result").await.unwrap_or_default();
        cause(&text(&result["job-execution-result"]["failure-cause"]["stack-trace"]))
    }

    fn note_failures(&mut self, page: &Value, state: &str) {
        let failed = matches!(state, "FAILING" | "FAILED");
        for entry in list(&page["exceptionHistory"]["entries"]).iter().rev() {
            let time = number(&entry["timestamp"]);
            if time > self.last_failure.0 {
                self.last_failure = (time, cause(&text(&entry["stacktrace"])));
                self.failures += 1;
                if !failed {
                    self.report.note(&format!("warning: {}", self.last_failure.1));
                }
            }
        }
        self.report.set_restarts(self.failures.saturating_sub(failed.into()));
    }

    fn note_checkpoints(&mut self, page: &Value) {
        for checkpoint in list(&page["history"]).iter().rev().filter(|checkpoint| checkpoint["status"] == "COMPLETED") {
            let [id, duration_ms, bytes] =
                ["id", "end_to_end_duration", "state_size"].map(|key| number(&checkpoint[key]));
            if id > self.last_checkpoint {
                self.last_checkpoint = id;
                self.report.checkpoint(CheckpointSummary { id, duration_ms, bytes });
            }
        }
    }

    /// The bridge publishes counters as accumulators, which reach the JobManager only with each heartbeat. Sampling
    /// in between would show rates of 0.
    fn sample(&mut self, details: &Value, accumulators: Value, ended: bool) {
        let tasks = |vertex: &Vertex| {
            let found = list(&details["vertices"]).iter().find(|known| known["name"] == vertex.name.as_str());
            found.map(|known| known["tasks"].clone()).unwrap_or_default()
        };
        let now = (accumulators, self.plan.vertices.iter().map(tasks).collect::<Vec<_>>());
        if now.1.iter().any(|tasks| number(&tasks["RUNNING"]) > 0) {
            self.idle_since = Some(Instant::now());
        } else if self.idle_since.take_if(|since| !ended && since.elapsed() > SLOT_WAIT).is_some() {
            self.report.note("waiting for slots: other jobs may hold them, or agents may be missing");
        }
        if now != self.sampled {
            let total = |entry: &Value| Some((text(&entry["name"]), entry["value"].as_str()?.parse().ok()?));
            let totals = list(&now.0["user-task-accumulators"]).iter().filter_map(total).collect();
            let sample = |(vertex, tasks)| vertex_sample(vertex, tasks, &totals);
            self.report.sample(self.plan.vertices.iter().zip(&now.1).map(sample).collect());
            self.sampled = now;
        }
    }
}

fn vertex_sample(vertex: &Vertex, tasks: &Value, totals: &HashMap<String, u64>) -> VertexSample {
    let total = |stage: &str, counter: &str| totals.get(&format!("{stage}.{counter}")).copied().unwrap_or(0);
    let counters = |name: &str| StageCounters {
        name: name.to_owned(),
        records_in: total(name, "records_in"),
        records_out: total(name, "records_out"),
        spilled_bytes: total(name, "spilled_bytes"),
    };
    VertexSample {
        stages: vertex.stages.iter().map(|stage| counters(&stage.name)).collect(),
        running: number(&tasks["RUNNING"]) as u32,
        finished: number(&tasks["FINISHED"]) as u32,
        busy_ms: total(&vertex.stages[0].name, "busy_ms"),
        idle_ms: total(&vertex.stages[0].name, "idle_ms"),
        back_pressured_ms: total(&vertex.stages[0].name, "back_pressured_ms"),
    }
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or(0)
}

/// The message of the innermost exception of a Java stack trace.
pub(super) fn cause(trace: &str) -> String {
    let innermost = trace.rsplit("Caused by: ").next().unwrap_or(trace);
    let lines: Vec<&str> =
        innermost.lines().take_while(|line| !line.starts_with("\tat ") && !line.starts_with("\t... ")).collect();
    let mut message = lines.join(" ");
    let is_class = |name: &str| name.contains('.') && !name.contains(' ') && name.ends_with("Exception");
    while let Some((_, rest)) = message.split_once(": ").filter(|(class, _)| is_class(class)) {
        message = rest.to_owned();
    }
    if message.is_empty() {
        "Flink gave no reason; see the JobManager's log".into()
    } else {
        crate::text::printable(message.trim())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stack_trace_is_cut_down_to_its_innermost_message() {
        let trace = "a.OuterException: wrapped\n\tat a.B.c(B.java:1)\n\
                     Caused by: a.InnerException: java.lang.Exception: agent a: no.txt: not found\n\t... 3 more\n";
        assert_eq!(cause(trace), "agent a: no.txt: not found");
        assert!((0..trace.len()).all(|end| !cause(&trace[..end]).contains('\n')));
    }
}
