//! The shards of one cache, and all that is done with them.
//!
//! Locks are taken in this order: one shard, then the hit curve or one load's waiters, then the clock's alarms.
//! Fetches, listeners and the drop of values run with none of them held.

mod caller;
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
mod write;

use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;
use std::{ptr, thread};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use timing_wheel::{Alarm, Clock};

pub(crate) use self::caller::{Caller, LoadKey, Waiter, accept_any};
pub(crate) use self::channel::channel;
pub(crate) use self::counts::CountAs;
use self::counts::Counts;
pub(crate) use self::leader::OwnedLeader;
pub(crate) use self::lifetimes::{Hooks, Rules};
pub(crate) use self::limits::{Limits, Quota, SharedQuota, Size};
pub use self::load::Answer;
pub(crate) use self::load::{Leader, Role};
use self::lock::Readers;
pub use self::removals::{Cause, Removal};
pub(crate) use self::removals::{Channel, Listener, Listeners};
#[cfg(feature = "snapshot")]
pub(crate) use self::restore::Restore;
use self::shard::Shard;
use self::write::Locked;
use crate::background;
use crate::curve::Curve;
use crate::hash::KeyHash;
use crate::metrics::{CacheFigures, DueTime, Durations, FailureLog, LastMinute, Reporter};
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
    epoch: Arc<Epoch>,
    /// The shard that the next comparison is with.
    rival: CachePadded<AtomicUsize>,
    /// A plain caller that has not waited yet. Batches and `LoadingCache` make theirs from it.
    pub(crate) caller: Caller,
    /// This rings no later than any shard's timers need it to.
    expiry: Alarm,
    reporter: Option<Reporter<CacheFigures>>,
    last_minute: Mutex<LastMinute>,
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
        let core = Arc::new_cyclic(|core: &Weak<Self>| Self {
            shards: (0..shards).map(|_| OnceLock::new()).collect(),
            readers: Readers::new(cores()),
            clock: clock.clone(),
            policy: options.policy,
            rules: Rules::new(&options, parts.hooks),
            listeners: Listeners::new(parts.listener, parts.channel, metrics_due.clone()),
            curve: Curve::new(&options, || {
                background::alarm(clock, core.clone(), |it| it.curve.resume(it))
            }),
            recorder: Recorder::default(),
            limits: Limits::new(&options, pool),
            epoch: Arc::new(Epoch::new(shards)),
            rival: CachePadded::default(),
            caller: Caller::new(&options),
            expiry: background::alarm(clock, core.clone(), Self::expire_in_background),
            reporter: (!options.unreported)
                .then(|| Reporter::new(&name, clock, core.clone(), metrics_due.clone())),
            last_minute: Mutex::new(LastMinute::new(clock.now())),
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
        assert!(
            !LockScope::is_inside(self.id()),
            "code that runs under a cache's lock, such as the closure of `update`, has called its own cache"
        );
        LockScope::enter(self.id())
    }

    #[inline(always)]
    fn lock<'a>(&'a self, shard: &'a Shard<K, V>) -> Locked<'a, K, V> {
        Locked::new(self, shard, shard.lock.write(self.enter()))
    }

    /// Locks a shard for the `Drop` of a leader or a waiter. If that is already unwinding from a call under this
    /// cache's lock, a second panic would abort, so the load is left to the patience.
    fn lock_in_drop(&self, hash: KeyHash) -> Option<Locked<'_, K, V>> {
        (!thread::panicking() || !LockScope::is_inside(self.id()))
            .then(|| self.lock(self.shard(hash)))
    }

    /// Returns `None` if another thread keeps the shard for longer than the `wait`.
    fn try_lock<'a>(&'a self, shard: &'a Shard<K, V>, wait: Duration) -> Option<Locked<'a, K, V>> {
        let table = shard.lock.try_write(self.enter(), wait)?;
        Some(Locked::new(self, shard, table))
    }

    /// Locks the key's shard for a write.
    #[inline(always)]
    pub(crate) fn write(&self, hash: KeyHash) -> Locked<'_, K, V> {
        if LockScope::is_inside_any() {
            self.refuse_write_inside_pool();
        }
        self.lock(self.shard(hash))
    }

    /// Making room for the write could need the lock that the thread holds.
    #[cold]
    fn refuse_write_inside_pool(&self) {
        let mut held = LockScope::entered();
        held.retain(|&id| id != self.id());
        assert!(
            (self.limits.pool.as_ref()).is_none_or(|pool| !pool.has_any(&held)),
            "code that runs under a cache's lock has written to another cache of the same pool"
        );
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
        let weights = Vec::from_iter(self.shards().flat_map(|it| it.audit(self)));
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
