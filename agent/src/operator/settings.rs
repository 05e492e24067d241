use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::Path;
use std::time::Duration;

use serde_json::{Map, Value};

use crate::{config, text};

/// The keys that every stage has. The job loader reads them; here they only serve as suggestions.
pub(crate) const STAGE_KEYS: [&str; 7] = ["name", "op", "from", "by", "exchange", "parallelism", "group"];

/// What is wrong with one key of a stage. The job loader adds the file and line.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct SettingError {
    pub(crate) key: String,
    pub(crate) message: String,
}

impl SettingError {
    /// The message should name the cause and the fix.
    pub fn new(key: &str, message: impl Into<String>) -> Self {
        Self { key: key.to_owned(), message: message.into() }
    }
}

/// A stage's own keys. Each getter gives `None` for an absent key, and also reads its type from
/// text, since that is what a parameter yields.
pub struct Settings<'a> {
    op: &'a str,
    values: &'a Map<String, Value>,
    working_dir: &'a Path,
    known: Vec<&'static str>,
}

type Setting<T> = Result<Option<T>, SettingError>;

impl<'a> Settings<'a> {
    pub(super) fn new(op: &'a str, values: &'a Map<String, Value>, working_dir: &'a Path) -> Self {
        Self { op, values, working_dir, known: Vec::new() }
    }

    /// Where relative paths start.
    pub fn working_dir(&self) -> &'a Path {
        self.working_dir
    }

    /// Any single value.
    pub fn text(&mut self, key: &'static str) -> Setting<String> {
        self.read(key, "a single value", scalar)
    }

    /// A whole number, 0 or more.
    pub fn integer(&mut self, key: &'static str) -> Setting<u64> {
        self.read(key, "a whole number, 0 or more", |value| scalar(value)?.trim().parse().ok())
    }

    /// A number above 0.
    pub fn positive(&mut self, key: &'static str) -> Setting<f64> {
        self.read(key, "a number above 0", |value| {
            scalar(value)?.trim().parse().ok().filter(|number: &f64| number.is_finite() && *number > 0.0)
        })
    }

    /// `true` or `false`.
    pub fn boolean(&mut self, key: &'static str) -> Setting<bool> {
        self.read(key, "true or false", |value| scalar(value)?.trim().to_ascii_lowercase().parse().ok())
    }

    /// Bytes, from a size such as `64m`.
    pub fn size(&mut self, key: &'static str) -> Setting<u64> {
        self.read(key, "a size such as 100 or 64k", |value| penstock_memory::parse_size(&scalar(value)?).ok())
    }

    /// A duration such as `10s`.
    pub fn duration(&mut self, key: &'static str) -> Setting<Duration> {
        self.read(key, "a duration such as 500ms or 10s", |value| config::parse_duration(&scalar(value)?).ok())
    }

    /// A list of single values.
    pub fn list(&mut self, key: &'static str) -> Setting<Vec<String>> {
        self.read(key, "a list such as [a, b]", |value| value.as_array()?.iter().map(scalar).collect())
    }

    /// A mapping to single values.
    pub fn map(&mut self, key: &'static str) -> Setting<BTreeMap<String, String>> {
        self.read(key, "a mapping such as {NAME: value}", |value| {
            value.as_object()?.iter().map(|(name, value)| Some((name.clone(), scalar(value)?))).collect()
        })
    }

    /// The error for an absent key that the operator cannot do without. It points at a misspelling
    /// of the key, if there is one.
    pub fn missing(&self, key: &'static str) -> SettingError {
        match self.unknown().find(|given| text::closest(given, [key]).is_some()) {
            Some(given) => self.no_such_key(given, format_args!("did you mean `{key}`?")),
            None => SettingError::new(key, format!("`{}` needs `{key}`; add it to the stage", self.op)),
        }
    }

    pub(super) fn refuse_unknown(&self) -> Result<(), SettingError> {
        let Some(given) = self.unknown().next() else { return Ok(()) };
        let keys: Vec<&str> = self.known.iter().copied().chain(STAGE_KEYS).collect();
        Err(match text::closest(given, keys.iter().copied()) {
            Some(key) => self.no_such_key(given, format_args!("did you mean `{key}`?")),
            None => self.no_such_key(given, format_args!("its keys are {}", keys.join(", "))),
        })
    }

    fn unknown(&self) -> impl Iterator<Item = &str> {
        self.values.keys().map(String::as_str).filter(|given| !self.known.contains(given))
    }

    fn no_such_key(&self, given: &str, fix: impl Display) -> SettingError {
        SettingError::new(given, format!("`{}` has no key `{}`; {fix}", self.op, text::printable(given)))
    }

    fn read<T>(&mut self, key: &'static str, expected: &str, convert: impl Fn(&Value) -> Option<T>) -> Setting<T> {
        self.known.push(key);
        let wrong = |value| SettingError::new(key, format!("`{key}` must be {expected}, not {value}"));
        self.values.get(key).map(|value| convert(value).ok_or_else(|| wrong(value))).transpose()
    }
}

fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        Value::Null | Value::Array(_) | Value::Object(_) => None,
    }
}
