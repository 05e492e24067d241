//! `exec`: a child process as source, step or sink.

mod codec;
mod feeder;
mod run;
mod saved;
mod source;
mod stderr;
mod step;

use std::collections::BTreeMap;
use std::path::PathBuf;

use penstock_memory::managed::{Budget, Reservation};

use self::codec::Protocol;
use super::Parsed;
use crate::operator::{Context, MemoryUse, Operator, OperatorSpec, Result, Role, SettingError, Settings, Traits};
use crate::process::{self, Program};
use crate::text;

#[derive(Clone)]
struct Spec {
    command: Vec<String>,
    protocol: Protocol,
    env: BTreeMap<String, String>,
    /// Whether a restarted source repeats its records, rather than going on by itself.
    replays: bool,
    working_dir: PathBuf,
}

pub(super) fn parse(settings: &mut Settings<'_>) -> Parsed {
    let command = settings.list("command").map_err(|error| {
        SettingError::new("command", format!("{error}. No shell is involved; for one, write [sh, -c, \"…\"]"))
    })?;
    let framed = is_second_choice(settings, "protocol", ["lines", "framed"])?;
    let replays = !is_second_choice(settings, "resume", ["replay", "continue"])?;
    let env = settings.map("env")?.unwrap_or_default();
    let command = command.ok_or_else(|| settings.missing("command"))?;
    if command.first().is_none_or(String::is_empty) || command.iter().any(|word| word.contains('\0')) {
        return Err(SettingError::new("command", "`command` must be a program and its arguments, without NUL bytes"));
    }
    for (name, value) in &env {
        let problem = if process::is_reserved_variable(name) {
            "is the agent's to set: it tells the program its slot. For GPUs, give the stage a `group` with `gpu`"
        } else if name.is_empty() || name.contains(['=', '\0']) || value.contains('\0') {
            "cannot be a variable: a name is not empty and has no `=`, and neither it nor its value has a NUL byte"
        } else {
            continue;
        };
        return Err(SettingError::new("env", format!("`{}` {problem}", text::printable(name))));
    }
    let protocol = if framed { Protocol::Framed } else { Protocol::Lines };
    Ok(Box::new(Spec { command, protocol, env, replays, working_dir: settings.working_dir().to_owned() }))
}

fn is_second_choice(
    settings: &mut Settings<'_>,
    key: &'static str,
    [first, second]: [&str; 2],
) -> Result<bool, SettingError> {
    match settings.text(key)? {
        Some(given) if given.eq_ignore_ascii_case(second) => Ok(true),
        Some(given) if !given.eq_ignore_ascii_case(first) => Err(SettingError::new(
            key,
            format!("`{key}` must be {first} or {second}, not `{}`", text::printable(&given)),
        )),
        _ => Ok(false),
    }
}

impl OperatorSpec for Spec {
    fn traits(&self) -> Traits {
        Traits::new(Role::Any).managed(MemoryUse::Python)
    }

    fn open(&self, mut context: Context) -> Result<Box<dyn Operator>> {
        // A child cannot borrow from a pool, so each of the pool's sharers gets an equal part for good.
        let sharers = context.task.spec.stages[context.stage].managed.as_ref().map_or(1, |share| share.total_weight);
        let reserve = |pool: Budget| pool.reserve((pool.size() / u64::from(sharers.max(1))).min(pool.available()));
        let memory = context.take_memory().map(reserve).transpose()?;
        let slot = &context.task.slot;
        let program = slot.processes.program(slot.devices.all(), memory.as_ref().map_or(0, Reservation::bytes))?;
        let stage = Stage { spec: self.clone(), program, context, _memory: memory };
        Ok(if stage.context.has_input() {
            Box::new(step::Step::open(stage)?)
        } else {
            Box::new(source::Source::open(stage)?)
        })
    }
}

/// All that it takes to run one subtask's program. It must be dropped after the run.
struct Stage {
    spec: Spec,
    program: Program,
    context: Context,
    _memory: Option<Reservation>,
}

impl Stage {
    /// The start of a sentence about the program.
    fn name(&self) -> String {
        format!("the program `{}`", text::printable(&self.spec.command[0]))
    }
}
