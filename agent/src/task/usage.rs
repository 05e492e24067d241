//! What a running task uses of the network.

use penstock_netbuf::{GateCounters, InputMetrics, OutputMetrics};

use crate::api::{TaskBuffers, TaskStatus};

/// A running task, for a scrape.
pub(crate) struct TaskMetrics {
    pub(crate) status: TaskStatus,
    pub(crate) waits_for_output: bool,
    pub(crate) inputs: InputMetrics,
    pub(crate) outputs: Vec<OutputMetrics>,
}

impl TaskMetrics {
    /// Adds up the pools of its gates and partitions.
    pub(crate) fn buffers(&self) -> TaskBuffers {
        let mut buffers = TaskBuffers::default();
        for gate in self.inputs.iter() {
            buffers.input_bytes += gate.queued_bytes.get();
            buffers.exclusive.used += gate.exclusive_used.get();
            buffers.exclusive.size += gate.exclusive_total.get();
            buffers.floating.used += gate.floating_used.get();
            buffers.floating.size += gate.floating_max.get();
            if is_debloated(gate) {
                buffers.debloated_size = buffers.debloated_size.max(Some(gate.debloated_size.get()));
                buffers.time_to_consume_ms = buffers.time_to_consume_ms.max(Some(gate.time_to_consume_ms.get()));
            }
        }
        for partition in &self.outputs {
            let (held, size) = (partition.held.get(), partition.pool_size.get());
            buffers.output_bytes += partition.queued_bytes.get();
            buffers.output.used += held.min(size);
            buffers.output.size += size;
            buffers.overdraft += held.saturating_sub(size);
        }
        buffers
    }
}

pub(crate) fn is_debloated(gate: &GateCounters) -> bool {
    gate.debloated_size.get() > 0
}
