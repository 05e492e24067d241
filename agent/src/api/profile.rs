//! An amount of each resource, and exact arithmetic on it.

use std::collections::BTreeMap;
use std::fmt;

pub(crate) use penstock_memory::Amount;
use penstock_memory::{format_size, parse_size};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

use crate::text::printable;

/// Sizes are bytes; a request may also give them as text, such as `1g`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Profile {
    #[schema(value_type = f64)]
    pub(crate) cpu_cores: Amount,
    #[serde(deserialize_with = "size")]
    pub(crate) task_heap: u64,
    #[serde(deserialize_with = "size")]
    pub(crate) task_off_heap: u64,
    #[serde(deserialize_with = "size")]
    pub(crate) managed: u64,
    #[serde(deserialize_with = "size")]
    pub(crate) network: u64,
    #[schema(value_type = BTreeMap<String, f64>)]
    pub(crate) external: BTreeMap<String, Amount>,
}

fn size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    match serde_json::Value::deserialize(deserializer)? {
        serde_json::Value::String(text) => parse_size(&text).map_err(D::Error::custom),
        value => value
            .as_u64()
            .ok_or_else(|| D::Error::custom(format!("{value} is no size; give bytes, or text like \"1g\""))),
    }
}

/// One resource of a profile, in bytes or in units of 1e-8.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Dimension<'a> {
    pub(crate) name: &'a str,
    pub(crate) units: u64,
    pub(crate) is_size: bool,
}

impl Dimension<'_> {
    pub(crate) fn show(&self, units: u64) -> String {
        if self.is_size { format_size(units) } else { Amount::from_units(units).to_string() }
    }
}

impl Profile {
    /// The five that every profile has, and then its external ones.
    pub(crate) fn dimensions(&self) -> impl Iterator<Item = Dimension<'_>> {
        let amount = |name, amount: &Amount| Dimension { name, units: amount.units(), is_size: false };
        let sizes = [
            ("task_heap", self.task_heap),
            ("task_off_heap", self.task_off_heap),
            ("managed", self.managed),
            ("network", self.network),
        ];
        std::iter::once(amount("cpu_cores", &self.cpu_cores))
            .chain(sizes.map(|(name, units)| Dimension { name, units, is_size: true }))
            .chain(self.external.iter().map(move |(name, value)| amount(name, value)))
    }

    pub(crate) fn is_zero(&self) -> bool {
        self.dimensions().all(|dimension| dimension.units == 0)
    }

    pub(crate) fn fits(&self, available: &Self) -> bool {
        self.minus(available).is_zero()
    }

    /// Names each resource that `available` is short of, and by how much. `None` if it fits.
    pub(crate) fn shortfall(&self, available: &Self) -> Option<String> {
        let missing = self.minus(available);
        let describe = |(need, short): (Dimension<'_>, Dimension<'_>)| {
            let [need_text, has, by] =
                [need.units, need.units - short.units, short.units].map(|units| need.show(units));
            (short.units > 0)
                .then(|| format!("{} is short by {by} (needs {need_text}, has {has})", printable(need.name)))
        };
        let parts: Vec<_> = self.dimensions().zip(missing.dimensions()).filter_map(describe).collect();
        (!parts.is_empty()).then(|| parts.join(", "))
    }

    #[must_use]
    pub(crate) fn plus(&self, other: &Self) -> Self {
        let mut sum = self.combine(other, u64::saturating_add);
        for (name, amount) in &other.external {
            sum.external.entry(name.clone()).or_insert(*amount);
        }
        sum
    }

    /// Stops at 0.
    #[must_use]
    pub(crate) fn minus(&self, other: &Self) -> Self {
        self.combine(other, u64::saturating_sub)
    }

    /// It has the external resources that `self` has.
    fn combine(&self, other: &Self, operation: fn(u64, u64) -> u64) -> Self {
        let amounts = |a: Amount, b: Amount| Amount::from_units(operation(a.units(), b.units()));
        let external = |(name, amount): (&String, &Amount)| {
            (name.clone(), amounts(*amount, other.external.get(name).copied().unwrap_or_default()))
        };
        Self {
            cpu_cores: amounts(self.cpu_cores, other.cpu_cores),
            task_heap: operation(self.task_heap, other.task_heap),
            task_off_heap: operation(self.task_off_heap, other.task_off_heap),
            managed: operation(self.managed, other.managed),
            network: operation(self.network, other.network),
            external: self.external.iter().map(external).collect(),
        }
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show =
            |dimension: Dimension<'_>| format!("{} {}", printable(dimension.name), dimension.show(dimension.units));
        let parts: Vec<_> = self.dimensions().filter(|dimension| dimension.units > 0).map(show).collect();
        if parts.is_empty() { f.write_str("nothing") } else { f.write_str(&parts.join(", ")) }
    }
}
