//! The caller that runs a fetch, and the ways in which its load can end.

use std::fmt::Display;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use super::Core;
use super::counts::CountAs;
use super::removals::Cause;
use super::shard::Place;
use super::write::Locked;
use crate::background::catch_panic;
use crate::flight::cycles::{self, LoadId};
use crate::flight::{Failure, Reply, SharedError};
use crate::hash::KeyHash;
use crate::policy::Policy;
use crate::stats::Outcome;
use crate::store::{CostClass, Meta};

const NOT_ENDED: &str = "the leader's part has not ended";

/// What a fetch has found.
#[derive(Debug)]
pub enum Answer<'a, V> {
    Value(&'a V),
    Absent,
    /// This carries the error if the waiters are to get it.
    Failure(Option<SharedError>),
}

/// One leader's part in a load.
pub(super) struct Turn<K> {
    pub(super) hash: KeyHash,
    pub(super) load: LoadId,
    pub(super) fetch: LoadId,
    /// A copy of the key, for a refresh or for the hooks.
    pub(super) key: Option<K>,
    /// When the fetch began, if its time and its failure count for this load.
    pub(super) began: Option<u64>,
    /// Whether the store had no entry under the key. It still has none unless the load is revoked.
    pub(super) is_vacant: bool,
    pub(super) is_refresh: bool,
    /// A refresh is a hit or a miss by how it ends.
    pub(super) owes_lookup: bool,
}

impl<K> Turn<K> {
    /// Counts the end of a fetch that has run until `ended`, and of the lookup if that is still owed.
    #[inline(always)]
    fn count<V>(&self, locked: &Locked<K, V>, ended: u64, outcome: Outcome, lookup: CountAs) {
        let (core, counts) = (locked.core, locked.table.counts());
        match core.unstored.get(outcome as usize) {
            Some(count) => _ = count.fetch_add(1, Relaxed),
            None => counts.stored.add(1),
        }
        if let Some(began) = self.began {
            core.time_fetch(counts, ended - began);
            if outcome == Outcome::Failed {
                counts.load_failures.add(1);
            }
        }
        core.count_lookup(&locked.table, self.hash, lookup.only_if(self.owes_lookup));
    }
}

/// The caller that runs a fetch.
pub(crate) struct Leader<'a, K: Eq, V> {
    pub(super) core: &'a Core<K, V>,
    /// This is `None` once the leader's part has ended.
    pub(super) turn: Option<Turn<K>>,
    /// In a refresh, the value that is due.
    pub(crate) present: Option<V>,
    /// Whether the key's load waits for this caller. Its own fetch is then in no table, and so is not stored.
    #[cfg_attr(not(feature = "loading"), expect(dead_code))]
    pub(crate) is_in_cycle: bool,
}

impl<K: Eq, V> Leader<'_, K, V> {
    fn turn(&self) -> &Turn<K> {
        self.turn.as_ref().expect(NOT_ENDED)
    }

    pub(crate) fn fetch_id(&self) -> LoadId {
        self.turn().fetch
    }

    /// Counts the lookup of a refresh now, for a caller that does not wait for how it ends.
    pub(crate) fn count_lookup(&mut self, count_as: CountAs) {
        if let Some(turn) = self.turn.as_mut().filter(|it| it.owes_lookup) {
            turn.owes_lookup = false;
            let locked = self.core.lock(self.core.shard(turn.hash));
            self.core.count_lookup(&locked.table, turn.hash, count_as);
        }
    }

    /// Ends the part of a leader that has panicked or gone.
    fn quit(&mut self, failure: Failure) {
        match thread::panicking() {
            true => self.resign(Failure::Failed(None), Outcome::Failed, None, &"it panicked"),
            false => self.resign(failure, Outcome::Cancelled, None, &"it was cancelled"),
        };
    }

    /// Ends the leader's part with no answer. In a refresh, it logs `why`, and returns a `copy` of the value that stays.
    #[inline(never)]
    fn resign(
        &mut self,
        failure: Failure,
        outcome: Outcome,
        copy: Option<fn(&V) -> V>,
        why: &dyn Display,
    ) -> Option<V> {
        let (core, turn, now) = (self.core, self.turn.take()?, self.core.clock.now());
        let (mut load, _wakeups, old);
        let mut locked = core.lock_in_drop(turn.hash)?;
        load = locked.table.loads.remove(turn.hash.tag(), turn.load);
        let is_current = load.as_ref().is_some_and(|it| it.key.is_some());
        _wakeups = (load.as_mut()).map(|it| it.resign(turn.fetch, &failure, &core.clock));
        locked.table.loads.put_back(&mut load);
        let key = turn.key.as_ref().filter(|_| turn.is_refresh);
        let found = key.and_then(|key| catch_panic(|| locked.find((turn.hash, key))));
        let (place, entry) = found.unzip();
        let kept = entry.flatten().zip(copy);
        let lookup = kept.map_or(CountAs::Miss, |_| CountAs::StaleHit);
        turn.count(&locked, now, outcome, lookup);
        old = kept.map(|(entry, copy)| copy(&entry.value));
        if is_current && let Some(refresh) = place.and_then(|it| locked.refresh_mut(it)) {
            core.rules.back_off(refresh);
        }
        drop(locked);
        if turn.is_refresh {
            core.failed_refreshes.note(&core.name, now, why);
        }
        old
    }
}

impl<K: Eq, V: Clone + Send + Sync + 'static> Leader<'_, K, V> {
    /// Ends the load with what its fetch has just found. `ttl` is the value's own. If a refresh has failed, this
    /// returns the old value, unless that has gone meanwhile.
    #[inline]
    pub(crate) fn finish(&mut self, answer: Answer<'_, V>, ttl: Option<Duration>) -> Option<V> {
        let ended = self.core.clock.now();
        let nanos = self.turn().began.map_or(0, |it| ended - it);
        self.finish_at(answer, ttl, ended, nanos)
    }

    /// As [`finish`](Self::finish), for a fetch that `ended` then, and spent this many `nanos` on the key.
    #[inline]
    pub(crate) fn finish_at(
        &mut self,
        answer: Answer<'_, V>,
        ttl: Option<Duration>,
        ended: u64,
        nanos: u64,
    ) -> Option<V> {
        match answer {
            Answer::Value(value) => {
                let meta = &mut self.meta(value, ttl, ended);
                meta.fetch_nanos = nanos;
                if self.core.policy == Policy::CostAware && meta.price.cost.is_typical() {
                    meta.price.cost = CostClass::new(Some(nanos.max(1)), meta.price.weight);
                }
                self.answer(Some((value, meta)), ended)
            }
            Answer::Absent => self.answer_absent(ended),
            Answer::Failure(error) => return self.fail(error, &"it returned an error"),
        }
        None
    }

    /// As [`finish`](Self::finish) with a failure, for a caller that can tell the log `why`.
    pub(crate) fn fail(&mut self, error: Option<SharedError>, why: &dyn Display) -> Option<V> {
        self.resign(Failure::Failed(error), Outcome::Failed, Some(V::clone), why)
    }

    #[inline(always)]
    fn meta(&self, value: &V, ttl: Option<Duration>, ended: u64) -> Meta {
        let (rules, turn) = (&self.core.rules, self.turn());
        let with_hooks = |key| rules.meta(turn.hash, Some((key, value)), ttl, None);
        match &turn.key {
            Some(key) => cycles::within(turn.fetch, || with_hooks(key)),
            None => rules.meta(turn.hash, None, ttl, Some(ended)),
        }
    }

    #[inline(never)]
    fn answer_absent(&mut self, ended: u64) {
        self.answer(None, ended);
    }

    /// Stores the value, or with none removes the one that was being refreshed, unless a write has revoked the
    /// load or another leader has ended it. Then it answers the waiters, before the listeners, which may be slow.
    #[inline(always)]
    fn answer(&mut self, found: Option<(&V, &mut Meta)>, ended: u64) {
        let (found, meta) = found.unzip();
        // These are declared before the guard, so that they are dropped after the unlock.
        let mut copy = found.cloned();
        let (turn, mut load);
        let mut locked = self.core.write(self.turn().hash);
        turn = self.turn.take().expect(NOT_ENDED);
        load = locked.table.loads.remove(turn.hash.tag(), turn.load);
        let (outcome, lookup) = match load.as_ref().and_then(|it| it.key.as_ref()) {
            _ if found.is_none() => (Outcome::Absent, CountAs::Miss),
            Some(_) => (Outcome::Stored, CountAs::Hit),
            None => (Outcome::Revoked, CountAs::Hit),
        };
        turn.count(&locked, ended, outcome, lookup);
        let Some(load) = &mut load else {
            return;
        };
        let place = match &load.key {
            Some(key) if !turn.is_vacant => locked.find((turn.hash, key)).0,
            _ => Place::vacant(turn.hash.tag()),
        };
        if let Some(key) = load.key.take() {
            if let Some((value, meta)) = copy.take().zip(meta) {
                load.longest_life
                    .inspect(|&ttl| self.core.rules.shorten(meta, ttl));
                locked.put(place, key, value, meta);
            } else if turn.is_refresh {
                locked.remove(place, Cause::Removed);
            }
        }
        if let Some(crowd) = load.crowd.take() {
            drop(locked.table);
            let value = found.cloned().map(Arc::new);
            crowd.answer(&|| value.clone().map_or(Reply::Absent, Reply::Value));
        }
    }
}

impl<K: Eq, V> Drop for Leader<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if self.turn.is_some() {
            self.quit(Failure::Cancelled);
        }
    }
}

/// A leader that outlives the call which made it one, and does not keep its cache alive.
pub(crate) struct OwnedLeader<K: Eq, V> {
    core: Weak<Core<K, V>>,
    turn: Option<Turn<K>>,
}

impl<K: Eq, V> OwnedLeader<K, V> {
    pub(crate) fn new(core: &Arc<Core<K, V>>, mut leader: Leader<'_, K, V>) -> Self {
        let (core, turn) = (Arc::downgrade(core), leader.turn.take());
        Self { core, turn }
    }

    /// Counts and times a fetch from now, for a leader whose batch has not been counted.
    #[cfg(feature = "loading")]
    pub(crate) fn count_fetch(&mut self) {
        if let Some((turn, core)) = self.turn.as_mut().zip(self.core.upgrade()) {
            core.write(turn.hash).table.counts().loads.add(1);
            turn.began = Some(core.clock.now());
            core.metrics_due.set_now();
        }
    }

    /// Runs `end` on the leader, unless its part has ended or its cache has gone.
    pub(crate) fn end<R>(&mut self, end: impl FnOnce(&mut Leader<'_, K, V>) -> R) -> Option<R> {
        Some(end(&mut Leader {
            turn: Some(self.turn.take()?),
            core: &*self.core.upgrade()?,
            present: None,
            is_in_cycle: false,
        }))
    }

    /// Ends the part of a caller that has no value and does not say why. To the waiters that is a failure.
    pub(crate) fn decline(&mut self) {
        self.end(|it| it.quit(Failure::Failed(None)));
    }
}

impl<K: Eq, V> Drop for OwnedLeader<K, V> {
    fn drop(&mut self) {
        self.end(|_| ());
    }
}
