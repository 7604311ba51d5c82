//! Generated times. A uniform time almost never falls on the edge of a slot, where the wheel's
//! special cases are, so many of these are made to.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

#[derive(Clone, Debug)]
pub enum Distance {
    Ticks(u64),
    /// To the first tick of the slot that is `slots` away at `level`, and `offset` ticks on.
    ToEdge {
        level: u32,
        slots: u64,
        offset: i64,
    },
}

impl Distance {
    pub fn after(&self, now: u64) -> u64 {
        match *self {
            Self::Ticks(ticks) => now.saturating_add(ticks),
            Self::ToEdge {
                level,
                slots,
                offset,
            } => {
                let width = 64u64.pow(level);
                let edge = (now / width).saturating_add(slots).saturating_mul(width);
                edge.saturating_add_signed(offset).max(now)
            }
        }
    }

    pub fn before(&self, now: u64) -> u64 {
        now.saturating_sub(self.after(now) - now)
    }
}

/// Distances within the lowest four levels.
pub fn short_distance() -> impl Strategy<Value = Distance> {
    let offset = select(vec![-1, 0, 0, 0, 1, 6, 56]);
    let edge = (1..4u32, 1..4u64, offset).prop_map(|(level, slots, offset)| Distance::ToEdge {
        level,
        slots,
        offset,
    });
    prop_oneof![
        1 => Just(Distance::Ticks(0)),
        3 => (0..200u64).prop_map(Distance::Ticks),
        1 => (0..300_000u64).prop_map(Distance::Ticks),
        5 => edge,
    ]
}

/// Distances of every magnitude, so that every level is used.
pub fn distance() -> impl Strategy<Value = Distance> {
    let far = (any::<u64>(), 0..64u32).prop_map(|(bits, shift)| Distance::Ticks(bits >> shift));
    prop_oneof![12 => short_distance(), 1 => far]
}
