//! A cache as its pool sees it, whatever its types.

use crate::cache::{Core, Limits, Size};
use crate::curve::Demand;
use crate::policy::Policy;

pub(crate) trait Member: Send + Sync {
    fn limits(&self) -> &Limits;

    /// Changes the share, and evicts nothing.
    fn set_share(&self, share: u64);

    /// Evicts for the debt while the pool is over its limit and the cache over its share. Returns `false` if it would
    /// have had to wait.
    fn give_room(&self, debt: &mut Size, may_wait: bool) -> bool;

    /// Does the same after a change of the pool's limit, and gives back the memory.
    fn resize(&self, is_lower: bool);

    /// What the cache has seen. Its demand then counts `fade` times as much.
    fn need(&self, fade: f64) -> Need;
}

pub(crate) struct Need {
    pub(super) demand: Demand,
    pub(super) policy: Policy,
    /// The number of keys that have ever been fetched, and the nanoseconds that took.
    pub(super) fetches: (f64, f64),
    /// The most weight that its limit on entries lets it use.
    pub(super) most: f64,
}

impl<K: Send + Sync, V: Send + Sync> Member for Core<K, V> {
    fn limits(&self) -> &Limits {
        &self.limits
    }

    fn set_share(&self, share: u64) {
        if (self.limits.weights.as_ref()).is_some_and(|it| it.set_limit(share) != share) {
            self.metrics_due.set_now();
        }
    }

    fn give_room(&self, debt: &mut Size, may_wait: bool) -> bool {
        // The user has not chosen to run this cache's listener on the thread that wrote to another.
        let _runtime = self.listeners.enter_runtime();
        self.evict(debt, may_wait)
    }

    fn resize(&self, is_lower: bool) {
        let _runtime = self.listeners.enter_runtime();
        Core::resize(self, is_lower);
    }

    fn need(&self, fade: f64) -> Need {
        let (usage, keys) = (self.limits.usage(), self.outcomes().iter().sum::<u64>());
        let most = usage.limit.zip(usage.mean_weight());
        Need {
            demand: self.curve.demand(self, fade).unwrap_or_default(),
            policy: self.policy,
            fetches: (keys as f64, self.stats().load_time.as_nanos() as f64),
            most: most.map_or(f64::INFINITY, |(limit, mean)| limit as f64 * mean),
        }
    }
}
