//! `${name}` in a job file.
//!
//! Parameters go into values after the file is parsed, and are not looked at again. So whatever
//! one holds, it stays text.

use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;

use super::value::{Fields, text};
use super::{Mistake, suggest};
use crate::text::yaml::{Node, Value};

/// What parameters may add to a job in all.
const EXPANDED_BYTES_MAX: usize = 16 << 20;

/// The argument of one `-p`.
#[derive(Clone, Debug)]
pub(crate) struct Param {
    name: String,
    value: String,
}

impl FromStr for Param {
    type Err = &'static str;

    fn from_str(argument: &str) -> Result<Self, Self::Err> {
        let (name, value) = argument.split_once('=').filter(|(name, _)| !name.is_empty()).ok_or("write NAME=VALUE")?;
        Ok(Self { name: name.into(), value: value.into() })
    }
}

pub(super) struct Params<'a> {
    values: BTreeMap<&'a str, &'a str>,
    /// Those that the file declares or uses.
    known: BTreeSet<String>,
    /// The first use of one that has no value.
    missing: Option<(usize, String)>,
    given: &'a [Param],
    expanded_bytes: usize,
}

impl<'a> Params<'a> {
    pub(super) fn new(declared: Option<&'a Node>, given: &'a [Param]) -> Result<Self, Mistake> {
        let (mut values, mut known) = (BTreeMap::new(), BTreeSet::new());
        if let Some(declared) = declared {
            for (name, _, value) in Fields::of(declared, "`params`", "{input: data.txt}")?.entries() {
                known.insert(name.to_owned());
                if !value.is_null() {
                    values.insert(name, text(value, name)?);
                }
            }
        }
        values.extend(given.iter().map(|param| (param.name.as_str(), param.value.as_str())));
        Ok(Self { values, known, missing: None, given, expanded_bytes: 0 })
    }

    pub(super) fn fill(&mut self, node: &mut Node) -> Result<(), Mistake> {
        match &mut node.value {
            Value::Scalar { text, plain } if text.contains("${") => {
                (*text, *plain) = (self.expand(text, node.line)?, false);
                Ok(())
            }
            Value::Scalar { .. } => Ok(()),
            Value::List(items) => items.iter_mut().try_for_each(|item| self.fill(item)),
            Value::Map(entries) => entries.iter_mut().try_for_each(|(_, value)| self.fill(value)),
        }
    }

    fn expand(&mut self, mut text: &str, line: usize) -> Result<String, Mistake> {
        let mut expanded = String::new();
        while let Some((before, after)) = text.split_once("${") {
            if let Some(before) = before.strip_suffix('$') {
                expanded.extend([before, "${"]);
                text = after;
                continue;
            }
            let unclosed = || Mistake::at(line, "`${` has no `}`; close it, or write `$${` for a literal `${`");
            let (name, rest) = after.split_once('}').ok_or_else(unclosed)?;
            let value = self.values.get(name).copied();
            if value.is_none() {
                self.missing.get_or_insert((line, name.to_owned()));
            }
            self.known.insert(name.to_owned());
            self.expanded_bytes += value.map_or(0, str::len);
            if self.expanded_bytes > EXPANDED_BYTES_MAX {
                return Err(Mistake::at(line, "parameters expand to more than the limit of 16 MiB"));
            }
            expanded.extend([before, value.unwrap_or_default()]);
            text = rest;
        }
        Ok(expanded + text)
    }

    /// A misspelt `-p` comes first, since it is often why a value is missing.
    pub(super) fn check(self) -> Result<(), Mistake> {
        if let Some(Param { name, .. }) = self.given.iter().find(|param| !self.known.contains(&param.name)) {
            let fix = match self.known.is_empty() {
                true => "it has none".to_owned(),
                false => suggest(name, "parameters", self.known.iter().map(String::as_str)),
            };
            return Err(Mistake::anywhere(format!("`-p {name}=…` is no parameter of this job; {fix}")));
        }
        let Some((line, name)) = &self.missing else { return Ok(()) };
        let fix = match crate::text::closest(name, self.values.keys().copied()) {
            Some(near) => format!("did you mean `${{{near}}}`? Else pass `-p {name}=VALUE`"),
            None => format!("pass `-p {name}=VALUE` or give it a default under `params` (`$${{` is a literal `${{`)"),
        };
        Err(Mistake::at(*line, format!("the parameter `{name}` has no value; {fix}")))
    }
}
