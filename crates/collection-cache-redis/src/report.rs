//! Publishes the counts as metrics, and logs the minute line.
//!
//! Reads only touch the cache's own counters. A task copies the totals of each name to whichever
//! recorder is installed at the time, so one that comes late still gets everything.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use collection_cache::metrics_label;
use metrics::{
    Unit, counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram,
};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use crate::Stats;
use crate::stats::Counters;

const PUBLISH_EVERY: Duration = Duration::from_millis(250);
const MINUTE: Duration = Duration::from_secs(60);

/// A name stays after its caches have gone, because its counters must never go back.
static NAMES: Mutex<BTreeMap<String, Namesakes>> = Mutex::new(BTreeMap::new());

/// The caches that share a name, and so a set of series.
#[derive(Default)]
struct Namesakes {
    live: Vec<Arc<Counters>>,
    dropped: Stats,
    used_redis: bool,
    used_tracking: bool,
}

/// Reports on one cache until it is dropped.
pub(crate) struct Reporter {
    name: String,
    counters: Arc<Counters>,
    _task: AbortOnDropHandle<()>,
}

impl Reporter {
    pub fn start(name: &str, counters: &Arc<Counters>) -> Self {
        publish(name, |caches| {
            caches.live.push(Arc::clone(counters));
            caches.used_redis |= counters.uses_redis;
            caches.used_tracking |= counters.uses_tracking;
        });
        let task = tokio::spawn(report(
            name.to_owned(),
            Arc::clone(counters),
            Instant::now(),
        ));
        Self {
            name: name.to_owned(),
            counters: Arc::clone(counters),
            _task: AbortOnDropHandle::new(task),
        }
    }
}

impl Drop for Reporter {
    fn drop(&mut self) {
        publish(&self.name, |caches| {
            caches
                .live
                .retain(|live| !Arc::ptr_eq(live, &self.counters));
            caches.dropped.add_counts(&self.counters.snapshot());
        });
    }
}

async fn report(name: String, counters: Arc<Counters>, mut minute_began: Instant) {
    let mut logged = Stats::default();
    loop {
        tokio::select! {
            () = sleep(PUBLISH_EVERY) => publish(&name, |_| ()),
            () = sleep_until(minute_began + MINUTE) => {
                let now = counters.snapshot();
                let minute = now.since(&logged);
                if minute.hits() + minute.misses > 0 {
                    tracing::info!("{}", minute.log_line(&name));
                }
                (logged, minute_began) = (now, Instant::now());
            }
        }
    }
}

/// Applies `change` to the caches of a name, and publishes their totals.
fn publish(name: &str, change: impl FnOnce(&mut Namesakes)) {
    let mut names = NAMES.lock();
    let caches = names.entry(name.to_owned()).or_default();
    change(caches);

    let mut total = caches.dropped;
    for counters in &caches.live {
        let stats = counters.snapshot();
        total.add_counts(&stats);
        total.pending_invalidations += stats.pending_invalidations;
    }
    let label = metrics_label(name);
    publish_counters(&label, &total);

    let set = |series: &'static str, help: &'static str, value: f64| {
        describe_gauge!(series, help);
        gauge!(series, "cache" => label.clone()).set(value);
    };
    // A series cannot be withdrawn. With no cache left it is NaN, which is neither up nor down.
    let all_up = |concerned: fn(&Counters) -> bool| {
        let concerned = caches.live.iter().filter(|counters| concerned(counters));
        concerned
            .map(|counters| f64::from(counters.nodes_down.get() == 0))
            .fold(f64::NAN, f64::min)
    };
    let pending = total.pending_invalidations as f64;
    set(
        "cache_pending_invalidations",
        "Failed invalidations that await a retry.",
        pending,
    );
    if caches.used_tracking {
        let help = "1 while the local tier hears of changes in Redis, 0 while it does not.";
        set(
            "cache_tracking_up",
            help,
            all_up(|counters| counters.uses_tracking),
        );
    }
    if caches.used_redis {
        let help = "1 while every Redis primary is connected, 0 while a breaker is open.";
        set(
            "cache_redis_up",
            help,
            all_up(|counters| counters.uses_redis),
        );

        let series = "cache_redis_call_duration_seconds";
        describe_histogram!(series, Unit::Seconds, "Time that calls to Redis took.");
        let latency = histogram!(series, "cache" => label.clone());
        for counters in &caches.live {
            *counters.latency.write() = Some(latency.clone());
        }
    }
}

#[rustfmt::skip]
fn publish_counters(label: &Arc<str>, total: &Stats) {
    let series = "cache_tiered_hits_total";
    describe_counter!(series, "Reads answered by the local tier, by Redis, or by a shared fetch.");
    for (tier, hits) in [("local", total.local_hits), ("redis", total.redis_hits), ("shared", total.shared_loads)] {
        counter!(series, "cache" => label.clone(), "tier" => tier).absolute(hits);
    }
    for (series, value, help) in [
        ("cache_tiered_misses_total", total.misses, "Reads that no tier answered."),
        ("cache_fetches_total", total.fetches, "Fetches from the source that were started."),
        ("cache_fetch_failures_total", total.fetch_failures, "Fetches that returned an error."),
        ("cache_redis_calls_total", total.redis_calls, "Calls to Redis."),
        ("cache_redis_errors_total", total.redis_errors, "Calls to Redis that failed."),
        ("cache_refused_fills_total", total.refused_fills, "Fetched values not stored because the key had changed."),
        ("cache_failed_fills_total", total.failed_fills, "Fetched values that could not be stored."),
        ("cache_bad_values_total", total.bad_values, "Stored values that could not be decoded."),
        ("cache_invalidations_total", total.invalidations, "Notices from Redis that a key changed."),
        ("cache_dropped_invalidations_total", total.dropped_invalidations, "Failed invalidations that were given up."),
    ] {
        describe_counter!(series, help);
        counter!(series, "cache" => label.clone()).absolute(value);
    }
}
