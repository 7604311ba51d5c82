//! The names and help texts of an in-process cache's series. They are part of the crate's interface.

use super::group::Figures;
use super::sample::Figure::{Counter, Durations, Gauge, Limit, Mean, Ratio};
use super::sample::Sample;
use crate::curve::{CurvePoint, FACTORS};
use crate::stats::{Outcomes, Stats, Usage};

const FACTOR_LABELS: [&str; FACTORS.len()] = ["0.25", "0.5", "1", "2", "4", "8"];

#[derive(Default, PartialEq)]
pub(crate) struct CacheFigures {
    pub(crate) stats: Stats,
    pub(crate) outcomes: Outcomes,
    pub(crate) durations: super::Durations,
    pub(crate) usage: Usage,
    pub(crate) curve: Vec<CurvePoint>,
    /// The hits and the lookups of the last minute.
    pub(crate) recent: (u64, u64),
}

impl Figures for CacheFigures {
    #[rustfmt::skip]
    fn samples(&self) -> Vec<Sample> {
        let (stats, usage, (recent_hits, recent_lookups)) = (self.stats, self.usage, self.recent);
        let plain = [
            ("cache_hits_total", Counter(stats.hits), "Lookups answered from the cache or by another caller's fetch."),
            ("cache_misses_total", Counter(stats.misses), "Lookups that were not hits."),
            ("cache_shared_loads_total", Counter(stats.shared_loads), "Hits that were answered by another caller's fetch."),
            ("cache_stale_hits_total", Counter(stats.stale_hits), "Hits on a value whose refresh was due, or had failed."),
            ("cache_loads_running", Gauge(stats.loads.saturating_sub(self.durations.count())), "Fetches under way."),
            ("cache_loads_total", Counter(stats.loads), "Fetches begun."),
            ("cache_load_failures_total", Counter(stats.load_failures), "Fetches that returned an error or panicked."),
            ("cache_dropped_notifications_total", Counter(stats.dropped_notifications), "Removals not sent because their channel was closed or too far behind."),
            ("cache_entries", Gauge(usage.len), "Entries held."),
            ("cache_limit", Limit(usage.limit), "The most entries allowed; infinite with no limit."),
            ("cache_weight", Gauge(usage.weight), "The entries' total weight; without a weigher each weighs 1."),
            ("cache_weight_limit", Limit(usage.weight_limit), "The most weight allowed; infinite with no limit."),
            ("cache_hit_ratio", Ratio(recent_hits, recent_lookups), "The share of the last minute's lookups that hit; 0 if there were none."),
            ("cache_load_duration_seconds", Durations(Some(self.durations.into())), "How long fetches took."),
        ];
        let causes = [("expired", stats.expirations), ("evicted", stats.evictions), ("replaced", stats.replacements), ("removed", stats.removals)];
        let mut samples = Vec::with_capacity(plain.len() + causes.len() + self.outcomes.len() + FACTOR_LABELS.len());
        samples.extend(plain.map(|(name, figure, help)| Sample::new(name, figure, help)));

        let help = "Values that left the cache, by cause.";
        for (cause, total) in causes {
            samples.push(Sample::new("cache_removals_total", Counter(total), help).with("cause", cause));
        }

        let help = "Loads of one key that have ended, by how.";
        for (outcome, total) in ["absent", "failed", "cancelled", "revoked", "stored"].into_iter().zip(self.outcomes) {
            samples.push(Sample::new("cache_load_outcomes_total", Counter(total), help).with("outcome", outcome));
        }

        let help = "The hit ratio that LRU would get at a multiple of the limit; NaN if not known.";
        for (index, factor) in FACTOR_LABELS.into_iter().enumerate() {
            // An idle cache keeps its curve.
            let point = self.curve.get(index).map(|it| (it.hit_ratio, recent_lookups.max(1)));
            samples.push(Sample::new("cache_estimated_hit_ratio", Mean(point), help).with("limit_factor", factor));
        }
        samples
    }
}
