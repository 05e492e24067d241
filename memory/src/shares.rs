/// What managed memory is used for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Use {
    /// Sorting and hashing in batch operators. Each has a part of its own, by weight.
    Operator,
    /// Keyed state. One pool for the slot.
    StateBackend,
    /// Child processes. One pool for the slot.
    Python,
}

/// How the uses that are present in a slot divide its managed memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ConsumerWeights {
    /// The weight of [`Use::Operator`].
    pub operator: u32,
    /// The weight of [`Use::StateBackend`].
    pub state_backend: u32,
    /// The weight of [`Use::Python`].
    pub python: u32,
}

impl Default for ConsumerWeights {
    fn default() -> Self {
        Self { operator: 70, state_backend: 70, python: 30 }
    }
}

impl ConsumerWeights {
    /// The bytes of a slot that one user of `purpose` sees, as Flink works them out.
    ///
    /// An operator gets `weight` out of `total_weight` of its use's share. The other uses are pools, so each of their
    /// users sees the whole share. A use that is not among `uses_in_slot` gets nothing.
    pub fn bytes(&self, slot_bytes: u64, purpose: Use, uses_in_slot: &[Use], weight: u32, total_weight: u32) -> u64 {
        let weight_of = |purpose| match purpose {
            _ if !uses_in_slot.contains(&purpose) => 0,
            Use::Operator => u64::from(self.operator),
            Use::StateBackend => u64::from(self.state_backend),
            Use::Python => u64::from(self.python),
        };
        let all_uses = [Use::Operator, Use::StateBackend, Use::Python].map(weight_of).iter().sum();
        let mut fraction = quotient(weight_of(purpose), all_uses);
        if purpose == Use::Operator {
            fraction *= quotient(weight.into(), total_weight.into());
        }
        ((slot_bytes as f64 * fraction) as u64).min(slot_bytes)
    }
}

/// `part / whole` cut to 16 decimal places, or 0 if there is no whole.
fn quotient(part: u64, whole: u64) -> f64 {
    let digits = (u128::from(part) * 10u128.pow(16)).checked_div(whole.into()).unwrap_or(0);
    // Through text, because the digits may not fit an `f64` exactly.
    format!("{digits}e-16").parse().expect("digits and an exponent are a number")
}
