//! The types that keys have, each with its range.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use penstock_memory::{Amount, ConsumerWeights, parse_size};
use penstock_netbuf::DebloatPolicy;
use tracing::level_filters::LevelFilter;

use super::key::Syntax;
use super::values::{self, choice, int_in};
use super::{GpuMode, Placement, parse_duration};

const INT_MAX: u32 = i32::MAX as u32;

pub(super) const TEXT: Syntax<String> = Syntax("text", |text| Ok(text.to_owned()));
pub(super) const SECRET: Syntax<String> = Syntax("secret", TEXT.1);
pub(super) const PATH: Syntax<PathBuf> =
    Syntax("path", |text| (!text.is_empty()).then(|| text.into()).context("the path is empty"));
pub(super) const LIST: Syntax<Vec<String>> = Syntax("list", values::list);
pub(super) const BOOLEAN: Syntax<bool> = Syntax("boolean", values::boolean);
pub(super) const INT: Syntax<i32> = Syntax("integer", values::int);
pub(super) const LONG: Syntax<i64> = Syntax("integer", |text| text.parse().ok().context("expected a whole number"));
pub(super) const COUNT: Syntax<u32> = Syntax("integer ≥ 0", |text| int_in(text, 0..=INT_MAX));
pub(super) const POSITIVE: Syntax<u32> = Syntax("integer ≥ 1", |text| int_in(text, 1..=INT_MAX));
pub(super) const FRACTION: Syntax<f32> = Syntax("fraction", values::float);
pub(super) const SIZE: Syntax<u64> = Syntax("size", |text| Ok(parse_size(text)?));
pub(super) const DURATION: Syntax<Duration> = Syntax("duration", parse_duration);
pub(super) const PORT: Syntax<u16> = Syntax("port", |text| Ok(int_in(text, 0..=65_535)? as u16));
pub(super) const PORTS: Syntax<RangeInclusive<u16>> = Syntax("port or range", values::ports);
pub(super) const WEIGHTS: Syntax<ConsumerWeights> = Syntax("map", values::weights);

pub(super) const PERIOD: Syntax<Duration> = Syntax("duration ≥ 1 ms", |text| {
    Some(parse_duration(text)?).filter(|period| period.as_millis() > 0).context("it must be at least 1 ms")
});

pub(super) const FLUSH_INTERVAL: Syntax<Option<Duration>> =
    Syntax("duration, or -1", |text| match values::trim(text) {
        "-1" | "-1ms" | "-1 ms" | "never" => Ok(None),
        text => parse_duration(text).map(Some),
    });

pub(super) const CORES: Syntax<Amount> = Syntax("number > 0", |text| {
    let cores = Amount::from_f64(values::float(text)?).filter(|&cores| cores > Amount::ZERO);
    cores.context("expected a number of cores above 0, such as 2 or 0.5")
});

pub(super) const SEGMENT: Syntax<u32> = Syntax("size", |text| {
    let bytes = buffer_size(text)?;
    ensure!(bytes.is_power_of_two() && bytes >= 4096, "it must be a power of two from 4kb to 1gb");
    Ok(bytes)
});
pub(super) const BUFFER_SIZE: Syntax<u32> = Syntax("size", buffer_size);

fn buffer_size(text: &str) -> Result<u32> {
    u32::try_from(parse_size(text)?)
        .ok()
        .filter(|bytes| (1..=1 << 30).contains(bytes))
        .context("it must be from 1 byte to 1gb")
}

pub(super) const LISTEN_ADDRESS: Syntax<String> = Syntax("host:port", |text| {
    let valid = text.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok());
    valid.then(|| text.to_owned()).context("expected HOST:PORT, such as 127.0.0.1:8090")
});

pub(super) const LEVEL: Syntax<LevelFilter> = Syntax("off, error, warn, info, debug, trace", |text| {
    use LevelFilter as L;
    choice(
        text,
        &[
            ("off", L::OFF),
            ("error", L::ERROR),
            ("warn", L::WARN),
            ("info", L::INFO),
            ("debug", L::DEBUG),
            ("trace", L::TRACE),
        ],
    )
});

pub(super) const POLICY: Syntax<DebloatPolicy> = Syntax("adaptive, flink", |text| {
    choice(text, &[("adaptive", DebloatPolicy::Adaptive), ("flink", DebloatPolicy::Flink)])
});

pub(super) const GPU_MODES: Syntax<GpuMode> =
    Syntax("reserve, pool", |text| choice(text, &[("reserve", GpuMode::Reserve), ("pool", GpuMode::Pool)]));

pub(super) const STRATEGY: Syntax<Placement> = Syntax("first-fit, spread, best-fit", |text| {
    choice(text, &[("first-fit", Placement::FirstFit), ("spread", Placement::Spread), ("best-fit", Placement::BestFit)])
});

pub(super) const BALANCE: Syntax<Placement> = Syntax("NONE, SLOTS, TASKS, MIN_RESOURCES", |text| {
    use Placement::*;
    choice(text, &[("NONE", FirstFit), ("SLOTS", Spread), ("TASKS", Spread), ("MIN_RESOURCES", BestFit)])
});
