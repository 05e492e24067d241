//! The stages of a job file: their order, their inputs, and the defaults that follow from those.

use std::collections::HashMap;
use std::path::Path;

use penstock_netbuf::key_group;

use super::value::{self, Fields};
use super::{DEFAULT_GROUP, Group, Input, Lines, Mistake, Stage, suggest};
use crate::api::{Exchange, Routing};
use crate::operator::{Registry, Role, STAGE_KEYS};
use crate::text::yaml::{Node, Value};

const STAGES_MAX: usize = 1000;
/// The parallelism of all stages, added up.
const SUBTASKS_MAX: u32 = 1 << 18;

const ROUTINGS: &[(&str, Routing)] = &[
    ("forward", Routing::Forward),
    ("rebalance", Routing::Rebalance),
    ("hash", Routing::Hash),
    ("broadcast", Routing::Broadcast),
];
const EXCHANGES: &[(&str, Exchange)] = &[("pipelined", Exchange::Pipelined), ("blocking", Exchange::Blocking)];

/// A stage as it is written. Its inputs, parallelism and group are not filled in yet.
struct Draft {
    stage: Stage,
    from: Vec<String>,
    by: Option<Routing>,
    parallelism: Option<u32>,
    group: Option<String>,
}

impl Draft {
    fn mistake(&self, key: &str, message: impl std::fmt::Display) -> Mistake {
        self.stage.lines.mistake(&self.stage.name, key, message)
    }
}

/// Gives the stages, each after its inputs, and the groups that they are in.
pub(super) fn build(
    list: &Node,
    declared: &[Group],
    operators: &Registry,
    working_dir: &Path,
) -> Result<(Vec<Stage>, Vec<Group>), Mistake> {
    let nodes = match &list.value {
        Value::List(nodes) if nodes.len() > STAGES_MAX => {
            return Err(Mistake::at(nodes[STAGES_MAX].line, format!("a job can have at most {STAGES_MAX} stages")));
        }
        Value::List(nodes) if !nodes.is_empty() => nodes,
        _ => return Err(Mistake::at(list.line, "`stages` must list at least one stage, each as `- {name: …, op: …}`")),
    };
    let drafts = nodes.iter().map(|node| draft(node, operators, working_dir)).collect::<Result<Vec<_>, _>>()?;
    let inputs = resolve_names(&drafts)?;
    let order = sort(&drafts, &inputs)?;

    let mut position = vec![0; drafts.len()];
    order.iter().enumerate().for_each(|(at, &written)| position[written] = at);
    let mut sorted: Vec<_> = drafts.into_iter().zip(inputs).zip(&position).collect();
    sorted.sort_by_key(|&(_, at)| at);
    let (mut stages, mut groups, mut subtasks) = (Vec::<Stage>::new(), Vec::new(), 0);
    for ((draft, inputs), _) in sorted {
        let inputs: Vec<usize> = inputs.iter().map(|&input| position[input]).collect();
        let stage = complete(draft, &inputs, &stages, declared, &mut groups)?;
        subtasks += stage.parallelism;
        if subtasks > SUBTASKS_MAX {
            let message = format!("the parallelism of all stages adds up to more than the limit of {SUBTASKS_MAX}");
            return Err(stage.lines.mistake(&stage.name, "parallelism", message));
        }
        if let Some(other) = stages.iter().find(|other| other.traits.stdin && stage.traits.stdin) {
            let message = format!("`{}` reads standard input already; take its records with `from`", other.name);
            return Err(stage.lines.mistake(&stage.name, "path", message));
        }
        stages.push(stage);
    }
    Ok((stages, groups))
}

fn draft(node: &Node, operators: &Registry, working_dir: &Path) -> Result<Draft, Mistake> {
    let fields = Fields::of(node, "a stage", "{name: lines, op: read, path: data.txt}")?;
    let name = fields.required("name", "lines", value::name)?;
    let of_stage = |Mistake { line, message }| Mistake { line, message: format!("stage `{name}`: {message}") };
    let op = fields.required("op", "read", value::name).map_err(of_stage)?;
    if name.contains('/') || op.contains('/') {
        return Err(of_stage(Mistake::at(fields.line, "`name` and `op` cannot contain `/`, which the planner uses")));
    }
    let lines =
        Lines { stage: fields.line, keys: fields.entries().map(|(key, line, _)| (key.to_owned(), line)).collect() };
    let own = fields.entries().filter(|(key, ..)| !STAGE_KEYS.contains(key));
    let settings = own.map(|(key, _, node)| (key.to_owned(), value::setting(node))).collect();
    let spec = operators
        .parse(&op, &settings, working_dir)
        .map_err(|error| lines.mistake(&name, &error.key, error.message))?;
    let names = |node: &Node, key: &str| match &node.value {
        Value::List(nodes) => nodes.iter().map(|node| value::name(node, key)).collect(),
        _ => value::name(node, key).map(|name| vec![name]),
    };
    Ok(Draft {
        from: fields.optional("from", names).map_err(of_stage)?.unwrap_or_default(),
        by: fields.optional("by", value::choice(ROUTINGS)).map_err(of_stage)?,
        parallelism: fields.optional("parallelism", value::count(1..=key_group::MAX_COUNT)).map_err(of_stage)?,
        group: fields.optional("group", value::name).map_err(of_stage)?,
        stage: Stage {
            exchange: fields.optional("exchange", value::choice(EXCHANGES)).map_err(of_stage)?,
            name,
            op,
            settings,
            traits: spec.traits(),
            spec,
            lines,
            inputs: Vec::new(),
            parallelism: 0,
            group: 0,
        },
    })
}

/// Each stage's inputs, as indices into `drafts`.
fn resolve_names(drafts: &[Draft]) -> Result<Vec<Vec<usize>>, Mistake> {
    let mut by_name = HashMap::new();
    for (index, draft) in drafts.iter().enumerate() {
        if let Some(first) = by_name.insert(draft.stage.name.as_str(), index) {
            let line = drafts[first].stage.lines.stage;
            return Err(draft.mistake("name", format!("the stage on line {line} has this name too; rename one")));
        }
    }
    let inputs = |(index, draft): (usize, &Draft)| {
        check_role(draft, index.checked_sub(1).map(|previous| &drafts[previous]))?;
        let mut inputs = Vec::new();
        for name in &draft.from {
            let Some(&input) = by_name.get(name.as_str()) else {
                let fix = match name.contains(',') {
                    true => format!("for a union, write `from: [{name}]`"),
                    false => suggest(name, "stages", drafts.iter().map(|draft| draft.stage.name.as_str())),
                };
                return Err(draft.mistake("from", format!("there is no stage `{name}`; {fix}")));
            };
            if inputs.contains(&input) {
                return Err(draft.mistake("from", format!("`from` has `{name}` twice; remove one")));
            }
            inputs.push(input);
        }
        Ok(inputs)
    };
    drafts.iter().enumerate().map(inputs).collect()
}

fn check_role(draft: &Draft, previous: Option<&Draft>) -> Result<(), Mistake> {
    let Stage { op, traits, exchange, .. } = &draft.stage;
    match (traits.role, draft.from.is_empty()) {
        (Role::Source, false) => {
            Err(draft.mistake("from", format!("`{op}` is a source and takes no input; remove `from`")))
        }
        (Role::Step | Role::Sink, true) => {
            let example = previous.map_or("STAGE", |previous| &previous.stage.name);
            Err(draft.mistake("from", format!("`{op}` needs an input; add `from: {example}`")))
        }
        (_, true) if draft.by.is_some() || exchange.is_some() => {
            let key = if draft.by.is_some() { "by" } else { "exchange" };
            Err(draft.mistake(
                key,
                format!("`{key}` is about a stage's input, and this has none; put it on the stage that reads this one"),
            ))
        }
        _ => Ok(()),
    }
}

/// The order of the file, except that a stage waits for its inputs.
fn sort(drafts: &[Draft], inputs: &[Vec<usize>]) -> Result<Vec<usize>, Mistake> {
    let (mut order, mut is_sorted) = (Vec::new(), vec![false; drafts.len()]);
    while let Some(first) = is_sorted.iter().position(|sorted| !sorted) {
        let mut path = vec![first];
        while let Some(&stage) = path.last() {
            let Some(&input) = inputs[stage].iter().find(|&&input| !is_sorted[input]) else {
                is_sorted[stage] = true;
                order.extend(path.pop());
                continue;
            };
            if let Some(start) = path.iter().position(|&waiting| waiting == input) {
                let cycle = [input].into_iter().chain(path[start..].iter().rev().copied());
                let names: Vec<&str> = cycle.map(|stage| drafts[stage].stage.name.as_str()).collect();
                let message =
                    format!("the stages form a cycle, {}; change the `from` of one of them", names.join(" -> "));
                return Err(drafts[input].mistake("from", message));
            }
            path.push(input);
        }
    }
    Ok(order)
}

/// Fills in the defaults. `inputs` are indices into `earlier`.
fn complete(
    draft: Draft,
    inputs: &[usize],
    earlier: &[Stage],
    declared: &[Group],
    used: &mut Vec<Group>,
) -> Result<Stage, Mistake> {
    let first = inputs.first().map(|&input| &earlier[input]);
    let parallelism = draft.parallelism.or(first.map(|first| first.parallelism)).unwrap_or(1);
    let group = match (&draft.group, first) {
        (None, Some(first)) => first.group,
        (name, _) => find_group(name.as_deref().unwrap_or(DEFAULT_GROUP), declared, used)
            .map_err(|why| draft.mistake("group", why))?,
    };
    let input = |&stage: &usize| {
        let Stage { name, op, traits, parallelism: theirs, .. } = &earlier[stage];
        if traits.role == Role::Sink {
            return Err(
                draft.mistake("from", format!("`{name}` is a `{op}`, which emits nothing; read the stage before it"))
            );
        }
        let by = match draft.by {
            Some(Routing::Forward) if *theirs != parallelism => {
                let message = format!(
                    "`by: forward` needs equal parallelism, but `{name}` has {theirs} and this has {parallelism}; use `by: rebalance`"
                );
                return Err(draft.mistake("by", message));
            }
            Some(by) => by,
            None if draft.stage.traits.keyed => Routing::Hash,
            None if *theirs == parallelism => Routing::Forward,
            None => Routing::Rebalance,
        };
        Ok(Input { stage, by })
    };
    let inputs = inputs.iter().map(input).collect::<Result<_, _>>()?;
    Ok(Stage { inputs, parallelism, group, ..draft.stage })
}

/// Its index in `used`, to which it is added if need be.
fn find_group(name: &str, declared: &[Group], used: &mut Vec<Group>) -> Result<usize, String> {
    if let Some(index) = used.iter().position(|group| group.name == name) {
        return Ok(index);
    }
    used.push(match declared.iter().find(|group| group.name == name) {
        Some(group) => group.clone(),
        None if name == DEFAULT_GROUP => Group { name: name.to_owned(), profile: None },
        None => {
            let fix = match crate::text::closest(name, declared.iter().map(|group| group.name.as_str())) {
                Some(near) => format!("did you mean `{near}`?"),
                None => {
                    format!("add `{name}: {{cpu: 1, heap: 64m}}` under `groups`, or `{name}:` alone for default slots")
                }
            };
            return Err(format!("there is no group `{name}`; {fix}"));
        }
    });
    Ok(used.len() - 1)
}
