//! A program without input. It runs through checkpoints, which note how far it has got.

use crc32fast::Hasher;

use super::Stage;
use super::codec::Message;
use super::run::{Flow, Run};
use super::saved::{Given, Saved};
use crate::operator::{Error, Operator, Output, Permanent, Result, Snapshot, Step};

pub(super) struct Source {
    /// `None` once it is done.
    run: Option<Run>,
    stage: Stage,
    saved: Saved,
    /// All records since the last state, in this run.
    tally: Tally,
    /// While set, the program is repeating the records of `saved.given`, which are dropped.
    replaying: bool,
}

impl Source {
    pub(super) fn open(stage: Stage) -> Result<Self> {
        let fresh = Saved::new(&stage.context);
        let saved = match Saved::restored(&stage.context)? {
            None => fresh,
            Some(mut items) => {
                items.retain(|item| !item.done);
                if items.len() > 1 || items.iter().any(|item| item.parallelism != fresh.parallelism) {
                    return Err(Permanent::error(format!(
                        "a program's progress cannot be divided among other subtasks; resume with `parallelism: {}`, or \
                         start the job anew",
                        items[0].parallelism
                    )));
                }
                items.pop().unwrap_or(Saved { done: true, ..fresh })
            }
        };
        let replaying = stage.spec.replays && saved.given.records > 0;
        let tally = Tally::from(if replaying { Given::default() } else { saved.given });
        let run = (!saved.done).then(|| Run::start(&stage, saved.subtask, &saved.states, tally.records));
        let mut run = run.transpose()?;
        if let Some(run) = &mut run {
            run.feeder = None;
        }
        Ok(Self { run, stage, saved, tally, replaying })
    }
}

impl Operator for Source {
    fn poll(&mut self, out: &mut Output) -> Result<Step> {
        let Self { run: Some(run), stage, saved, tally, replaying } = self else { return Ok(Step::Done) };
        let flow = run.receive(stage, |message| {
            match message {
                Message::Record(record) if *replaying => {
                    tally.add(record);
                    *replaying = tally.records < saved.given.records;
                    if tally.first != saved.given.first || !*replaying && tally.given() != saved.given {
                        return Err(not_repeated(stage, saved));
                    }
                }
                Message::Record(record) => {
                    tally.add(record);
                    out.emit(record)?;
                }
                // During a replay the older state has to stay, since the count starts from it.
                Message::State(state) if !*replaying => {
                    (saved.states, *tally) = (vec![state.to_vec()], Tally::default())
                }
                Message::State(_) | Message::Start | Message::Barrier => {}
            }
            Ok(out.is_ready())
        })?;
        if flow == Flow::Ended {
            if *replaying {
                return Err(not_repeated(stage, saved));
            }
            (self.run, self.saved.done) = (None, true);
        }
        Ok(flow.step())
    }

    /// Also called when a savepoint ends the job for good.
    fn finish(&mut self, _out: &mut Output) -> Result<()> {
        (self.run, self.saved.done) = (None, true);
        Ok(())
    }

    fn snapshot(&mut self, snapshot: &mut Snapshot<'_>) -> Result<()> {
        if !self.replaying {
            self.saved.given = self.tally.given();
        }
        self.saved.store(snapshot)
    }
}

fn not_repeated(stage: &Stage, saved: &Saved) -> Error {
    Permanent::error(format!(
        "{} was started again, and did not repeat the {} records that it gave before the checkpoint. If it goes on by \
         itself, or its records are new each time, set `resume: continue`; otherwise start the job anew",
        stage.name(),
        saved.given.records
    ))
}

/// A [`Given`] in the making.
#[derive(Default)]
struct Tally {
    records: u64,
    first: u32,
    hasher: Hasher,
}

impl Tally {
    #[inline]
    fn add(&mut self, record: &[u8]) {
        self.hasher.update(record);
        self.hasher.update(&(record.len() as u32).to_be_bytes());
        self.records += 1;
        if self.records == 1 {
            self.first = self.hasher.clone().finalize();
        }
    }

    fn given(&self) -> Given {
        Given { records: self.records, first: self.first, checksum: self.hasher.clone().finalize() }
    }
}

impl From<Given> for Tally {
    fn from(given: Given) -> Self {
        Self { records: given.records, first: given.first, hasher: Hasher::new_with_initial(given.checksum) }
    }
}
