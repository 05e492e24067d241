//! Reads `config.yaml`, `flink-conf.yaml` and `-D` into one flat list of keys and texts.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::values::{flat_text, trim};
use crate::text::yaml::{self, Node, Value, key_without_space, missing_space};
use crate::text::{printable, read_file};

const FILE_NAME: &str = "config.yaml";
const OLD_FILE_NAME: &str = "flink-conf.yaml";

/// A value, and where it was written.
#[derive(Clone)]
pub(super) struct Entry {
    /// As it was spelt.
    pub(super) key: String,
    pub(super) text: String,
    pub(super) origin: Origin,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Origin {
    File(Arc<Path>, usize),
    CommandLine,
    /// A default that depends on the circumstances.
    Derived,
}

impl fmt::Display for Origin {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path, line) => write!(formatter, "{}:{line}", path.display()),
            Self::CommandLine => formatter.write_str("-D"),
            Self::Derived => formatter.write_str("default"),
        }
    }
}

impl Entry {
    /// The value, unless its key suggests a secret. The words are those that Flink hides.
    pub(super) fn shown_text(&self) -> &str {
        let key = self.key.to_ascii_lowercase();
        let secret = ["password", "secret", "apikey", "api-key", "access-key", "credential"]
            .iter()
            .any(|word| key.contains(word));
        if secret { "******" } else { &self.text }
    }
}

#[derive(Default)]
pub(super) struct Sources {
    pub(super) entries: BTreeMap<String, Entry>,
    pub(super) warnings: Vec<String>,
}

impl Sources {
    /// Reads a file, or the one in a Flink `conf` directory.
    pub(super) fn read_path(&mut self, path: &Path) -> Result<()> {
        let [current, old] = [FILE_NAME, OLD_FILE_NAME].map(|name| path.join(name));
        let file = match (path.is_dir(), current.exists(), old.exists()) {
            (false, ..) => path,
            (true, true, both) => {
                self.warnings
                    .extend(both.then(|| format!("{} is ignored, because {FILE_NAME} is beside it", old.display())));
                &current
            }
            (true, false, true) => &old,
            (true, false, false) => bail!("{} has neither {FILE_NAME} nor {OLD_FILE_NAME}", path.display()),
        };
        self.read_text(file, &read_file(file)?)
    }

    /// The file's name decides its syntax.
    pub(super) fn read_text(&mut self, file: &Path, text: &str) -> Result<()> {
        let path = Arc::from(file);
        if file.ends_with(OLD_FILE_NAME) {
            self.read_lines(&path, text);
            return Ok(());
        }
        let root =
            yaml::parse(text).map_err(|error| anyhow!("{}:{}: {}", file.display(), error.line, error.message))?;
        match &root.value {
            Value::Map(entries) => self.flatten(&path, "", entries),
            _ if root.is_null() => Ok(()),
            _ => {
                bail!("{}:{}: expected lines of `key: value`, with a space after the colon", file.display(), root.line)
            }
        }
    }

    /// Reads the `key=value` of a `-D`, which overrides the file.
    pub(super) fn define(&mut self, definition: &str) -> Result<()> {
        let pair = definition.split_once('=').filter(|(key, _)| !trim(key).is_empty());
        let (key, text) = pair.with_context(|| {
            format!("-D{} needs the form -Dkey=value", definition.split(':').next().unwrap_or_default())
        })?;
        self.insert(trim(key).to_owned(), text.to_owned(), Origin::CommandLine);
        Ok(())
    }

    fn flatten(&mut self, path: &Arc<Path>, prefix: &str, entries: &[(Node, Node)]) -> Result<()> {
        for (name, value) in entries {
            let (key, origin) =
                (format!("{prefix}{}", printable(&flat_text(name))), Origin::File(path.clone(), name.line));
            ensure!(name.to_json().is_string(), "{origin}: the key {key} must be a name");
            ensure!(key.len() <= 1024, "{origin}: a key is longer than the limit of 1024 bytes");
            ensure!(!value.is_null(), "{origin}: {key} has no value; give it one, or remove the line");
            match &value.value {
                Value::Map(entries) => self.flatten(path, &format!("{key}."), entries)?,
                // An only child without its space is valid YAML: it is the parent's value.
                Value::Scalar { text, plain: true }
                    if value.line > name.line
                        && let Some(child) = key_without_space(text)
                        && !super::keys::all().any(|known| known.matches(&key)) =>
                {
                    self.warn_of_missing_space(
                        &Origin::File(path.clone(), value.line),
                        &format!("{key}.{child}"),
                        text,
                    );
                }
                _ => self.insert(key, flat_text(value), origin),
            }
        }
        Ok(())
    }

    /// The rule of Flink 1: it is not YAML, and indentation and quotes mean nothing.
    fn read_lines(&mut self, path: &Arc<Path>, text: &str) {
        for (number, line) in (1..).zip(text.lines()) {
            let (line, origin) = (trim(line.split('#').next().unwrap_or_default()), Origin::File(path.clone(), number));
            match (line.split_once(": ").map(|(key, text)| (trim(key), trim(text))), key_without_space(line)) {
                (Some((key, text)), _) if !key.is_empty() => self.insert(key.to_owned(), text.to_owned(), origin),
                (_, Some(key)) => self.warn_of_missing_space(&origin, key, line),
                _ if line.is_empty() || line == "---" => {}
                _ => self
                    .warnings
                    .push(format!("{origin}: the line is ignored: {OLD_FILE_NAME} takes only flat `key: value` lines")),
            }
        }
    }

    fn warn_of_missing_space(&mut self, origin: &Origin, key: &str, line: &str) {
        let space = missing_space(line);
        self.warnings.push(format!("{origin}: {key} is ignored, so its default is used; put {space} after the colon"));
    }

    fn insert(&mut self, key: String, text: String, origin: Origin) {
        let entry = Entry { key: key.clone(), text, origin };
        if let Some(earlier) = self.entries.get(&key)
            && (earlier.origin == Origin::CommandLine) == (entry.origin == Origin::CommandLine)
        {
            let (here, there, used) = (&entry.origin, &earlier.origin, entry.shown_text());
            self.warnings.push(format!(
                "{here}: {key} is also set at {there}; the later value, {used}, is used; remove one of them"
            ));
        }
        self.entries.insert(key, entry);
    }
}
