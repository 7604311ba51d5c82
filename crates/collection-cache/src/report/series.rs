//! The names and help texts of the series. They are part of the crate's interface.

use std::sync::Arc;
use std::time::Duration;

use metrics::{
    Key, Label, Level, Metadata, Unit, counter, describe_counter, describe_gauge,
    describe_histogram, gauge, histogram,
};

use super::family::Levels;
use crate::curve::FACTORS;
use crate::stats::Stats;

const REMOVALS: &str = "cache_removals_total";
const ESTIMATE: &str = "cache_estimated_hit_ratio";
const LOAD_DURATION: &str = "cache_load_duration_seconds";

/// Bucket bounds in seconds, from 25 µs to 30 s, for the `cache_*_duration_seconds` histograms.
///
/// `prometheus::serve` uses them. A recorder of your own has to be given them:
///
/// ```
/// use collection_cache::DURATION_BUCKETS;
/// use metrics_exporter_prometheus::{Matcher, PrometheusBuilder};
///
/// let metrics = PrometheusBuilder::new()
///     .set_buckets_for_metric(Matcher::Suffix("_duration_seconds".into()), DURATION_BUCKETS)?
///     .install_recorder()?;
/// # Ok::<(), metrics_exporter_prometheus::BuildError>(())
/// ```
pub const DURATION_BUCKETS: &[f64] = &[
    0.000_025, 0.000_05, 0.000_1, 0.000_25, 0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.05, 0.1,
    0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0,
];

/// The value of the `cache` label that Prometheus reads back as `name`. For the Redis tier too.
///
/// The exporter takes a backslash before a backslash, a quote or a line feed for an escape that is
/// already made, which would alter such a name and could merge it with another.
pub fn metrics_label(name: &str) -> Arc<str> {
    let misread = ["\\\\", "\\\"", "\\\n"];
    if misread.iter().any(|pair| name.contains(pair)) {
        name.replace('\\', "\\\\").into()
    } else {
        name.into()
    }
}

pub(super) fn publish(label: &Arc<str>, stats: &Stats, levels: &Levels) {
    let count = |series: &'static str, total: u64, help: &'static str| {
        describe_counter!(series, help);
        counter!(series, "cache" => label.clone()).absolute(total);
    };
    count(
        "cache_hits_total",
        stats.hits,
        "Lookups answered from the cache or by another caller's fetch.",
    );
    count(
        "cache_misses_total",
        stats.misses,
        "Lookups that were not hits.",
    );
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
        counter!(REMOVALS, "cache" => label.clone(), "cause" => cause).absolute(total);
    }

    let set = |series: &'static str, value: f64, help: &'static str| {
        describe_gauge!(series, help);
        gauge!(series, "cache" => label.clone()).set(value);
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

    if let Some(ratios) = levels.curve.hit_ratios() {
        let help = "The hit ratio that LRU would get at a multiple of the limit; NaN if not known.";
        describe_gauge!(ESTIMATE, help);
        for (factor, ratio) in FACTORS.into_iter().zip(ratios) {
            gauge!(ESTIMATE, "cache" => label.clone(), "limit_factor" => factor.to_string())
                .set(ratio);
        }
    }

    describe_histogram!(LOAD_DURATION, Unit::Seconds, "How long fetches took.");
    let _exists_from_now_on = histogram!(LOAD_DURATION, "cache" => label.clone());
}

/// A cache's histogram. Unlike the other series it is fed directly, as each fetch returns.
pub(crate) struct LoadDurations(Key);

impl LoadDurations {
    pub(crate) fn new(name: &Arc<str>) -> Self {
        let labels = vec![Label::new("cache", metrics_label(name))];
        Self(Key::from_parts(LOAD_DURATION, labels))
    }

    pub(crate) fn record(&self, duration: Duration) {
        static ORIGIN: Metadata<'_> = Metadata::new(module_path!(), Level::INFO, None);
        metrics::with_recorder(|recorder| recorder.register_histogram(&self.0, &ORIGIN))
            .record(duration);
    }
}
