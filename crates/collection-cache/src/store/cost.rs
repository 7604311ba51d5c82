//! What an entry costs to fetch again, as [`Policy::CostAware`](crate::Policy::CostAware) keeps it: in one byte.

/// The power of two of an entry's cost for each unit of its weight.
///
/// An entry that no fetch brought has the cache's typical cost, which may not be known yet. So its class has
/// only the power of two of its weight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CostClass(u8);

/// Classes from here up are typical ones. Those below have a power from -64 to 63.
const FIRST_TYPICAL: u8 = 128;

impl CostClass {
    pub(crate) const TYPICAL: Self = Self(FIRST_TYPICAL);

    #[inline]
    pub(crate) fn new(cost: Option<u64>, weight: u64) -> Self {
        let Some(cost) = cost else {
            return Self(FIRST_TYPICAL + weight.ilog2() as u8);
        };
        // This spares each fetch a division of 128 bits.
        let from_top_bit = |number: u64| number << number.leading_zeros();
        let power = cost.checked_ilog2().map_or(0, |power| {
            64 + power - weight.ilog2() - u32::from(from_top_bit(cost) < from_top_bit(weight))
        });
        Self(power as u8)
    }

    /// The class of the same cost at another weight.
    pub(crate) fn reweighed(self, old: u64, new: u64) -> Self {
        if self.is_typical() {
            return Self::new(None, new);
        }
        let power = (u32::from(self.0) + old.ilog2()).saturating_sub(new.ilog2());
        Self(power.min(u32::from(FIRST_TYPICAL) - 1) as u8)
    }

    pub(crate) fn is_typical(self) -> bool {
        self.0 >= FIRST_TYPICAL
    }
}

/// What the policy is told of a value that is written.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Price {
    /// At least 1.
    pub(crate) weight: u64,
    pub(crate) cost: CostClass,
}

/// The geometric mean of the costs that have been seen lately.
#[derive(Clone, Copy, Default)]
pub(crate) struct TypicalCost {
    power: f32,
    seen: u8,
}

impl TypicalCost {
    const MEMORY: u8 = 64;

    pub(crate) fn learn(&mut self, Price { weight, cost }: Price) {
        if !cost.is_typical() {
            self.seen = Self::MEMORY.min(self.seen + 1);
            let power = f32::from(cost.0) + weight.ilog2() as f32;
            self.power += (power - self.power) / f32::from(self.seen);
        }
    }

    /// The power of two that a class stands for now.
    #[inline]
    pub(crate) fn power_of(self, class: CostClass) -> i16 {
        match class.0.checked_sub(FIRST_TYPICAL) {
            None => class.0.into(),
            Some(weight) => (self.power + 0.5) as i16 - i16::from(weight),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_class_is_the_power_of_two_of_the_quotient() {
        let around = |power: u32| [-1, 0, 1].map(|by| (1_u64 << power).wrapping_add_signed(by));
        let numbers = Vec::from_iter((0..64).flat_map(around).chain([1_000, u64::MAX]));
        for &cost in &numbers {
            for &weight in numbers.iter().filter(|&&it| it > 0) {
                let quotient = (u128::from(cost) << 64) / u128::from(weight);
                let class = CostClass(quotient.max(1).ilog2() as u8);
                assert_eq!(CostClass::new(Some(cost), weight), class);
            }
        }
    }
}
