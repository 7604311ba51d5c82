//! The histogram of how long fetches, or calls to Redis, took.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use metrics::{Histogram, HistogramFn, Key, Recorder};
use parking_lot::{Mutex, RwLock};

use super::sample::{ORIGIN, recorder_id};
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
    registered: RwLock<Option<Registered>>,
    /// The quick fetches that the recorder has yet to get.
    backlog: Mutex<QuickFetches>,
}

struct Registered {
    key: Key,
    recorder: usize,
    histogram: Histogram,
}

impl Durations {
    pub(super) fn new() -> Self {
        Self {
            buckets: Default::default(),
            nanos: AtomicU64::new(0),
            registered: RwLock::new(None),
            backlog: Mutex::default(),
        }
    }

    pub(super) fn register(&self, recorder: &dyn Recorder, key: Key) {
        let registered = Registered {
            histogram: recorder.register_histogram(&key, &ORIGIN),
            recorder: recorder_id(recorder),
            key,
        };
        *self.registered.write() = Some(registered);
    }

    fn send(&self, seconds: f64, count: u64) {
        metrics::with_recorder(|recorder| match &*self.registered.read() {
            Some(it) if it.recorder == recorder_id(recorder) => {
                it.histogram.record_many(seconds, count as usize);
            }
            Some(it) => {
                let histogram = recorder.register_histogram(&it.key, &ORIGIN);
                histogram.record_many(seconds, count as usize);
            }
            None => {}
        });
    }

    /// Counts fetches that all fall in the first bucket. The recorder gets them from the backlog.
    pub(super) fn add_quick(&self, fetches: QuickFetches) {
        self.buckets[0].fetch_add(fetches.count, Relaxed);
        self.nanos.fetch_add(fetches.nanos, Relaxed);
        let mut backlog = self.backlog.lock();
        backlog.count += fetches.count;
        backlog.nanos += fetches.nanos;
    }

    pub(super) fn has_backlog(&self) -> bool {
        self.backlog.lock().count > 0
    }

    /// Gives the recorder up to `most` fetches of the backlog, each with their mean duration.
    pub(super) fn send_backlog(&self, most: u64) {
        let mut backlog = self.backlog.lock();
        let count = backlog.count.min(most);
        if count > 0 {
            let nanos = u128::from(backlog.nanos) * u128::from(count) / u128::from(backlog.count);
            backlog.count -= count;
            backlog.nanos -= nanos as u64;
            drop(backlog);
            self.send(nanos as f64 / count as f64 / 1e9, count);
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
