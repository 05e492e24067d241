//! The coordination file of Flink's discovery script: a line `INDEX PID` for each GPU that is held.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use super::files::{self, Locked, PATIENCE};
use crate::Error;

const DEFAULT_PATH: &str = "/var/tmp/flink-gpu-coordination";

/// The arguments of Flink's `nvidia-gpu-discovery.sh`, after the amount.
#[derive(Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FlinkArgs {
    /// The coordination file, if they ask for one.
    pub file: Option<PathBuf>,
    /// The words that mean nothing, which Flink ignores silently.
    pub unknown: Vec<String>,
}

impl FlinkArgs {
    /// Unlike the script, this also takes `--enable-coordination`, or a file alone, as a wish to coordinate.
    pub fn parse<'a>(words: impl IntoIterator<Item = &'a str>) -> Self {
        let (mut args, mut words) = (Self::default(), words.into_iter());
        while let Some(word) = words.next() {
            match word {
                "--enable-coordination-mode" | "--enable-coordination" => {
                    args.file.get_or_insert_with(|| DEFAULT_PATH.into());
                }
                "--coordination-file" => args.file = Some(words.next().unwrap_or(DEFAULT_PATH).into()),
                // What Flink passes when no arguments are set.
                "null" => {}
                _ => match word.strip_prefix("--coordination-file=") {
                    Some(path) => args.file = Some(path.into()),
                    None => args.unknown.push(word.to_owned()),
                },
            }
        }
        args
    }
}

/// The file's text. Lines that are not touched stay as they are, whatever they hold.
#[derive(Default)]
pub(super) struct Lines(pub(super) Vec<u8>);

impl Lines {
    /// Each line's index and pid. A line without a pid has no owner.
    pub(super) fn entries(&self) -> impl Iterator<Item = (&str, u32)> {
        self.0.split(|byte| *byte == b'\n').filter_map(entry).filter_map(|(index, pid)| Some((index, pid?)))
    }

    pub(super) fn remove(&mut self, matches: impl Fn(&str, Option<u32>) -> bool) {
        let stays = |line: &&[u8]| !line.is_empty() && !entry(line).is_some_and(|(index, pid)| matches(index, pid));
        self.0 = self.0.split(|byte| *byte == b'\n').filter(stays).flat_map(|line| [line, b"\n"].concat()).collect();
    }

    pub(super) fn assign(&mut self, index: &str, pid: u32) {
        self.remove(|listed, _| listed == index);
        self.0.extend(format!("{index} {pid}\n").bytes());
    }
}

fn entry(line: &[u8]) -> Option<(&str, Option<u32>)> {
    let mut words = str::from_utf8(line).ok()?.split_whitespace();
    Some((words.next()?, words.next().and_then(|pid| pid.parse().ok())))
}

/// The file, under the lock that Flink's script takes.
pub(super) struct FlinkFile<'a> {
    path: &'a Path,
    file: Locked,
    pub(super) lines: Lines,
}

impl<'a> FlinkFile<'a> {
    pub(super) fn lock(path: &'a Path) -> Result<Self, Error> {
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            let file = Locked::wait(files::open_or_create(path).map_err(Error::file(path))?, path, deadline)?;
            // Flink's script edits with `sed -i`, which puts another file at the path.
            let locked = file.metadata().map_err(Error::file(path))?;
            if fs::symlink_metadata(path).is_ok_and(|now| (now.dev(), now.ino()) == (locked.dev(), locked.ino())) {
                let lines = Lines(files::read(&file).map_err(Error::file(path))?);
                return Ok(Self { path, file, lines });
            }
        }
        Err(Error::Busy(path.to_owned()))
    }

    pub(super) fn save(&self) -> Result<(), Error> {
        files::rewrite(&self.file, &self.lines.0).map_err(Error::file(self.path))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_ask_for_coordination_is_heard() {
        let file = |words: &str| FlinkArgs::parse(words.split(' ')).file;
        assert_eq!(file("null"), None);
        assert_eq!(file("--enable-coordination-mode"), Some(DEFAULT_PATH.into()));
        assert_eq!(file("--enable-coordination"), Some(DEFAULT_PATH.into()));
        assert_eq!(file("--coordination-file x --enable-coordination-mode"), Some("x".into()));
        assert_eq!(FlinkArgs::parse(["--coordinate"]).unknown, ["--coordinate"]);
    }

    #[test]
    fn assigning_a_card_in_a_damaged_file_touches_no_other() {
        let others = |lines: &Lines| -> Vec<_> {
            lines.entries().filter(|(index, _)| *index != "1").map(|(index, pid)| (index.to_owned(), pid)).collect()
        };
        for bytes in crate::mutations(b"1 100\n11 200\n1 300\n1\n10 400\n0 500") {
            let mut lines = Lines(bytes);
            let before = others(&lines);
            lines.assign("1", 7);
            assert_eq!(others(&lines), before);
            assert_eq!(lines.entries().filter(|(index, _)| *index == "1").collect::<Vec<_>>(), [("1", 7)]);
        }
    }
}
