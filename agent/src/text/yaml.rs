//! One YAML 1.2 document as a tree that remembers its lines, within limits on nesting and on what aliases expand to.

use std::collections::HashMap;

use yaml_rust2::Yaml;
use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::scanner::TScalarStyle;

const MAX_DEPTH: usize = 64;
/// What anchors and aliases may copy in all, counting [`NODE_COST`] for each node on top of its text.
const MAX_COPIED_BYTES: usize = 16 << 20;
const NODE_COST: usize = 64;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Node {
    /// From 1.
    pub(crate) line: usize,
    pub(crate) value: Value,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Value {
    /// As it was written. Only a `plain` (unquoted) one can be a number, a boolean or null: see [`Node::to_json`].
    Scalar {
        text: String,
        plain: bool,
    },
    List(Vec<Node>),
    /// In the file's order. Keys are scalars, and differ.
    Map(Vec<(Node, Node)>),
}

#[derive(Debug, thiserror::Error)]
#[error("line {line}: {message}")]
pub(crate) struct Error {
    pub(crate) line: usize,
    pub(crate) message: String,
}

impl Node {
    /// A scalar's text, whatever its type.
    pub(crate) fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Scalar { text, .. } => Some(text),
            _ => None,
        }
    }

    pub(crate) fn is_null(&self) -> bool {
        matches!(&self.value, Value::Scalar { text, plain: true } if matches!(&**text, "" | "~" | "null" | "Null" | "NULL"))
    }

    /// The same tree with its scalars typed by YAML's core schema. Infinities and NaN stay text.
    pub(crate) fn to_json(&self) -> serde_json::Value {
        match &self.value {
            _ if self.is_null() => serde_json::Value::Null,
            Value::Scalar { text, plain: true } => match Yaml::from_str(text) {
                Yaml::Boolean(flag) => flag.into(),
                Yaml::Integer(number) => number.into(),
                real if let Some(number) = real.as_f64().filter(|number| number.is_finite()) => number.into(),
                _ => text.as_str().into(),
            },
            Value::Scalar { text, .. } => text.as_str().into(),
            Value::List(items) => items.iter().map(Self::to_json).collect(),
            Value::Map(entries) => {
                entries.iter().map(|(key, value)| (key.text().unwrap_or_default(), value.to_json())).collect()
            }
        }
    }

    /// The memory that a copy takes, and how deep it is.
    fn extent(&self) -> (usize, usize) {
        let around = |(bytes, depth): (usize, usize), child: &Self| {
            let (child_bytes, child_depth) = child.extent();
            (bytes + child_bytes, depth.max(child_depth + 1))
        };
        match &self.value {
            Value::Scalar { text, .. } => (NODE_COST + text.len(), 0),
            Value::List(items) => items.iter().fold((NODE_COST, 1), around),
            Value::Map(entries) => entries.iter().flat_map(|(key, value)| [key, value]).fold((NODE_COST, 1), around),
        }
    }
}

/// Reads a document. An empty one is a null scalar.
pub(crate) fn parse(text: &str) -> Result<Node, Error> {
    let mut builder = Builder { parser: Parser::new_from_str(text), anchors: HashMap::new(), copied_bytes: 0 };
    builder.document().map_err(|error| with_likely_fix(text, error))
}

struct Builder<'a> {
    parser: Parser<std::str::Chars<'a>>,
    anchors: HashMap<usize, Node>,
    copied_bytes: usize,
}

fn error<T>(line: usize, message: impl Into<String>) -> Result<T, Error> {
    Err(Error { line, message: message.into() })
}

impl Builder<'_> {
    fn next(&mut self) -> Result<(Event, usize), Error> {
        match self.parser.next_token() {
            Ok((event, marker)) => Ok((event, marker.line())),
            Err(failure) => error(failure.marker().line(), format!("this is not valid YAML: {}", failure.info())),
        }
    }

    fn document(&mut self) -> Result<Node, Error> {
        let mut root = None;
        loop {
            match self.next()? {
                (Event::StreamStart | Event::DocumentStart | Event::DocumentEnd, _) => {}
                (Event::StreamEnd, _) => break,
                (_, line) if root.is_some() => return error(line, "a second document starts here; remove the `---`"),
                first => root = Some(self.node(first, 0)?),
            }
        }
        Ok(root.unwrap_or(Node { line: 1, value: Value::Scalar { text: String::new(), plain: true } }))
    }

    fn node(&mut self, (event, mut line): (Event, usize), depth: usize) -> Result<Node, Error> {
        check_depth(line, depth)?;
        let (value, anchor) = match event {
            Event::Scalar(text, style, anchor, tag) => {
                let plain = style == TScalarStyle::Plain && tag.is_none_or(|tag| tag.suffix != "str");
                (Value::Scalar { text, plain }, anchor)
            }
            Event::SequenceStart(anchor, _) => (Value::List(self.children(depth)?), anchor),
            Event::MappingStart(anchor, _) => {
                let entries = entries(self.children(depth)?)?;
                line = entries.first().map_or(line, |(key, _)| key.line.min(line));
                (Value::Map(entries), anchor)
            }
            Event::Alias(anchor) => {
                let Some(node) = self.anchors.get(&anchor) else {
                    return error(line, "an alias is inside its own anchor");
                };
                check_depth(line, depth + node.extent().1)?;
                (copy(node, &mut self.copied_bytes, line)?.value, 0)
            }
            _ => return error(line, "this is not valid YAML: a value is missing"),
        };
        let node = Node { line, value };
        if anchor != 0 {
            self.anchors.insert(anchor, copy(&node, &mut self.copied_bytes, line)?);
        }
        Ok(node)
    }

    fn children(&mut self, depth: usize) -> Result<Vec<Node>, Error> {
        let mut children = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd | Event::MappingEnd, _) => return Ok(children),
                first => children.push(self.node(first, depth + 1)?),
            }
        }
    }
}

fn check_depth(line: usize, depth: usize) -> Result<(), Error> {
    if depth > MAX_DEPTH {
        error(line, format!("nesting is deeper than the limit of {MAX_DEPTH} levels"))
    } else {
        Ok(())
    }
}

fn copy(node: &Node, copied_bytes: &mut usize, line: usize) -> Result<Node, Error> {
    *copied_bytes += node.extent().0;
    if *copied_bytes > MAX_COPIED_BYTES {
        return error(line, "aliases expand to more than the limit of 16 MiB");
    }
    Ok(node.clone())
}

/// Pairs up a mapping's keys and values.
fn entries(children: Vec<Node>) -> Result<Vec<(Node, Node)>, Error> {
    let (mut children, mut entries, mut first_lines) = (children.into_iter(), Vec::new(), HashMap::new());
    while let Some((key, mut value)) = children.next().zip(children.next()) {
        let Some(name) = key.text() else {
            return error(key.line, "a key must be a plain name; put a value that starts with `{` or `[` in quotes");
        };
        if let Some(first) = first_lines.insert(name.to_owned(), key.line) {
            return error(key.line, format!("{name:?} is repeated: it is also on line {first}; remove one of them"));
        }
        if value.is_null() {
            // The parser places a missing value at whatever comes next.
            value.line = key.line;
        }
        entries.push((key, value));
    }
    Ok(entries)
}

/// The parser notices the usual slips late and names them in its own terms, so look at the lines themselves.
fn with_likely_fix(text: &str, error: Error) -> Error {
    if !error.message.starts_with("this is not valid YAML") {
        return error;
    }
    // A tab after a plain scalar is reported where the scalar starts.
    let last_line = error.line + usize::from(error.message.contains("tab"));
    let mut lines: Vec<_> = (1..=last_line).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty()).collect();
    lines.retain(|(_, line)| !line.trim_start().starts_with('#'));
    let fix = lines.iter().rev().take(3).find_map(|&(number, line)| {
        let content = line.trim_start();
        let fix = match key_without_space(content.trim_start_matches("- ")) {
            _ if line[..line.len() - content.len()].contains('\t') => "indent with spaces, not tabs".to_owned(),
            Some(key) => format!("put {} after the colon of `{key}:`", missing_space(content)),
            None => return None,
        };
        Some((number, fix))
    });
    match fix {
        Some((line, fix)) => Error { line, message: format!("{}; {fix}", error.message) },
        None => error,
    }
}

/// The key of a line such as `key:value`, which YAML reads as one word.
pub(crate) fn key_without_space(line: &str) -> Option<&str> {
    let (key, rest) = line.split_once(':')?;
    let is_name = !key.is_empty() && key.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    (is_name && !rest.is_empty() && !rest.starts_with(' ') && !rest.starts_with("//")).then_some(key)
}

/// What such a line needs. One that was copied from a web page may only seem to have it.
pub(crate) fn missing_space(line: &str) -> &'static str {
    let seems_spaced = line.split_once(':').is_some_and(|(_, rest)| rest.starts_with(char::is_whitespace));
    if seems_spaced { "a plain space, not a tab or a no-break space," } else { "a space" }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const SAMPLE: &str = "a: 1\nb:\n  - &x {c: '2', d: 0x10, e: ~}\n  - *x\nf:\ng: |\n  text\nh: [True, 1.5, .inf]\n";

    #[test]
    fn nodes_have_their_lines_and_types() {
        let root = parse(SAMPLE).unwrap();
        let item = json!({"c": "2", "d": 16, "e": null});
        assert_eq!(
            root.to_json(),
            json!({"a": 1, "b": [item, item], "f": null, "g": "text\n", "h": [true, 1.5, ".inf"]})
        );
        let Value::Map(entries) = root.value else { panic!() };
        assert_eq!(entries.iter().map(|(key, _)| key.line).collect::<Vec<_>>(), [1, 2, 5, 6, 8]);
        assert_eq!(entries[2].1.line, 5);
    }

    #[test]
    fn slips_and_limits_are_named_with_their_line() {
        let bomb =
            (1..30).fold("a0: &a0 [x, x]\n".to_owned(), |text, n| format!("{text}a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1));
        let chain = (1..99).fold("a0: &a0 []\n".to_owned(), |text, n| format!("{text}a{n}: &a{n} [*a{}]\n", n - 1));
        let cases = [
            ("a: 1\nb: 2\na: 3\n", 3, "it is also on line 1"),
            ("a: 1\nb:2\n\n# note\nc: 3\n", 2, "put a space after the colon of `b:`"),
            ("a: 1\nb:\u{a0}2\nc: 3\n", 2, "not a tab or a no-break space"),
            ("a:\n\tb: 1\n", 2, "indent with spaces"),
            ("- a: b\n\tc: d\n", 2, "indent with spaces"),
            ("a: 1\n---\nb: 2\n", 3, "a second document"),
            ("a: &x [*x]\n", 1, "its own anchor"),
            (&"- ".repeat(100_000), 1, "limit of 64 levels"),
            (&chain, 64, "limit of 64 levels"),
            (&bomb, 15, "limit of 16 MiB"),
        ];
        for (text, line, words) in cases {
            let error = parse(text).unwrap_err();
            assert!(error.line == line && error.message.contains(words), "{words}: {error}");
        }
    }

    #[test]
    fn mutated_files_are_read_or_refused() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut refused = 0;
        let rounds = std::env::var("PENSTOCK_SEEDS").map_or(5_000, |count| count.parse().unwrap());
        for _ in 0..rounds {
            let mut bytes = SAMPLE.as_bytes().to_vec();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..bytes.len());
                bytes[at] = *random.choice(b"\0\t\n\r \"#&'*,-:?[]{}|>!%\xC3\xFF").unwrap();
            }
            bytes.truncate(random.usize(..2 * bytes.len()));
            let tree = crate::text::decode(&bytes).ok().and_then(|text| parse(&text).ok());
            refused += usize::from(tree.map(|root| root.to_json()).is_none());
        }
        assert!((1..rounds).contains(&refused));
    }
}
