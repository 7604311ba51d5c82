//! The shards of one cache, and the work that spans them.
//!
//! Locks are taken in this order: `trimming` or the reporter's, one shard, one parallel reader or the
//! hit curve or one flight, and last the clock's alarms. Fetches, listeners and the drop of values run
//! with none of them held.

mod compaction;
mod expiry;
mod lookup;
mod parallel;
mod pooling;
mod reporting;
mod shards;
mod trim;

use std::num::NonZero;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use timing_wheel::{BackgroundJob, Clock, HeapMerger};

pub(crate) use self::lookup::NotFresh;
use self::parallel::Readers;
pub(crate) use self::parallel::{Share, share};
pub(crate) use self::pooling::{Member, MemberState, PoolLink, SharedRoom};
use self::shards::Shards;
pub(crate) use self::shards::{ShardGuard, Walk};
use crate::context::Context;
use crate::curve::{Curve, CurvePoint, LookupCounts};
use crate::epoch::Epoch;
use crate::hash::KeyHash;
use crate::limits::{EXACT_UP_TO, Limits, SizeChange};
use crate::meta::EntryConfig;
use crate::options::{ShardCount, shards_for};
use crate::policy::Policy;
use crate::removal::{Channel, Listener, Listeners};
use crate::report::{CacheReporter, DueTime};
use crate::shard::{PendingRemovals, Shard};
use crate::stats::Stats;
use crate::sync::{AtomicBool, Mutex};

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
    pub(crate) pool: Option<Arc<dyn SharedRoom>>,
    pub(crate) entries: EntryConfig<K, V>,
    pub(crate) load_patience: Option<Duration>,
    pub(crate) listener: Option<Listener<K, V>>,
    pub(crate) channel: Option<Channel<K, V>>,
}

pub(crate) struct Engine<K, V> {
    pub(crate) shards: Shards<K, V>,
    pub(crate) cx: Context<K, V>,
    /// This is held while evicting across shards. It guards the index of the next shard to compare with.
    trimming: CachePadded<Mutex<usize>>,
    upkeep: BackgroundJob,
    /// Whether the expiry alarm's last round left some shard's timers late.
    is_behind: AtomicBool,
    listeners: Listeners<K, V>,
    pub(crate) name: Arc<str>,
    pub(crate) reporter: Option<CacheReporter>,
    pub(crate) pool: Option<PoolLink>,
}

impl<K: Send + 'static, V: Send + 'static> Engine<K, V> {
    pub(crate) fn start(config: EngineConfig<K, V>) -> Arc<Self> {
        let (name, clock) = (config.name, config.clock);
        let engine = Arc::new_cyclic(|engine: &Weak<Self>| {
            let (expiring, report_due) = (engine.clone(), DueTime::default());
            let reporter = || CacheReporter::new(&name, &clock, engine.clone(), report_due.clone());
            let readers = config.parallel.map(|(it, cores)| Readers::new(it, cores));
            let idle = config.entries.idle.map(|idle| idle.duration);
            let ShardCount { first, most } = config.shards;
            Self {
                reporter: config.reported.then(reporter),
                shards: Shards::new((first, most), readers, report_due.clone()),
                upkeep: BackgroundJob::default(),
                is_behind: AtomicBool::new(false),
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
                    epoch: Epoch::default(),
                    heap: HeapMerger::default(),
                    sharded: (first > 1).into(),
                },
            }
        });
        if let Some(link) = &engine.pool {
            link.room.join(Arc::<Self>::downgrade(&engine));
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

    /// Changes one key under its shard's lock. Returns the result and the value that it displaced.
    #[inline]
    pub(crate) fn write<R>(
        &self,
        hash: KeyHash,
        change: impl FnOnce(&mut Shard<K, V>, &mut PendingRemovals<'_, K, V>) -> R,
    ) -> (R, Option<V>) {
        let mut out = self.pending_removals();
        let result = change(&mut self.lock(hash), &mut out);
        self.restore_limits(hash, &mut out);
        (result, out.deliver())
    }

    /// This follows every write, once its shard is unlocked.
    #[inline]
    pub(crate) fn restore_limits(&self, written: KeyHash, out: &mut PendingRemovals<'_, K, V>) {
        if out.over_limit {
            self.trim(Some(written), usize::MAX, out);
            if let Some(link) = &self.pool {
                self.take_room(link, written, out);
            }
        }
        if out.should_split {
            self.split_for(SizeChange::default());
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
            drop(shard);
            out.deliver();
        }
    }

    pub(crate) fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool) {
        self.write_each(|shard, out| shard.retain(&self.cx, &mut keep, out));
        self.compact(Shard::needs_compaction);
    }

    pub(crate) fn clear(&self) {
        self.write_each(|shard, out| shard.clear(&self.cx, out));
    }

    pub(crate) fn stats(&self) -> Stats {
        let unsharded = Stats {
            dropped_notifications: self.listeners.dropped(),
            ..Stats::default()
        };
        let shards = self.shards.each().map(|shard| shard.counts().stats);
        shards.fold(unsharded, Stats::plus)
    }

    pub(crate) fn hit_curve(&self) -> Vec<CurvePoint> {
        if !self.cx.curve.is_on() {
            return Vec::new();
        }
        let mut traffic = LookupCounts::default();
        for mut shard in self.shards.each() {
            shard.hand_over_traffic(&mut traffic);
        }
        self.cx.curve.points(&self.cx.limits, traffic)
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
        // The pool can no longer ask this cache for room, so its weight must not count there.
        self.cx.limits.leave_pool();
        // The timers' thread may be the one that drops the cache, if it was visiting just then.
        let _runtime = self.listeners.enter_runtime();
        self.clear();
        self.report();
    }
}
