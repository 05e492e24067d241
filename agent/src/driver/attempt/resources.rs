//! How an attempt takes slots, starts tasks in them, and gives everything back.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Context;
use futures_util::future::{join_all, try_join_all};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::Attempt;
use crate::api::{ApiError, Command, ErrorCode, Exchange, Routing, SlotRequest};
use crate::driver::checkpoint::Dealer;
use crate::driver::link::CALLS_MAX;
use crate::driver::{Fault, console};
use crate::plan::{Placed, Subtask};

/// An agent that is thought lost still gets this long to free what it holds.
const LOST_AGENT_PATIENCE: Duration = Duration::from_millis(500);

impl Attempt<'_> {
    pub(super) async fn start_regions(&mut self) -> Result<(), Fault> {
        while let Some((region, placed)) = self.schedule.poll_start()? {
            self.cut_slots(region, &placed).await?;
            self.deploy(region, &placed).await?;
        }
        // Relays that have ended with their tasks.
        while self.background.try_join_next().is_some() {}
        Ok(())
    }

    async fn cut_slots(&self, region: usize, placed: &[Placed]) -> anyhow::Result<()> {
        let cut = async |(index, placed): (usize, &Placed)| {
            let (id, link, slots) =
                (self.wiring.slot_id(region, index), &self.agents[placed.agent].link, &self.slots[placed.agent]);
            // The embedded agent's slots end with this process, and must outlast its being suspended.
            let lease = link.is_remote().then(|| format!("{}ms", self.driver.lease().as_millis()));
            let request = SlotRequest { profile: placed.request(), lease };
            slots.lock().asked.insert(id.clone());
            link.call(|api| api.put_slot(&id, request.clone()))
                .await
                .with_context(|| format!("{link} gave no slot"))?;
            let mut slots = slots.lock();
            slots.asked.remove(&id);
            slots.held.insert(id);
            Ok(())
        };
        stream::iter(placed.iter().enumerate()).map(Ok).try_for_each_concurrent(CALLS_MAX, cut).await
    }

    /// Producers go first, so that no consumer waits for a partition to appear.
    async fn deploy(&mut self, index: usize, placed: &[Placed]) -> Result<(), Fault> {
        let plan = &self.driver.plan;
        let region = &plan.regions[index];
        let checkpoint = self.driver.store.as_ref().and_then(|store| Some((store.path(), store.latest()?)));
        let dealer = checkpoint.as_ref().map(|(directory, latest)| Dealer::new(latest, directory));
        let mut by_vertex = HashMap::<usize, Vec<(Subtask, usize)>>::new();
        for (slot, shared) in region.slots.iter().enumerate() {
            shared.tasks.iter().for_each(|&task| by_vertex.entry(task.vertex).or_default().push((task, slot)));
        }
        for vertex in &region.vertices {
            let (tasks, vertex) = (by_vertex.remove(vertex).unwrap_or_default(), &plan.vertices[*vertex]);
            for &edge in vertex.outputs.iter().filter(|&&edge| plan.edges[edge].exchange == Exchange::Blocking) {
                let results =
                    tasks.iter().map(|&(task, slot)| (placed[slot].agent, self.wiring.partition_id(edge, task.index)));
                self.results.entry(edge).or_default().extend(results);
            }
            let deploy = async |&(task, slot): &(Subtask, usize)| {
                let restore = dealer.as_ref().map(|dealer| dealer.restore(vertex, task.index));
                let spec =
                    self.wiring.spec(task, self.wiring.slot_id(index, slot), &self.schedule, &self.agents, restore);
                let (id, link) = (self.wiring.task_id(task), &self.agents[placed[slot].agent].link);
                link.call(|api| api.deploy(&id, spec.clone())).await.map(drop).map_err(|error| Fault {
                    permanent: matches!(error.code, ErrorCode::Invalid | ErrorCode::TooLarge),
                    cause: anyhow::Error::new(error).context(format!("cannot start {}", self.describe(task))),
                })
            };
            stream::iter(&tasks).map(Ok).try_for_each_concurrent(CALLS_MAX, deploy).await?;

            for &(task, slot) in &tasks {
                let watch = &self.watches[placed[slot].agent];
                if vertex.stdout {
                    self.background.spawn(self.driver.stdout.clone().relay(watch.clone(), self.wiring.task_id(task)));
                }
                if vertex.stdin && task.index == 0 {
                    self.background.spawn(console::relay_stdin(watch.clone(), self.wiring.task_id(task)));
                }
            }
        }
        Ok(())
    }

    pub(super) async fn handle_finished(&mut self, task: Subtask) -> Result<(), Fault> {
        if self.schedule.has_finished(task) {
            return Ok(());
        }
        let freed = self.schedule.handle_finished(task);
        if self.schedule.is_finished() {
            // The job has succeeded, whatever becomes of the clearing up.
            return Ok(());
        }
        self.announce_results(task).await?;
        let plan = &self.driver.plan;
        for edge in
            plan.vertices[task.vertex].inputs.iter().filter(|&&edge| self.schedule.is_consumed(&plan.edges[edge]))
        {
            let results = self.results.get(edge).map_or(&[][..], Vec::as_slice);
            let release = |agent: usize| self.agents[agent].link.release_partitions(on_agent(results, agent));
            try_join_all((0..self.agents.len()).map(release)).await.context("cannot release a blocking result")?;
            self.results.remove(edge);
        }
        if let Some((region, placed)) = freed {
            let ids: Vec<_> = placed
                .iter()
                .enumerate()
                .map(|(slot, placed)| (placed.agent, self.wiring.slot_id(region, slot)))
                .collect();
            for (agent, id) in &ids {
                let mut slots = self.slots[*agent].lock();
                slots.held.remove(id);
                slots.asked.insert(id.clone());
            }
            let free = |agent: usize| self.agents[agent].link.free_slots(on_agent(&ids, agent));
            try_join_all((0..self.agents.len()).map(free)).await.context("cannot free a slot")?;
            ids.iter().for_each(|(agent, id)| drop(self.slots[*agent].lock().asked.take(id)));
        }
        // A producer's end may complete another region's input while its own region runs on.
        self.start_regions().await
    }

    /// Tells consumers that already run, being of the same region, where a blocking result is.
    async fn announce_results(&self, producer: Subtask) -> Result<(), Fault> {
        let plan = &self.driver.plan;
        for &index in &plan.vertices[producer.vertex].outputs {
            let edge = &plan.edges[index];
            let Some(agent) =
                self.schedule.source(edge, producer.index).filter(|_| edge.exchange == Exchange::Blocking)
            else {
                continue;
            };
            let consumers = match edge.by {
                Routing::Forward => producer.index..producer.index + 1,
                _ => 0..plan.vertices[edge.to].parallelism,
            };
            let (partition, address) =
                (self.wiring.partition_id(index, producer.index), self.agents[agent].info.data.clone());
            self.command(
                consumers.map(|index| Subtask { vertex: edge.to, index }),
                &Command::Locate { partition, address },
            )
            .await?;
        }
        Ok(())
    }

    /// Passes over tasks that have not started or have finished.
    pub(super) async fn command(&self, tasks: impl Iterator<Item = Subtask>, command: &Command) -> anyhow::Result<()> {
        let running = tasks
            .filter(|&task| !self.schedule.has_finished(task))
            .filter_map(|task| Some((task, self.schedule.agent(task)?)));
        let send = async |(task, agent): (Subtask, usize)| {
            let (id, link) = (self.wiring.task_id(task), &self.agents[agent].link);
            link.call(|api| api.command(&id, command.clone()))
                .await
                .with_context(|| format!("lost {}", self.describe(task)))
        };
        stream::iter(running).map(Ok).try_for_each_concurrent(CALLS_MAX, send).await
    }

    pub(super) fn depends_on(&self, agent: usize) -> bool {
        !self.slots[agent].lock().held.is_empty() || self.results.values().flatten().any(|(holder, _)| *holder == agent)
    }

    /// Slots go first, so that no task is left to finish a result after its release.
    pub(super) async fn free_all(mut self) {
        self.background.shutdown().await;
        let results: Vec<_> = self.results.drain().flat_map(|(_, results)| results).collect();
        let free = async |agent: usize| {
            let link = &self.agents[agent].link;
            let link = if self.lost[agent] { link.with_patience(LOST_AGENT_PATIENCE) } else { link.clone() };
            let slots = std::mem::take(&mut *self.slots[agent].lock());
            let freed = link.free_slots(slots.held.into_iter().chain(slots.asked)).await;
            let released = link.release_partitions(on_agent(&results, agent)).await;
            if let Err(ApiError { message, .. }) = freed.and(released)
                && !self.lost[agent]
            {
                self.driver
                    .report
                    .note(&format!("warning: cannot clear up on {link}: {message}; its slots end with their leases"));
            }
        };
        join_all((0..self.agents.len()).map(free)).await;
    }
}

fn on_agent(ids: &[(usize, String)], agent: usize) -> Vec<String> {
    ids.iter().filter(|(holder, _)| *holder == agent).map(|(_, id)| id.clone()).collect()
}
