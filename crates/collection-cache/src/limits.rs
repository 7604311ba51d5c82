//! The whole cache's limits, and how much of them is used.
//!
//! An insert that evicts an entry of its own shard changes no total, and so only reads these.
//!
//! In a pool, a cache's weight limit is its *share*. It may hold more while the pool has room. Once the
//! pool is full, whichever cache is over its share evicts.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crossbeam_utils::CachePadded;

use crate::sync::{AtomicU64, AtomicU128, AtomicUsize};

/// Up to this many entries, LRU order is exact across the whole cache.
pub(crate) const EXACT_UP_TO: usize = 1024;

/// Entries and weight gained, or lost if negative.
#[derive(Clone, Copy, Default)]
pub(crate) struct SizeChange {
    pub(crate) entries: isize,
    pub(crate) weight: i128,
}

impl SizeChange {
    #[inline]
    pub(crate) fn gain(&mut self, weight: u64) {
        self.entries += 1;
        self.weight += i128::from(weight);
    }

    #[inline]
    pub(crate) fn lose(&mut self, weight: u64) {
        self.entries -= 1;
        self.weight -= i128::from(weight);
    }
}

/// The limit that an eviction is for. If both are passed it is the weight, because the entries that
/// go for weight lower the count too.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Shortage {
    Weight,
    Entries,
}

/// A pool's weight limit, and the total weight of its caches.
pub(crate) struct PoolUsage {
    limit: AtomicU64,
    weight: CachePadded<AtomicU128>,
}

impl PoolUsage {
    pub(crate) fn new(limit: u64) -> Self {
        Self {
            limit: AtomicU64::new(limit),
            weight: CachePadded::new(AtomicU128::new(0)),
        }
    }

    #[inline]
    pub(crate) fn limit(&self) -> u64 {
        self.limit.load(SeqCst)
    }

    pub(crate) fn set_limit(&self, limit: u64) {
        self.limit.store(limit, SeqCst);
    }

    pub(crate) fn weight(&self) -> u64 {
        self.weight.load(SeqCst).try_into().unwrap_or(u64::MAX)
    }

    /// How far the pool is over its limit. It is negative while there is room.
    #[inline]
    pub(crate) fn excess(&self) -> i128 {
        self.weight.load(SeqCst) as i128 - i128::from(self.limit())
    }
}

pub(crate) struct Limits {
    /// This is `usize::MAX` if there is no limit on entries.
    limit: AtomicUsize,
    /// This is `None` in a cache without weights.
    weight_limit: Option<AtomicU64>,
    /// A cache that is switched off keeps a limit of zero, whatever it is told.
    enabled: bool,
    pool: Option<Arc<PoolUsage>>,
    used: CachePadded<Used>,
}

struct Used {
    len: AtomicUsize,
    /// It is wide because the sum passes the limit for a moment, and the limit may be `u64::MAX`.
    weight: AtomicU128,
}

impl Limits {
    pub(crate) fn new(limit: Option<usize>, weight_limit: Option<u64>, enabled: bool) -> Self {
        let limit = limit.unwrap_or(usize::MAX);
        Self {
            limit: AtomicUsize::new(if enabled { limit } else { 0 }),
            weight_limit: weight_limit.map(AtomicU64::new),
            enabled,
            pool: None,
            used: CachePadded::new(Used {
                len: AtomicUsize::new(0),
                weight: AtomicU128::new(0),
            }),
        }
    }

    /// Makes these the limits of a cache in a pool, with no share yet.
    pub(crate) fn in_pool(self, pool: Arc<PoolUsage>) -> Self {
        Self {
            weight_limit: Some(AtomicU64::new(0)),
            pool: Some(pool),
            ..self
        }
    }

    /// Takes the cache's weight out of its pool's total, if it is in one.
    pub(crate) fn leave_pool(&mut self) {
        if let Some(pool) = self.pool.take() {
            pool.weight.fetch_sub(self.used.weight.load(SeqCst), SeqCst);
        }
    }

    #[inline]
    pub(crate) fn pool(&self) -> Option<&PoolUsage> {
        self.pool.as_deref()
    }

    pub(crate) fn mean_weight(&self) -> Option<f64> {
        let len = Some(self.len()).filter(|&len| len > 0)?;
        Some(self.weight() as f64 / len as f64)
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.used.len.load(SeqCst)
    }

    pub(crate) fn weight(&self) -> u64 {
        match self.weight_limit {
            Some(_) => self.used.weight.load(SeqCst).try_into().unwrap_or(u64::MAX),
            None => self.len() as u64,
        }
    }

    #[inline]
    pub(crate) fn limit(&self) -> Option<usize> {
        Some(self.limit.load(SeqCst)).filter(|&limit| limit != usize::MAX)
    }

    #[inline]
    pub(crate) fn weight_limit(&self) -> Option<u64> {
        self.weight_limit.as_ref().map(|limit| limit.load(SeqCst))
    }

    pub(crate) fn set_limit(&self, limit: usize) {
        if self.enabled {
            self.limit.store(limit, SeqCst);
        }
    }

    /// Returns `false` in a cache without weights.
    pub(crate) fn set_weight_limit(&self, limit: u64) -> bool {
        let current = self.weight_limit.as_ref();
        current.map(|it| it.store(limit, SeqCst)).is_some()
    }

    /// Whether an entry, of this weight if it has one, would fit in the empty cache.
    #[inline]
    pub(crate) fn could_hold(&self, weight: Option<u64>) -> bool {
        let most = || self.pool().map(PoolUsage::limit).or(self.weight_limit());
        self.limit() != Some(0)
            && weight.is_none_or(|weight| most().is_none_or(|most| weight <= most))
    }

    /// The limit that a change, which is yet to be applied, would push its total further over.
    #[inline]
    pub(crate) fn shortage_for(&self, change: SizeChange) -> Option<Shortage> {
        self.passed_by(change, change)
    }

    /// Whether a change fits with no eviction, from this cache or from another of its pool.
    #[cfg(feature = "snapshot")]
    pub(crate) fn has_room_for(&self, change: SizeChange) -> bool {
        let fits = |pool: &PoolUsage| change.weight <= 0 || pool.excess() + change.weight <= 0;
        self.shortage_for(change).is_none() && self.pool().is_none_or(fits)
    }

    /// Returns whether the change has left a total that it raised over its limit, the pool's included.
    #[inline]
    pub(crate) fn apply(&self, change: SizeChange) -> bool {
        if change.entries != 0 {
            self.used.len.fetch_add(change.entries as usize, SeqCst);
        }
        if change.weight != 0 && self.weight_limit.is_some() {
            self.used.weight.fetch_add(change.weight as u128, SeqCst);
            if let Some(pool) = &self.pool {
                pool.weight.fetch_add(change.weight as u128, SeqCst);
                if change.weight > 0 && pool.excess() > 0 {
                    return true;
                }
            }
        }
        self.passed_by(change, SizeChange::default()).is_some()
    }

    /// Looks only at the totals that `change` raises, since each writer evicts for its own excess.
    #[inline]
    fn passed_by(&self, change: SizeChange, pending: SizeChange) -> Option<Shortage> {
        let len = || self.len().wrapping_add_signed(pending.entries);
        if change.weight > 0
            && self
                .excess_weight()
                .is_some_and(|it| it + pending.weight > 0)
        {
            return Some(Shortage::Weight);
        }
        (change.entries > 0 && len() > self.limit.load(SeqCst)).then_some(Shortage::Entries)
    }

    /// How much weight this cache must give up. It is negative while there is room.
    #[inline]
    fn excess_weight(&self) -> Option<i128> {
        let limit = i128::from(self.weight_limit()?);
        let own = self.used.weight.load(SeqCst) as i128 - limit;
        Some(self.pool().map_or(own, |pool| own.min(pool.excess())))
    }

    /// The limit that is passed, if one is, and about how many entries must go for it.
    pub(crate) fn excess(&self) -> Option<(Shortage, usize)> {
        let len = self.len();
        let by_weight = self
            .excess_weight()
            .filter(|&it| it > 0)
            .map_or(0, |excess| {
                let mean = (self.used.weight.load(SeqCst) / len.max(1) as u128).max(1);
                (excess as u128).div_ceil(mean) as usize
            });
        match (by_weight, len.saturating_sub(self.limit.load(SeqCst))) {
            (0, 0) => None,
            (0, by_count) => Some((Shortage::Entries, by_count)),
            (by_weight, _) => Some((Shortage::Weight, by_weight)),
        }
    }
}
