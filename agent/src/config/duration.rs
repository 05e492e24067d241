//! Durations: a number and a unit, or ISO 8601.

use std::time::Duration;

use anyhow::{Context, Result};

use super::values::trim;

const SECOND: i128 = 1_000_000_000;
const MINUTE: i128 = 60 * SECOND;
const HOUR: i128 = 60 * MINUTE;
const DAY: i128 = 24 * HOUR;

/// Stands in for anything longer, which would overflow a clock.
const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Reads a duration such as `200ms`, `1.5s`, `5 min` or `PT1M30S`. A bare number is milliseconds.
pub(crate) fn parse_duration(text: &str) -> Result<Duration> {
    Ok(parse_exactly(text)?.min(CENTURY))
}

pub(super) fn parse_exactly(text: &str) -> Result<Duration> {
    let lower = trim(text).to_ascii_lowercase();
    let nanos = if lower.starts_with(|c: char| c.is_ascii_digit()) { with_unit(&lower) } else { iso_8601(&lower) };
    let duration = nanos
        .filter(|&nanos| nanos >= 0)
        .and_then(|nanos| Some(Duration::new(i64::try_from(nanos / SECOND).ok()? as u64, (nanos % SECOND) as u32)));
    duration.with_context(|| {
        format!("{text:?} is not a duration: write a number and a unit, such as 200ms, 30s, 5min or 1h")
    })
}

fn with_unit(text: &str) -> Option<i128> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let unit = match trim(unit) {
        "ns" | "nano" | "nanos" | "nanosecond" | "nanoseconds" => 1,
        "us" | "\u{b5}s" | "\u{3bc}s" | "micro" | "micros" | "microsecond" | "microseconds" => 1_000,
        "" if !number.contains('.') => 1_000_000,
        "ms" | "milli" | "millis" | "millisecond" | "milliseconds" => 1_000_000,
        "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
        "m" | "min" | "minute" | "minutes" => MINUTE,
        "h" | "hour" | "hours" => HOUR,
        "d" | "day" | "days" => DAY,
        _ => return None,
    };
    times(number, unit)
}

/// Days to seconds, as Java's `Duration.parse` has it: each number may have a sign.
fn iso_8601(text: &str) -> Option<i128> {
    let body = text.strip_prefix(['+', '-']).unwrap_or(text).strip_prefix('p')?;
    let (mut date, mut time) = body.split_once('t').unwrap_or((body, ""));
    let take = |rest: &mut &str, letter: char, unit: i128| match rest.split_once(letter) {
        Some((number, after)) if unit == SECOND || !number.contains(['.', ',']) => {
            *rest = after;
            times(&number.replace(',', "."), unit)
        }
        _ => Some(0),
    };
    let parts = [
        take(&mut date, 'd', DAY)?,
        take(&mut time, 'h', HOUR)?,
        take(&mut time, 'm', MINUTE)?,
        take(&mut time, 's', SECOND)?,
    ];
    let total = parts.into_iter().try_fold(0i128, i128::checked_add)?;
    let whole = date.is_empty() && time.is_empty() && !body.is_empty() && !body.ends_with('t');
    whole.then_some(if text.starts_with('-') { total.checked_neg()? } else { total })
}

/// A number with up to nine decimals, times `unit`.
fn times(number: &str, unit: i128) -> Option<i128> {
    let (whole, decimals) = number.split_once('.').unwrap_or((number, ""));
    let divisor = (decimals.len() <= 9 && !whole.is_empty()).then(|| 10i128.pow(decimals.len() as u32))?;
    Some([whole, decimals].concat().parse::<i128>().ok()?.checked_mul(unit)? / divisor)
}
