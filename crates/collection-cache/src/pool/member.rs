//! A cache as its pool sees it, whatever its types.

use crate::cache::{Core, Size};
use crate::curve::Demand;
use crate::policy::Policy;
use crate::stats::Usage;

pub(crate) trait Member: Send + Sync {
    fn usage(&self) -> Usage;

    /// Changes the share, and evicts nothing.
    fn set_share(&self, share: u64);

    /// Evicts for the debt while the pool is over its limit and the cache over its share, or with `below_share` in any
    /// case. Returns `false` if it would have had to wait.
    fn give_room(&self, debt: &mut Size, below_share: bool, may_wait: bool) -> bool;

    /// Does the same after a change of the pool's limit, and gives back the memory.
    fn resize(&self, is_lower: bool);

    /// What the cache has seen. Its demand then counts `fade` times as much.
    fn state(&self, fade: f64) -> MemberState;
}

pub(crate) struct MemberState {
    pub(super) demand: Demand,
    pub(super) policy: Policy,
    /// The number of keys that have ever been fetched, and the nanoseconds that took.
    pub(super) fetches: (f64, f64),
}

impl<K: Send + Sync, V: Send + Sync> Member for Core<K, V> {
    fn usage(&self) -> Usage {
        self.limits.usage()
    }

    fn set_share(&self, share: u64) {
        let quota = self.limits.weights.as_ref();
        if quota.is_some_and(|it| it.set_limit(share) != share) {
            self.metrics_due.set_now();
        }
    }

    fn give_room(&self, debt: &mut Size, below_share: bool, may_wait: bool) -> bool {
        if below_share {
            self.limits.cede(*debt);
        }
        // The user has not chosen to run this cache's listener on the thread that wrote to another.
        let _runtime = self.listeners.enter_runtime();
        self.evict(debt, may_wait)
    }

    fn resize(&self, is_lower: bool) {
        let _runtime = self.listeners.enter_runtime();
        Core::resize(self, is_lower);
    }

    fn state(&self, fade: f64) -> MemberState {
        MemberState {
            demand: self.curve.demand(self, fade).unwrap_or_default(),
            policy: self.policy,
            fetches: (
                self.outcomes().iter().sum::<u64>() as f64,
                self.stats().load_time.as_nanos() as f64,
            ),
        }
    }
}
