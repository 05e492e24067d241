//! One attempt at a job: the loop that follows its tasks.

mod checkpoints;
mod resources;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::checkpoint::Coordinator;
use super::link::Seen;
use super::schedule::Schedule;
use super::watch::{Message, Slots, Watch};
use super::wiring::Wiring;
use super::{Driver, Fault, Status, Stop, VertexSample};
use crate::api::{Change, Event, Failure, StageCounters, TaskState, TaskStatus};
use crate::plan::{Fleet, Subtask};

/// A task that could not read its input only echoes a failure upstream. This long is allowed for
/// the report of that one to arrive.
const ROOT_CAUSE_WAIT: Duration = Duration::from_secs(3);
/// For the last look at tasks that are about to be stopped.
const LAST_LOOK_PATIENCE: Duration = Duration::from_secs(2);
const MESSAGES_MAX: usize = 64;

pub(super) struct Attempt<'a> {
    driver: &'a Driver<'a>,
    wiring: Wiring<'a>,
    schedule: Schedule<'a>,
    agents: Vec<Seen>,
    /// These three are by agent.
    watches: Vec<Watch>,
    slots: Vec<Arc<Mutex<Slots>>>,
    lost: Vec<bool>,
    /// The blocking results that may exist: by edge, each one's agent and id.
    results: HashMap<usize, Vec<(usize, String)>>,
    statuses: HashMap<Subtask, TaskStatus>,
    coordinator: Option<Coordinator>,
    messages: mpsc::Receiver<Message>,
    events: VecDeque<Event>,
    /// The first echo of a failure, and until when to wait for a better explanation.
    echo: Option<(Fault, Instant)>,
    background: JoinSet<()>,
}

impl<'a> Attempt<'a> {
    /// Holds nothing any more when it returns.
    pub(super) async fn run(
        driver: &'a Driver<'a>,
        number: u32,
        agents: Vec<Seen>,
        fleet: Fleet,
        stop: &Stop,
    ) -> Result<Status, Fault> {
        let mut attempt = Self::new(driver, number, agents, fleet);
        let mut ended = stop.or(attempt.follow()).await.unwrap_or(Ok(Status::Cancelled));
        let knew_of_loss = attempt.lost.contains(&true);
        let loss = if attempt.schedule.is_finished() { None } else { attempt.look_at_tasks().await };
        // A task notices a dead peer before the driver does.
        if let (Some(loss), Err(fault), false) = (loss, &mut ended, knew_of_loss) {
            fault.cause = anyhow!("{loss:#}; and {:#}", fault.cause);
        }
        attempt.publish_progress();
        attempt.free_all().await;
        driver.stdout.settle().await;
        ended
    }

    fn new(driver: &'a Driver<'a>, number: u32, agents: Vec<Seen>, fleet: Fleet) -> Self {
        let (sender, messages) = mpsc::channel(MESSAGES_MAX);
        let (mut watches, mut slots, mut background) = (Vec::new(), Vec::new(), JoinSet::new());
        for (agent, Seen { link, info }) in agents.iter().enumerate() {
            let watch = Watch { agent, link: link.clone(), job_id: driver.job_id.clone(), messages: sender.clone() };
            slots.push(Arc::<Mutex<Slots>>::default());
            background.spawn(watch.clone().follow_events(info.event_cursor));
            background.spawn(watch.clone().renew_leases(slots[agent].clone(), driver.lease()));
            if let Some(interval) = driver.report.sample_interval() {
                background.spawn(watch.clone().sample(interval));
            }
            watches.push(watch);
        }
        Self {
            driver,
            wiring: Wiring::new(driver, number),
            schedule: Schedule::new(&driver.plan, fleet),
            lost: vec![false; agents.len()],
            agents,
            watches,
            slots,
            results: HashMap::new(),
            statuses: HashMap::new(),
            coordinator: None,
            messages,
            events: VecDeque::new(),
            echo: None,
            background,
        }
    }

    async fn follow(&mut self) -> Result<Status, Fault> {
        self.start_regions().await?;
        self.start_checkpoints();
        loop {
            while let Some(event) = self.events.pop_front() {
                self.handle_event(event).await?;
            }
            if self.schedule.is_finished() {
                return Ok(Status::Finished);
            }
            if let Some((fault, _)) = self.echo.take_if(|(_, until)| *until <= Instant::now()) {
                return Err(fault);
            }
            let deadline = match &self.echo {
                Some((_, until)) => Some(*until),
                None => self.drive_checkpoints().await?,
            };
            let message = match deadline {
                Some(deadline) => tokio::time::timeout_at(deadline.into(), self.messages.recv()).await.ok().flatten(),
                None => self.messages.recv().await,
            };
            match message {
                None => {}
                Some(Message::Events { agent, page }) => {
                    self.events.extend(page.events);
                    if page.missed {
                        self.catch_up(agent).await?;
                    }
                }
                Some(Message::Statuses(statuses)) => {
                    statuses.into_iter().for_each(|status| self.note_status(status));
                    self.publish_progress();
                }
                Some(Message::Lost { agent, cause }) => {
                    self.lost[agent] = true;
                    // An agent that has none of the job's tasks and results may go.
                    if self.depends_on(agent) {
                        return Err(cause.into());
                    }
                    self.schedule.handle_lost(agent);
                }
                Some(Message::Failed(cause)) => return Err(cause.into()),
                Some(Message::StdoutClosed) => return Ok(Status::Cancelled),
            }
        }
    }

    async fn handle_event(&mut self, event: Event) -> Result<(), Fault> {
        let Some(task) = self.wiring.task(&event.task) else { return Ok(()) };
        match (event.change, &mut self.coordinator) {
            (Change::Ended { status }, _) => return self.handle_end(task, *status).await,
            (_, None) => {}
            (Change::Snapshot { snapshot }, Some(coordinator)) => coordinator.handle_snapshot(task, snapshot),
            (Change::EndOfData, Some(coordinator)) => coordinator.handle_end_of_data(task),
            (Change::Declined { checkpoint, reason }, Some(coordinator)) => {
                let name = &self.driver.plan.vertices[task.vertex].name;
                coordinator.handle_declined(checkpoint, format!("task `{name}` declined it: {reason}"));
            }
        }
        Ok(())
    }

    async fn handle_end(&mut self, task: Subtask, status: TaskStatus) -> Result<(), Fault> {
        let (state, failure) = (status.state, status.failure.clone());
        self.note_status(status);
        match (state, failure) {
            (TaskState::Finished, _) if self.echo.is_none() => self.handle_finished(task).await,
            (TaskState::Finished, _) => Ok(()),
            (_, Some(Failure { message, partition, permanent })) => {
                let fault = Fault { cause: anyhow!("{} failed: {message}", self.describe(task)), permanent };
                if partition.is_none() {
                    return Err(fault);
                }
                self.echo.get_or_insert((fault, Instant::now() + ROOT_CAUSE_WAIT));
                Ok(())
            }
            (_, None) => {
                let why = "its slot was freed or expired, or the agent is shutting down";
                Err(anyhow!("{} was cancelled: {why}", self.describe(task)).into())
            }
        }
    }

    /// Makes up for events that the agent has dropped.
    async fn catch_up(&mut self, agent: usize) -> Result<(), Fault> {
        let link = &self.agents[agent].link;
        let statuses =
            link.call(|api| api.tasks(Some(&self.driver.job_id))).await.with_context(|| format!("lost {link}"))?;
        for status in statuses {
            let event = |change| Event { job_id: status.job_id.clone(), task: status.id.clone(), change };
            self.events.extend(status.end_of_data.then(|| event(Change::EndOfData)));
            let ended = status.state != TaskState::Running;
            self.events.extend(ended.then(|| event(Change::Ended { status: Box::new(status.clone()) })));
        }
        if let Some(coordinator) = &mut self.coordinator {
            coordinator.give_up_pending(format!("events of {link} were missed"));
        }
        Ok(())
    }

    fn describe(&self, task: Subtask) -> String {
        let vertex = &self.driver.plan.vertices[task.vertex];
        let mut name = format!("task `{}`", vertex.name);
        if vertex.parallelism > 1 {
            name += &format!(" (subtask {} of {})", task.index, vertex.parallelism);
        }
        match self.schedule.agent(task).map(|agent| &self.agents[agent].link) {
            Some(link) if link.is_remote() => format!("{name} on {link}"),
            _ => name,
        }
    }

    fn note_status(&mut self, status: TaskStatus) {
        // A sample may arrive after the task's end, and be older.
        if let Some(task) = self.wiring.task(&status.id)
            && self.statuses.get(&task).is_none_or(|known| known.state == TaskState::Running)
        {
            self.statuses.insert(task, status);
        }
    }

    /// Takes the last counters of tasks that are about to be stopped. It also finds agents that have
    /// been lost, so that clearing up does not wait for them, and tells of one.
    async fn look_at_tasks(&mut self) -> Option<anyhow::Error> {
        let mut loss = None;
        while let Ok(message) = self.messages.try_recv() {
            if let Message::Lost { agent, cause } = message {
                (self.lost[agent], loss) = (true, Some(cause));
            }
        }
        let look = async |agent: usize| {
            let link = self.agents[agent].link.with_patience(LAST_LOOK_PATIENCE);
            (agent, link.call(|api| api.tasks(Some(&self.driver.job_id))).await.with_context(|| format!("lost {link}")))
        };
        for (agent, statuses) in join_all((0..self.agents.len()).filter(|&agent| !self.lost[agent]).map(look)).await {
            match statuses {
                Ok(statuses) => statuses.into_iter().for_each(|status| self.note_status(status)),
                Err(cause) => (self.lost[agent], loss) = (true, Some(cause)),
            }
        }
        loss
    }

    fn publish_progress(&self) {
        let mut samples = vec![VertexSample::default(); self.driver.plan.vertices.len()];
        for (task, status) in &self.statuses {
            add(&mut samples[task.vertex], status);
        }
        self.driver.report.sample(samples);
    }
}

fn add(sample: &mut VertexSample, status: &TaskStatus) {
    sample.running += u32::from(status.state == TaskState::Running);
    sample.finished += u32::from(status.state == TaskState::Finished);
    sample.busy_ms += status.busy_ms;
    sample.idle_ms += status.idle_ms;
    sample.back_pressured_ms += status.back_pressured_ms;
    sample.stages.resize(status.stages.len(), StageCounters::default());
    for (sum, stage) in sample.stages.iter_mut().zip(&status.stages) {
        sum.name.clone_from(&stage.name);
        sum.records_in += stage.records_in;
        sum.records_out += stage.records_out;
        sum.spilled_bytes += stage.spilled_bytes;
    }
}
