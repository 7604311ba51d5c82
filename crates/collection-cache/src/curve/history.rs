//! The models' misses against the cache's lookups, with older traffic counting for less.
//!
//! Traffic is cut into periods. The past fades slowly, which evens out the swings that any workload
//! has. But a period that is plainly unlike the past replaces it.

use super::FACTORS;

/// A period has this many lookups, and enough for the largest model to turn over twice.
const LEAST_PERIOD: f64 = 100_000.0;
const PERIOD_PER_ENTRY: f64 = 16.0;
/// Or, in a quiet cache, it has lasted five minutes and has enough lookups to judge by.
const LONGEST_PERIOD: u64 = 300_000_000_000;
/// What is left of the past's weight after each period.
const FADE: f64 = 0.85;
/// A period is unlike the past if any point of its curve is this far off.
const BREAK: f64 = 0.2;

/// Before this many lookups, a curve would show little but the cache filling.
const LEAST_LOOKUPS: f64 = 1_000.0;
const LEAST_LOOKUPS_PER_ENTRY: f64 = 4.0;

type PerFactor = [f64; FACTORS.len()];

#[derive(Clone, Copy, Default)]
struct Counts {
    lookups: f64,
    misses: PerFactor,
}

impl Counts {
    fn plus(self, weight: f64, other: Self) -> Self {
        Self {
            lookups: self.lookups + weight * other.lookups,
            misses: std::array::from_fn(|i| self.misses[i] + weight * other.misses[i]),
        }
    }

    fn hit_ratios(self) -> PerFactor {
        self.misses
            .map(|misses| (1.0 - misses / self.lookups).max(0.0))
    }

    fn is_enough(self, entries: f64) -> bool {
        self.lookups >= LEAST_LOOKUPS.max(LEAST_LOOKUPS_PER_ENTRY * entries)
    }

    fn is_unlike(self, other: Self) -> bool {
        let mut pairs = self.hit_ratios().into_iter().zip(other.hit_ratios());
        pairs.any(|(a, b)| (a - b).abs() > BREAK)
    }
}

pub(super) struct History {
    past: Counts,
    period: Counts,
    period_began: u64,
}

impl History {
    pub(super) fn new(now: u64) -> Self {
        Self {
            past: Counts::default(),
            period: Counts::default(),
            period_began: now,
        }
    }

    /// Counts a miss, which stands for `scale` of them, in each model whose bit is set in `missed`.
    pub(super) fn count_misses(&mut self, missed: u8, scale: f64) {
        for (model, misses) in self.period.misses.iter_mut().enumerate() {
            *misses += f64::from(missed >> model & 1) * scale;
        }
    }

    /// `entries` is about how many the cache holds when full.
    pub(super) fn count_lookups(&mut self, lookups: u64, now: u64, entries: f64) {
        self.period.lookups += lookups as f64;
        let is_full = self.period.lookups >= LEAST_PERIOD.max(PERIOD_PER_ENTRY * entries);
        let is_old = now.saturating_sub(self.period_began) >= LONGEST_PERIOD;
        if is_full || (is_old && self.period.is_enough(entries)) {
            let period = std::mem::take(&mut self.period);
            let fade = if period.is_unlike(self.past) {
                0.0
            } else {
                FADE
            };
            self.past = period.plus(fade, self.past);
            self.period_began = now;
        }
    }

    pub(super) fn hit_ratios(&self, entries: f64) -> Option<PerFactor> {
        let all = self.period.plus(1.0, self.past);
        all.is_enough(entries).then(|| all.hit_ratios())
    }
}
