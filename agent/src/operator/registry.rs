use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use serde_json::{Map, Value};

use super::{OperatorSpec, SettingError, Settings};
use crate::text;

type Parsed = Result<Box<dyn OperatorSpec>, SettingError>;
type Parser = dyn Fn(&mut Settings<'_>) -> Parsed + Send + Sync;

/// The operators that job files can name. The default holds the built-in ones.
#[derive(Clone)]
pub struct Registry {
    parsers: BTreeMap<String, Arc<Parser>>,
}

impl Registry {
    pub(crate) fn empty() -> Self {
        Self { parsers: BTreeMap::new() }
    }

    /// Adds an operator, in place of any other of that name.
    ///
    /// `parse` must ask for every setting that it knows: a stage with any other is refused.
    #[must_use]
    pub fn with(
        mut self,
        op: &str,
        parse: impl Fn(&mut Settings<'_>) -> Result<Box<dyn OperatorSpec>, SettingError> + Send + Sync + 'static,
    ) -> Self {
        self.parsers.insert(op.to_owned(), Arc::new(parse));
        self
    }

    /// An unknown operator is an error with the key `op`.
    pub(crate) fn parse(&self, op: &str, values: &Map<String, Value>, working_dir: &Path) -> Parsed {
        let Some(parse) = self.parsers.get(op) else {
            // Names with a slash are for the planner alone.
            let names: Vec<&str> = self.parsers.keys().map(String::as_str).filter(|name| !name.contains('/')).collect();
            let fix = match text::closest(op, names.iter().copied()) {
                Some(name) => format!("did you mean `{name}`?"),
                None => format!("the operators are {}", names.join(", ")),
            };
            return Err(SettingError::new("op", format!("there is no operator `{}`; {fix}", text::printable(op))));
        };
        let mut settings = Settings::new(op, values, working_dir);
        let spec = parse(&mut settings)?;
        settings.refuse_unknown()?;
        Ok(spec)
    }
}
