//! A task's operators: a tree in which each hands its records straight to the next.

use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use penstock_memory::managed::Budget;
use penstock_netbuf::Writer;

use crate::operator::state::{StateWriter, StoredState};
use crate::operator::{
    Commit, Context, Edge, Node, Operator, OperatorSpec, Output, Snapshot, StageMeter, Step, TaskContext,
};

/// A stage that is ready to be opened.
pub(super) struct Stage {
    pub(super) spec: Box<dyn OperatorSpec>,
    /// The index of the stage that feeds it, which is lower than its own.
    pub(super) from: Option<usize>,
    pub(super) memory: Option<Budget>,
    pub(super) meter: Arc<StageMeter>,
}

pub(super) struct Chain {
    pub(super) head: Node,
}

/// What the operators want next.
#[derive(Default)]
pub(super) struct Polled {
    pub(super) again: bool,
    pub(super) deadline: Option<Instant>,
    pub(super) head_done: bool,
}

/// Stands in a node until its operator is opened, and for good in a chain that had finished.
struct Vacant;

impl Operator for Vacant {
    fn process(&mut self, _record: &[u8], _out: &mut Output) -> Result<()> {
        anyhow::bail!("it had finished when the checkpoint was taken, and yet a record arrived")
    }

    fn poll(&mut self, _out: &mut Output) -> Result<Step> {
        Ok(Step::Done)
    }
}

impl Chain {
    /// Builds the tree without its operators, so that it can tell consumers if one fails to open.
    pub(super) fn new(task: &TaskContext, stages: &[Stage], writers: Vec<Writer>) -> Self {
        let spec = &task.spec;
        let node = |(named, stage): (&crate::api::StageSpec, &Stage)| Node {
            stage: named.name.clone(),
            operator: Box::new(Vacant),
            out: Output {
                chained: Vec::new(),
                edges: Vec::new(),
                timestamp: None,
                meter: stage.meter.clone(),
                signal: task.signal.clone(),
            },
        };
        let mut nodes: Vec<Node> = spec.stages.iter().zip(stages).map(node).collect();
        for (index, (writer, output)) in writers.into_iter().zip(&spec.outputs).enumerate() {
            if let Some(node) = nodes.iter_mut().find(|node| node.stage == output.from) {
                node.out.edges.push(Edge::new(writer, index, output, spec.subtask));
            }
        }
        for (index, stage) in stages.iter().enumerate().skip(1).rev() {
            let node = nodes.remove(index);
            nodes[stage.from.unwrap_or(0)].out.chained.insert(0, node);
        }
        Self { head: nodes.remove(0) }
    }

    pub(super) fn open(
        &mut self,
        task: &Arc<TaskContext>,
        stages: Vec<Stage>,
        mut state: Option<&mut StoredState>,
    ) -> Result<()> {
        let names = task.spec.stages.iter().map(|stage| stage.name.as_str());
        let mut stages: std::collections::HashMap<_, _> = names.zip(stages.into_iter().enumerate()).collect();
        self.head.walk(&mut |node| {
            if let Some((stage, Stage { spec, memory, meter, .. })) = stages.remove(node.stage.as_str()) {
                let restored = state.as_mut().map(|state| state.take_stage(&node.stage));
                node.operator = spec.open(Context { task: task.clone(), stage, meter, memory, restored })?;
            }
            Ok(())
        })
    }

    pub(super) fn poll(&mut self) -> Result<Polled> {
        let mut polled = Polled::default();
        let mut is_head = true;
        self.head.walk(&mut |node| {
            match node.operator.poll(&mut node.out)? {
                Step::Again => polled.again = true,
                Step::Until(time) => polled.deadline = earlier(polled.deadline, Some(time)),
                Step::Done => polled.head_done |= is_head,
                Step::Idle => {}
            }
            is_head = false;
            Ok(())
        })?;
        Ok(polled)
    }

    pub(super) fn finish(&mut self) -> Result<()> {
        self.head.walk(&mut |node| node.operator.finish(&mut node.out))
    }

    pub(super) fn drain(&mut self) -> Result<()> {
        self.head.walk(&mut |node| node.operator.drain(&mut node.out))
    }

    pub(super) fn snapshot(&mut self, writer: &mut StateWriter) -> Result<()> {
        self.head.walk(&mut |node| node.operator.snapshot(&mut Snapshot { stage: &node.stage, writer }))
    }

    pub(super) fn commit(&mut self, commit: Commit) -> Result<()> {
        self.head.walk(&mut |node| node.operator.commit(commit))
    }

    pub(super) fn each_edge(&mut self, mut visit: impl FnMut(&mut Edge) -> Result<()>) -> Result<()> {
        self.head.walk(&mut |node| node.out.edges.iter_mut().try_for_each(&mut visit))
    }

    pub(super) fn all_writers(&mut self, mut test: impl FnMut(&mut Writer) -> bool) -> bool {
        fn all(node: &mut Node, test: &mut impl FnMut(&mut Writer) -> bool) -> bool {
            node.out.edges.iter_mut().all(|edge| test(&mut edge.writer))
                && node.out.chained.iter_mut().all(|node| all(node, test))
        }
        all(&mut self.head, &mut test)
    }
}

pub(super) fn earlier(a: Option<Instant>, b: Option<Instant>) -> Option<Instant> {
    a.into_iter().chain(b).min()
}
