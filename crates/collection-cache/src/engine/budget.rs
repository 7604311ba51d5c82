//! The whole cache's limits, and how much of them is used.
//!
//! An insert that evicts an entry of its own shard changes no total, and so only reads these.

use std::sync::atomic::Ordering::SeqCst;

use crossbeam_utils::CachePadded;

use crate::sync::{AtomicU64, AtomicU128, AtomicUsize};

/// Entries and weight gained, or lost if negative.
#[derive(Clone, Copy, Default)]
pub(crate) struct Change {
    pub(crate) entries: isize,
    pub(crate) weight: i128,
}

impl Change {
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

pub(crate) struct Budget {
    /// `usize::MAX` for none.
    limit: AtomicUsize,
    /// `None` in a cache without weights.
    weight_limit: Option<AtomicU64>,
    used: CachePadded<Used>,
}

struct Used {
    len: AtomicUsize,
    /// Wide, because the sum passes the limit for a moment, and the limit may be `u64::MAX`.
    weight: AtomicU128,
}

impl Budget {
    pub(crate) fn new(limit: Option<usize>, weight_limit: Option<u64>) -> Self {
        Self {
            limit: AtomicUsize::new(limit.unwrap_or(usize::MAX)),
            weight_limit: weight_limit.map(AtomicU64::new),
            used: CachePadded::new(Used {
                len: AtomicUsize::new(0),
                weight: AtomicU128::new(0),
            }),
        }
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
        self.limit.store(limit, SeqCst);
    }

    /// Returns `false` in a cache without weights.
    pub(crate) fn set_weight_limit(&self, limit: u64) -> bool {
        let current = self.weight_limit.as_ref();
        current.map(|it| it.store(limit, SeqCst)).is_some()
    }

    /// Whether an entry of this weight would fit in the empty cache.
    #[inline]
    pub(crate) fn could_hold(&self, weight: u64) -> bool {
        self.limit() != Some(0) && self.weight_limit().is_none_or(|limit| weight <= limit)
    }

    /// Whether a change that is yet to be applied would push a total further over its limit.
    #[inline]
    pub(crate) fn lacks_room_for(&self, change: Change) -> bool {
        self.is_over(change, change)
    }

    /// Returns whether the change has left a total that it raised over its limit.
    #[inline]
    pub(crate) fn apply(&self, change: Change) -> bool {
        if change.entries != 0 {
            self.used.len.fetch_add(change.entries as usize, SeqCst);
        }
        if change.weight != 0 && self.weight_limit.is_some() {
            self.used.weight.fetch_add(change.weight as u128, SeqCst);
        }
        self.is_over(change, Change::default())
    }

    /// Looks only at the totals that `change` raises: another writer's excess is its own to mend.
    #[inline]
    fn is_over(&self, change: Change, pending: Change) -> bool {
        let len = || self.len().wrapping_add_signed(pending.entries);
        let weight = || self.used.weight.load(SeqCst) as i128 + pending.weight;
        (change.entries > 0 && self.limit().is_some_and(|limit| len() > limit))
            || (change.weight > 0 && self.weight_limit().is_some_and(|it| weight() > it.into()))
    }

    /// About how many entries must go. It is zero exactly when the limits hold.
    pub(crate) fn excess(&self) -> usize {
        let len = self.len();
        let by_weight = self.weight_limit().map_or(0, |limit| {
            let weight = self.used.weight.load(SeqCst);
            let mean = (weight / len.max(1) as u128).max(1);
            weight.saturating_sub(limit.into()).div_ceil(mean) as usize
        });
        len.saturating_sub(self.limit.load(SeqCst)).max(by_weight)
    }
}
