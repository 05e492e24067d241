//! The ways to choose among the agents that have room for a slot.

use super::{Capacity, Placed};
use crate::api::Profile;
use crate::config::Placement;

/// An agent with room, and the slot as it would be there.
pub(super) struct Candidate<'a> {
    pub(super) agent: &'a Capacity,
    pub(super) slot: Placed,
}

pub(super) trait Strategy: Sync {
    /// The candidates come in the order in which their agents were named, and a tie goes to the first.
    fn choose<'a>(&self, candidates: &mut dyn Iterator<Item = Candidate<'a>>) -> Option<Candidate<'a>>;
}

pub(super) fn of(placement: Placement) -> &'static dyn Strategy {
    match placement {
        Placement::FirstFit => &FirstFit,
        Placement::Spread => &Spread,
        Placement::BestFit => &BestFit,
    }
}

/// Fills one agent before it uses the next, so that most channels are local.
pub(super) struct FirstFit;

impl Strategy for FirstFit {
    fn choose<'a>(&self, candidates: &mut dyn Iterator<Item = Candidate<'a>>) -> Option<Candidate<'a>> {
        candidates.next()
    }
}

/// Takes the agent that has the smallest share of any resource in use.
struct Spread;

impl Strategy for Spread {
    fn choose<'a>(&self, candidates: &mut dyn Iterator<Item = Candidate<'a>>) -> Option<Candidate<'a>> {
        lowest(candidates, |Candidate { agent, .. }| 1.0 - ratios(&agent.free, &agent.total).fold(1.0, f64::min))
    }
}

/// Takes the agent with the least to spare, which keeps large gaps for large slots.
pub(super) struct BestFit;

impl Strategy for BestFit {
    fn choose<'a>(&self, candidates: &mut dyn Iterator<Item = Candidate<'a>>) -> Option<Candidate<'a>> {
        lowest(candidates, |Candidate { agent, slot }| ratios(&agent.free, &slot.profile).sum())
    }
}

fn lowest<'a>(
    candidates: impl Iterator<Item = Candidate<'a>>,
    score: impl Fn(&Candidate) -> f64,
) -> Option<Candidate<'a>> {
    let scored = candidates.map(|candidate| (score(&candidate), candidate));
    scored.min_by(|(a, _), (b, _)| a.total_cmp(b)).map(|(_, candidate)| candidate)
}

/// `part ÷ whole` for cores and each kind of a slot's own memory that `whole` has.
fn ratios(part: &Profile, whole: &Profile) -> impl Iterator<Item = f64> {
    let [part, whole] = [part, whole].map(|p| [p.cpu_cores.units(), p.task_heap, p.task_off_heap, p.managed]);
    part.into_iter().zip(whole).filter(|&(_, whole)| whole > 0).map(|(part, whole)| part as f64 / whole as f64)
}
