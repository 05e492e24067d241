//! `read` of `-`.

use std::io::ErrorKind;
use std::sync::Arc;

use anyhow::{Context as _, ensure};

use super::lines::Lines;
use super::open_file::Encoding;
use crate::operator::Console;
use crate::operator::{
    Context, Launch, Operator, OperatorSpec, Output, Permanent, Result, Role, SettingError, Step, Traits,
};

pub(super) struct Spec;

impl OperatorSpec for Spec {
    fn traits(&self) -> Traits {
        Traits { stdin: true, ..Traits::new(Role::Source) }
    }

    fn check(&self, launch: Launch) -> Result<(), SettingError> {
        if launch.checkpointed {
            let message = "standard input cannot be read again after a failure; read a file, or remove `checkpoint`";
            return Err(SettingError::new("path", message));
        }
        Ok(())
    }

    fn open(&self, context: Context) -> Result<Box<dyn Operator>> {
        let refusal = "standard input reaches a job only when `penstock run` drives it, and only once; read a file";
        let console = context.task.console.clone().filter(|_| context.task.spec.attempt == 0);
        let console = console.ok_or_else(|| Permanent::error(refusal))?;
        Ok(Box::new(Stdin { console: (context.subtask() == 0).then_some(console), lines: Lines::default() }))
    }
}

struct Stdin {
    console: Option<Arc<Console>>,
    lines: Lines,
}

impl Operator for Stdin {
    fn poll(&mut self, out: &mut Output) -> Result<Step> {
        let Some(console) = &self.console else { return Ok(Step::Done) };
        if !self.lines.emit(u64::MAX, out)? {
            return Ok(Step::Again);
        }
        match self.lines.fill(&**console) {
            Ok(true) if self.lines.offset() == 0 => {
                let encoding = Encoding::detect(self.lines.pending()).context("cannot read standard input")?;
                ensure!(
                    encoding == Encoding::Plain,
                    "standard input is gzip or UTF-16; decode it, or give it as a file"
                );
                Ok(Step::Again)
            }
            Ok(true) => Ok(Step::Again),
            Ok(false) => self.lines.emit_rest(out).map(|()| Step::Done),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(Step::Idle),
            Err(error) => Err(error).context("cannot read standard input"),
        }
    }
}
