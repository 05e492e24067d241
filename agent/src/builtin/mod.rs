//! The operators that every agent has.

mod count;
mod discard;
mod exec;
mod generate;
mod pace;
mod read;
mod sort;
mod spill;
mod throttle;
mod words;
mod write;

use std::path::PathBuf;

use serde::de::DeserializeOwned;

use crate::operator::{OperatorSpec, Permanent, Registry, Restored, Result, SettingError, Settings};

type Parsed = Result<Box<dyn OperatorSpec>, SettingError>;

impl Default for Registry {
    fn default() -> Self {
        Self::empty()
            .with("count", count::parse)
            .with("count/partial", count::parse_partial)
            .with("count/total", count::parse_total)
            .with("discard", discard::parse)
            .with("exec", exec::parse)
            .with("generate", generate::parse)
            .with("read", read::parse)
            .with("sort", sort::parse)
            .with("throttle", throttle::parse)
            .with("words", words::parse)
            .with("write", write::parse)
    }
}

/// The `path` setting as it was written, or `None` for `-`.
fn path_or_console(settings: &mut Settings<'_>) -> Result<Option<PathBuf>, SettingError> {
    match settings.text("path")?.ok_or_else(|| settings.missing("path"))?.as_str() {
        "" => Err(SettingError::new("path", "`path` is empty; give a path, or `-` for the terminal")),
        "-" => Ok(None),
        path => Ok(Some(path.into())),
    }
}

/// Reads items that were stored as JSON.
fn restored_items<T: DeserializeOwned>(restored: &Restored) -> Result<Vec<T>> {
    let items: Result<_, _> = restored.items().iter().map(|item| serde_json::from_slice(item)).collect();
    items.map_err(|error| {
        Permanent::error(format!(
            "the checkpoint holds another operator's state under this stage's name ({error}); start the job anew"
        ))
    })
}
