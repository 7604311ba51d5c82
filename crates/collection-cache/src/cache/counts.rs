//! A cache's counts. Each is written by one thread at a time, and read by any with no lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::removals::Cause;
use crate::stats::Stats;

#[derive(Default)]
pub(super) struct Count(AtomicU64);

impl Count {
    #[inline]
    pub(super) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    #[inline]
    pub(super) fn add(&self, more: u64) {
        self.0.store(self.get() + more, Relaxed);
    }
}

/// How a lookup is counted.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum CountAs {
    Miss,
    Hit,
    StaleHit,
    SharedLoad,
    /// It is no lookup, or the caller has made another, which is counted instead.
    Nothing,
}

impl CountAs {
    pub(super) fn only_if(self, is_counted: bool) -> Self {
        if is_counted { self } else { Self::Nothing }
    }
}

/// The counts of one reader's cell, or of the calls that took one shard's mutex. The first six share the mutex's cache
/// line. With over 15, a cell would double in size.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Counts {
    pub(super) hits: Count,
    pub(super) misses: Count,
    /// By [`Cause`].
    pub(super) removals: [Count; 4],
    pub(super) shared_loads: Count,
    pub(super) load_failures: Count,
    pub(super) loads: Count,
    pub(super) stored: Count,
    pub(super) stale_hits: Count,
    /// The fetches in the histogram's first bucket, which would be slowed by a count that all shards share.
    pub(super) quick_fetches: Count,
    pub(super) quick_nanos: Count,
}

impl Counts {
    /// Adds all but the time of fetches.
    pub(super) fn add_to(&self, stats: &mut Stats) {
        stats.hits += self.hits.get();
        stats.misses += self.misses.get();
        stats.shared_loads += self.shared_loads.get();
        stats.stale_hits += self.stale_hits.get();
        stats.loads += self.loads.get();
        stats.load_failures += self.load_failures.get();
        stats.evictions += self.removals[Cause::Evicted as usize].get();
        stats.expirations += self.removals[Cause::Expired as usize].get();
        stats.replacements += self.removals[Cause::Replaced as usize].get();
        stats.removals += self.removals[Cause::Removed as usize].get();
    }
}
