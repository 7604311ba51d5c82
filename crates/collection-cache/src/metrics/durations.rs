//! The histogram of how long fetches, or calls to Redis, took.

use std::sync::OnceLock;
use std::time::Duration;

use metrics::{HistogramFn, Key};
use parking_lot::Mutex;

use super::sample::ORIGIN;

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

/// For each bucket alone, the number of durations and their nanoseconds. The last is beyond the highest bound.
#[derive(Clone, Copy, Default)]
pub(crate) struct Durations(pub(super) [(u64, u128); DURATION_BUCKETS.len() + 1]);

impl Durations {
    /// Whether a duration falls in the first bucket.
    #[inline]
    pub(crate) fn is_quick(nanos: u64) -> bool {
        nanos <= (DURATION_BUCKETS[0] * 1e9) as u64
    }

    pub(crate) fn record(&mut self, nanos: u64) {
        let bucket = DURATION_BUCKETS.partition_point(|&bound| bound < nanos as f64 / 1e9);
        self.add(bucket, 1, nanos.into());
    }

    pub(crate) fn add(&mut self, bucket: usize, count: u64, nanos: u128) {
        self.0[bucket] = (self.0[bucket].0 + count, self.0[bucket].1 + nanos);
    }

    pub(crate) fn count(&self) -> u64 {
        self.0.iter().map(|it| it.0).sum()
    }

    pub(crate) fn total(&self) -> Duration {
        let nanos: u128 = self.0.iter().map(|it| it.1).sum();
        Duration::from_nanos_u128(nanos.min(Duration::MAX.as_nanos()))
    }

    /// Takes on later totals, and gives `grown` each bucket that has more, with its new count and nanoseconds.
    pub(super) fn advance_to(&mut self, later: Self, mut grown: impl FnMut(usize, u64, u128)) {
        for (bucket, (own, later)) in self.0.iter_mut().zip(later.0).enumerate() {
            if later.0 > own.0 {
                grown(bucket, later.0 - own.0, later.1 - own.1);
                *own = later;
            }
        }
    }
}

/// The durations of all the caches of one name, and those that the recorder has been given.
#[derive(Default)]
pub(super) struct SharedDurations {
    pub(super) all: Mutex<Durations>,
    sent: Mutex<Durations>,
    /// No handle is kept, since a recorder that forgets an idle series loses what goes to an old one.
    pub(super) key: OnceLock<Key>,
}

impl SharedDurations {
    /// Gives the recorder the new durations, each as the mean of its bucket.
    pub(super) fn send(&self) {
        let (all, Some(key)) = (*self.all.lock(), self.key.get()) else {
            return;
        };
        self.sent.lock().advance_to(all, |bucket, count, nanos| {
            let least = bucket
                .checked_sub(1)
                .map_or(0.0, |it| DURATION_BUCKETS[it].next_up());
            let most = *DURATION_BUCKETS.get(bucket).unwrap_or(&f64::INFINITY);
            let histogram = metrics::with_recorder(|it| it.register_histogram(key, &ORIGIN));
            let mean = nanos as f64 / 1e9 / count as f64;
            histogram.record_many(mean.clamp(least, most), count as usize);
        });
    }
}

impl HistogramFn for SharedDurations {
    fn record(&self, seconds: f64) {
        self.all.lock().record((seconds * 1e9).round() as u64);
    }
}
