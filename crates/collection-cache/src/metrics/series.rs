//! The names and help texts of an in-process cache's series. They are part of the crate's interface.

use super::group::Totals;
use super::sample::Sample;
use super::sample::SampleValue::{Counter, Durations, Gauge};
use super::totals::CacheTotals;
use crate::curve::FACTORS;

const FACTOR_LABELS: [&str; FACTORS.len()] = ["0.25", "0.5", "1", "2", "4", "8"];

impl Totals for CacheTotals {
    fn add(&mut self, other: &Self) {
        self.stats = self.stats.plus(other.stats);
        self.add_levels(1, other);
    }

    fn subtract(&mut self, other: &Self) {
        self.stats = self.stats.minus(other.stats);
        self.add_levels(-1, other);
    }

    fn lasting(&self) -> Self {
        Self {
            stats: self.stats,
            outcomes: self.outcomes,
            ..Self::default()
        }
    }

    #[rustfmt::skip]
    fn samples(&self) -> Vec<Sample> {
        let stats = &self.stats;
        let hit_ratio = self.recent_hits as f64 / self.recent_lookups.max(1) as f64;
        let plain = [
            ("cache_hits_total", Counter(stats.hits), "Lookups answered from the cache or by another caller's fetch."),
            ("cache_misses_total", Counter(stats.misses), "Lookups that were not hits."),
            ("cache_shared_loads_total", Counter(stats.shared_loads), "Hits that were answered by another caller's fetch."),
            ("cache_stale_hits_total", Counter(stats.stale_hits), "Hits on a value whose refresh was due."),
            ("cache_loads_running", Gauge(self.running as f64), "Fetches under way."),
            ("cache_loads_total", Counter(stats.loads), "Fetches begun."),
            ("cache_load_failures_total", Counter(stats.load_failures), "Fetches that returned an error or panicked."),
            ("cache_dropped_notifications_total", Counter(stats.dropped_notifications), "Removals not sent because their channel was closed or too far behind."),
            ("cache_entries", Gauge(self.entries as f64), "Entries held."),
            ("cache_limit", Gauge(self.limit.value()), "The most entries allowed; infinite with no limit."),
            ("cache_weight", Gauge(self.weight as f64), "The entries' total weight; without a weigher each weighs 1."),
            ("cache_weight_limit", Gauge(self.weight_limit.value()), "The most weight allowed; infinite with no limit."),
            ("cache_hit_ratio", Gauge(hit_ratio), "The share of the last minute's lookups that hit; 0 if there were none."),
            ("cache_load_duration_seconds", Durations, "How long fetches took."),
        ];
        let causes = [("expired", stats.expirations), ("evicted", stats.evictions), ("replaced", stats.replacements), ("removed", stats.removals)];
        let mut samples = Vec::from(plain.map(|(name, value, help)| Sample::new(name, value, help)));

        let help = "Values that left the cache, by cause.";
        for (cause, total) in causes {
            samples.push(Sample::new("cache_removals_total", Counter(total), help).with("cause", cause));
        }

        let help = "Loads of one key that have ended, by how.";
        for (outcome, total) in ["absent", "failed", "cancelled", "revoked", "stored"].into_iter().zip(self.outcomes) {
            samples.push(Sample::new("cache_load_outcomes_total", Counter(total as u64), help).with("outcome", outcome));
        }

        let help = "The hit ratio that LRU would get at a multiple of the limit; NaN if not known.";
        for (factor, ratio) in FACTOR_LABELS.into_iter().zip(self.curve.hit_ratios().into_iter().flatten()) {
            samples.push(Sample::new("cache_estimated_hit_ratio", Gauge(ratio), help).with("limit_factor", factor));
        }
        samples
    }
}
