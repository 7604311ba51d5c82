//! The shards of one cache, and the work that spans them.
//!
//! Locks are taken in this order: `trimming` or the reporter's, one shard, one parallel reader, the
//! hit curve or one load's waiters, and last the clock's alarms. Fetches, listeners and the drop of values run
//! with none of them held.

mod expiry;
mod lookup;
mod parallel;
mod pooling;
mod reporting;
mod shards;
mod shared;
mod trim;

use std::mem;
use std::num::NonZero;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use timing_wheel::Clock;

pub(crate) use self::lookup::Probe;
use self::parallel::Readers;
pub(crate) use self::parallel::{Share, share};
pub(crate) use self::pooling::{Member, MemberState, Membership, PoolLink};
use self::shards::Shards;
pub(crate) use self::shards::{ShardGuard, Walk};
pub(crate) use self::shared::SharedEngine;
use crate::context::Context;
use crate::curve::Curve;
use crate::epoch::Epoch;
use crate::hash::KeyHash;
use crate::limits::{EXACT_UP_TO, Limits, SizeChange};
use crate::meta::EntryConfig;
use crate::options::{ShardCount, shards_for};
use crate::policy::Policy;
use crate::removal::{Channel, Listener, Listeners};
use crate::report::{CacheReporter, DueTime};
use crate::shard::{FollowUp, PendingRemovals, Shard};
use crate::sync::Mutex;

/// A cache's options, once they have been checked.
pub(crate) struct EngineConfig<K, V> {
    pub(crate) name: Arc<str>,
    pub(crate) reported: bool,
    pub(crate) estimates_curve: bool,
    pub(crate) policy: Policy,
    pub(crate) shards: ShardCount,
    /// How to share a table, and among how many cores, in a cache with parallel reads.
    pub(crate) parallel: Option<(Share<K, V>, NonZero<usize>)>,
    pub(crate) clock: Clock,
    pub(crate) limits: Limits,
    pub(crate) pool: Option<Arc<dyn Membership>>,
    pub(crate) entries: EntryConfig<K, V>,
    pub(crate) load_patience: Option<Duration>,
    pub(crate) max_failed_waits: Option<u32>,
    pub(crate) listener: Option<Listener<K, V>>,
    pub(crate) channel: Option<Channel<K, V>>,
}

pub(crate) struct Engine<K, V> {
    pub(crate) shards: Shards<K, V>,
    pub(crate) cx: Context<K, V>,
    /// This is held while evicting across shards. It guards the index of the next shard to compare with.
    trimming: CachePadded<Mutex<usize>>,
    listeners: Arc<Listeners<K, V>>,
    pub(crate) name: Arc<str>,
    pub(crate) reporter: Option<CacheReporter>,
    pub(crate) pool: Option<PoolLink>,
}

impl<K: Send + 'static, V: Send + 'static> Engine<K, V> {
    pub(crate) fn start(config: EngineConfig<K, V>) -> Arc<SharedEngine<K, V>> {
        let (name, clock) = (config.name, config.clock);
        let engine = Arc::new_cyclic(|engine: &Weak<SharedEngine<K, V>>| {
            let (expiring, report_due) = (engine.clone(), DueTime::default());
            let reporter = || CacheReporter::new(&name, &clock, engine.clone(), report_due.clone());
            let readers = config.parallel.map(|(it, cores)| Readers::new(it, cores));
            let idle = config.entries.idle.map(|idle| idle.duration);
            let sharded = config.shards.first > 1;
            SharedEngine::new(Self {
                reporter: config.reported.then(reporter),
                shards: Shards::new(config.shards, readers, report_due.clone()),
                trimming: CachePadded::new(Mutex::new(0)),
                listeners: Listeners::new(config.listener, config.channel, report_due),
                name,
                pool: config.pool.map(PoolLink::new),
                cx: Context {
                    expiry: clock.alarm(move |now| expiring.upgrade()?.expire_some(now)),
                    curve: Curve::new(config.estimates_curve, &config.limits, &clock, idle),
                    clock,
                    policy: config.policy,
                    limits: config.limits,
                    config: config.entries,
                    load_patience: config.load_patience,
                    max_failed_waits: config.max_failed_waits.map_or(u64::MAX, u64::from),
                    epoch: Epoch::default(),
                    sharded: sharded.into(),
                },
            })
        });
        if let Some(link) = &engine.pool {
            link.pool.join(engine.clone());
        }
        engine.cx.choose_exactness();
        engine.report();
        engine
    }
}

impl<K, V> Engine<K, V> {
    #[inline]
    pub(crate) fn lock(&self, hash: KeyHash) -> ShardGuard<'_, K, V> {
        self.shards.lock(&self.cx, hash)
    }

    #[inline]
    pub(crate) fn pending_removals(&self) -> PendingRemovals<'_, K, V> {
        PendingRemovals::new(&self.listeners)
    }

    /// Changes one key under its shard's lock. Returns the value that this displaced.
    #[inline]
    pub(crate) fn swap(
        &self,
        hash: KeyHash,
        change: impl FnOnce(&mut Shard<K, V>, &mut PendingRemovals<'_, K, V>),
    ) -> Option<V> {
        let mut out = self.pending_removals();
        self.write_into(hash, &mut out, change);
        out.deliver()
    }

    /// As [`swap`](Self::swap), for a caller that does not want the displaced value.
    #[inline]
    pub(crate) fn write<R>(
        &self,
        hash: KeyHash,
        change: impl FnOnce(&mut Shard<K, V>, &mut PendingRemovals<'_, K, V>) -> R,
    ) -> R {
        self.write_into(hash, &mut self.pending_removals(), change)
    }

    #[inline]
    fn write_into<R>(
        &self,
        hash: KeyHash,
        out: &mut PendingRemovals<'_, K, V>,
        change: impl FnOnce(&mut Shard<K, V>, &mut PendingRemovals<'_, K, V>) -> R,
    ) -> R {
        let mut shard = self.lock(hash);
        let result = change(&mut shard, out);
        let follow_up = self.unlock_written(shard);
        self.follow_up(follow_up, hash, out);
        result
    }

    /// Unlocks a shard that has been changed, which it first rebuilds if that is wanted. Returns the work that
    /// a [`put`](Shard::put) has left.
    #[inline]
    pub(crate) fn unlock_written(&self, shard: ShardGuard<'_, K, V>) -> FollowUp {
        match shard.follow_up == FollowUp::default() {
            true => FollowUp::default(),
            false => self.unlock_with_follow_up(shard),
        }
    }

    #[cold]
    fn unlock_with_follow_up(&self, mut shard: ShardGuard<'_, K, V>) -> FollowUp {
        let follow_up = mem::take(&mut shard.follow_up);
        let _old_table = follow_up.rebuild.then(|| shard.rebuild(&self.cx));
        drop(shard);
        follow_up
    }

    #[inline]
    pub(crate) fn follow_up(
        &self,
        work: FollowUp,
        written: KeyHash,
        out: &mut PendingRemovals<'_, K, V>,
    ) {
        if work.trim {
            match &self.pool {
                None => _ = self.trim(Some(written), usize::MAX, out),
                Some(link) => self.take_room(link, written, out),
            }
        }
        if work.split {
            self.split_for(SizeChange::default());
        }
    }

    /// The upkeep's job for a shard that expiry has left sparse.
    fn rebuild_if_sparse(&self, index: usize) {
        if let Some(mut shard) = self.shards.lock_existing(index) {
            shard.awaits_rebuild = false;
            self.unlock_written(shard);
        }
    }

    /// Splits a single shard into as many as suit the entries that will fit, to judge by the weight of
    /// those that it has and of those that are `coming`. Few entries stay in the one shard.
    #[cold]
    pub(crate) fn split_for(&self, coming: SizeChange) {
        let limits = &self.cx.limits;
        let len = limits.len() as f64 + coming.entries as f64;
        let weight = limits.weight() as f64 + coming.weight as f64;
        let by_weight = len * limits.weight_limit().unwrap_or(u64::MAX) as f64 / weight;
        let fitting = by_weight.min(limits.limit().unwrap_or(usize::MAX) as f64);
        let count = shards_for(fitting.max(len) as usize).min(self.shards.most());
        if len > EXACT_UP_TO as f64 && count > 1 && self.shards.count() == 1 {
            self.shards.split(&self.cx, count);
        }
    }

    /// Changes each shard in turn, and reports what left it before locking the next.
    fn write_each(&self, mut change: impl FnMut(&mut Shard<K, V>, &mut PendingRemovals<'_, K, V>)) {
        let mut out = self.pending_removals();
        for mut shard in self.shards.each() {
            change(&mut shard, &mut out);
            self.unlock_written(shard);
            out.discard();
        }
    }

    pub(crate) fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool) {
        self.write_each(|shard, out| shard.retain(&self.cx, &mut keep, out));
    }

    pub(crate) fn clear(&self) {
        self.write_each(|shard, out| shard.clear(&self.cx, out));
    }

    /// Splits a single shard that a weight limit would split later.
    #[cfg(test)]
    pub(crate) fn split_in(&self, count: usize) {
        if self.shards.most() >= count {
            self.shards.split(&self.cx, count);
        }
    }

    /// Checks that a cache at rest is consistent.
    #[cfg(test)]
    pub(crate) fn audit(&self)
    where
        K: Eq,
    {
        let weights = Vec::from_iter(self.shards.each().flat_map(|mut shard| shard.audit()));
        let (limits, totals) = (&self.cx.limits, (weights.len(), weights.iter().sum()));
        assert_eq!((limits.len(), limits.weight()), totals, "the totals");
        assert!(limits.excess().is_none(), "over a limit");
    }
}

impl<K, V> Drop for Engine<K, V> {
    fn drop(&mut self) {
        // The user does not choose the thread that drops the cache, if another was visiting just then.
        let _runtime = self.listeners.enter_runtime();
        self.clear();
        self.report();
    }
}
