//! Finding the cgroups of this process, below which those of slots are made.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};

use crate::config::cgroup::Cgroup;

/// Under v2 a cgroup has either processes or children with controllers, so the agent moves here.
const LEAF: &str = "agent";

pub(super) enum Hierarchy {
    V2(PathBuf),
    V1 { memory: PathBuf, cpu: PathBuf },
}

impl Hierarchy {
    /// Changes nothing.
    pub(super) fn find() -> Result<Self> {
        match (Cgroup::own("memory"), Cgroup::own("cpu")) {
            (Some(memory), Some(cpu)) if memory.unified && cpu.unified => Ok(Self::V2(memory.directory)),
            (Some(memory), Some(cpu)) if !memory.unified && !cpu.unified => {
                Ok(Self::V1 { memory: memory.directory, cpu: cpu.directory })
            }
            _ => bail!("no version of cgroups is mounted with both the cpu and the memory controller"),
        }
    }

    /// Each once, that of the memory controller first.
    pub(super) fn directories(&self) -> Vec<&Path> {
        match self {
            Self::V1 { memory, cpu } if memory != cpu => vec![memory, cpu],
            Self::V1 { memory: both, .. } | Self::V2(both) => vec![both],
        }
    }

    /// Makes the controllers available to cgroups below this one.
    pub(super) fn enable(&self) -> Result<()> {
        let Self::V2(own) = self else { return Ok(()) };
        let read = |file| fs::read_to_string(own.join(file)).with_context(|| format!("cannot read {}", own.display()));
        let has_both =
            |list: String| ["cpu", "memory"].iter().all(|name| list.split_whitespace().any(|has| has == *name));
        if has_both(read("cgroup.subtree_control")?) {
            return Ok(());
        }
        ensure!(
            has_both(read("cgroup.controllers")?),
            "the cgroup {} lacks the cpu or memory controller",
            own.display()
        );

        // Children without limits may be running already. A cgroup with strangers in it is not ours to arrange.
        let members = read("cgroup.procs")?;
        let members: Vec<i32> = members.lines().filter_map(|pid| pid.parse().ok()).collect();
        ensure!(
            members.iter().all(|pid| super::strays::is_ours(*pid)),
            "the cgroup {} is shared with other processes",
            own.display()
        );
        let leaf = own.join(LEAF);
        fs::create_dir_all(&leaf).with_context(|| format!("cannot create the cgroup {}", leaf.display()))?;
        for pid in members {
            // It may have ended. Any other failure shows in the next step.
            let _ = fs::write(leaf.join("cgroup.procs"), pid.to_string());
        }
        fs::write(own.join("cgroup.subtree_control"), "+cpu +memory")
            .with_context(|| format!("cannot enable controllers in {}", own.display()))
    }
}
