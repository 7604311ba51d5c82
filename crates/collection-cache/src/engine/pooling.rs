//! What a cache and its pool ask of each other.

use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use super::trim::TrimEnd;
use super::{Engine, SharedEngine};
use crate::curve::Demand;
use crate::hash::KeyHash;
use crate::limits::Limits;
use crate::policy::Policy;
use crate::shard::PendingRemovals;

/// The shares may move while a writer makes room, and then it must try again. An excess that outlasts
/// this many tries is that of other writers, who evict for it themselves.
const MOST_TRIES: usize = 4;

/// A pool, as its caches see it.
pub(crate) trait Membership: Send + Sync {
    fn join(&self, member: Arc<dyn Member>);

    /// Has the caches other than `writer` evict until the pool is within its limit. They go below their
    /// shares only with `below_shares`.
    fn make_room(&self, writer: Option<&Limits>, below_shares: bool);
}

/// A cache, as its pool sees it.
pub(crate) trait Member: Send + Sync {
    fn limits(&self) -> &Limits;

    /// Changes the share, and evicts nothing.
    fn set_share(&self, share: u64);

    /// Evicts while the pool is over its limit and the cache over its share.
    fn give_room(&self);

    /// Does the same after a change of the pool's limit, and gives back the memory.
    fn resize(&self, is_lower: bool);

    /// What the cache has seen. That then counts `fade` times as much. It locks no shard.
    fn state(&self, fade: f64) -> MemberState;
}

pub(crate) struct MemberState {
    pub(crate) demand: Demand,
    pub(crate) policy: Policy,
    /// The number of keys that have been loaded since the last call, and the nanoseconds that took.
    pub(crate) loads: (u64, u64),
}

pub(crate) struct PoolLink {
    pub(super) pool: Arc<dyn Membership>,
    loads: CachePadded<(AtomicU64, AtomicU64)>,
}

impl PoolLink {
    pub(super) fn new(pool: Arc<dyn Membership>) -> Self {
        let loads = CachePadded::default();
        Self { pool, loads }
    }

    /// A batch gives its time with one of its keys, and zero with the others.
    pub(crate) fn count_load(&self, nanos: u64) {
        self.loads.0.fetch_add(1, Relaxed);
        self.loads.1.fetch_add(nanos, Relaxed);
    }
}

impl<K, V> Engine<K, V> {
    /// Evicts all that this cache should, and gets the rest of the room from the pool's other caches.
    #[cold]
    pub(super) fn take_room(
        &self,
        link: &PoolLink,
        written: KeyHash,
        out: &mut PendingRemovals<'_, K, V>,
    ) {
        let limits = &self.cx.limits;
        for _ in 0..MOST_TRIES {
            // Another writer of this cache may have put it over its share since it last evicted. That is
            // no reason to take from the others' shares, so only a trim can tell whether to do so.
            let below_shares = limits.excess().is_some()
                && self.trim(Some(written), usize::MAX, out) == TrimEnd::NeedsPool;
            if !below_shares && limits.pool().is_none_or(|pool| pool.excess() <= 0) {
                return;
            }
            link.pool.make_room(Some(limits), below_shares);
        }
    }
}

impl<K: Send, V: Send> Member for SharedEngine<K, V> {
    fn limits(&self) -> &Limits {
        &self.cx.limits
    }

    fn set_share(&self, share: u64) {
        if self.cx.limits.weight_limit() != Some(share) {
            self.cx.limits.set_weight_limit(share);
            self.reporter.iter().for_each(|it| it.note_change());
        }
    }

    fn give_room(&self) {
        // The user has not chosen to run this cache's listener on the thread that wrote to another.
        let _runtime = self.listeners.enter_runtime();
        self.trim(None, usize::MAX, &mut self.pending_removals());
    }

    fn resize(&self, is_lower: bool) {
        let _runtime = self.listeners.enter_runtime();
        Engine::resize(self, is_lower);
    }

    fn state(&self, fade: f64) -> MemberState {
        let loads = self.pool.as_ref().map(|link| &*link.loads);
        MemberState {
            demand: self
                .cx
                .curve
                .demand(&self.cx.limits, fade)
                .unwrap_or_default(),
            policy: self.cx.policy,
            loads: loads.map_or((0, 0), |it| (it.0.swap(0, Relaxed), it.1.swap(0, Relaxed))),
        }
    }
}

impl dyn Member {
    pub(crate) fn is(&self, limits: &Limits) -> bool {
        ptr::eq(self.limits(), limits)
    }
}
