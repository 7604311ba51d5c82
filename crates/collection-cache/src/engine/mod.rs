//! The shards of one cache, and the work that spans them.
//!
//! Locks are taken in this order: `trimming`, one shard, the hit curve or one flight, the clock's
//! agenda. Fetches, listeners and the drop of values run with none of them held.

#[cfg(test)]
mod audit;
mod budget;
mod expiry;
mod trim;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use timing_wheel::{Alarm, Clock};

pub(crate) use self::budget::{Budget, Change};
use crate::curve::{Curve, CurvePoint, Traffic};
use crate::hash::KeyHash;
use crate::load::Meter;
use crate::removal::{Audience, Outbox};
use crate::report::{Reading, Reporter};
use crate::shard::Shard;
use crate::stats::Stats;
use crate::store::{Epoch, Policy};
use crate::sync::{Mutex, MutexGuard};
use crate::terms::{Rules, Terms};

/// Up to this many entries, LRU order is exact across the whole cache.
pub(crate) const EXACT_UP_TO: usize = 1024;

/// A checked configuration.
pub(crate) struct Plan<K, V> {
    pub(crate) name: Arc<str>,
    pub(crate) reported: bool,
    pub(crate) estimates_curve: bool,
    pub(crate) policy: Policy,
    pub(crate) shards: usize,
    pub(crate) clock: Clock,
    pub(crate) budget: Budget,
    pub(crate) rules: Rules<K, V>,
    pub(crate) load_patience: Option<Duration>,
    pub(crate) audience: Audience<K, V>,
}

/// What all shards share.
pub(crate) struct Context<K, V> {
    pub(crate) clock: Clock,
    pub(crate) budget: Budget,
    pub(crate) rules: Rules<K, V>,
    pub(crate) epoch: Epoch,
    pub(crate) curve: Curve,
    pub(crate) is_sharded: bool,
    /// Rings no later than any shard's earliest timer.
    pub(crate) expiry: Alarm,
}

impl<K, V> Context<K, V> {
    #[inline]
    pub(crate) fn terms(&self, hash: KeyHash, key: &K, value: &V, ttl: Option<Duration>) -> Terms {
        self.rules.terms(&self.clock, (hash, key, value), ttl)
    }

    /// Returns whether the change has left the cache over a limit.
    #[inline]
    pub(crate) fn account(&self, change: Change) -> bool {
        let crowded = self.budget.apply(change);
        if change.entries != 0 && self.budget.weight_limit().is_some() {
            self.choose_exactness();
        }
        crowded
    }

    /// A weight limit says nothing of the number of entries, so there the present number counts.
    fn choose_exactness(&self) {
        let small_limit = self.budget.limit().is_some_and(|it| it <= EXACT_UP_TO);
        let few_by_weight =
            self.budget.weight_limit().is_some() && self.budget.len() <= EXACT_UP_TO;
        self.epoch
            .set_exact(self.is_sharded && (small_limit || few_by_weight));
    }
}

/// Padded, so that threads on neighbouring shards share no cache line.
type LockedShard<K, V> = CachePadded<Mutex<Shard<K, V>>>;

pub(crate) struct Engine<K, V> {
    shards: Box<[LockedShard<K, V>]>,
    pub(crate) cx: Context<K, V>,
    /// Held while evicting across shards. It guards the next shard to compare with.
    trimming: CachePadded<Mutex<usize>>,
    audience: Audience<K, V>,
    pub(crate) name: Arc<str>,
    pub(crate) load_patience: Option<Duration>,
    pub(crate) meter: Arc<Meter>,
    reporter: Option<Reporter>,
}

impl<K: Send + 'static, V: Send + 'static> Engine<K, V> {
    pub(crate) fn start(plan: Plan<K, V>) -> Arc<Self> {
        let Plan { name, clock, .. } = &plan;
        let (name, clock) = (name.clone(), clock.clone());
        let engine = Arc::new_cyclic(|engine: &Weak<Self>| {
            let (expiring, reporting) = (engine.clone(), engine.clone());
            let report = move || reporting.upgrade().map_or((), |engine| engine.report());
            Self {
                shards: (0..plan.shards)
                    .map(|index| CachePadded::new(Mutex::new(Shard::new(index, plan.policy))))
                    .collect(),
                trimming: CachePadded::new(Mutex::new(0)),
                audience: plan.audience,
                load_patience: plan.load_patience,
                meter: Arc::new(Meter::new(plan.reported.then_some(&name), &clock)),
                reporter: plan.reported.then(|| Reporter::new(&name, &clock, report)),
                name,
                cx: Context {
                    expiry: clock.alarm(move |now| expiring.upgrade()?.expire_some(now)),
                    curve: Curve::new(plan.estimates_curve, &clock),
                    clock,
                    budget: plan.budget,
                    rules: plan.rules,
                    epoch: Epoch::default(),
                    is_sharded: plan.shards > 1,
                },
            }
        });
        engine.cx.choose_exactness();
        engine.report();
        engine
    }
}

impl<K, V> Engine<K, V> {
    pub(crate) fn shard_count(&self) -> usize {
        self.shards.len()
    }

    #[inline]
    pub(crate) fn lock(&self, hash: KeyHash) -> MutexGuard<'_, Shard<K, V>> {
        self.lock_shard(hash.shard(self.shards.len()))
    }

    #[inline]
    pub(crate) fn lock_shard(&self, index: usize) -> MutexGuard<'_, Shard<K, V>> {
        self.shards[index].lock()
    }

    #[inline]
    pub(crate) fn outbox(&self) -> Outbox<'_, K, V> {
        Outbox::new(&self.audience)
    }

    /// Changes one key under its shard's lock. Returns the result and the value that it displaced.
    #[inline]
    pub(crate) fn write<R>(
        &self,
        hash: KeyHash,
        change: impl FnOnce(&mut Shard<K, V>, &mut Outbox<'_, K, V>) -> R,
    ) -> (R, Option<V>) {
        let mut out = self.outbox();
        let result = change(&mut self.lock(hash), &mut out);
        self.restore_limits(hash, &mut out);
        (result, out.deliver())
    }

    /// Follows every write, once its shard is unlocked.
    #[inline]
    pub(crate) fn restore_limits(&self, written: KeyHash, out: &mut Outbox<'_, K, V>) {
        if out.crowded {
            self.trim(Some(written), usize::MAX, out);
        }
    }

    /// Changes each shard in turn, reporting what left it before locking the next.
    pub(crate) fn write_each(
        &self,
        mut change: impl FnMut(&mut Shard<K, V>, &mut Outbox<'_, K, V>),
    ) {
        let mut out = self.outbox();
        for shard in &self.shards {
            change(&mut shard.lock(), &mut out);
            out.deliver();
        }
    }

    pub(crate) fn clear(&self) {
        self.write_each(|shard, out| shard.clear(&self.cx, out));
    }

    pub(crate) fn stats(&self) -> Stats {
        let unsharded = Stats {
            dropped_notifications: self.audience.dropped.load(Relaxed),
            ..self.meter.stats()
        };
        let shards = self.shards.iter().map(|shard| shard.lock().stats);
        shards.fold(unsharded, Stats::plus)
    }

    pub(crate) fn hit_curve(&self) -> Vec<CurvePoint> {
        if !self.cx.curve.is_on() {
            return Vec::new();
        }
        let mut traffic = Traffic::default();
        for shard in &self.shards {
            shard.lock().hand_over_traffic(&mut traffic);
        }
        self.cx.curve.points(&self.cx, traffic)
    }

    fn reading(&self) -> Reading {
        let budget = &self.cx.budget;
        Reading {
            stats: self.stats(),
            entries: budget.len() as u64,
            weight: budget.weight(),
            limit: budget.limit().map(|limit| limit as u64),
            weight_limit: budget.weight_limit(),
            curve: self.hit_curve(),
        }
    }

    fn report(&self) {
        if let Some(reporter) = &self.reporter {
            reporter.publish(|| self.reading());
        }
    }
}

impl<K, V> Drop for Engine<K, V> {
    fn drop(&mut self) {
        self.clear();
        if let Some(reporter) = &self.reporter {
            reporter.retire(self.stats());
        }
    }
}
