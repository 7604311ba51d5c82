//! The shards of one cache, and all that is done with them.
//!
//! Locks are taken in this order: one shard, then the hit curve or one load's waiters, then the clock's alarms.
//! Fetches, listeners and the drop of values run with none of them held.

mod channel;
mod columns;
mod counts;
mod evict;
mod expire;
mod leader;
mod lifetimes;
mod limits;
mod load;
mod lock;
mod observe;
mod read;
mod reentry;
mod removals;
#[cfg(feature = "snapshot")]
mod restore;
mod shard;
mod timers;
mod wait;
mod write;

use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;
use std::{ptr, thread};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use timing_wheel::{Alarm, Clock};

pub(crate) use self::channel::channel;
pub(crate) use self::counts::CountAs;
use self::counts::Counts;
pub use self::leader::Answer;
pub(crate) use self::leader::{Leader, OwnedLeader};
pub(crate) use self::lifetimes::{Hooks, Rules};
#[cfg(feature = "snapshot")]
pub(crate) use self::lifetimes::{Meta, Refresh};
pub(crate) use self::limits::{Limits, Quota, SharedQuota, Size};
pub(crate) use self::load::{Batch, Intent, LoadKey, Role, any};
use self::lock::Readers;
#[cfg(feature = "loading")]
pub(crate) use self::read::Missed;
pub use self::removals::{Cause, Removal};
pub(crate) use self::removals::{Channel, Listener, Listeners};
#[cfg(feature = "snapshot")]
pub(crate) use self::restore::Restore;
use self::shard::{Shard, ShardGuard};
pub(crate) use self::wait::Waiter;
pub(crate) use self::write::Locked;
use crate::background;
use crate::curve::Curve;
use crate::hash::KeyHash;
use crate::metrics::{CacheReporter, DueTime, Durations, FailureLog};
use crate::options::{EXACT_UP_TO, Options, cores};
use crate::policy::Policy;
use crate::record::Recorder;
use crate::scope::LockScope;
use crate::stats::Outcome;
use crate::store::Epoch;

/// What a cache is built from, beside its plain options.
pub(crate) struct Parts<K, V> {
    pub(crate) hooks: Hooks<K, V>,
    pub(crate) listener: Option<Listener<K, V>>,
    pub(crate) channel: Option<Channel<K, V>>,
}

/// A shard is made when a key first falls into it, so a cache with few entries stays small.
type LazyShard<K, V> = OnceLock<Box<Shard<K, V>>>;

/// The state that a cache's handles share.
pub(crate) struct Core<K, V> {
    shards: Box<[LazyShard<K, V>]>,
    readers: Readers<Counts>,
    pub(crate) name: Arc<str>,
    pub(crate) clock: Clock,
    pub(crate) policy: Policy,
    pub(crate) rules: Rules<K, V>,
    pub(crate) limits: Limits,
    pub(crate) listeners: Arc<Listeners<K, V>>,
    pub(crate) curve: Curve,
    pub(crate) recorder: Recorder,
    epoch: Epoch,
    /// The shard that the next comparison is with.
    rival: CachePadded<AtomicUsize>,
    /// In nanoseconds.
    load_patience: u64,
    pub(crate) max_failed_waits: u64,
    /// This rings no later than any shard's timers need it to.
    expiry: Alarm,
    reporter: Option<CacheReporter>,
    pub(crate) metrics_due: DueTime,
    slow_fetches: Mutex<Durations>,
    /// The count of each outcome of a load but the last, which each shard counts.
    unstored: CachePadded<[AtomicU64; Outcome::Stored as usize]>,
    failed_refreshes: FailureLog,
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Core<K, V> {
    pub(crate) fn start(
        options: Options,
        parts: Parts<K, V>,
        pool: Option<Arc<dyn SharedQuota>>,
    ) -> Arc<Self> {
        let (name, clock): (Arc<str>, _) = (options.name().into(), &options.clock);
        let (shards, metrics_due) = (options.shard_count(), DueTime::default());
        let has_curve = options.estimates_curve && !options.disabled;
        let core = Arc::new_cyclic(|core: &Weak<Self>| Self {
            shards: (0..shards).map(|_| OnceLock::new()).collect(),
            readers: Readers::new(cores()),
            clock: clock.clone(),
            policy: options.policy,
            rules: Rules::new(&options, parts.hooks),
            listeners: Listeners::new(parts.listener, parts.channel, metrics_due.clone()),
            curve: Curve::new(has_curve, pool.is_some(), clock, options.idle, || {
                background::alarm(clock, core.clone(), |it| it.curve.resume(it))
            }),
            recorder: Recorder::default(),
            limits: Limits::new(options.limit, options.weight_limit, pool, !options.disabled),
            epoch: Epoch::new(shards),
            rival: CachePadded::default(),
            load_patience: Clock::nanos(options.load_patience.unwrap_or(Duration::from_secs(30))),
            max_failed_waits: options.max_failed_waits.unwrap_or(1).into(),
            expiry: background::alarm(clock, core.clone(), Self::expire_in_background),
            reporter: (!options.unreported)
                .then(|| CacheReporter::new(&name, clock, core.clone(), metrics_due.clone())),
            name,
            metrics_due,
            slow_fetches: Mutex::default(),
            unstored: CachePadded::default(),
            failed_refreshes: FailureLog::default(),
        });
        core.choose_exactness();
        core
    }
}

impl<K, V> Core<K, V> {
    /// Its address, which no other live cache has.
    #[inline]
    pub(crate) fn id(&self) -> u64 {
        ptr::from_ref(self).addr() as u64
    }

    #[inline(always)]
    fn shard(&self, hash: KeyHash) -> &Shard<K, V> {
        self.shard_at(hash.shard(self.shards.len()))
    }

    #[inline(always)]
    fn shard_at(&self, index: usize) -> &Shard<K, V> {
        self.shards[index].get_or_init(|| Shard::new(self, index))
    }

    /// The shards that a key has ever fallen into.
    fn shards(&self) -> impl Iterator<Item = &Shard<K, V>> {
        self.shards.iter().filter_map(|it| Some(&**it.get()?))
    }

    /// This comes before any lock of a shard. A second one could wait for the first for ever, so it is refused even
    /// where the shards differ: the mistake then shows in the first test.
    #[inline(always)]
    fn enter(&self) -> LockScope {
        if LockScope::is_inside(self.id()) {
            panic!(
                "code that runs under a cache's lock, such as the closure of `update`, has called its own cache"
            );
        }
        LockScope::enter(self.id())
    }

    #[inline(always)]
    fn lock<'a>(&'a self, shard: &'a Shard<K, V>) -> Locked<'a, K, V> {
        let scope = self.enter();
        Locked::new(self, ShardGuard::new(shard, shard.lock.write(), scope))
    }

    /// Locks a shard for the `Drop` of a leader or a waiter. If that is already unwinding from a call under this
    /// cache's lock, a second panic would abort, so the load is left to the patience.
    fn lock_in_drop(&self, hash: KeyHash) -> Option<Locked<'_, K, V>> {
        (!thread::panicking() || !LockScope::is_inside(self.id()))
            .then(|| self.lock(self.shard(hash)))
    }

    /// Returns `None` if another thread keeps the shard for longer than the `patience`.
    fn try_lock<'a>(
        &'a self,
        shard: &'a Shard<K, V>,
        patience: Duration,
    ) -> Option<Locked<'a, K, V>> {
        let (scope, table) = (self.enter(), shard.lock.try_write_for(patience)?);
        Some(Locked::new(self, ShardGuard::new(shard, table, scope)))
    }

    /// Locks the key's shard for a write.
    #[inline(always)]
    pub(crate) fn write(&self, hash: KeyHash) -> Locked<'_, K, V> {
        if LockScope::is_inside_any() {
            self.refuse_write_inside_pool();
        }
        self.lock(self.shard(hash))
    }

    /// As [`write`](Self::write), for one that depends on the present value. If the policy has evicted that, it learns so.
    pub(crate) fn read_and_write(&self, hash: KeyHash) -> Locked<'_, K, V> {
        let mut locked = self.write(hash);
        locked.guard.store.learn_from_miss(hash.tag());
        locked
    }

    /// Making room for the write could need the lock that the thread holds.
    #[cold]
    fn refuse_write_inside_pool(&self) {
        let mut held = LockScope::entered();
        held.retain(|&id| id != self.id());
        if let Some(pool) = &self.limits.pool
            && pool.has_any(&held)
        {
            panic!(
                "code that runs under a cache's lock has written to another cache of the same pool"
            );
        }
    }

    /// Locks each shard in turn. The caller drops one before it asks for the next.
    pub(crate) fn lock_each(&self) -> impl Iterator<Item = Locked<'_, K, V>> {
        self.shards().map(|shard| self.lock(shard))
    }

    /// Locks the first shard from this index on that a key has ever fallen into.
    pub(crate) fn lock_from(&self, index: usize) -> Option<Locked<'_, K, V>> {
        Some(self.lock(self.shards[index..].iter().find_map(OnceLock::get)?))
    }

    /// Decides whether LRU must keep exact order across the shards. A weight limit says nothing of the
    /// number of entries, so under one the present number counts. Without one, it also tells the epoch
    /// how many entries a full shard holds.
    fn choose_exactness(&self) {
        let limits = &self.limits;
        let mut most = limits.limit();
        match limits.weights {
            Some(_) => most = most.min(limits.len()),
            None => self.epoch.set_capacity(most / self.shards.len()),
        }
        self.epoch
            .set_exact(self.policy == Policy::Lru && most <= EXACT_UP_TO);
    }

    /// Checks that a cache at rest is consistent.
    #[cfg(test)]
    pub(crate) fn audit(&self)
    where
        K: Eq,
    {
        let weights = Vec::from_iter(self.lock_each().flat_map(|it| it.guard.audit(self)));
        let (usage, totals) = (
            self.limits.usage(),
            (weights.len() as u64, weights.iter().sum()),
        );
        assert_eq!((usage.len, usage.weight), totals, "the totals");
        assert!(
            !self.limits.is_passed_by(Size::ENDLESS, Size::default()),
            "over a limit"
        );
    }
}

impl<K, V> Drop for Core<K, V> {
    fn drop(&mut self) {
        // The pool can no longer ask this cache for room, so its weight must not count there.
        self.limits.leave_pool();
        // The user does not choose the thread that drops the cache, if another was visiting just then.
        let _runtime = self.listeners.enter_runtime();
        self.lock_each().for_each(|mut shard| shard.clear());
        self.publish_metrics();
    }
}
