//! The series of running tasks. They end with the task.

use penstock_netbuf::{Counter, GateCounters, OutputCounters};

use super::exposition::{Exposition, Labels, flink_label};
use super::rates::History;
use crate::api::TaskBuffers;
use crate::task::{TaskMetrics, is_debloated};

const FLINK: &str = "flink_taskmanager_job_task_";

/// Something that only grows, which Flink exports as a rate.
struct Meter {
    totals: &'static [&'static str],
    rates: &'static [&'static str],
    help: &'static str,
    read: fn(&TaskMetrics) -> u64,
}

#[rustfmt::skip]
const METERS: &[Meter] = &[
    Meter { totals: &["numRecordsIn"], rates: &["numRecordsInPerSecond"], help: "Records read from input gates",
        read: |task| task.status.stages.first().map_or(0, |stage| stage.records_in) },
    Meter { totals: &["numRecordsOut"], rates: &["numRecordsOutPerSecond"], help: "Records written to partitions",
        read: |task| task.status.records_sent },
    Meter { totals: &["numBytesIn"], rates: &["numBytesInPerSecond"], help: "Bytes received",
        read: |task| gates(task, |gate| &gate.bytes_local) + gates(task, |gate| &gate.bytes_remote) },
    Meter { totals: &["numBytesOut"], rates: &["numBytesOutPerSecond"], help: "Bytes sent",
        read: |task| partitions(task, |partition| &partition.bytes) },
    Meter { totals: &["numBuffersOut"], rates: &["numBuffersOutPerSecond"], help: "Buffers sent",
        read: |task| partitions(task, |partition| &partition.buffers) },
    Meter { totals: &["numBytesInLocal", "Shuffle_Netty_Input_numBytesInLocal"],
        rates: &["numBytesInLocalPerSecond", "Shuffle_Netty_Input_numBytesInLocalPerSecond"],
        help: "Bytes received from this agent", read: |task| gates(task, |gate| &gate.bytes_local) },
    Meter { totals: &["numBytesInRemote", "Shuffle_Netty_Input_numBytesInRemote"],
        rates: &["numBytesInRemotePerSecond", "Shuffle_Netty_Input_numBytesInRemotePerSecond"],
        help: "Bytes received over TCP", read: |task| gates(task, |gate| &gate.bytes_remote) },
    Meter { totals: &["numBuffersInLocal", "Shuffle_Netty_Input_numBuffersInLocal"],
        rates: &["numBuffersInLocalPerSecond", "Shuffle_Netty_Input_numBuffersInLocalPerSecond"],
        help: "Buffers received from this agent", read: |task| gates(task, |gate| &gate.buffers_local) },
    Meter { totals: &["numBuffersInRemote", "Shuffle_Netty_Input_numBuffersInRemote"],
        rates: &["numBuffersInRemotePerSecond", "Shuffle_Netty_Input_numBuffersInRemotePerSecond"],
        help: "Buffers received over TCP", read: |task| gates(task, |gate| &gate.buffers_remote) },
    Meter { totals: &["accumulateBusyTimeMs"], rates: &["busyTimeMsPerSecond"], help: "Milliseconds busy",
        read: |task| task.status.busy_ms },
    Meter { totals: &["accumulateIdleTimeMs"], rates: &["idleTimeMsPerSecond"], help: "Milliseconds without input",
        read: |task| task.status.idle_ms },
    Meter { totals: &["accumulateBackPressuredTimeMs"], rates: &["backPressuredTimeMsPerSecond"],
        help: "Milliseconds waiting for consumers", read: |task| task.status.back_pressured_ms },
    Meter { totals: &[], rates: &["hardBackPressuredTimeMsPerSecond"],
        help: "Milliseconds waiting for consumers in mid-record", read: blocked_ms },
    Meter { totals: &[], rates: &["softBackPressuredTimeMsPerSecond"],
        help: "Milliseconds waiting for consumers between records",
        read: |task| task.status.back_pressured_ms.saturating_sub(blocked_ms(task)) },
];

/// A name, its help, and its value if the task has one.
type Gauge = (&'static str, &'static str, fn(&Reading) -> Option<f64>);

#[rustfmt::skip]
const FLINK_GAUGES: &[Gauge] = &[
    ("isBackPressured", "Whether the task is waiting for consumers now.",
        |r| Some(f64::from(r.task.waits_for_output || r.buffers.overdraft > 0))),
    ("checkpointAlignmentTime", "Nanoseconds that the last checkpoint's alignment took.",
        |r| Some(r.task.status.last_checkpoint.unwrap_or_default().alignment_us as f64 * 1e3)),
    ("checkpointStartDelayNanos", "Nanoseconds from the last checkpoint's trigger to its first barrier.",
        |r| Some(r.task.status.last_checkpoint.unwrap_or_default().start_delay_us as f64 * 1e3)),
    ("estimatedTimeToConsumeBuffersMs", "Debloating's estimate for the slowest gate.",
        |r| r.buffers.time_to_consume_ms.map(|ms| ms as f64)),
    ("Shuffle_Netty_Input_Buffers_inputQueueLength", "Input buffers that hold data.",
        |r| Some((r.buffers.exclusive.used + r.buffers.floating.used) as f64)),
    ("Shuffle_Netty_Input_Buffers_inputQueueSize", "Bytes in them.", |r| Some(r.buffers.input_bytes as f64)),
    ("Shuffle_Netty_Input_Buffers_inputExclusiveBuffersUsage", "The part of the exclusive buffers that hold data.",
        |r| Some(ratio(r.buffers.exclusive.used, r.buffers.exclusive.size))),
    ("Shuffle_Netty_Input_Buffers_inputFloatingBuffersUsage", "The part of the floating buffers that hold data.",
        |r| Some(ratio(r.buffers.floating.used, r.buffers.floating.size))),
    ("Shuffle_Netty_Input_Buffers_inPoolUsage", "The part of all input buffers that hold data.", |r| {
        let TaskBuffers { exclusive, floating, .. } = &r.buffers;
        Some(ratio(exclusive.used + floating.used, exclusive.size + floating.size))
    }),
    ("Shuffle_Netty_Output_Buffers_outputQueueLength", "Output buffers that wait for credit.",
        |r| Some(partitions(r.task, |partition| &partition.queued_buffers) as f64)),
    ("Shuffle_Netty_Output_Buffers_outputQueueSize", "Bytes in them.", |r| Some(r.buffers.output_bytes as f64)),
    ("Shuffle_Netty_Output_Buffers_outPoolUsage", "The part of the output buffers that are taken.",
        |r| Some(ratio(r.buffers.output.used, r.buffers.output.size))),
];

#[rustfmt::skip]
const OWN_GAUGES: &[Gauge] = &[
    ("input_queued_bytes", "Data received and not yet read.", |r| Some(r.buffers.input_bytes as f64)),
    ("output_queued_bytes", "Data that waits for credit.", |r| Some(r.buffers.output_bytes as f64)),
    ("without_credit_seconds_total", "Time with data to send and no credit, for the partition that had most.",
        |r| r.task.outputs.iter().map(|partition| partition.time_without_credit()).max().map(|time| time.as_secs_f64())),
];

/// One task at one scrape.
pub(super) struct Reading<'a> {
    task: &'a TaskMetrics,
    labels: Labels,
    buffers: TaskBuffers,
    /// Those of [`METERS`], then records in and out for each stage.
    totals: Vec<u64>,
    rates: Vec<f64>,
}

impl<'a> Reading<'a> {
    pub(super) fn new(task: &'a TaskMetrics, agent: &Labels, history: &mut History) -> Self {
        let status = &task.status;
        let mut labels = agent.clone();
        labels.extend([
            ("job_id", flink_label(&status.job_id)),
            ("job_name", flink_label(&status.job_name)),
            ("subtask_index", status.subtask.to_string()),
            // Left as it is, so that two tasks never share a series.
            ("task_attempt_id", status.id.clone()),
            ("task_attempt_num", status.attempt.to_string()),
            ("task_id", flink_label(&status.vertex_id)),
            ("task_name", flink_label(&status.name)),
        ]);
        let of_stages = status.stages.iter().flat_map(|stage| [stage.records_in, stage.records_out]);
        let totals: Vec<_> = METERS.iter().map(|meter| (meter.read)(task)).chain(of_stages).collect();
        let rates = history.rates(status.busy_ms + status.idle_ms + status.back_pressured_ms, &totals);
        Self { task, labels, buffers: task.buffers(), totals, rates }
    }

    fn labels_with(&self, more: impl IntoIterator<Item = (&'static str, String)>) -> Labels {
        self.labels.iter().cloned().chain(more).collect()
    }
}

pub(super) fn write(out: &mut Exposition, tasks: &[Reading]) {
    for (index, meter) in METERS.iter().enumerate() {
        for name in meter.totals {
            each(out, tasks, &format!("{FLINK}{name}"), &format!("{}.", meter.help), |r| Some(r.totals[index] as f64));
        }
        for name in meter.rates {
            each(out, tasks, &format!("{FLINK}{name}"), &format!("{}, a second.", meter.help), |r| {
                Some(r.rates[index])
            });
        }
    }
    for (prefix, gauges) in [(FLINK, FLINK_GAUGES), ("penstock_task_", OWN_GAUGES)] {
        gauges.iter().for_each(|(name, help, read)| each(out, tasks, &format!("{prefix}{name}"), help, read));
    }
    write_indexed(out, tasks);
    write_operators(out, tasks);

    let kinds = tasks.iter().flat_map(|r| {
        let TaskBuffers { exclusive, floating, output, overdraft, .. } = &r.buffers;
        [("exclusive", exclusive.used), ("floating", floating.used), ("output", output.used), ("overdraft", *overdraft)]
            .map(|(kind, used)| (r.labels_with([("kind", kind.to_owned())]), used as f64))
    });
    out.family("penstock_task_buffers", "Network buffers in use.", kinds);
    let phases = tasks.iter().filter_map(|r| Some((r, r.task.status.last_checkpoint?))).flat_map(|(r, times)| {
        [("start_delay", times.start_delay_us), ("alignment", times.alignment_us), ("snapshot", times.snapshot_us)]
            .map(|(phase, us)| (r.labels_with([("phase", phase.to_owned())]), us as f64 / 1e6))
    });
    out.family("penstock_task_last_checkpoint_seconds", "The phases of the task's last checkpoint.", phases);
}

fn each(out: &mut Exposition, tasks: &[Reading], name: &str, help: &str, read: impl Fn(&Reading) -> Option<f64>) {
    out.family(name, help, tasks.iter().filter_map(|r| read(r).map(|value| (r.labels.clone(), value))));
}

/// Flink puts the index of a gate or a partition in the name.
fn write_indexed(out: &mut Exposition, tasks: &[Reading]) {
    for index in 0..tasks.iter().map(|r| r.task.inputs.len()).max().unwrap_or(0) {
        let mut gauge = |name: &str, help: &str, read: fn(&GateCounters) -> Option<u64>| {
            let name = format!("{FLINK}Shuffle_Netty_Input_{index}_{name}");
            each(out, tasks, &name, help, |r| Some(read(r.task.inputs.get(index)?)? as f64));
        };
        gauge("totalQueueLen", "The gate's buffers that hold data.", |gate| {
            Some(gate.exclusive_used.get() + gate.floating_used.get())
        });
        gauge("debloatedBufferSize", "The largest buffer size that debloating allows.", |gate| {
            is_debloated(gate).then(|| gate.debloated_size.get())
        });
        gauge("estimatedTimeToConsumeBuffersMs", "How long the data in flight takes to consume.", |gate| {
            is_debloated(gate).then(|| gate.time_to_consume_ms.get())
        });
    }
    for index in 0..tasks.iter().map(|r| r.task.outputs.len()).max().unwrap_or(0) {
        let name = format!("{FLINK}Shuffle_Netty_Output_{index}_totalQueueLen");
        each(out, tasks, &name, "The partition's buffers that wait for credit.", |r| {
            Some(r.task.outputs.get(index)?.queued_buffers.get() as f64)
        });
    }
}

fn write_operators(out: &mut Exposition, tasks: &[Reading]) {
    for (offset, direction, verb) in [(0, "In", "received"), (1, "Out", "emitted")] {
        for (suffix, per) in [("", ""), ("PerSecond", ", a second")] {
            let series = tasks.iter().flat_map(|r| {
                r.task.status.stages.iter().enumerate().map(move |(position, stage)| {
                    let id = format!("{}_{position}", flink_label(&r.task.status.vertex_id));
                    let labels = r.labels_with([("operator_id", id), ("operator_name", flink_label(&stage.name))]);
                    let index = METERS.len() + 2 * position + offset;
                    (labels, if suffix.is_empty() { r.totals[index] as f64 } else { r.rates[index] })
                })
            });
            let name = format!("{FLINK}operator_numRecords{direction}{suffix}");
            out.family(&name, &format!("Records that the stage {verb}{per}."), series);
        }
    }
}

fn gates(task: &TaskMetrics, counter: fn(&GateCounters) -> &Counter) -> u64 {
    task.inputs.iter().map(|gate| counter(gate).get()).sum()
}

fn partitions(task: &TaskMetrics, counter: fn(&OutputCounters) -> &Counter) -> u64 {
    task.outputs.iter().map(|partition| counter(partition).get()).sum()
}

fn blocked_ms(task: &TaskMetrics) -> u64 {
    task.outputs.iter().map(|partition| partition.blocked_time().as_millis() as u64).sum()
}

fn ratio(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}
