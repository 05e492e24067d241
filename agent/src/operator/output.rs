use std::sync::Arc;
use std::sync::atomic::Ordering;

use penstock_netbuf::Signal;

use super::{Edge, Error, Operator, Result, StageMeter};

/// Where an operator's records go: to the stages chained to it, and into result partitions.
pub struct Output {
    pub(crate) chained: Vec<Node>,
    pub(crate) edges: Vec<Edge>,
    /// Of the input record being processed. What that record causes inherits it.
    pub(crate) timestamp: Option<i64>,
    pub(crate) meter: Arc<StageMeter>,
    pub(crate) signal: Signal,
}

impl Output {
    /// Passes a record on. Under back pressure it waits once the overdraft is used up.
    ///
    /// An error means that a later stage failed or that the task was cancelled: return it.
    #[inline]
    pub fn emit(&mut self, record: &[u8]) -> Result<()> {
        // The only writer needs no locked instruction.
        let emitted = &self.meter.records_out;
        emitted.store(emitted.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
        for node in &mut self.chained {
            node.process(record, self.timestamp)?;
        }
        for edge in &mut self.edges {
            edge.write(record, self.timestamp)?;
        }
        Ok(())
    }

    /// False when the task has something more urgent to do, such as a checkpoint, or is
    /// back-pressured. It is cheap enough to ask for every record.
    #[inline]
    pub fn is_ready(&self) -> bool {
        !self.signal.is_raised()
    }
}

/// An operator with all that follows it in its task.
pub(crate) struct Node {
    pub(crate) stage: String,
    pub(crate) operator: Box<dyn Operator>,
    pub(crate) out: Output,
}

/// Marks an error that already names its stage, so that the stages before it add nothing.
#[derive(Debug, thiserror::Error)]
#[error("stage `{0}`")]
struct InStage(String);

impl Node {
    #[inline]
    pub(crate) fn process(&mut self, record: &[u8], timestamp: Option<i64>) -> Result<()> {
        self.out.timestamp = timestamp;
        self.operator.process(record, &mut self.out).map_err(|error| Self::blame(&self.stage, error))
    }

    /// Calls `visit` on this node and then on all after it, so that what one emits reaches the next.
    pub(crate) fn walk(&mut self, visit: &mut impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        self.out.timestamp = None;
        visit(self).map_err(|error| Self::blame(&self.stage, error))?;
        self.out.chained.iter_mut().try_for_each(|node| node.walk(visit))
    }

    #[cold]
    pub(crate) fn blame(stage: &str, error: Error) -> Error {
        if error.is::<InStage>() { error } else { error.context(InStage(stage.to_owned())) }
    }
}
