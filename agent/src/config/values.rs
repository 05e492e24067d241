//! The syntax of values, which is Flink's and so, in places, Java's.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use anyhow::{Context, Result, anyhow, bail, ensure};
use penstock_memory::ConsumerWeights;

use crate::text::yaml::{self, Node, Value};

/// Java's `trim`.
pub(super) fn trim(text: &str) -> &str {
    text.trim_matches(|c| c <= ' ')
}

pub(super) fn boolean(text: &str) -> Result<bool> {
    text.to_ascii_lowercase().parse().map_err(|_| anyhow!("expected true or false"))
}

pub(super) fn int(text: &str) -> Result<i32> {
    text.parse().map_err(|_| anyhow!("expected a whole number of at most 2147483647"))
}

pub(super) fn int_in(text: &str, range: RangeInclusive<u32>) -> Result<u32> {
    let number = text.parse().ok().filter(|number| range.contains(number));
    number.with_context(|| format!("expected a whole number from {} to {}", range.start(), range.end()))
}

/// Java's `parseFloat` or `parseDouble`.
pub(super) fn float<T: std::str::FromStr>(text: &str) -> Result<T> {
    let text = trim(text);
    let number = text.strip_suffix(['f', 'F', 'd', 'D']).unwrap_or(text);
    let unsigned = number.strip_prefix(['+', '-']).unwrap_or(number);
    let parsed = if let Some(hex) = unsigned.strip_prefix("0x").or(unsigned.strip_prefix("0X")) {
        hex_float(hex).and_then(|value| format!("{}{value}", &number[..number.len() - unsigned.len()]).parse().ok())
    } else if matches!(unsigned, "NaN" | "Infinity") || unsigned.starts_with(|c: char| c.is_ascii_digit() || c == '.') {
        number.parse().ok()
    } else {
        None
    };
    parsed.context("expected a number such as 0.4")
}

fn hex_float(text: &str) -> Option<f64> {
    let (digits, exponent) = text.split_once(['p', 'P'])?;
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let mantissa = u128::from_str_radix(&[whole, fraction].concat(), 16).ok()?;
    Some(mantissa as f64 * (f64::from(exponent.parse::<i32>().ok()?) - 4.0 * fraction.len() as f64).exp2())
}

/// `PORT` or `FIRST-LAST`.
pub(super) fn ports(text: &str) -> Result<RangeInclusive<u16>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (trim(first).parse(), trim(last).parse()) {
        (Ok(first), Ok(last)) if first <= last => Ok(first..=last),
        _ => bail!("expected a port, or a range such as 9249-9260"),
    }
}

/// One of `choices`, in any case, with `-` and `_` alike.
pub(super) fn choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T> {
    let fold = |name: &str| name.to_ascii_lowercase().replace('_', "-");
    let found = choices.iter().find(|(name, _)| fold(name) == fold(text)).map(|&(_, value)| value);
    found.with_context(|| {
        format!("expected one of {}", choices.iter().map(|&(name, _)| name).collect::<Vec<_>>().join(", "))
    })
}

/// A YAML sequence, or items between semicolons.
pub(super) fn list(text: &str) -> Result<Vec<String>> {
    match yaml::parse(text) {
        Ok(Node { value: Value::List(items), .. }) => Ok(items.iter().map(flat_text).collect()),
        _ => split(text, ';'),
    }
}

/// A YAML mapping, or `key:value` pairs between commas.
pub(super) fn map(text: &str) -> Result<BTreeMap<String, String>> {
    if let Ok(Node { value: Value::Map(entries), .. }) = yaml::parse(text)
        && !entries.iter().any(|(_, value)| value.is_null())
    {
        return Ok(entries.iter().map(|(key, value)| (flat_text(key), flat_text(value))).collect());
    }
    let mut map = BTreeMap::new();
    for pair in split(text, ',')? {
        let [key, value] = split(&pair, ':')?.try_into().map_err(|_| anyhow!("expected pairs such as A:1,B:2"))?;
        ensure!(map.insert(key.clone(), value).is_none(), "{key:?} is repeated");
    }
    Ok(map)
}

pub(super) const WEIGHT_NAMES: [&str; 4] = ["OPERATOR", "STATE_BACKEND", "PYTHON", "DATAPROC"];

/// A use that is left out weighs nothing. `DATAPROC` is the older name for operators and state together.
pub(super) fn weights(text: &str) -> Result<ConsumerWeights> {
    let map = map(text)?;
    let weight = |name: &str| {
        let weight = map.get(name).map(|text| int_in(text, 0..=i32::MAX as u32)).transpose();
        weight.with_context(|| format!("the weight of {name}"))
    };
    let [operator, state_backend, python, both] = WEIGHT_NAMES.map(weight);
    let both = both?.unwrap_or(0);
    Ok(ConsumerWeights {
        operator: operator?.unwrap_or(both),
        state_backend: state_backend?.unwrap_or(both),
        python: python?.unwrap_or(0),
    })
}

/// A YAML value as the text that Flink keeps for it. Scalars are typed first, so `0x10` is `16`.
pub(super) fn flat_text(node: &Node) -> String {
    let item = |node: &Node| match flat_text(node) {
        text if node.text().is_some() && !text.chars().all(|c| c.is_alphanumeric() || "._/".contains(c)) => {
            serde_json::Value::from(text).to_string()
        }
        text => text,
    };
    match (&node.value, node.to_json()) {
        (Value::List(items), _) => format!("[{}]", items.iter().map(item).collect::<Vec<_>>().join(", ")),
        (_, serde_json::Value::String(text)) => text,
        // A whole number too long for 64 bits, such as a password, must not be rounded.
        (Value::Scalar { text, .. }, typed) if typed.is_f64() && text.bytes().all(|b| b.is_ascii_digit()) => {
            text.clone()
        }
        (_, typed) => typed.to_string(),
    }
}

/// Splits at `delimiter`. Items are trimmed, and may be in quotes, which are doubled to escape them.
fn split(text: &str, delimiter: char) -> Result<Vec<String>> {
    let (mut items, mut rest) = (Vec::new(), trim(text));
    while let Some(first) = rest.chars().next() {
        if first == delimiter {
            rest = trim(&rest[1..]);
            items.extend(rest.starts_with(delimiter).then(String::new));
        } else if first == '\'' || first == '"' {
            let mut item = String::new();
            while rest.starts_with(first) {
                let (part, after) = rest[1..].split_once(first).context("a quote is not closed")?;
                item.push_str(part);
                item.extend(after.starts_with(first).then_some(first));
                rest = after;
            }
            rest = trim(rest);
            ensure!(rest.is_empty() || rest.starts_with(delimiter), "expected `{delimiter}` after a closing quote");
            items.push(item);
        } else {
            let (item, after) = rest.split_at(rest.find(delimiter).unwrap_or(rest.len()));
            items.push(trim(item).to_owned());
            rest = after;
        }
    }
    Ok(items)
}
