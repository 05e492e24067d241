//! `read`: one record for each line of some files, or of standard input.
//!
//! The work is cut into *lanes*, one for each subtask of the job's first start. A lane owns every
//! n-th block of each file, which takes no agreement between subtasks on what files there are or how
//! long they are. At another parallelism the lanes are dealt out whole.

mod files;
mod lane;
mod lines;
mod open_file;
mod stdin;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use self::files::FileSet;
use self::lane::{Lane, Progress};
use super::{Parsed, path_or_console, restored_items};
use crate::operator::{
    Context, Launch, Operator, OperatorSpec, Output, Result, Role, SettingError, Settings, Snapshot, Step, Traits,
};

/// How often followed files are looked at when there was nothing new.
const FOLLOW_INTERVAL: Duration = Duration::from_millis(100);

pub(super) fn parse(settings: &mut Settings<'_>) -> Parsed {
    let follow = settings.boolean("follow")?.unwrap_or(false);
    Ok(match path_or_console(settings)? {
        Some(path) => Box::new(Spec { files: FileSet::new(settings.working_dir(), path), follow }),
        None => Box::new(stdin::Spec),
    })
}

struct Spec {
    files: FileSet,
    follow: bool,
}

impl OperatorSpec for Spec {
    fn traits(&self) -> Traits {
        Traits::new(Role::Source)
    }

    fn check(&self, launch: Launch) -> Result<(), SettingError> {
        // A resumed job may be done with files that have gone since; its lanes know which it needs.
        if launch.resuming {
            return Ok(());
        }
        self.files.check(self.follow).map_err(|error| SettingError::new("path", format!("{error:#}")))
    }

    fn open(&self, context: Context) -> Result<Box<dyn Operator>> {
        let lanes = match context.restored() {
            Some(restored) => restored_items(restored)?.into_iter().map(Lane::new).collect(),
            None => {
                self.files.check(self.follow)?;
                VecDeque::from([Lane::first(context.subtask(), context.parallelism())])
            }
        };
        Ok(Box::new(Read { files: self.files.clone(), follow: self.follow, lanes, caught_up: 0, due: None }))
    }
}

struct Read {
    files: FileSet,
    follow: bool,
    lanes: VecDeque<Lane>,
    /// How many lanes have reached the end of their files since the last rest.
    caught_up: usize,
    due: Option<Instant>,
}

impl Operator for Read {
    fn poll(&mut self, out: &mut Output) -> Result<Step> {
        if let Some(due) = self.due.filter(|due| *due > Instant::now()) {
            return Ok(Step::Until(due));
        }
        let Some(lane) = self.lanes.front_mut() else { return Ok(Step::Done) };
        match lane.advance(&self.files, self.follow, out)? {
            Progress::More => {}
            Progress::End if self.follow => {
                self.lanes.rotate_left(1);
                self.caught_up = (self.caught_up + 1) % self.lanes.len();
                self.due = (self.caught_up == 0).then(|| Instant::now() + FOLLOW_INTERVAL);
            }
            Progress::End => drop(self.lanes.pop_front()),
        }
        Ok(Step::Again)
    }

    fn snapshot(&mut self, snapshot: &mut Snapshot<'_>) -> Result<()> {
        for lane in &mut self.lanes {
            snapshot.add_item(&serde_json::to_vec(lane.state())?);
        }
        Ok(())
    }
}
