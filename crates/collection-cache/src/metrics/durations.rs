//! The histogram of how long fetches, or calls to Redis, took.

use std::time::Duration;

use metrics::Histogram;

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

/// For each bucket alone, the nanoseconds of its durations and their number. The last is beyond the highest bound.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Durations(pub(super) [(u128, u64); DURATION_BUCKETS.len() + 1]);

impl Durations {
    /// Whether a duration falls in the first bucket.
    #[inline]
    pub(crate) fn is_quick(nanos: u64) -> bool {
        nanos <= (DURATION_BUCKETS[0] * 1e9) as u64
    }

    /// Counts one more.
    pub fn record(&mut self, nanos: u64) {
        let bucket = DURATION_BUCKETS.partition_point(|&bound| bound < nanos as f64 / 1e9);
        self.add(bucket, nanos, 1);
    }

    pub(crate) fn add(&mut self, bucket: usize, nanos: u64, count: u64) {
        let sums = &mut self.0[bucket];
        *sums = (sums.0 + u128::from(nanos), sums.1 + count);
    }

    pub(super) fn count(&self) -> u64 {
        self.0.iter().map(|it| it.1).sum()
    }

    pub(crate) fn total(&self) -> Duration {
        let nanos: u128 = self.0.iter().map(|it| it.0).sum();
        Duration::from_nanos_u128(nanos.min(Duration::MAX.as_nanos()))
    }

    /// Takes on `later` totals, and gives a recorder the new durations, each as the mean of its bucket.
    pub(super) fn catch_up(&mut self, later: &[(u128, u64)], histogram: &Histogram) {
        let mut least = 0.0;
        for ((most, own), &later) in bounds().zip(&mut self.0).zip(later) {
            if let count @ 1.. = later.1 - own.1 {
                let mean = (later.0 - own.0) as f64 / 1e9 / count as f64;
                histogram.record_many(mean.clamp(least, most), count as usize);
                *own = later;
            }
            least = most.next_up();
        }
    }
}

/// The highest duration of each bucket.
pub(super) fn bounds() -> impl Iterator<Item = f64> {
    DURATION_BUCKETS.iter().copied().chain([f64::INFINITY])
}
