//! What all the shards of a cache share.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use timing_wheel::{Alarm, Clock};

use crate::curve::Curve;
use crate::epoch::Epoch;
use crate::limits::{EXACT_UP_TO, Limits, SizeChange};
use crate::meta::EntryConfig;
use crate::policy::Policy;

pub(crate) struct Context<K, V> {
    pub(crate) clock: Clock,
    pub(crate) policy: Policy,
    pub(crate) limits: Limits,
    pub(crate) config: EntryConfig<K, V>,
    pub(crate) load_patience: Option<Duration>,
    /// It is `u64::MAX` if callers wait through any number.
    pub(crate) max_failed_waits: u64,
    pub(crate) epoch: Epoch,
    pub(crate) curve: Curve,
    /// Whether there is more than one shard. It changes only under the first shard's lock.
    pub(crate) sharded: AtomicBool,
    /// This rings no later than any shard's timers need it to.
    pub(crate) expiry: Alarm,
}

impl<K, V> Context<K, V> {
    #[inline]
    pub(crate) fn is_sharded(&self) -> bool {
        self.sharded.load(Relaxed)
    }

    /// Applies a change to the totals. Returns whether it has left the cache over a limit.
    #[inline]
    pub(crate) fn account(&self, change: SizeChange) -> bool {
        let over_limit = self.limits.apply(change);
        if change.entries != 0 && self.limits.weight_limit().is_some() {
            self.choose_exactness();
        }
        over_limit
    }

    /// Decides whether LRU must keep exact order across the shards. A weight limit says nothing of the
    /// number of entries, so under one the present number counts.
    pub(crate) fn choose_exactness(&self) {
        let limits = &self.limits;
        let small_limit = limits.limit().is_some_and(|it| it <= EXACT_UP_TO);
        let few_by_weight = limits.weight_limit().is_some() && limits.len() <= EXACT_UP_TO;
        let has_order = self.policy == Policy::Lru && self.is_sharded();
        self.epoch
            .set_exact(has_order && (small_limit || few_by_weight));
    }
}
