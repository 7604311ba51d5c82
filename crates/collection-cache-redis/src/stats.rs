//! What a cache has counted.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use collection_cache::__private::Durations;
use parking_lot::Mutex;
use timing_wheel::Clock;

use crate::Error;
use crate::log::KeyLog;
use crate::settings::Settings;

/// Declares [`Stats`] and its live form, so that the counts are listed once.
macro_rules! counters {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// A cache's counts since it connected, and its present state.
        ///
        /// Each key that a `get` or `take` asks for is one local hit, Redis hit, shared load or miss.
        /// A not-found marker and a value that is being refreshed are hits, and a call that fails is a miss.
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Stats {
            $($(#[$doc])* pub $name: u64,)*
            /// Invalidations that have failed, or that a failover may have undone, and await a retry now.
            pub pending_invalidations: u64,
            /// Whether every Redis primary is connected now. False without Redis, and once the runtime
            /// that connected the cache has gone.
            pub redis_up: bool,
            /// Whether the local tier hears of changes now. False where the cache uses no tracking.
            pub tracking_up: bool,
        }

        #[derive(Default)]
        pub(crate) struct Counters {
            $(pub $name: Count,)*
            pub pending_invalidations: Count,
            /// Each primary holds a clone of this, and so does a Cluster's map.
            pub servers: Arc<()>,
            /// The task of each of those holds a clone of this while it is up. A task that has gone
            /// with its runtime therefore counts as down.
            pub servers_up: Arc<()>,
            pub call_durations: Mutex<Durations>,
            pub fetch_durations: Mutex<Durations>,
            pub log: KeyLog,
            pub uses_redis: bool,
            pub uses_tracking: bool,
        }

        impl Counters {
            pub fn snapshot(&self) -> Stats {
                let up = self.is_all_up();
                Stats {
                    $($name: self.$name.get(),)*
                    pending_invalidations: self.pending_invalidations.get(),
                    redis_up: self.uses_redis && up,
                    tracking_up: self.uses_tracking && up,
                }
            }
        }

        impl Stats {
            /// What was counted after `earlier` was taken, with the present state of `self`.
            #[must_use]
            pub fn since(&self, earlier: &Self) -> Self {
                Self { $($name: self.$name.saturating_sub(earlier.$name),)* ..*self }
            }
        }
    };
}

counters! {
    /// Reads that the local tier answered.
    local_hits,
    /// Reads that Redis answered.
    redis_hits,
    /// Reads that another caller's fetch, in this process, answered.
    shared_loads,
    /// Reads that no tier answered.
    misses,
    /// Fetches that were started.
    fetches,
    /// Fetches that returned an error.
    fetch_failures,
    /// Calls to Redis, with those that failed. Heartbeats are not counted.
    redis_calls,
    /// Calls to Redis that failed, timed out or met an open breaker.
    redis_errors,
    /// Fetched values that were not stored, because the key changed during the fetch.
    refused_fills,
    /// Fetched values that could not be stored: too large, not encodable, or Redis failed or is full.
    failed_fills,
    /// Stored values that could not be decoded.
    bad_values,
    /// Notices from Redis that a key changed, this cache's own writes included.
    invalidations,
    /// Failed invalidations that are not retried: the queue was full, their TTL had passed, or the
    /// server refused to scan for a prefix.
    dropped_invalidations,
}

impl Stats {
    /// Local hits, Redis hits and shared loads together.
    pub fn hits(&self) -> u64 {
        self.local_hits + self.redis_hits + self.shared_loads
    }

    /// The share of reads that were hits, from 0.0 to 1.0; 0.0 before the first read.
    pub fn hit_ratio(&self) -> f64 {
        self.hits() as f64 / (self.hits() + self.misses).max(1) as f64
    }

    /// These counts as go-zero's `dbcache` line. A cache logs one for each minute with traffic.
    ///
    /// ```
    /// # let stats = collection_cache_redis::Stats::default();
    /// assert_eq!(
    ///     stats.log_line("users"),
    ///     "dbcache(users) - qpm: 0, hit_ratio: 0.0%, hit: 0, miss: 0, db_fails: 0",
    /// );
    /// ```
    pub fn log_line(&self, name: &str) -> String {
        let one_line = name.escape_debug();
        format!(
            "dbcache({one_line}) - qpm: {}, hit_ratio: {:.1}%, hit: {}, miss: {}, db_fails: {}",
            self.hits() + self.misses,
            100.0 * self.hit_ratio(),
            self.hits(),
            self.misses,
            self.fetch_failures,
        )
    }
}

impl Counters {
    pub fn new(settings: &Settings, uses_redis: bool) -> Arc<Self> {
        let follows_redis = settings.local_limit.is_some() && settings.untracked_ttl.is_none();
        Arc::new(Self {
            log: KeyLog::new(&settings.name, settings.clock()),
            uses_redis,
            uses_tracking: uses_redis && follows_redis,
            ..Self::default()
        })
    }

    pub fn is_all_up(&self) -> bool {
        Arc::strong_count(&self.servers_up) >= Arc::strong_count(&self.servers)
    }

    /// Counts and times a fetch, and makes its error one that callers can share.
    pub async fn count_fetch<V, E>(
        &self,
        fetch: impl Future<Output = Result<V, E>>,
    ) -> Result<V, Arc<E>> {
        self.fetches.add(1);
        let began = Instant::now();
        let result = fetch.await;
        let nanos = Clock::nanos(began.elapsed());
        self.fetch_durations.lock().record(nanos);
        self.fetch_failures.add(result.is_err().into());
        result.map_err(Arc::new)
    }

    pub fn count_failed_fill(&self, key: &str, error: &Error) {
        self.failed_fills.add(1);
        self.log.warn("a fetched value was not stored", key, error);
    }
}

#[derive(Default)]
pub(crate) struct Count(AtomicU64);

impl Count {
    pub fn add(&self, n: usize) {
        self.0.fetch_add(n as u64, Relaxed);
    }

    pub fn set(&self, n: usize) {
        self.0.store(n as u64, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}
