//! Reading typed values from the YAML tree. Each is read from its text, which is all that a parameter gives.

use std::ops::RangeInclusive;
use std::time::Duration;

use penstock_memory::Amount;

use super::{Mistake, suggest};
use crate::text::yaml::{self, Node, Value};

const NAME_BYTES_MAX: usize = 200;

/// A mapping.
#[derive(Clone, Copy)]
pub(super) struct Fields<'a> {
    pub(super) line: usize,
    what: &'a str,
    entries: &'a [(Node, Node)],
    /// Whether all its keys are known, so that none is a slip for another.
    is_checked: bool,
}

impl<'a> Fields<'a> {
    /// `what` and `example` are for messages.
    pub(super) fn of(node: &'a Node, what: &'a str, example: &str) -> Result<Self, Mistake> {
        let mistake = match &node.value {
            Value::Map(entries) => {
                let fields = Self { line: node.line, what, entries, is_checked: false };
                // In `{op:read}`, YAML sees a key without a value.
                let mut bare = fields.entries().filter(|(_, _, value)| value.is_null());
                match bare.find_map(|(key, line, _)| no_space(key, line)) {
                    None => return Ok(fields),
                    mistake => mistake,
                }
            }
            _ => node.text().and_then(|text| no_space(text, node.line)),
        };
        Err(mistake.unwrap_or_else(|| Mistake::at(node.line, format!("{what} must be a mapping, such as {example}"))))
    }

    /// Each key with its line and value.
    pub(super) fn entries(self) -> impl Iterator<Item = (&'a str, usize, &'a Node)> {
        self.entries.iter().map(|(key, value)| (key.text().unwrap_or_default(), key.line, value))
    }

    pub(super) fn only(self, known: &[&str]) -> Result<Self, Mistake> {
        match self.entries().find(|(key, ..)| !known.contains(key)) {
            Some((key, line, _)) => {
                let fix = suggest(key, "keys", known.iter().copied());
                Err(Mistake::at(line, format!("{} has no key `{key}`; {fix}", self.what)))
            }
            None => Ok(Self { is_checked: true, ..self }),
        }
    }

    pub(super) fn get(self, key: &str) -> Option<&'a Node> {
        self.entries().find(|(name, ..)| *name == key).map(|(_, _, value)| value)
    }

    /// As [`get`](Self::get), where leaving the value out means the same as leaving the key out.
    pub(super) fn filled(self, key: &str) -> Option<&'a Node> {
        self.get(key).filter(|value| !value.is_null())
    }

    pub(super) fn optional<T>(
        self,
        key: &str,
        read: impl Fn(&'a Node, &str) -> Result<T, Mistake>,
    ) -> Result<Option<T>, Mistake> {
        self.get(key).map(|node| read(node, key)).transpose()
    }

    pub(super) fn required<T>(
        self,
        key: &str,
        example: &str,
        read: impl Fn(&'a Node, &str) -> Result<T, Mistake>,
    ) -> Result<T, Mistake> {
        let missing = || match self
            .entries()
            .find(|(given, ..)| !self.is_checked && crate::text::closest(given, [key]).is_some())
        {
            Some((given, line, _)) => {
                Mistake::at(line, format!("{} has no key `{given}`; did you mean `{key}`?", self.what))
            }
            None => {
                Mistake::at(self.line, format!("{} needs `{key}`; add, for example, `{key}: {example}`", self.what))
            }
        };
        self.optional(key, read)?.ok_or_else(missing)
    }
}

fn no_space(text: &str, line: usize) -> Option<Mistake> {
    yaml::key_without_space(text).map(|key| Mistake::at(line, format!("put a space after the colon of `{key}:`")))
}

fn parsed<T>(node: &Node, key: &str, expected: &str, parse: impl Fn(&str) -> Option<T>) -> Result<T, Mistake> {
    let given = text(node, key)?;
    parse(given.trim()).ok_or_else(|| Mistake::at(node.line, format!("`{key}` must be {expected}, not `{given}`")))
}

pub(super) fn text<'a>(node: &'a Node, key: &str) -> Result<&'a str, Mistake> {
    match node.text() {
        Some("") if node.is_null() => {
            Err(Mistake::at(node.line, format!("`{key}` has no value; give one, or remove the key")))
        }
        Some(text) => Ok(text),
        None => Err(Mistake::at(node.line, format!("`{key}` must be a single value, not a list or a mapping"))),
    }
}

pub(super) fn name(node: &Node, key: &str) -> Result<String, Mistake> {
    let expected = format!("1 to {NAME_BYTES_MAX} bytes without control characters");
    parsed(node, key, &expected, |name| is_name(name).then(|| name.to_owned()))
}

pub(super) fn is_name(name: &str) -> bool {
    (1..=NAME_BYTES_MAX).contains(&name.len()) && crate::text::printable(name) == name
}

pub(super) fn count(range: RangeInclusive<u32>) -> impl Fn(&Node, &str) -> Result<u32, Mistake> {
    let expected = format!("a whole number from {} to {}", range.start(), range.end());
    move |node, key| parsed(node, key, &expected, |text| text.parse().ok().filter(|count| range.contains(count)))
}

pub(super) fn boolean(node: &Node, key: &str) -> Result<bool, Mistake> {
    parsed(node, key, "true or false", |text| text.to_ascii_lowercase().parse().ok())
}

/// A bare number would be milliseconds, as in Flink, where most who write one mean seconds.
pub(super) fn duration(node: &Node, key: &str) -> Result<Duration, Mistake> {
    parsed(node, key, "a duration with its unit, such as 500ms or 10s", |text| {
        crate::config::parse_duration(text)
            .ok()
            .filter(|duration| duration.is_zero() || text.ends_with(char::is_alphabetic))
    })
}

pub(super) fn size(node: &Node, key: &str) -> Result<u64, Mistake> {
    parsed(node, key, "a size such as 64m or 2g, at most 1024t", |text| {
        penstock_memory::parse_size(text).ok().filter(|&bytes| bytes <= 1 << 50)
    })
}

pub(super) fn amount(node: &Node, key: &str) -> Result<Amount, Mistake> {
    parsed(node, key, "a number such as 2 or 0.5, at most 100000", |text| {
        text.parse().ok().filter(|&amount| amount <= Amount::whole(100_000))
    })
}

pub(super) fn choice<T: Copy>(choices: &'static [(&'static str, T)]) -> impl Fn(&Node, &str) -> Result<T, Mistake> {
    move |node, key| {
        let given = text(node, key)?;
        let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(given.trim()));
        chosen.map(|&(_, value)| value).ok_or_else(|| {
            let fix = suggest(given, "choices", choices.iter().map(|&(name, _)| name));
            Mistake::at(node.line, format!("`{key}` cannot be `{given}`; {fix}"))
        })
    }
}

/// An operator's setting. Scalars stay as they were written, so that an argument `007` or a path `1.10` is not a number.
pub(super) fn setting(node: &Node) -> serde_json::Value {
    match &node.value {
        Value::Scalar { text, plain: true } if text.is_empty() => serde_json::Value::Null,
        Value::Scalar { text, .. } => text.as_str().into(),
        Value::List(items) => items.iter().map(setting).collect(),
        Value::Map(entries) => {
            entries.iter().map(|(key, value)| (key.text().unwrap_or_default(), setting(value))).collect()
        }
    }
}
