//! What a cache has done since it was built.

use std::time::Duration;

/// A cache's counts since it was built, from [`Cache::stats`](crate::Cache::stats).
///
/// Each `get` or `take`, and each distinct key of a `get_many` or `take_many`, is one hit or one
/// miss.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Stats {
    /// Lookups answered from the cache, or by another caller's fetch.
    pub hits: u64,
    /// All other lookups, including a `take` that failed or was cancelled while it waited.
    pub misses: u64,
    /// The hits that were answered by another caller's fetch.
    pub shared_loads: u64,
    /// The hits on a value whose [refresh](crate::Builder::refresh_after) was due, or had failed.
    pub stale_hits: u64,
    /// Fetches begun. A batch is one fetch.
    pub loads: u64,
    /// Fetches that returned an error, panicked, or ran past a `LoadingCache`'s timeout.
    pub load_failures: u64,
    /// The total time of the fetches and reservations that have ended, in whatever way, on the cache's clock.
    pub load_time: Duration,
    /// Values that left as [`Cause::Evicted`](crate::Cause::Evicted).
    pub evictions: u64,
    /// Values that left as [`Cause::Expired`](crate::Cause::Expired).
    pub expirations: u64,
    /// Values that left as [`Cause::Replaced`](crate::Cause::Replaced).
    pub replacements: u64,
    /// Values that left as [`Cause::Removed`](crate::Cause::Removed).
    pub removals: u64,
    /// Removals not sent to the [channel](crate::Builder::send_removals_to), which was closed or too far behind.
    pub dropped_notifications: u64,
}

impl Stats {
    /// The share of lookups that hit, from 0 to 1. It is 0 before the first lookup.
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<u32, &str>::builder().build().unwrap();
    /// cache.insert(1, "one");
    /// cache.get_many([&1, &2]);
    /// assert_eq!(cache.stats().hit_ratio(), 0.5);
    /// ```
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / (self.hits + self.misses).max(1) as f64
    }
}

/// How a leader's part in a load has ended.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Outcome {
    Absent,
    Failed,
    Cancelled,
    Revoked,
    Stored,
}

/// The count of each [`Outcome`].
pub(crate) type Outcomes = [u64; 5];

/// How much a cache holds, and may hold, at one moment.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Usage {
    pub(crate) len: u64,
    /// Without a weigher, each entry weighs 1.
    pub(crate) weight: u64,
    pub(crate) limit: Option<u64>,
    /// In a pool, the cache's share.
    pub(crate) weight_limit: Option<u64>,
    pub(crate) pool_limit: Option<u64>,
}

impl Usage {
    pub(crate) fn mean_weight(&self) -> Option<f64> {
        (self.len > 0).then(|| self.weight as f64 / self.len as f64)
    }
}
