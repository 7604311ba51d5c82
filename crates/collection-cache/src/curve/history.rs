//! The misses at each factor against the cache's lookups, with older traffic counting for less.
//!
//! Traffic is cut into periods. The past fades slowly, which evens out the swings that any workload
//! has. But a period that is plainly unlike the past replaces it.

use super::event::PerFactor;

/// A period has this many lookups, and enough for the largest cache to turn over twice.
const LEAST_PERIOD: f64 = 100_000.0;
const PERIOD_PER_ENTRY: f64 = 16.0;
/// In a quiet cache a period ends after five minutes, if it has enough lookups to judge by.
const LONGEST_PERIOD: u64 = 300_000_000_000;
/// What is left of the past's weight after each period.
const FADE: f64 = 0.85;
/// A period is unlike the past if any point of its curve is this far off.
const BREAK: f64 = 0.2;

/// Before this many lookups, a curve would show little but the cache filling.
pub(super) const LEAST_LOOKUPS: f64 = 1_000.0;
const LEAST_LOOKUPS_PER_ENTRY: f64 = 4.0;

#[derive(Clone, Copy, Default)]
struct PeriodCounts {
    lookups: f64,
    misses: f64,
    /// The sample's estimate of `misses`.
    sampled_misses: f64,
    misses_by_factor: PerFactor<f64>,
}

impl PeriodCounts {
    fn plus(self, weight: f64, other: Self) -> Self {
        let add = |a: f64, b: f64| a + weight * b;
        Self {
            lookups: add(self.lookups, other.lookups),
            misses: add(self.misses, other.misses),
            sampled_misses: add(self.sampled_misses, other.sampled_misses),
            misses_by_factor: std::array::from_fn(|i| {
                add(self.misses_by_factor[i], other.misses_by_factor[i])
            }),
        }
    }

    fn hit_ratios(self) -> PerFactor<f64> {
        // The sample's error is known for the real cache. Another has as much of that error as it
        // has of the real cache's misses.
        let error = self.sampled_misses - self.misses;
        self.misses_by_factor.map(|misses| {
            let share = (misses / self.sampled_misses).min(1.0);
            (1.0 - (misses - share * error) / self.lookups).clamp(0.0, 1.0)
        })
    }

    fn is_enough(self, entries: f64) -> bool {
        self.lookups >= LEAST_LOOKUPS.max(LEAST_LOOKUPS_PER_ENTRY * entries)
    }

    fn is_unlike(self, other: Self) -> bool {
        let mut pairs = self.hit_ratios().into_iter().zip(other.hit_ratios());
        pairs.any(|(a, b)| (a - b).abs() > BREAK)
    }
}

#[derive(Default)]
pub(super) struct History {
    past: PeriodCounts,
    period: PeriodCounts,
    period_began: u64,
}

impl History {
    pub(super) fn new(now: u64) -> Self {
        Self {
            period_began: now,
            ..Self::default()
        }
    }

    /// Counts a sampled lookup, which stands for `scale` of them. `is_miss` is of the real cache.
    pub(super) fn count_sample(&mut self, is_miss: bool, missed: PerFactor<bool>, scale: f64) {
        self.period.sampled_misses += f64::from(is_miss) * scale;
        for (misses, missed) in self.period.misses_by_factor.iter_mut().zip(missed) {
            *misses += f64::from(missed) * scale;
        }
    }

    /// `entries` is about how many the cache holds when full.
    pub(super) fn count_traffic(&mut self, lookups: u64, misses: u64, now: u64, entries: f64) {
        self.period.lookups += lookups as f64;
        self.period.misses += misses as f64;
        let is_full = self.period.lookups >= LEAST_PERIOD.max(PERIOD_PER_ENTRY * entries);
        let is_old = now.saturating_sub(self.period_began) >= LONGEST_PERIOD;
        if is_full || (is_old && self.period.is_enough(entries)) {
            let period = std::mem::take(&mut self.period);
            self.past = match period.is_unlike(self.past) {
                true => period,
                false => period.plus(FADE, self.past),
            };
            self.period_began = now;
        }
    }

    pub(super) fn hit_ratios(&self, entries: f64) -> Option<PerFactor<f64>> {
        let all = self.period.plus(1.0, self.past);
        all.is_enough(entries).then(|| all.hit_ratios())
    }
}
