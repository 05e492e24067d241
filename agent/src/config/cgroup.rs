//! Finds this process's cgroups, of version 1 or 2, and the memory that they and the host allow it.

use std::fs;
use std::path::{Path, PathBuf};

/// This process's place in one hierarchy.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Cgroup {
    pub(crate) directory: PathBuf,
    /// Whether it is of version 2.
    pub(crate) unified: bool,
    mount: PathBuf,
}

impl Cgroup {
    /// The version 1 hierarchy that has `controller`, or else the unified one.
    pub(crate) fn own(controller: &str) -> Option<Self> {
        let read = |name| {
            fs::read(Path::new("/proc/self").join(name)).ok().map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
        };
        Self::find(controller, &read("cgroup")?, &read("mountinfo")?)
    }

    fn find(controller: &str, memberships: &str, mounts: &str) -> Option<Self> {
        let has_controller = |list: &str| list.split(',').any(|name| name == controller);
        let memberships = || memberships.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
        let (controllers, path) =
            memberships().find(|(list, _)| has_controller(list)).or(memberships().find(|(list, _)| list.is_empty()))?;
        let unified = controllers.is_empty();
        mounts.lines().find_map(|line| {
            let (mount, filesystem) = line.split_once(" - ")?;
            let (mount, filesystem): (Vec<_>, Vec<_>) = (mount.split(' ').collect(), filesystem.split(' ').collect());
            let fits = match filesystem[..] {
                ["cgroup2", ..] => unified,
                ["cgroup", _, options] => has_controller(options),
                _ => false,
            };
            // In a container, only a part of the hierarchy may be mounted.
            let below = Path::new(path).strip_prefix(mount.get(3)?).ok().filter(|_| fits)?;
            let mount = PathBuf::from(mount.get(4)?);
            Some(Self { directory: mount.join(below), unified, mount })
        })
    }

    /// The lowest limit of this cgroup and those above it, with the file that sets it.
    fn memory_limit(&self) -> Option<(u64, PathBuf)> {
        let name = if self.unified { "memory.max" } else { "memory.limit_in_bytes" };
        let files = self
            .directory
            .ancestors()
            .take_while(|directory| directory.starts_with(&self.mount))
            .map(|directory| directory.join(name));
        // Version 2 writes no limit as `max`, and version 1 as a number near 2^63.
        files
            .filter_map(|file| Some((fs::read_to_string(&file).ok()?.trim().parse().ok()?, file)))
            .filter(|(bytes, _)| *bytes < 1 << 62)
            .min()
    }
}

/// The memory limit that applies to this process, with the file that sets it.
pub(super) fn memory_limit() -> Option<(u64, PathBuf)> {
    Cgroup::own("memory")?.memory_limit()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_on_the_way_up_counts_in_both_versions() {
        let versions = [
            ("0::/pod/a/b", "cgroup2 cgroup2 rw", "memory.max", "max"),
            (
                "0::/\n5:cpu:/\n4:blkio,memory:/pod/a/b",
                "cgroup cgroup rw,blkio,memory",
                "memory.limit_in_bytes",
                "9223372036854771712",
            ),
        ];
        for (memberships, filesystem, file, unlimited) in versions {
            let root = tempfile::tempdir().unwrap();
            let mounts = format!(
                "1 0 0:1 / /other rw - cgroup cgroup rw,cpu\n2 0 0:2 /pod {} rw shared:9 - {filesystem}",
                root.path().display()
            );
            let cgroup = Cgroup::find("memory", memberships, &mounts).unwrap();
            assert_eq!(cgroup.directory, root.path().join("a/b"));

            fs::create_dir_all(&cgroup.directory).unwrap();
            fs::write(cgroup.directory.join(file), unlimited).unwrap();
            assert_eq!(cgroup.memory_limit(), None);
            fs::write(root.path().join(file), "2000\n").unwrap();
            fs::write(root.path().join("a").join(file), "1000\n").unwrap();
            assert_eq!(cgroup.memory_limit(), Some((1000, root.path().join("a").join(file))));
        }
    }
}
