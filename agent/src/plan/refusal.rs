//! Why a region fits nowhere, and what would make it fit.

use penstock_memory::format_size;

use super::{Capacity, Fleet, Plan, Region, strategy};
use crate::config::keys;
use crate::text::counted;

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Refusal {
    message: String,
    /// Whether it would not fit even if the agents were idle.
    pub(crate) never_fits: bool,
}

impl Fleet {
    /// Explains why [`Self::place`] failed.
    pub(crate) fn refusal(&self, plan: &Plan, region: &Region) -> Refusal {
        let mut idle = self.idle();
        let never_fits = idle.place(plan, region).is_none();
        let what = match plan.regions.len() {
            1 => "the job".to_owned(),
            _ => format!("the region of `{}`", plan.vertices[region.vertices[0]].name),
        };
        let slots = counted(region.slots.len(), "slot");
        let message = if region.slots.len() > self.slots_max {
            let (key, most) = (keys::SLOT_COUNT_MAX.name(), self.slots_max);
            format!("{what} needs {slots} at once, and {key} allows {most}; raise that, or lower the parallelism")
        } else if let Some(message) =
            self.oversized_group(plan, region).or_else(|| self.short_of_buffers(plan, region, &what))
        {
            message
        } else {
            format!("{what} needs {slots} at once, and {}", self.short_of_room(plan, region, never_fits))
        };
        Refusal { message, never_fits }
    }

    fn oversized_group(&self, plan: &Plan, region: &Region) -> Option<String> {
        let mut groups = region.slots.chunk_by(|a, b| a.group == b.group).map(|slots| &plan.groups[slots[0].group]);
        groups.find_map(|group| {
            let profile = group.profile.as_ref()?;
            let lacks = |agent: &Capacity| Some(format!("on {}, {}", agent.name, profile.shortfall(&agent.total)?));
            let lacking: Vec<String> = self.agents.iter().map(lacks).collect::<Option<_>>()?;
            let (name, lacking) = (&group.name, lacking.join("; "));
            Some(format!(
                "a slot of group `{name}` is larger than any agent: {lacking}. Shrink the group, or give an agent more"
            ))
        })
    }

    /// If the slots would fit but for their buffers: says so, with the least network memory that would do.
    fn short_of_buffers(&self, plan: &Plan, region: &Region, what: &str) -> Option<String> {
        const PLENTY: u64 = 1 << 60;
        let mut roomy = self.clone();
        for agent in &mut roomy.agents {
            (agent.free_segments, agent.free.network, agent.total.network) = (PLENTY, PLENTY, PLENTY);
        }
        let placed = roomy.place(plan, region)?;
        let short = self.agents.iter().enumerate().filter_map(|(index, agent)| {
            let here = || placed.iter().filter(|slot| slot.agent == index);
            let need: u64 = here().map(|slot| slot.buffers.min as u64).sum();
            let (free, name) = (agent.free_segments, &agent.name);
            let bytes = (need + agent.total_segments - free) * agent.segment_size;
            let (exact, enough) = (bytes.div_ceil(1024), format_size(bytes));
            let (min, max) = (keys::NETWORK_MIN.name(), keys::NETWORK_MAX.name());
            (need > free).then(|| {
                format!("{need} network buffers on {name}, which has {free} free: set {min} and {max} to {exact}kb ({enough}) or more")
            })
        });
        let short: Vec<String> = short.collect();
        (!short.is_empty()).then(|| format!("{what} needs {}, or lower the parallelism", short.join("; and ")))
    }

    fn short_of_room(&self, plan: &Plan, region: &Region, never_fits: bool) -> String {
        let mut fleet = self.clone();
        let order = fleet.largest_first(plan, region);
        let fitted = order
            .iter()
            .take_while(|&&slot| fleet.take(&strategy::BestFit, plan, &region.slots[slot]).is_some())
            .count();
        let slot = &region.slots[order[fitted.min(order.len() - 1)]];
        let lacks = |(index, agent): (usize, &Capacity)| {
            let short = fleet.sized(plan, slot, index).profile.shortfall(&agent.free);
            format!("on {}, {}", agent.name, short.as_deref().unwrap_or("network buffers are short"))
        };
        let lacking: Vec<String> = fleet.agents.iter().enumerate().map(lacks).collect();
        let group = &plan.groups[slot.group];
        let fix = match group.profile {
            _ if !never_fits => "Others hold the rest; try again when they are done (see `penstock status`)".to_owned(),
            Some(_) => "Shrink the group, lower the parallelism, or add an agent".to_owned(),
            None => format!("Raise {}, lower the parallelism, or add an agent", keys::NUMBER_OF_SLOTS.name()),
        };
        format!("there is room for {fitted}: for one more of group `{}` {}. {fix}", group.name, lacking.join("; "))
    }
}
