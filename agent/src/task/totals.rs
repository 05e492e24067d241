//! Counts that outlive the tasks they come from.

use prometheus::{Histogram, HistogramOpts, IntCounterVec, Opts};

use crate::api::Change;

const CHECKPOINT_SECONDS: [f64; 12] = [0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 120.0, 600.0];

pub(crate) struct Totals {
    pub(crate) ended: IntCounterVec,
    pub(crate) checkpoints: Histogram,
}

impl Default for Totals {
    fn default() -> Self {
        let ended = Opts::new("penstock_tasks_ended_total", "Tasks that have ended.");
        let ended = IntCounterVec::new(ended, &["state"]).expect("the names are valid");
        for state in ["finished", "failed", "cancelled"] {
            ended.with_label_values(&[state]);
        }
        let help = "From a checkpoint's trigger until one task's part of it was on disk.";
        let checkpoints = HistogramOpts::new("penstock_checkpoint_duration_seconds", help);
        let checkpoints = Histogram::with_opts(checkpoints.buckets(CHECKPOINT_SECONDS.into()));
        Self { ended, checkpoints: checkpoints.expect("the name and the buckets are valid") }
    }
}

impl Totals {
    pub(super) fn count(&self, change: &Change) {
        match change {
            Change::Snapshot { snapshot } => self.checkpoints.observe(snapshot.times.total().as_secs_f64()),
            Change::Ended { status } => self.ended.with_label_values(&[status.state.name()]).inc(),
            Change::Declined { .. } | Change::EndOfData => {}
        }
    }
}
