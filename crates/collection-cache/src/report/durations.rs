//! The histogram of how long fetches, or calls to Redis, took.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use metrics::{HistogramFn, Key, Recorder};
use timing_wheel::offload;

use super::sample::ORIGIN;
use crate::stats::QuickFetches;

/// Bucket bounds in seconds, from 25 µs to 30 s, for the `cache_*_duration_seconds` histograms.
///
/// `prometheus::serve` uses them. A recorder of your own has to be given them. The Prometheus exporter
/// keeps every duration until its upkeep runs, so run that too, or its memory grows between scrapes:
///
/// ```
/// use std::{thread, time::Duration};
/// use collection_cache::DURATION_BUCKETS;
/// use metrics_exporter_prometheus::{Matcher, PrometheusBuilder};
///
/// let metrics = PrometheusBuilder::new()
///     .set_buckets_for_metric(Matcher::Suffix("_duration_seconds".into()), DURATION_BUCKETS)?
///     .install_recorder()?;
///
/// let upkeep = metrics.clone();
/// thread::spawn(move || loop {
///     thread::sleep(Duration::from_secs(1));
///     upkeep.run_upkeep();
/// });
/// # Ok::<(), metrics_exporter_prometheus::BuildError>(())
/// ```
pub const DURATION_BUCKETS: &[f64] = &[
    0.000_025, 0.000_05, 0.000_1, 0.000_25, 0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.05, 0.1,
    0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0,
];

/// The durations of all the caches of one name.
pub(super) struct Durations {
    /// The count of each bucket alone. The last is for durations beyond the highest bound.
    buckets: [AtomicU64; DURATION_BUCKETS.len() + 1],
    nanos: AtomicU64,
    /// The series under which the recorder gets them.
    key: OnceLock<Key>,
}

impl Durations {
    pub(super) fn new() -> Self {
        Self {
            buckets: Default::default(),
            nanos: AtomicU64::new(0),
            key: OnceLock::new(),
        }
    }

    pub(super) fn register(&self, recorder: &dyn Recorder, key: Key) {
        _ = recorder.register_histogram(self.key.get_or_init(|| key), &ORIGIN);
    }

    /// It keeps no handle, since a recorder that forgets an idle series loses what goes to an old one.
    fn send(&self, seconds: f64, count: u64) {
        if let Some(key) = self.key.get() {
            let histogram = metrics::with_recorder(|it| it.register_histogram(key, &ORIGIN));
            histogram.record_many(seconds, count as usize);
        }
    }

    /// Counts fetches that all fall in the first bucket. The recorder gets each with their mean duration.
    pub(super) fn add_quick(self: &Arc<Self>, QuickFetches { count, nanos }: QuickFetches) {
        if count > 0 {
            self.buckets[0].fetch_add(count, Relaxed);
            self.nanos.fetch_add(nanos, Relaxed);
            // There can be millions, and a recorder may take them one by one.
            let this = self.clone();
            offload(move || this.send(nanos as f64 / count as f64 / 1e9, count));
        }
    }

    /// The count of each bucket alone, and the sum in seconds.
    #[cfg(feature = "prometheus")]
    pub(super) fn read(&self) -> (impl Iterator<Item = u64>, f64) {
        let counts = self.buckets.iter().map(|count| count.load(Relaxed));
        (counts, self.nanos.load(Relaxed) as f64 / 1e9)
    }
}

impl HistogramFn for Durations {
    fn record(&self, seconds: f64) {
        let bucket = DURATION_BUCKETS.partition_point(|&bound| bound < seconds);
        self.buckets[bucket].fetch_add(1, Relaxed);
        self.nanos
            .fetch_add((seconds * 1e9).round() as u64, Relaxed);
        self.send(seconds, 1);
    }
}
