//! Prometheus metrics.

#[derive(Default)]
pub(crate) struct Metrics {}

pub(crate) fn render(worker: &crate::worker::Worker) -> String {
    format!("penstock_slots {}\n", worker.slot_count())
}
