//! The whole cache's limits, and how much of them is used.
//!
//! An insert that evicts an entry of its own shard changes no total, and so only reads these.
//!
//! In a pool, a cache's weight limit is its *share*. It may hold more while the pool has room. Once the
//! pool is full, whichever cache is over its share evicts.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crossbeam_utils::CachePadded;

use crate::options::Options;
use crate::stats::Usage;
use crate::sync::{AtomicU64, AtomicU128, AtomicUsize};

/// Entries and weight gained, or lost if negative.
#[derive(Clone, Copy, Default)]
pub(crate) struct Size {
    pub(crate) entries: isize,
    pub(crate) weight: i128,
}

impl Size {
    pub(crate) const ENDLESS: Self = Self {
        entries: isize::MAX,
        weight: i128::MAX,
    };

    pub(crate) fn gain(&mut self, weight: u64) -> Self {
        self.entries += 1;
        self.weight += i128::from(weight);
        *self
    }

    pub(crate) fn lose(&mut self, weight: u64) -> Self {
        self.entries -= 1;
        self.weight -= i128::from(weight);
        *self
    }
}

/// A limit on weight, and the weight that counts against it.
pub(crate) struct Quota {
    limit: AtomicU64,
    /// The sum passes the limit for a moment, and the limit may be `u64::MAX`.
    used: CachePadded<AtomicU128>,
}

impl Quota {
    pub(crate) fn new(limit: u64) -> Self {
        let (limit, used) = (AtomicU64::new(limit), CachePadded::new(AtomicU128::new(0)));
        Self { limit, used }
    }

    #[inline]
    pub(crate) fn limit(&self) -> u64 {
        self.limit.load(SeqCst)
    }

    /// Returns the old limit.
    pub(crate) fn set_limit(&self, limit: u64) -> u64 {
        self.limit.swap(limit, SeqCst)
    }

    pub(crate) fn used(&self) -> u64 {
        self.used.load(SeqCst).try_into().unwrap_or(u64::MAX)
    }

    /// How far the weight is over the limit. It is negative while there is room.
    #[inline]
    pub(crate) fn excess(&self) -> i128 {
        self.used.load(SeqCst) as i128 - i128::from(self.limit())
    }

    #[inline]
    fn charge(&self, weight: i128) {
        self.used.fetch_add(weight as u128, SeqCst);
    }

    fn release_if_over(&self, weight: u64) -> bool {
        let lower = |used: u128| (used > self.limit().into()).then(|| used - u128::from(weight));
        self.used.fetch_update(SeqCst, SeqCst, lower).is_ok()
    }
}

/// All that a cache asks of its pool.
pub(crate) trait SharedQuota: Send + Sync {
    /// The quota that the cache's weight is charged to, as well as to its share.
    fn quota(&self) -> &Quota;

    /// Has the caches other than `writer` evict until the pool is within its limit, or the `debt` is paid. They go
    /// below their shares only with `below_shares`, and one that is in use is passed over unless the writer `may_wait`.
    fn reclaim(&self, writer: u64, debt: &mut Size, below_shares: bool, may_wait: bool);

    /// Whether one of these caches is in the pool.
    fn has_any(&self, caches: &[u64]) -> bool;
}

pub(crate) struct Limits {
    /// This is `usize::MAX` if there is no limit on entries.
    limit: AtomicUsize,
    /// A cache that is switched off keeps a limit of zero, whatever it is told.
    is_enabled: bool,
    pub(crate) weights: Option<Quota>,
    pub(crate) pool: Option<Arc<dyn SharedQuota>>,
    len: CachePadded<AtomicUsize>,
}

impl Limits {
    /// A cache in a pool starts with no share.
    pub(super) fn new(options: &Options, pool: Option<Arc<dyn SharedQuota>>) -> Self {
        let (limit, is_enabled) = (options.limit.unwrap_or(usize::MAX), !options.disabled);
        Self {
            limit: AtomicUsize::new(if is_enabled { limit } else { 0 }),
            is_enabled,
            weights: (options.weight_limit.or(pool.as_ref().and(Some(0)))).map(Quota::new),
            pool,
            len: CachePadded::new(AtomicUsize::new(0)),
        }
    }

    /// Takes the cache's weight out of its pool's total, if it is in one.
    pub(super) fn leave_pool(&mut self) {
        if let Some((pool, own)) = self.pool.take().zip(self.weights.as_ref()) {
            pool.quota().charge(-(own.used.load(SeqCst) as i128));
        }
    }

    #[inline]
    fn pool_quota(&self) -> Option<&Quota> {
        self.pool.as_deref().map(SharedQuota::quota)
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len.load(SeqCst)
    }

    #[inline]
    pub(super) fn limit(&self) -> usize {
        self.limit.load(SeqCst)
    }

    /// Returns the old limit.
    pub(crate) fn set_limit(&self, limit: usize) -> usize {
        self.limit
            .swap(if self.is_enabled { limit } else { 0 }, SeqCst)
    }

    pub(crate) fn usage(&self) -> Usage {
        let (len, limit, weights) = (self.len() as u64, self.limit(), self.weights.as_ref());
        Usage {
            len,
            weight: weights.map_or(len, Quota::used),
            limit: (limit != usize::MAX).then_some(limit as u64),
            weight_limit: weights.map(Quota::limit),
            pool_limit: self.pool_quota().map(Quota::limit),
        }
    }

    /// Whether an entry of this weight would fit in the empty cache.
    #[inline]
    pub(super) fn could_hold(&self, weight: u64) -> bool {
        let fits = |own| weight <= self.pool_quota().unwrap_or(own).limit();
        self.limit() != 0 && self.weights.as_ref().is_none_or(fits)
    }

    /// How much weight this cache must give up. It is not positive while there is room.
    #[inline]
    pub(super) fn excess_weight(&self) -> Option<i128> {
        let own = self.weights.as_ref()?.excess();
        Some(self.pool_quota().map_or(own, |pool| own.min(pool.excess())))
    }

    /// Whether this cache must evict for a `gain`, of which the part `pending` is not in the totals yet. Only the
    /// totals that it raises count, since each writer evicts for its own excess.
    #[inline]
    pub(super) fn is_passed_by(&self, gain: Size, pending: Size) -> bool {
        (gain.entries > 0 && self.len().wrapping_add_signed(pending.entries) > self.limit())
            || (self.weights.is_some()
                && gain.weight > 0
                && self.excess_weight() > Some(-pending.weight))
    }

    /// As [`is_passed_by`](Self::is_passed_by), or another cache of the pool must evict.
    #[inline]
    pub(crate) fn needs_eviction(&self, gain: Size, pending: Size) -> bool {
        let is_full = |pool: &Quota| gain.weight > 0 && pool.excess() + pending.weight > 0;
        self.is_passed_by(gain, pending) || self.pool_quota().is_some_and(is_full)
    }

    /// Lowers the share of a cache in a pool so that it must evict for the debt. The pool's next step gives the share back.
    pub(crate) fn cede(&self, debt: Size) {
        if let Some((own, pool)) = self.weights.as_ref().zip(self.pool_quota()) {
            let kept = i128::from(own.used()) - pool.excess().min(debt.weight).max(0);
            own.limit.fetch_min(kept.max(0) as u64, SeqCst);
        }
    }

    /// About how many entries must go for the debt.
    pub(super) fn entries_over(&self, debt: Size) -> usize {
        let usage = self.usage();
        let weight = self.excess_weight().map_or(0, |it| it.min(debt.weight));
        let by_weight = weight as f64 / usage.mean_weight().unwrap_or(1.0);
        let by_count = self.len().saturating_sub(self.limit());
        (by_count.min(debt.entries.max(0) as usize)).max(by_weight as usize)
    }

    #[inline]
    pub(super) fn apply(&self, change: Size) {
        if change.entries != 0 {
            self.len.fetch_add(change.entries as usize, SeqCst);
        }
        if let Some(own) = self.weights.as_ref().filter(|_| change.weight != 0) {
            own.charge(change.weight);
            self.pool_quota().inspect(|it| it.charge(change.weight));
        }
    }

    /// Takes an entry out of the totals, if one that the `debt` has raised is over its limit. Deciding and
    /// subtracting are one step, so that two callers never evict for the same excess.
    pub(super) fn release_if_over(&self, debt: Size, weight: u64) -> bool {
        let mut loss = Size::default().lose(weight);
        let lower = |len| (len > self.limit()).then(|| len - 1);
        if debt.entries > 0 && self.len.fetch_update(SeqCst, SeqCst, lower).is_ok() {
            loss.entries = 0;
        } else if let Some(own) = &self.weights
            && debt.weight > 0
            && own.excess() > 0
            && self.pool_quota().unwrap_or(own).release_if_over(weight)
        {
            self.pool.as_ref().inspect(|_| own.charge(loss.weight));
            loss.weight = 0;
        } else {
            return false;
        }
        self.apply(loss);
        true
    }
}
