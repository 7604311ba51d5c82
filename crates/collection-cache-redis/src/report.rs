//! Publishes the counts as metrics, and logs the minute line.
//!
//! Reads only touch the cache's own counters. The core's ticker reads those twice a second, and adds
//! up the caches that share a name.

use std::sync::{Arc, Weak};
use std::time::Duration;

use collection_cache::__private::Figure::{Counter, Durations, Gauge, Up};
use collection_cache::__private::{self as core, DueTime, Figures, Sample, Source};
use timing_wheel::Clock;
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use crate::stats::{Counters, Stats};

const MINUTE: Duration = Duration::from_secs(60);

/// Reports on one cache until it is dropped.
pub(crate) struct TierReporter {
    source: Arc<TierSource>,
    _minute_lines: AbortOnDropHandle<()>,
}

struct TierSource {
    counters: Arc<Counters>,
    reporter: core::Reporter<TierFigures>,
    due: DueTime,
}

impl TierReporter {
    pub fn start(name: &str, counters: &Arc<Counters>) -> Self {
        let source = Arc::new_cyclic(|source: &Weak<TierSource>| {
            let (clock, due) = (&Clock::system(), DueTime::default());
            TierSource {
                counters: Arc::clone(counters),
                reporter: core::Reporter::new(name, clock, source.clone(), due.clone()),
                due,
            }
        });
        source.report();
        let lines = log_each_minute(name.to_owned(), Arc::clone(counters), Instant::now());
        Self {
            source,
            _minute_lines: AbortOnDropHandle::new(tokio::spawn(lines)),
        }
    }
}

impl Drop for TierReporter {
    fn drop(&mut self) {
        self.source.report();
    }
}

impl Source for TierSource {
    fn report(&self) {
        // The counters are read inside `update`, where reports take turns, so that older figures never replace newer.
        let counters = &self.counters;
        self.reporter.update(|_| {
            let stats = counters.snapshot();
            TierFigures {
                stats,
                redis_up: counters.uses_redis.then_some(stats.redis_up),
                tracking_up: counters.uses_tracking.then_some(stats.tracking_up),
                fetches: *counters.fetch_durations.lock(),
                calls: counters.uses_redis.then(|| *counters.call_durations.lock()),
            }
        });
        // Reading the counters is cheap, and nothing is published unless they have changed.
        self.due.set_now();
    }
}

async fn log_each_minute(name: String, counters: Arc<Counters>, mut minute_began: Instant) {
    let mut logged = Stats::default();
    loop {
        sleep_until(minute_began + MINUTE).await;
        let now = counters.snapshot();
        let minute = now.since(&logged);
        if minute.hits() + minute.misses > 0 {
            tracing::info!("{}", minute.log_line(&name));
        }
        (logged, minute_began) = (now, Instant::now());
    }
}

#[derive(Default, PartialEq)]
struct TierFigures {
    stats: Stats,
    redis_up: Option<bool>,
    tracking_up: Option<bool>,
    fetches: core::Durations,
    calls: Option<core::Durations>,
}

impl Figures for TierFigures {
    #[rustfmt::skip]
    fn samples(&self) -> Vec<Sample> {
        let total = &self.stats;
        let plain = [
            ("cache_tiered_misses_total", Counter(total.misses), "Reads that no tier answered."),
            ("cache_fetches_total", Counter(total.fetches), "Fetches from the source that were started."),
            ("cache_fetch_failures_total", Counter(total.fetch_failures), "Fetches that returned an error."),
            ("cache_redis_calls_total", Counter(total.redis_calls), "Calls to Redis."),
            ("cache_redis_errors_total", Counter(total.redis_errors), "Calls to Redis that failed."),
            ("cache_refused_fills_total", Counter(total.refused_fills), "Fetched values not stored because the key had changed."),
            ("cache_failed_fills_total", Counter(total.failed_fills), "Fetched values that could not be stored."),
            ("cache_bad_values_total", Counter(total.bad_values), "Stored values that could not be decoded."),
            ("cache_invalidations_total", Counter(total.invalidations), "Notices from Redis that a key changed."),
            ("cache_dropped_invalidations_total", Counter(total.dropped_invalidations), "Failed invalidations that were given up."),
            ("cache_pending_invalidations", Gauge(total.pending_invalidations), "Failed invalidations that await a retry."),
            ("cache_tracking_up", Up(self.tracking_up), "1 while the local tier hears of changes in Redis, 0 while it does not."),
            ("cache_fetch_duration_seconds", Durations(Some(self.fetches.into())), "Time that fetches from the source took."),
            ("cache_redis_up", Up(self.redis_up), "1 while every Redis primary is connected, 0 while a breaker is open."),
            ("cache_redis_call_duration_seconds", Durations(self.calls.map(Box::new)), "Time that calls to Redis took."),
        ];
        // This has room for all that follow: growing it in place could stall the thread that reports.
        let mut samples = Vec::with_capacity(2 * plain.len());
        samples.extend(plain.map(|(name, figure, help)| Sample::new(name, figure, help)));

        let help = "Reads answered by the local tier, by Redis, or by a shared fetch.";
        for (tier, hits) in [("local", total.local_hits), ("redis", total.redis_hits), ("shared", total.shared_loads)] {
            samples.push(Sample::new("cache_tiered_hits_total", Counter(hits), help).with("tier", tier));
        }
        samples
    }
}
