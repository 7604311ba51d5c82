//! The names and help texts of the series. They are part of the crate's interface.

use std::sync::Arc;
use std::time::Duration;

use metrics::{
    Key, Label, Level, Metadata, Unit, counter, describe_counter, describe_gauge,
    describe_histogram, gauge, histogram,
};

use super::family::Levels;
use crate::stats::Stats;

const REMOVALS: &str = "cache_removals_total";
const LOAD_DURATION: &str = "cache_load_duration_seconds";

pub(super) fn publish(name: &Arc<str>, stats: &Stats, levels: &Levels) {
    let count = |series: &'static str, total: u64, help: &'static str| {
        describe_counter!(series, help);
        counter!(series, "cache" => name.clone()).absolute(total);
    };
    count(
        "cache_hits_total",
        stats.hits,
        "Lookups answered from the cache or by another caller's fetch.",
    );
    count("cache_misses_total", stats.misses, "All other lookups.");
    count(
        "cache_shared_loads_total",
        stats.shared_loads,
        "Hits that were answered by another caller's fetch.",
    );
    count("cache_loads_total", stats.loads, "Fetches begun.");
    count(
        "cache_load_failures_total",
        stats.load_failures,
        "Fetches that returned an error or panicked.",
    );
    count(
        "cache_dropped_notifications_total",
        stats.dropped_notifications,
        "Removals not sent because their channel was full or closed.",
    );

    describe_counter!(REMOVALS, "Values that left the cache, by cause.");
    for (cause, total) in [
        ("expired", stats.expirations),
        ("evicted", stats.evictions),
        ("replaced", stats.replacements),
        ("removed", stats.removals),
    ] {
        counter!(REMOVALS, "cache" => name.clone(), "cause" => cause).absolute(total);
    }

    let set = |series: &'static str, value: f64, help: &'static str| {
        describe_gauge!(series, help);
        gauge!(series, "cache" => name.clone()).set(value);
    };
    set("cache_entries", levels.entries as f64, "Entries held.");
    set(
        "cache_limit",
        levels.limit.value(),
        "The most entries allowed; infinite with no limit.",
    );
    set(
        "cache_weight",
        levels.weight as f64,
        "The entries' total weight; without a weigher each weighs 1.",
    );
    set(
        "cache_weight_limit",
        levels.weight_limit.value(),
        "The most weight allowed; infinite with no limit.",
    );
    set(
        "cache_hit_ratio",
        levels.recent_hits as f64 / levels.recent_lookups.max(1) as f64,
        "The share of the last minute's lookups that hit; 0 if there were none.",
    );

    describe_histogram!(LOAD_DURATION, Unit::Seconds, "How long fetches took.");
    let _exists_from_now_on = histogram!(LOAD_DURATION, "cache" => name.clone());
}

/// A cache's histogram. Unlike the other series it is fed directly, as each fetch returns.
pub(crate) struct LoadDurations(Key);

impl LoadDurations {
    pub(crate) fn new(name: &Arc<str>) -> Self {
        let labels = vec![Label::new("cache", name.clone())];
        Self(Key::from_parts(LOAD_DURATION, labels))
    }

    pub(crate) fn record(&self, duration: Duration) {
        static ORIGIN: Metadata<'_> = Metadata::new(module_path!(), Level::INFO, None);
        metrics::with_recorder(|recorder| recorder.register_histogram(&self.0, &ORIGIN))
            .record(duration);
    }
}
