//! Which region runs when and where, and when a blocking result can go. No I/O.

use std::collections::VecDeque;

use crate::api::{Exchange, Routing};
use crate::plan::{Edge, Fleet, Placed, Plan, Refusal, Subtask};

#[derive(Clone, Copy, Default)]
struct Task {
    /// Its region and agent, once it is placed.
    place: Option<(usize, usize)>,
    finished: bool,
}

pub(super) struct Schedule<'a> {
    plan: &'a Plan,
    fleet: Fleet,
    waiting: VecDeque<usize>,
    /// By region, while it runs.
    placed: Vec<Vec<Placed>>,
    unfinished_in_region: Vec<usize>,
    unfinished_in_vertex: Vec<u32>,
    tasks: Vec<Vec<Task>>,
}

impl<'a> Schedule<'a> {
    pub(super) fn new(plan: &'a Plan, fleet: Fleet) -> Self {
        Self {
            plan,
            fleet,
            waiting: (0..plan.regions.len()).collect(),
            placed: vec![Vec::new(); plan.regions.len()],
            unfinished_in_region: plan.regions.iter().map(|region| region.tasks().count()).collect(),
            unfinished_in_vertex: plan.vertices.iter().map(|vertex| vertex.parallelism).collect(),
            tasks: plan.vertices.iter().map(|vertex| vec![Task::default(); vertex.parallelism as usize]).collect(),
        }
    }

    /// The first region whose inputs are complete, if there is room for it. It is now running.
    ///
    /// A running region needs nothing that waits, so room is sure to come.
    pub(super) fn poll_start(&mut self) -> Result<Option<(usize, Vec<Placed>)>, Refusal> {
        let Some(position) = self.waiting.iter().position(|&region| self.is_ready(region)) else { return Ok(None) };
        let index = self.waiting[position];
        let region = &self.plan.regions[index];
        let placed = match self.fleet.place(self.plan, region) {
            Some(placed) => placed,
            None if self.fleet.is_idle() => return Err(self.fleet.refusal(self.plan, region)),
            None => return Ok(None),
        };
        self.waiting.remove(position);
        for (slot, placed) in region.slots.iter().zip(&placed) {
            for task in &slot.tasks {
                self.tasks[task.vertex][task.index as usize].place = Some((index, placed.agent));
            }
        }
        self.placed[index].clone_from(&placed);
        Ok(Some((index, placed)))
    }

    fn is_ready(&self, region: usize) -> bool {
        let region = &self.plan.regions[region];
        region.tasks().all(|task| {
            let mut inputs = self.plan.vertices[task.vertex].inputs.iter().map(|&edge| &self.plan.edges[edge]);
            inputs.all(|edge| region.vertices.contains(&edge.from) || self.is_complete(edge, task.index))
        })
    }

    fn is_complete(&self, edge: &Edge, consumer: u32) -> bool {
        match edge.by {
            Routing::Forward => self.task(Subtask { vertex: edge.from, index: consumer }).finished,
            _ => self.unfinished_in_vertex[edge.from] == 0,
        }
    }

    /// If this was its region's last task, gives the region and its slots, which are to be freed
    /// before [`poll_start`](Self::poll_start) is called again.
    #[must_use]
    pub(super) fn handle_finished(&mut self, task: Subtask) -> Option<(usize, Vec<Placed>)> {
        let state = &mut self.tasks[task.vertex][task.index as usize];
        let (region, _) = state.place.filter(|_| !std::mem::replace(&mut state.finished, true))?;
        self.unfinished_in_vertex[task.vertex] -= 1;
        self.unfinished_in_region[region] -= 1;
        (self.unfinished_in_region[region] == 0).then(|| {
            let placed = std::mem::take(&mut self.placed[region]);
            self.fleet.release(&placed);
            (region, placed)
        })
    }

    /// Later regions do without this agent, which has none of the job's slots.
    pub(super) fn handle_lost(&mut self, agent: usize) {
        self.fleet.retire(agent);
    }

    pub(super) fn is_finished(&self) -> bool {
        self.unfinished_in_vertex.iter().all(|&unfinished| unfinished == 0)
    }

    pub(super) fn has_finished(&self, task: Subtask) -> bool {
        self.task(task).finished
    }

    /// Whether all that reads the edge has finished.
    pub(super) fn is_consumed(&self, edge: &Edge) -> bool {
        self.unfinished_in_vertex[edge.to] == 0
    }

    /// Where a task runs or ran.
    pub(super) fn agent(&self, task: Subtask) -> Option<usize> {
        self.task(task).place.map(|(_, agent)| agent)
    }

    /// Where a producer's result can be read now. A blocking one can only once it is whole.
    pub(super) fn source(&self, edge: &Edge, producer: u32) -> Option<usize> {
        let task = Subtask { vertex: edge.from, index: producer };
        self.agent(task).filter(|_| edge.exchange == Exchange::Pipelined || self.has_finished(task))
    }

    fn task(&self, task: Subtask) -> Task {
        self.tasks[task.vertex][task.index as usize]
    }
}
