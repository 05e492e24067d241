//! A task's part in a checkpoint, from the moment that its barriers are lined up.

use std::fs;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use nix::unistd::{AccessFlags, access};
use penstock_netbuf::{Alignment, Barrier, Event, InFlight, Inputs, key_group};

use super::chain::Chain;
use super::handle::Handle;
use super::wall_clock_ms;
use crate::api::{Change, CheckpointTimes, TaskSnapshot, TaskSpec};
use crate::operator::Permanent;
use crate::operator::state::{Owner, Port, Section, StateWriter, Wiring};

/// Flink puts this before the URI of a savepoint's directory.
const LOCATION_MAGIC: [u8; 4] = [0x05, 0x5f, 0x3f, 0x18];

pub(super) struct Checkpointer {
    handle: Arc<Handle>,
    pending: Option<Pending>,
}

/// A snapshot of the operators that waits to learn what its barrier overtook.
struct Pending {
    writer: StateWriter,
    drained: bool,
    awaits_inputs: bool,
    /// By output.
    awaits_outputs: Vec<bool>,
    in_flight_bytes: u64,
    taken: Instant,
    times: CheckpointTimes,
}

impl Checkpointer {
    pub(super) fn new(handle: Arc<Handle>) -> Self {
        Self { handle, pending: None }
    }

    /// Passes the barrier on and snapshots the operators. `began` is when its alignment did.
    pub(super) fn take(
        &mut self,
        barrier: Barrier,
        began: i64,
        drained: bool,
        chain: &mut Chain,
        inputs: &mut Inputs,
    ) -> Result<()> {
        let checkpoint = barrier.id;
        self.abandon(checkpoint, "a newer checkpoint began before its data in flight was stored", inputs);
        let spec = &self.handle.spec;
        let directory = match directory(spec, &barrier) {
            Ok(directory) => directory,
            // A savepoint into the wrong place must not cost the job. Its own checkpoints would never work.
            Err(reason) if barrier.location.is_some() => return self.decline(checkpoint, &reason, chain),
            Err(reason) => anyhow::bail!(reason),
        };
        let micros = |from: i64, to: i64| u64::try_from(to.saturating_sub(from)).unwrap_or(0).saturating_mul(1000);
        let times = CheckpointTimes {
            checkpoint,
            start_delay_us: micros(barrier.timestamp, began),
            alignment_us: micros(began, wall_clock_ms()),
            snapshot_us: 0,
        };
        let taken = Instant::now();

        let awaits_inputs = barrier.alignment == Alignment::Unaligned && !spec.inputs.is_empty();
        if awaits_inputs {
            inputs.begin_capture(checkpoint);
        }
        chain.drain()?;
        // The barrier leaves first, so that tasks downstream store their state while this one does.
        let may_overtake = barrier.may_overtake();
        let event = Event::Barrier(barrier);
        chain.each_edge(|edge| Ok(edge.writer.send_event(&event)?))?;
        let own_groups = key_group::range(spec.subtask, spec.key_groups, spec.parallelism);
        let mut writer = StateWriter::new(checkpoint, directory, spec.key_groups, own_groups);
        chain.snapshot(&mut writer)?;

        let awaits_outputs = vec![may_overtake; spec.outputs.len()];
        self.pending =
            Some(Pending { writer, drained, awaits_inputs, awaits_outputs, in_flight_bytes: 0, taken, times });
        self.poll(chain, inputs)
    }

    /// Stores the data in flight that has become known, and reports the snapshot once it is whole.
    pub(super) fn poll(&mut self, chain: &mut Chain, inputs: &mut Inputs) -> Result<()> {
        let Some(mut pending) = self.pending.take() else { return Ok(()) };
        let (spec, checkpoint) = (&self.handle.spec, pending.writer.checkpoint());
        if pending.awaits_inputs
            && let Some(captured) = inputs.poll_capture()
        {
            pending.awaits_inputs = false;
            pending.store(spec, captured, |channel| Port::Input { channel })?;
        }
        chain.each_edge(|edge| {
            if pending.awaits_outputs[edge.index]
                && let Some(captured) = edge.writer.poll_capture(checkpoint)
            {
                pending.awaits_outputs[edge.index] = false;
                pending.store(spec, captured, |subpartition| Port::Output { partition: edge.index, subpartition })?;
            }
            Ok(())
        })?;
        if pending.awaits_inputs || pending.awaits_outputs.contains(&true) {
            self.pending = Some(pending);
            return Ok(());
        }

        let Pending { writer, drained, in_flight_bytes, taken, mut times, .. } = pending;
        let (items, keyed) = match writer.finish() {
            // A JobManager deletes the directory of a checkpoint that it has given up, with no regard for writers.
            Err(error)
                if error.downcast_ref().is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::NotFound) =>
            {
                self.handle.report(Change::Declined { checkpoint, reason: "its directory was deleted".into() });
                return Ok(());
            }
            finished => finished?,
        };
        times.snapshot_us = taken.elapsed().as_micros() as u64;
        let snapshot = TaskSnapshot { checkpoint, drained, items, keyed, in_flight_bytes, times };
        self.handle.report(Change::Snapshot { snapshot });
        Ok(())
    }

    /// Stays out of a checkpoint, and keeps the tasks downstream from waiting for its barrier.
    pub(super) fn decline(&self, checkpoint: u64, reason: &str, chain: &mut Chain) -> Result<()> {
        self.handle.report(Change::Declined { checkpoint, reason: reason.to_owned() });
        chain.each_edge(|edge| Ok(edge.writer.send_event(&Event::CancelCheckpoint { id: checkpoint })?))
    }

    /// Drops the pending snapshot, unless it is newer than this checkpoint.
    pub(super) fn abandon(&mut self, up_to: u64, reason: &str, inputs: &mut Inputs) {
        if let Some(pending) = self.pending.take_if(|pending| pending.writer.checkpoint() <= up_to) {
            inputs.cancel_capture();
            self.handle.report(Change::Declined { checkpoint: pending.writer.checkpoint(), reason: reason.to_owned() });
        }
    }
}

impl Pending {
    fn store(&mut self, spec: &TaskSpec, captured: Vec<InFlight>, port: impl Fn(usize) -> Port) -> Result<()> {
        let (group, wiring) = (self.writer.first_group(), wiring(spec));
        for InFlight { channel, bytes } in captured.into_iter().filter(|captured| !captured.bytes.is_empty()) {
            let owner = Owner::InFlight { wiring: wiring.clone(), port: port(channel) };
            self.writer.section(group, owner)?.write_all(&bytes)?;
            self.in_flight_bytes += bytes.len() as u64;
        }
        Ok(())
    }
}

/// Puts the data that an unaligned checkpoint stored back where it was.
pub(super) fn replay(spec: &TaskSpec, sections: &[Section], chain: &mut Chain, inputs: &mut Inputs) -> Result<()> {
    let own = wiring(spec);
    for section in sections {
        let Owner::InFlight { wiring, port } = section.owner() else { continue };
        if *wiring != own {
            return Err(Permanent::error(
                "the checkpoint holds data in flight, which fits only the stages and parallelism that it was taken \
                 with; run the job as it was until an aligned checkpoint or a savepoint completes, and change it then",
            ));
        }
        let mut bytes = Vec::new();
        section.open()?.read_to_end(&mut bytes)?;
        match *port {
            Port::Input { channel } => inputs.restore(channel, bytes),
            Port::Output { partition, subpartition } => chain.each_edge(|edge| {
                if edge.index == partition {
                    edge.writer.restore(subpartition, &bytes)?;
                }
                Ok(())
            })?,
        }
    }
    Ok(())
}

fn wiring(spec: &TaskSpec) -> Wiring {
    Wiring {
        stages: spec.stages.iter().map(|stage| stage.name.clone()).collect(),
        subtask: spec.subtask,
        parallelism: spec.parallelism,
        inputs: spec.inputs.iter().map(|input| input.channels.len() as u32).collect(),
        outputs: spec.outputs.iter().map(|output| output.subpartitions).collect(),
    }
}

/// Where this checkpoint's files go, or why they cannot.
///
/// The coordinator has made the directory that is checked here. If this agent does not see it, they do
/// not share that storage, and making it here would give a checkpoint that completes without its files.
fn directory(spec: &TaskSpec, barrier: &Barrier) -> Result<PathBuf, String> {
    let (base, directory) = match (&barrier.location, &spec.checkpoint_dir) {
        (Some(location), _) => local_path(location).map(|path| (path.clone(), path))?,
        (None, Some(base)) => {
            let base = spec.working_dir.as_deref().unwrap_or(Path::new("")).join(base);
            (base.clone(), base.join(format!("chk-{}", barrier.id)))
        }
        (None, None) => return Err("the job has no checkpoint directory; set `checkpoint.dir`".into()),
    };
    let writable = fs::read_dir(&base).and_then(|_| Ok(access(&base, AccessFlags::W_OK)?));
    writable.map(|()| directory).map_err(|error| {
        let base = base.display();
        format!("the agent cannot write to {base}: {error}; every agent needs that directory under the same path")
    })
}

fn local_path(location: &[u8]) -> Result<PathBuf, String> {
    let uri = String::from_utf8_lossy(location.strip_prefix(&LOCATION_MAGIC).unwrap_or(location));
    let path = uri.strip_prefix("file://").or_else(|| uri.strip_prefix("file:")).unwrap_or(&uri);
    if !path.starts_with('/') {
        return Err(format!("agents cannot write to {uri:?}; use a `file:` directory that they all have mounted"));
    }
    Ok(path.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_is_a_local_path_or_is_refused() {
        let path = |uri: &str| local_path(&[&LOCATION_MAGIC, uri.as_bytes()].concat());
        for uri in ["file:/a b/c", "file:///a b/c", "/a b/c"] {
            assert_eq!(path(uri), Ok("/a b/c".into()));
        }
        for uri in ["s3://bucket/c", "file://host/c", ""] {
            assert!(path(uri).unwrap_err().contains("use a `file:` directory"));
        }
    }
}
