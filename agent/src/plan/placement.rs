//! Which agent gets which slot.

use std::cmp::Reverse;

use penstock_netbuf::{BufferSettings, Buffers};

use super::strategy::{self, Candidate, Strategy};
use super::{Embedded, Plan, Refusal, Region, SharedSlot};
use crate::api::{NetworkInfo, Profile, Resources};
use crate::config::{Config, keys};

/// What one agent has.
#[derive(Clone, Debug)]
pub(crate) struct Capacity {
    pub(super) name: String,
    pub(super) total: Profile,
    pub(super) free: Profile,
    pub(super) default_slot: Profile,
    pub(super) segment_size: u64,
    pub(super) total_segments: u64,
    /// Those that no task is guaranteed. Unlike the number in use, it does not depend on traffic.
    pub(super) free_segments: u64,
    pub(super) buffers: BufferSettings,
}

impl Capacity {
    pub(crate) fn of_agent(name: String, network: &NetworkInfo, resources: Resources) -> Self {
        let mut buffers = BufferSettings::default();
        buffers.per_channel = network.buffers_per_channel;
        buffers.floating_per_gate = network.floating_buffers_per_gate;
        buffers.required_per_gate_max = network.required_per_gate_max;
        let NetworkInfo { segment_size, total_segments, unreserved_segments: free_segments, .. } = *network;
        let Resources { total, free, default_slot } = resources;
        Self { name, total, free, default_slot, segment_size, total_segments, free_segments, buffers }
    }

    /// An idle agent with this configuration.
    pub(super) fn of_config(name: String, config: &Config) -> anyhow::Result<Self> {
        let resources = config.resources()?;
        let segment_size = config.get(&keys::SEGMENT_SIZE).into();
        let segments = resources.total.network / segment_size;
        Ok(Self {
            name,
            free: resources.total.clone(),
            total: resources.total,
            default_slot: resources.default_slot,
            segment_size,
            total_segments: segments,
            free_segments: segments,
            buffers: config.buffer_settings(),
        })
    }

    pub(super) fn idle(&self) -> Self {
        Self { free: self.total.clone(), free_segments: self.total_segments, ..self.clone() }
    }
}

/// A slot on its agent.
#[derive(Clone, Debug)]
pub(crate) struct Placed {
    pub(crate) agent: usize,
    pub(super) profile: Profile,
    pub(super) is_default: bool,
    pub(super) buffers: Buffers,
}

impl Placed {
    /// What to ask the agent for.
    pub(crate) fn request(&self) -> Option<Profile> {
        (!self.is_default).then(|| self.profile.clone())
    }
}

/// The agents, less what the job holds on them.
#[derive(Clone)]
pub(crate) struct Fleet {
    pub(super) agents: Vec<Capacity>,
    strategy: &'static dyn Strategy,
    /// Stands in for the default slot.
    remainder: Option<Profile>,
    pub(super) slots_max: usize,
    slots_held: usize,
}

impl Fleet {
    pub(crate) fn new(agents: Vec<Capacity>, config: &Config, embedded: Option<&Embedded>) -> Self {
        Self {
            agents,
            strategy: strategy::of(config.placement()),
            remainder: embedded.and_then(|embedded| embedded.remainder.clone()),
            slots_max: config.get(&keys::SLOT_COUNT_MAX) as usize,
            slots_held: 0,
        }
    }

    /// The same agents with nothing taken, by this job or another.
    pub(super) fn idle(&self) -> Self {
        Self { agents: self.agents.iter().map(Capacity::idle).collect(), slots_held: 0, ..self.clone() }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.slots_held == 0
    }

    /// Refuses a job that would get stuck half-way: each region must fit when it is alone.
    pub(crate) fn admit(&self, plan: &Plan) -> Result<(), Refusal> {
        plan.region_shapes().map(|alike| &alike[0]).try_for_each(|region| match self.clone().place(plan, region) {
            Some(_) => Ok(()),
            None => Err(self.refusal(plan, region)),
        })
    }

    /// Takes room for all of a region's slots, or for none. They are in the order of the region's.
    pub(crate) fn place(&mut self, plan: &Plan, region: &Region) -> Option<Vec<Placed>> {
        if self.slots_held + region.slots.len() > self.slots_max {
            return None;
        }
        // Spreading can leave gaps that are each too small, where packing would not.
        [self.strategy, &strategy::BestFit].into_iter().find_map(|strategy| self.place_by(strategy, plan, region))
    }

    pub(crate) fn retire(&mut self, agent: usize) {
        let agent = &mut self.agents[agent];
        agent.name += " (lost)";
        (agent.total, agent.free) = Default::default();
    }

    pub(crate) fn release(&mut self, slots: &[Placed]) {
        for slot in slots {
            let agent = &mut self.agents[slot.agent];
            agent.free = agent.free.plus(&slot.profile);
            agent.free_segments += slot.buffers.min as u64;
        }
        self.slots_held -= slots.len();
    }

    fn place_by(&mut self, strategy: &dyn Strategy, plan: &Plan, region: &Region) -> Option<Vec<Placed>> {
        let mut placed = Vec::new();
        for index in self.largest_first(plan, region) {
            let Some(slot) = self.take(strategy, plan, &region.slots[index]) else {
                let taken: Vec<Placed> = placed.into_iter().map(|(_, slot)| slot).collect();
                self.release(&taken);
                return None;
            };
            placed.push((index, slot));
        }
        placed.sort_by_key(|&(index, _)| index);
        Some(placed.into_iter().map(|(_, slot)| slot).collect())
    }

    /// Small slots fill the gaps that large ones leave, but not the other way round.
    pub(super) fn largest_first(&self, plan: &Plan, region: &Region) -> Vec<usize> {
        let size = |&index: &usize| {
            let profile =
                self.profile(plan, &region.slots[index]).or(self.agents.first().map(|agent| &agent.default_slot));
            Reverse(profile.map(|p| (!p.external.is_empty(), p.task_heap + p.task_off_heap + p.managed, p.cpu_cores)))
        };
        let mut order: Vec<usize> = (0..region.slots.len()).collect();
        order.sort_by_key(size);
        order
    }

    pub(super) fn take(&mut self, strategy: &dyn Strategy, plan: &Plan, slot: &SharedSlot) -> Option<Placed> {
        let mut candidates = self.agents.iter().enumerate().filter_map(|(index, agent)| {
            let slot = self.sized(plan, slot, index);
            let fits = slot.profile.fits(&agent.free) && slot.buffers.min as u64 <= agent.free_segments;
            fits.then_some(Candidate { agent, slot })
        });
        let slot = strategy.choose(&mut candidates)?.slot;
        let agent = &mut self.agents[slot.agent];
        agent.free = agent.free.minus(&slot.profile);
        agent.free_segments -= slot.buffers.min as u64;
        self.slots_held += 1;
        Some(slot)
    }

    fn profile<'a>(&'a self, plan: &'a Plan, slot: &SharedSlot) -> Option<&'a Profile> {
        plan.groups[slot.group].profile.as_ref().or(self.remainder.as_ref())
    }

    /// What the slot would take on this agent.
    pub(super) fn sized(&self, plan: &Plan, slot: &SharedSlot, index: usize) -> Placed {
        let agent = &self.agents[index];
        let buffers = plan.slot_buffers(slot, &agent.buffers);
        let own = self
            .profile(plan, slot)
            .map(|own| Profile { network: buffers.min as u64 * agent.segment_size, ..own.clone() });
        Placed {
            agent: index,
            is_default: own.is_none(),
            profile: own.unwrap_or_else(|| agent.default_slot.clone()),
            buffers,
        }
    }
}
