use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

const DECIMALS: usize = 8;

/// A number of cores or devices, in units of 1e-8, so that ten tenths make exactly one. In JSON it is a number.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Amount(u64);

/// The value is not an [`Amount`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("expected a number from 0 to 10000000, such as 2 or 0.25")]
#[non_exhaustive]
pub struct InvalidAmount;

impl Amount {
    /// Nothing.
    pub const ZERO: Self = Self(0);
    /// One core or device.
    pub const ONE: Self = Self(100_000_000);
    /// The most that can be read. Up to here, every amount survives a trip through an `f64`.
    const MAX: f64 = 1e7;

    /// So many hundred-millionths.
    pub const fn from_units(units: u64) -> Self {
        Self(units)
    }

    /// In hundred-millionths.
    pub const fn units(self) -> u64 {
        self.0
    }

    /// So many whole cores or devices.
    pub const fn whole(count: u32) -> Self {
        Self(count as u64 * Self::ONE.0)
    }

    /// The number's shortest decimal cut to eight places, as in Flink: 0.29 stays 0.29. `None` if it is out of range.
    pub fn from_f64(number: f64) -> Option<Self> {
        let text = (0.0..=Self::MAX).contains(&number).then(|| number.abs().to_string())?;
        let (whole, decimals) = text.split_once('.').unwrap_or((&text, ""));
        format!("{whole}{decimals:0<DECIMALS$.DECIMALS$}").parse().ok().map(Self)
    }

    /// The nearest `f64`.
    pub fn to_f64(self) -> f64 {
        self.0 as f64 / Self::ONE.0 as f64
    }
}

impl FromStr for Amount {
    type Err = InvalidAmount;

    fn from_str(text: &str) -> Result<Self, InvalidAmount> {
        text.trim().parse().ok().and_then(Self::from_f64).ok_or(InvalidAmount)
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = format!("{}.{:0DECIMALS$}", self.0 / Self::ONE.0, self.0 % Self::ONE.0);
        formatter.pad(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

impl Serialize for Amount {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.0.is_multiple_of(Self::ONE.0) {
            serializer.serialize_u64(self.0 / Self::ONE.0)
        } else {
            serializer.serialize_f64(self.to_f64())
        }
    }
}

impl<'de> Deserialize<'de> for Amount {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_f64(f64::deserialize(deserializer)?).ok_or_else(|| serde::de::Error::custom(InvalidAmount))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimals_are_cut_not_rounded() {
        for (text, shown) in [("0.29", "0.29"), ("1.999999999", "1.99999999"), ("10", "10"), ("1e-9", "0"), ("-0", "0")]
        {
            assert_eq!(text.parse::<Amount>().unwrap().to_string(), shown);
        }
        for text in ["-1", "NaN", "inf", "1e8", "500m", ""] {
            assert_eq!(text.parse::<Amount>(), Err(InvalidAmount));
        }
    }

    #[test]
    fn every_amount_survives_a_float() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let digits = random.u32(1..=15);
            let amount = Amount(random.u64(..10u64.pow(digits)));
            assert_eq!(Amount::from_f64(amount.to_f64()), Some(amount));
        }
    }
}
