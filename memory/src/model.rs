//! Flink's division of a TaskManager's memory.
//!
//! ```text
//! total process = total Flink + JVM metaspace + JVM overhead
//! total Flink   = framework heap + framework off-heap + task heap + task off-heap + network + managed
//! ```
//!
//! One of the totals, or both task heap and managed memory, must be given. The other parts follow from fractions, or
//! are what is left.

use crate::format_size;

const MIB: u64 = 1 << 20;

/// What is given. The default is Flink's, and lacks a size to start from.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the module's page names each part")]
pub struct Settings {
    pub total_process: Option<u64>,
    pub total_flink: Option<u64>,
    pub framework_heap: u64,
    pub framework_off_heap: u64,
    pub task_heap: Option<u64>,
    pub task_off_heap: u64,
    pub managed: Option<u64>,
    /// Of total Flink memory, if `managed` is not given.
    pub managed_fraction: f32,
    /// Of total Flink memory.
    pub network: Bounded,
    pub jvm_metaspace: u64,
    /// Of total process memory.
    pub jvm_overhead: Bounded,
}

/// A part that is a fraction of a total, within bounds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Bounded {
    /// At least 0, and below 1.
    pub fraction: f32,
    /// The fewest bytes.
    pub min: u64,
    /// The most bytes.
    pub max: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            total_process: None,
            total_flink: None,
            framework_heap: 128 * MIB,
            framework_off_heap: 128 * MIB,
            task_heap: None,
            task_off_heap: 0,
            managed: None,
            managed_fraction: 0.4,
            network: Bounded { fraction: 0.1, min: 64 * MIB, max: i64::MAX as u64 },
            jvm_metaspace: 256 * MIB,
            jvm_overhead: Bounded { fraction: 0.1, min: 192 * MIB, max: 1024 * MIB },
        }
    }
}

/// A part of the model.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Part {
    /// Its size.
    pub bytes: u64,
    /// How it came to be that.
    pub basis: Basis,
}

/// How the size of a [`Part`] was found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Basis {
    /// It is a setting.
    Given,
    /// It is its fraction of its total.
    Fraction,
    /// Its fraction would be less than its minimum.
    Minimum,
    /// Its fraction would be more than its maximum.
    Maximum,
    /// It is what the other parts leave of a total.
    Remainder,
    /// It is the sum of its parts.
    Sum,
}

/// Every part and total.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the module's page names each part")]
pub struct Model {
    pub framework_heap: Part,
    pub framework_off_heap: Part,
    pub task_heap: Part,
    pub task_off_heap: Part,
    pub network: Part,
    pub managed: Part,
    pub jvm_metaspace: Part,
    pub jvm_overhead: Part,
    pub total_flink: Part,
    pub total_process: Part,
}

/// Why [`Settings`] yield no model.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There is no size to start from.
    #[error("neither a total, nor both task heap and managed memory, are given")]
    NoSize,
    /// The settings contradict each other. The text shows the sum that fails.
    #[error("{0}")]
    Inconsistent(String),
}

/// A named size, for the sums that errors show.
type Term = (&'static str, u64);

impl Settings {
    /// Works out every part, to the same byte as Flink, and refuses what Flink refuses.
    pub fn derive(&self) -> Result<Model, Error> {
        self.network.check("network")?;
        self.jvm_overhead.check("JVM overhead")?;
        let metaspace = ("JVM metaspace", self.jvm_metaspace);
        let fixed = [
            ("framework heap", self.framework_heap),
            ("framework off-heap", self.framework_off_heap),
            ("task off-heap", self.task_off_heap),
        ];
        let with_fixed = |more: [Term; 2]| [&fixed[..], &more].concat();

        let mut overhead = None;
        let total_flink = match (self.total_flink, self.task_heap.zip(self.managed), self.total_process) {
            (Some(total), ..) => given(total),
            (None, Some((task_heap, managed)), _) => {
                let others = sum(&with_fixed([("task heap", task_heap), ("managed", managed)]))?;
                let network = self.network.beside(others);
                Part { bytes: sum(&[("other parts", others), ("network", network.bytes)])?, basis: Basis::Sum }
            }
            (None, None, Some(process)) => {
                let overhead = overhead.insert(self.jvm_overhead.of(process));
                remainder(("total process", process), &[metaspace, ("JVM overhead", overhead.bytes)])?
            }
            (None, None, None) => return Err(Error::NoSize),
        };
        let total = ("total Flink", total_flink.bytes);

        let managed = match self.managed {
            Some(bytes) => given(bytes),
            None => {
                check_fraction("managed", self.managed_fraction)?;
                Part { bytes: scale(total.1, self.managed_fraction.into()), basis: Basis::Fraction }
            }
        };
        let (task_heap, network) = match self.task_heap {
            Some(task_heap) => {
                let others = with_fixed([("task heap", task_heap), ("managed", managed.bytes)]);
                let network = match total_flink.basis {
                    Basis::Sum => self.network.beside(sum(&others)?),
                    _ => self.network.remainder("network", total, &others)?,
                };
                (given(task_heap), network)
            }
            None => {
                let network = self.network.of(total.1);
                (remainder(total, &with_fixed([("managed", managed.bytes), ("network", network.bytes)]))?, network)
            }
        };

        let jvm_overhead = match (overhead, self.total_process) {
            (Some(overhead), _) => overhead,
            (None, Some(process)) => {
                self.jvm_overhead.remainder("JVM overhead", ("total process", process), &[total, metaspace])?
            }
            (None, None) => self.jvm_overhead.beside(sum(&[total, metaspace])?),
        };
        let process = sum(&[total, metaspace, ("JVM overhead", jvm_overhead.bytes)])?;
        Ok(Model {
            framework_heap: given(self.framework_heap),
            framework_off_heap: given(self.framework_off_heap),
            task_heap,
            task_off_heap: given(self.task_off_heap),
            network,
            managed,
            jvm_metaspace: given(self.jvm_metaspace),
            jvm_overhead,
            total_flink,
            total_process: self.total_process.map_or(Part { bytes: process, basis: Basis::Sum }, given),
        })
    }
}

impl Bounded {
    fn check(&self, name: &str) -> Result<(), Error> {
        if self.min > self.max {
            let (min, max) = (show(self.min), show(self.max));
            return Err(Error::Inconsistent(format!("the {name} minimum, {min}, is above its maximum, {max}")));
        }
        check_fraction(name, self.fraction)
    }

    /// Its share of a total that includes it.
    fn of(&self, total: u64) -> Part {
        self.clamp(scale(total, self.fraction.into()))
    }

    /// The size that makes it its share of itself and `others`.
    fn beside(&self, others: u64) -> Part {
        let fraction = f64::from(self.fraction);
        self.clamp(scale(others, fraction / (1.0 - fraction)))
    }

    fn clamp(&self, bytes: u64) -> Part {
        match bytes {
            _ if bytes < self.min => Part { bytes: self.min, basis: Basis::Minimum },
            _ if bytes > self.max => Part { bytes: self.max, basis: Basis::Maximum },
            _ => Part { bytes, basis: Basis::Fraction },
        }
    }

    /// What is left is never clamped: it is in bounds, or refused.
    fn remainder(&self, name: &str, total: Term, others: &[Term]) -> Result<Part, Error> {
        let left = remainder(total, others)?;
        let (side, bound) = match self.clamp(left.bytes) {
            Part { bytes, basis: Basis::Minimum } => ("below its minimum", bytes),
            Part { bytes, basis: Basis::Maximum } => ("above its maximum", bytes),
            _ => return Ok(left),
        };
        let (difference, left, bound) = (join(&[&[total], others].concat(), " - "), show(left.bytes), show(bound));
        Err(Error::Inconsistent(format!("{difference} leaves {left} for {name}, which is {side} of {bound}")))
    }
}

fn given(bytes: u64) -> Part {
    Part { bytes, basis: Basis::Given }
}

fn check_fraction(name: &str, fraction: f32) -> Result<(), Error> {
    if (0.0..1.0).contains(&fraction) {
        return Ok(());
    }
    Err(Error::Inconsistent(format!("the {name} fraction is {fraction}, and must be at least 0 and below 1")))
}

fn sum(terms: &[Term]) -> Result<u64, Error> {
    let total = terms.iter().fold(0u64, |total, term| total.saturating_add(term.1));
    if total > i64::MAX as u64 {
        return Err(Error::Inconsistent(format!("{} is too large to count", join(terms, " + "))));
    }
    Ok(total)
}

fn remainder((name, total): Term, others: &[Term]) -> Result<Part, Error> {
    let taken = sum(others)?;
    let bytes = total.checked_sub(taken).ok_or_else(|| {
        let (terms, excess) = (join(others, " + "), show(taken - total));
        Error::Inconsistent(format!("{terms} = {}, which is {excess} more than {name} {}", show(taken), show(total)))
    })?;
    Ok(Part { bytes, basis: Basis::Remainder })
}

fn join(terms: &[Term], operator: &str) -> String {
    terms.iter().map(|(name, bytes)| format!("{name} {}", show(*bytes))).collect::<Vec<_>>().join(operator)
}

/// In MiB where that is exact, so that the terms of a sum can be added by eye.
fn show(bytes: u64) -> String {
    if bytes > 0 && bytes.is_multiple_of(MIB) { format!("{} MiB", bytes / MIB) } else { format_size(bytes) }
}

/// Multiplies exactly by the factor's shortest decimal, and truncates, as Flink does with `BigDecimal.valueOf`.
fn scale(bytes: u64, factor: f64) -> u64 {
    let factor = factor.abs();
    // Where two shortest decimals tie, Java takes the even one, and so does printing to a fixed precision.
    let places = factor.to_string().split_once('.').map_or(0, |(_, decimals)| decimals.len());
    let digits: u128 = format!("{factor:.places$}").replace('.', "").parse().unwrap_or(u128::MAX);
    let product = u128::from(bytes).saturating_mul(digits);
    10u128.checked_pow(places as u32).map_or(0, |divisor| u64::try_from(product / divisor).unwrap_or(u64::MAX))
}
