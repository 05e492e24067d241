//! Checks a task's spec, and turns it into what the operators and the network stack take.

use std::collections::HashMap;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use penstock_memory::{ConsumerWeights, Use};
use penstock_netbuf::{self as netbuf, GateSpec, PartitionId, PartitionSpec, key_group};

use super::Environment;
use super::chain::Stage;
use crate::api::{Exchange, ManagedShare, ManagedUse, Routing, StageSpec, TaskSpec};
use crate::operator::Role;
use crate::slots::Slot;

/// Records pass down a chain by recursion, so its length must fit a thread's stack.
const STAGES_MAX: usize = 256;

pub(super) struct Blueprint {
    pub(super) stages: Vec<Stage>,
    pub(super) gates: Vec<GateSpec>,
    pub(super) partitions: Vec<PartitionSpec>,
}

impl Blueprint {
    pub(super) fn new(spec: &TaskSpec, slot: &Slot, environment: &Environment) -> Result<Self> {
        let TaskSpec { subtask, parallelism, key_groups, .. } = *spec;
        ensure!(subtask < parallelism, "subtask {subtask} is not below the parallelism, {parallelism}");
        check_key_groups(key_groups, parallelism)?;
        ensure!((1..=STAGES_MAX).contains(&spec.stages.len()), "a task needs 1 to {STAGES_MAX} stages");
        let stage = |index: usize| {
            stage(spec, index, slot, environment).with_context(|| format!("stage {:?}", spec.stages[index].name))
        };
        let stages = (0..spec.stages.len()).map(stage).collect::<Result<_>>()?;
        Ok(Self { stages, gates: gates(spec)?, partitions: partitions(spec)? })
    }
}

fn stage(task: &TaskSpec, index: usize, slot: &Slot, environment: &Environment) -> Result<Stage> {
    let StageSpec { name, op, settings, from, managed, .. } = &task.stages[index];
    let earlier = |name: &str| task.stages[..index].iter().position(|stage| stage.name == name);
    ensure!(earlier(name).is_none(), "two stages have this name");
    let from = from.as_deref().map(|from| earlier(from).context("`from` must name an earlier stage")).transpose()?;
    ensure!(from.is_some() || index == 0, "every stage but the first needs `from`");
    ensure!(
        environment.exec_enabled || op != "exec",
        "this agent runs no programs; set penstock.exec.enabled to true on it, or use another"
    );

    let spec = environment.operators.parse(op, settings, task.working_dir.as_deref().unwrap_or(Path::new("")))?;
    match (spec.traits().role, index > 0 || !task.inputs.is_empty()) {
        (Role::Source, true) => bail!("`{op}` is a source and takes no input"),
        (Role::Step | Role::Sink, false) => bail!("`{op}` needs an input"),
        _ => {}
    }
    let holder = format!("stage `{name}` of job `{}`, subtask {}", task.job_name, task.subtask);
    let budget = |share: &ManagedShare| {
        ensure!((1..=share.total_weight).contains(&share.weight), "`weight` must be between 1 and `total_weight`");
        let bytes = managed_bytes(share, slot.profile.managed, &environment.weights);
        Ok(slot.memory.budget(share.purpose.into(), bytes, share.total_weight, &holder))
    };
    Ok(Stage { spec, from, memory: managed.as_ref().map(budget).transpose()?, meter: Default::default() })
}

fn managed_bytes(share: &ManagedShare, slot_bytes: u64, weights: &ConsumerWeights) -> u64 {
    let uses: Vec<Use> = share.uses_in_slot.iter().map(|&purpose| purpose.into()).collect();
    weights.bytes(slot_bytes, share.purpose.into(), &uses, share.weight, share.total_weight)
}

fn gates(spec: &TaskSpec) -> Result<Vec<GateSpec>> {
    // Many channels lead to few hosts, and a look-up may be slow.
    let mut known = HashMap::new();
    let mut gates = Vec::new();
    for input in &spec.inputs {
        let mut channels = Vec::new();
        for channel in &input.channels {
            let producer = match channel.address.as_deref() {
                None => None,
                Some(name) if known.contains_key(name) => known.get(name).copied(),
                Some(name) => Some(*known.entry(name).or_insert(address(name)?)),
            };
            ensure!(channel.first <= channel.last, "a channel's `first` is above its `last`");
            let (partition, subpartitions) = (partition(&channel.partition)?, channel.first..=channel.last);
            channels.push(netbuf::ChannelSpec { partition, subpartitions, producer });
        }
        gates.push(GateSpec { kind: input.exchange.into(), channels });
    }
    Ok(gates)
}

fn partitions(spec: &TaskSpec) -> Result<Vec<PartitionSpec>> {
    let partition = |output: &crate::api::OutputSpec| {
        ensure!(spec.stages.iter().any(|stage| stage.name == output.from), "no stage {:?} for an output", output.from);
        ensure!(output.subpartitions > 0, "an output needs at least one subpartition");
        if output.by == Routing::Hash {
            check_key_groups(output.key_groups, output.subpartitions)?;
        }
        let (id, kind) = (partition(&output.partition)?, output.exchange.into());
        Ok(PartitionSpec { id, kind, subpartitions: output.subpartitions })
    };
    spec.outputs.iter().map(partition).collect()
}

fn check_key_groups(key_groups: u32, parallelism: u32) -> Result<()> {
    let most = key_group::MAX_COUNT;
    ensure!(
        (parallelism..=most).contains(&key_groups),
        "{parallelism} subtasks need between that many and {most} key groups, not {key_groups}"
    );
    Ok(())
}

pub(super) fn partition(hex: &str) -> Result<PartitionId> {
    hex.parse().with_context(|| format!("{hex:?} is no partition id"))
}

pub(super) fn address(name: &str) -> Result<SocketAddr> {
    let context = || format!("cannot resolve the producer's address {name:?}; check its taskmanager.host");
    name.to_socket_addrs().with_context(context)?.next().with_context(context)
}

impl From<Exchange> for netbuf::Exchange {
    fn from(exchange: Exchange) -> Self {
        match exchange {
            Exchange::Pipelined => Self::Pipelined,
            Exchange::Blocking => Self::Blocking,
        }
    }
}

impl From<ManagedUse> for Use {
    fn from(purpose: ManagedUse) -> Self {
        match purpose {
            ManagedUse::Operator => Self::Operator,
            ManagedUse::StateBackend => Self::StateBackend,
            ManagedUse::Python => Self::Python,
        }
    }
}
