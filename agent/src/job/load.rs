//! From the text of a job file to its sections.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use penstock_memory::Amount;

use super::params::Params;
use super::value::{self, Fields};
use super::{Barriers, Checkpointing, DEFAULT_GROUP, Group, Job, JobError, Mistake, Mode, Param, graph};
use crate::api::{Exchange, Profile};
use crate::operator::Registry;
use crate::text::yaml::{self, Node, Value};

const GROUP_KEYS: [&str; 6] = ["cpu", "heap", "off-heap", "managed", "gpu", "external"];

impl Job {
    /// Reads and checks a job file. It looks at nothing else: see [`check`](Self::check).
    pub(crate) fn load(file: &Path, params: &[Param], operators: &Registry) -> Result<Self, JobError> {
        let plain = |error: anyhow::Error| JobError(crate::text::printable(&format!("{error:#}")));
        let text = crate::text::read_file(file).map_err(plain)?;
        let working_dir =
            std::env::current_dir().map_err(|error| JobError(format!("no working directory: {error}")))?;
        Self::parse(&text, file, &working_dir, params, operators)
    }

    pub(crate) fn parse(
        text: &str,
        file: &Path,
        working_dir: &Path,
        params: &[Param],
        operators: &Registry,
    ) -> Result<Self, JobError> {
        let job = tree(text, params).and_then(|root| Self::from_tree(&root, file, working_dir, operators));
        job.map_err(|mistake| mistake.in_file(file))
    }

    fn from_tree(root: &Node, file: &Path, working_dir: &Path, operators: &Registry) -> Result<Self, Mistake> {
        let root = root_fields(root)?;
        let stem = || crate::text::printable(&file.file_stem().unwrap_or_default().to_string_lossy());
        let name = root.optional("name", value::name)?.unwrap_or_else(stem);
        let modes = value::choice(&[("streaming", Mode::Streaming), ("batch", Mode::Batch)]);
        let mode = root.optional("mode", modes)?.unwrap_or(Mode::Streaming);
        let checkpoint = root.filled("checkpoint").map(|node| checkpointing(node, working_dir)).transpose()?;
        let declared = root.filled("groups").map(groups).transpose()?.unwrap_or_default();
        let list = root.required("stages", "[{name: numbers, op: generate}]", |node, _| Ok(node))?;
        let (stages, groups) = graph::build(list, &declared, operators, working_dir)?;

        if let Some(node) = root.filled("checkpoint") {
            if mode == Mode::Batch {
                return Err(Mistake::at(
                    node.line,
                    "a batch job takes no checkpoints; remove `checkpoint`, or `mode: batch`",
                ));
            }
            if let Some(stage) = stages.iter().find(|stage| stage.exchange == Some(Exchange::Blocking)) {
                let message = "no checkpoint can pass a blocking exchange; remove `exchange`, or `checkpoint`";
                return Err(stage.lines.mistake(&stage.name, "exchange", message));
            }
        }
        let warnings = warnings(&declared, &groups, &stages);
        Ok(Self {
            name,
            mode,
            checkpoint,
            groups,
            stages,
            working_dir: working_dir.into(),
            warnings,
            file: file.into(),
        })
    }
}

fn root_fields(root: &Node) -> Result<Fields<'_>, Mistake> {
    let fields = Fields::of(root, "a job", "`name: …` and `stages: …` on lines of their own")?;
    fields.only(&["name", "mode", "params", "checkpoint", "groups", "stages"])
}

/// The file's tree, with parameters filled in.
fn tree(text: &str, given: &[Param]) -> Result<Node, Mistake> {
    let mut root = yaml::parse(text).map_err(|yaml::Error { line, mut message }| {
        if text.lines().nth(line.saturating_sub(1)).is_some_and(|line| line.contains(" ${")) {
            message += "; inside `{…}` or `[…]`, put a parameter in quotes, as in \"${input}\"";
        }
        Mistake::at(line, message)
    })?;
    let declared = root_fields(&root)?.filled("params").cloned();
    let mut params = Params::new(declared.as_ref(), given)?;
    if let Value::Map(entries) = &mut root.value {
        let mut sections = entries.iter_mut().filter(|(key, _)| key.text() != Some("params"));
        sections.try_for_each(|(_, section)| params.fill(section))?;
    }
    params.check().map(|()| root)
}

fn checkpointing(node: &Node, working_dir: &Path) -> Result<Checkpointing, Mistake> {
    let fields = Fields::of(node, "`checkpoint`", "{interval: 10s, dir: state}")?;
    let fields = fields.only(&["interval", "dir", "unaligned", "aligned-timeout", "timeout", "keep"])?;
    let period = |node: &Node, key: &str| match value::duration(node, key)? {
        period if period < Duration::from_millis(1) => {
            Err(Mistake::at(node.line, format!("`{key}` must be at least 1ms")))
        }
        period => Ok(period),
    };
    let directory = |node: &Node, key: &str| match value::text(node, key)? {
        "" => Err(Mistake::at(node.line, "`dir` is empty; name a directory")),
        uri if uri.contains("://") && !uri.starts_with("file:///") => Err(Mistake::at(
            node.line,
            format!("`dir` cannot be `{uri}`; name a directory that every agent has mounted"),
        )),
        path => Ok(working_dir.join(path.strip_prefix("file://").unwrap_or(path))),
    };
    let barriers = match (
        fields.optional("unaligned", value::boolean)?,
        fields.optional("aligned-timeout", value::duration)?,
    ) {
        (Some(false), Some(timeout)) if !timeout.is_zero() => {
            let message =
                "after `aligned-timeout` a checkpoint turns unaligned, which `unaligned: false` forbids; remove one";
            return Err(Mistake::at(fields.line, message));
        }
        (Some(false), _) | (None, None) => Barriers::Aligned,
        (_, Some(timeout)) if !timeout.is_zero() => Barriers::AlignedFor(timeout),
        (Some(true), _) | (None, Some(_)) => Barriers::Unaligned,
    };
    Ok(Checkpointing {
        interval: fields.required("interval", "10s", period)?,
        dir: fields.required("dir", "state", directory)?,
        barriers,
        timeout: fields.optional("timeout", period)?.unwrap_or(Duration::from_secs(600)),
        keep: fields.optional("keep", value::count(1..=10_000))?.unwrap_or(1) as usize,
    })
}

fn groups(node: &Node) -> Result<Vec<Group>, Mistake> {
    let group = |(name, line, node): (&str, usize, &Node)| {
        if !value::is_name(name) {
            return Err(Mistake::at(line, "a group's name must be short, and have no control characters"));
        }
        let profile = (!node.is_null()).then(|| profile(node, &format!("group `{name}`"))).transpose()?;
        Ok(Group { name: name.to_owned(), profile })
    };
    Fields::of(node, "`groups`", "{small: {cpu: 0.5, heap: 64m}}")?.entries().map(group).collect()
}

fn profile(node: &Node, what: &str) -> Result<Profile, Mistake> {
    let fields = Fields::of(node, what, "{cpu: 0.5, heap: 64m}")?.only(&GROUP_KEYS)?;
    let cpu_cores = fields.required("cpu", "0.5", value::amount)?;
    let task_heap = fields.required("heap", "64m", value::size)?;
    if let Some((key, _)) =
        [("cpu", cpu_cores.units()), ("heap", task_heap)].into_iter().find(|&(_, amount)| amount == 0)
    {
        return Err(Mistake::at(
            fields.get(key).map_or(fields.line, |node| node.line),
            format!("{what}: `{key}` must be above 0"),
        ));
    }
    let mut external =
        BTreeMap::from_iter(fields.optional("gpu", value::amount)?.map(|amount| ("gpu".to_owned(), amount)));
    if let Some(node) = fields.filled("external") {
        for (name, line, amount) in Fields::of(node, "`external`", "{fpga: 1}")?.entries() {
            if external.insert(name.to_owned(), value::amount(amount, name)?).is_some() {
                return Err(Mistake::at(line, format!("{what} has `gpu` twice; remove one")));
            }
        }
    }
    external.retain(|_, amount| *amount != Amount::ZERO);
    Ok(Profile {
        cpu_cores,
        task_heap,
        task_off_heap: fields.optional("off-heap", value::size)?.unwrap_or(0),
        managed: fields.optional("managed", value::size)?.unwrap_or(0),
        network: 0,
        external,
    })
}

fn warnings(declared: &[Group], used: &[Group], stages: &[super::Stage]) -> Vec<String> {
    let unused = declared.iter().filter(|group| used.iter().all(|other| other.name != group.name));
    let mut warnings: Vec<String> =
        unused.map(|Group { name, .. }| format!("no stage is in group `{name}`; add `group: {name}` to one")).collect();
    if used.iter().any(|group| group.profile.is_some()) {
        for Group { name, .. } in used.iter().filter(|group| group.profile.is_none()) {
            let which = if name == DEFAULT_GROUP { " (the stages that name no group)" } else { "" };
            warnings.push(format!(
                "only some groups have a profile: `{name}`{which} gets slots of a default size; \
                 give it one under `groups`"
            ));
        }
    }
    let mut is_read = vec![false; stages.len()];
    stages.iter().flat_map(|stage| &stage.inputs).for_each(|input| is_read[input.stage] = true);
    for (stage, is_read) in stages.iter().zip(is_read) {
        use crate::operator::Role::{Source, Step};
        if !is_read && matches!(stage.traits.role, Source | Step) {
            warnings.push(format!(
                "nothing reads stage `{}`, so its records are dropped; add a `write` after it",
                stage.name
            ));
        }
    }
    warnings
}
