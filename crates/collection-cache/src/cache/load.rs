//! Singleflight: one fetch a key, shared by every thread and task that wants it.
//!
//! [`begin`](Core::begin) makes a caller that misses the *leader* of a new load, or a *waiter* for the one that its
//! shard has. [`finish`](Leader::finish) stores the leader's value unless a write has revoked the load, and dropping a
//! leader is a cancellation. A miss that nobody shares locks its shard twice, once for each.

use std::fmt::Display;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use equivalent::Equivalent;

use super::Core;
use super::counts::CountAs;
use super::lifetimes::Meta;
use super::read::Hit;
use super::removals::Cause;
use super::shard::{Place, ShardGuard};
use super::wait::Waiter;
use super::write::Locked;
use crate::background::catch_panic;
use crate::flight::cycles::{self, LoadId};
use crate::flight::{Caller, Failure, Joined, Load, Reply, SharedError};
use crate::hash::KeyHash;
use crate::policy::Policy;
use crate::scope::LockScope;
use crate::stats::Outcome;
use crate::store::CostClass;

const NOT_ENDED: &str = "the leader's part has not ended";

/// A borrowed key from which a load can make an owned one.
pub(crate) trait LoadKey<K>: Equivalent<K> + ToOwned<Owned: Into<K>> {}

impl<K, Q: Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized> LoadKey<K> for Q {}

/// What is usable to a caller that does not judge values.
#[inline(always)]
pub(crate) fn any<V>(_: &V) -> bool {
    true
}

pub(crate) enum Role<'a, K: Eq, V> {
    Hit(V),
    Lead(Leader<'a, K, V>),
    Wait(Waiter<'a, K, V>),
}

/// What a fetch has found.
#[derive(Debug)]
pub enum Answer<'a, V> {
    Value(&'a V),
    Absent,
    /// This carries the error if the waiters are to get it.
    Failure(Option<SharedError>),
}

/// One fetch for many keys.
#[derive(Clone, Copy)]
pub(crate) struct Batch {
    /// Without this, each load's fetch has the load's id.
    pub(crate) fetch: Option<LoadId>,
    /// Whether it leads no load yet. The fetch counts for its first.
    pub(crate) is_empty: bool,
    pub(crate) intent: Intent,
    /// In nanoseconds. The cache's own patience counts if it is longer.
    pub(crate) least_patience: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Intent {
    LookUp,
    /// The caller waits for another's refresh, rather than take the value that is due.
    LookUpFresh,
    /// The caller only starts a load.
    Refresh,
}

/// One leader's part in a load.
struct Turn<K> {
    hash: KeyHash,
    load: LoadId,
    fetch: LoadId,
    /// A copy of the key, for a refresh or for the hooks.
    key: Option<K>,
    /// When the fetch began, if its time and its failure count for this load.
    began: Option<u64>,
    /// Whether the store had no entry under the key. It still has none unless the load is revoked.
    is_vacant: bool,
    is_refresh: bool,
    /// A refresh is a hit or a miss by how it ends.
    owes_lookup: bool,
}

/// The caller that runs a fetch.
pub(crate) struct Leader<'a, K: Eq, V> {
    core: &'a Core<K, V>,
    /// This is `None` once the leader's part has ended.
    turn: Option<Turn<K>>,
    /// In a refresh, the value that is due.
    pub(crate) present: Option<V>,
    /// Whether the key's load waits for this caller. Its own fetch is then in no table, and so is not stored.
    #[cfg_attr(not(feature = "loading"), expect(dead_code))]
    pub(crate) is_in_cycle: bool,
}

impl<K: Eq, V: Clone + Send + Sync + 'static> Core<K, V> {
    /// Looks the key up, and on a miss joins its load or starts one. A value that is not `usable` is removed. The
    /// caller will wait through `failures_left` failed fetches.
    #[inline(always)]
    pub(crate) fn begin<Q: LoadKey<K> + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
        usable: &mut impl FnMut(&V) -> bool,
        failures_left: u64,
        batch: Option<Batch>,
    ) -> Role<'_, K, V> {
        let mut is_rejected = false;
        let fresh = |hit: Hit<V>| {
            is_rejected = !usable(hit.value);
            (!is_rejected && !hit.is_due).then(|| hit.value.clone())
        };
        match self.look_up(hash, key, fresh, |_| None) {
            Ok(value) => Role::Hit(value),
            Err((guard, place)) if place.is_live && is_rejected => {
                let mut locked = Locked::new(self, guard);
                locked.remove(place, Cause::Removed);
                let Locked { guard, after } = locked;
                let place = Place::vacant(place.tag);
                let role = self.join(guard, place, hash, key, failures_left, batch);
                if let Role::Lead(leader) = &role {
                    // The listener may take the key, and must not wait for this caller.
                    cycles::within(leader.fetch_id(), || drop(after));
                }
                role
            }
            Err((guard, place)) => self.join(guard, place, hash, key, failures_left, batch),
        }
    }

    /// Revokes the key's load, makes its value due, and starts a load.
    #[cfg(feature = "loading")]
    pub(crate) fn begin_anew<Q: LoadKey<K> + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
        batch: Batch,
    ) -> Role<'_, K, V> {
        let mut locked = self.write(hash);
        locked.revoke(hash.tag(), key);
        let (place, _) = locked.find(hash.tag(), key);
        if let Some(refresh) = locked.guard.refresh_mut(place) {
            (refresh.due_at, refresh.aged_at) = (0, 0);
        }
        self.join(locked.guard, place, hash, key, 0, Some(batch))
    }

    /// This is out of line to keep a miss's code, and the stack that it needs, out of the way of a hit.
    #[inline(never)]
    fn join<'a, Q: LoadKey<K> + ?Sized>(
        &'a self,
        guard: ShardGuard<'a, K, V>,
        place: Place,
        hash: KeyHash,
        key: &Q,
        failures_left: u64,
        batch: Option<Batch>,
    ) -> Role<'a, K, V> {
        // The copies are made first, since nothing may panic between the start of a load and its leader. They are
        // declared before the guard, so that they are dropped after the unlock.
        let (mut present, mut copy) = (None, None);
        let mut guard = guard;
        if let Some(slot) = place.slot.filter(|_| place.is_live) {
            present = Some(guard.store.get_mut(place.tag, slot).value.clone());
        }
        if self.rules.has_hooks || place.is_live {
            copy = Some(key.to_owned().into());
        }
        let (mut load, mut is_in_cycle) = (LoadId::new(), false);
        let intent = batch.map_or(Intent::LookUp, |it| it.intent);
        let count_as = match place.is_live {
            _ if intent == Intent::Refresh => CountAs::Nothing,
            true => CountAs::StaleHit,
            false => CountAs::Miss,
        };
        let patience = (self.load_patience).max(batch.map_or(0, |it| it.least_patience));
        let fetch = batch.and_then(|it| it.fetch).unwrap_or(load);
        if let Some(running) = guard.loads.find(place.tag, key) {
            let caller = Caller {
                fetch,
                failures_left,
            };
            let may_wait = !place.is_live || intent == Intent::LookUpFresh;
            match running.join(caller, may_wait, patience, &self.clock) {
                Joined::AsLeader => load = running.id,
                Joined::AsWaiter(ticket) => {
                    return Role::Wait(Waiter::new(self, hash, running.id, ticket, count_as));
                }
                Joined::Not => {
                    if let Some(present) = present.take() {
                        self.count_locked_lookup(&guard, place.tag, count_as);
                        return Role::Hit(present);
                    }
                    is_in_cycle = true;
                }
            }
        } else {
            guard.loads.insert(Load {
                id: load,
                tag: place.tag,
                key: Some(key.to_owned().into()),
                fetch,
                opens_at: self.clock.recent().saturating_add(patience),
                longest_life: None,
                crowd: None,
            });
        }
        let is_counted = batch.is_none_or(|it| it.is_empty);
        if is_counted {
            guard.shard.lock.counts().loads.add(1);
        }
        let owes_lookup = count_as == CountAs::StaleHit;
        let count_as = if owes_lookup {
            CountAs::Nothing
        } else {
            count_as
        };
        self.count_locked_lookup(&guard, place.tag, count_as);
        drop(guard);
        let turn = Turn {
            hash,
            load,
            fetch,
            key: copy,
            began: is_counted.then(|| self.clock.now()),
            is_vacant: place.slot.is_none(),
            is_refresh: place.is_live,
            owes_lookup,
        };
        Role::Lead(Leader {
            core: self,
            turn: Some(turn),
            present,
            is_in_cycle,
        })
    }
}

impl<K, V> Core<K, V> {
    /// Locks a shard for the `Drop` of a leader or a waiter. If that is already unwinding from a call under this
    /// cache's lock, a second panic would abort, so the load is left to the patience.
    pub(super) fn lock_in_drop(&self, hash: KeyHash) -> Option<Locked<'_, K, V>> {
        (!thread::panicking() || !LockScope::is_inside(self.id()))
            .then(|| self.lock(self.shard(hash)))
    }
}

impl<K: Eq, V> Leader<'_, K, V> {
    #[inline]
    fn turn(&self) -> &Turn<K> {
        self.turn.as_ref().expect(NOT_ENDED)
    }

    #[inline]
    pub(crate) fn fetch_id(&self) -> LoadId {
        self.turn().fetch
    }

    /// Counts the lookup of a refresh now, for a caller that does not wait for how it ends.
    pub(crate) fn count_lookup(&mut self, count_as: CountAs) {
        if let Some(turn) = self.turn.as_mut().filter(|it| it.owes_lookup) {
            turn.owes_lookup = false;
            let locked = self.core.lock(self.core.shard(turn.hash));
            self.core
                .count_locked_lookup(&locked.guard, turn.hash.tag(), count_as);
        }
    }

    /// Counts the end of a fetch that has run until `ended`, and of the lookup if that is still owed.
    #[inline(always)]
    fn count(
        &self,
        guard: &ShardGuard<'_, K, V>,
        turn: &Turn<K>,
        ended: u64,
        outcome: Outcome,
        lookup: CountAs,
    ) {
        match self.core.unstored.get(outcome as usize) {
            Some(count) => _ = count.fetch_add(1, Relaxed),
            None => guard.shard.lock.counts().stored.add(1),
        }
        if let Some(began) = turn.began {
            self.core.time_fetch(guard, ended - began);
            if outcome == Outcome::Failed {
                guard.shard.lock.counts().load_failures.add(1);
            }
        }
        let lookup = if turn.owes_lookup {
            lookup
        } else {
            CountAs::Nothing
        };
        self.core
            .count_locked_lookup(guard, turn.hash.tag(), lookup);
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
        let (core, turn) = (self.core, self.turn.take()?);
        let (mut load, _wakeups, old);
        let mut locked = core.lock_in_drop(turn.hash)?;
        load = locked.guard.loads.remove(turn.hash.tag(), turn.load);
        let is_current = load.as_ref().is_some_and(|it| it.key.is_some());
        _wakeups = load
            .as_mut()
            .map(|it| it.resign(turn.fetch, &failure, &core.clock));
        if let Some(load) = load.take_if(|it| it.goes_on()) {
            locked.guard.loads.insert(load);
        }
        let key = turn.key.as_ref().filter(|_| turn.is_refresh);
        let (place, entry) = key
            .and_then(|key| catch_panic(|| locked.find(turn.hash.tag(), key)))
            .unzip();
        let kept = entry.flatten().zip(copy);
        let lookup = kept.map_or(CountAs::Miss, |_| CountAs::StaleHit);
        self.count(&locked.guard, &turn, core.clock.now(), outcome, lookup);
        old = kept.map(|(entry, copy)| copy(&entry.value));
        if is_current && let Some(refresh) = place.and_then(|it| locked.guard.refresh_mut(it)) {
            core.rules.back_off(refresh);
        }
        drop(locked);
        if turn.is_refresh {
            core.failed_refreshes
                .note(&core.name, core.clock.now(), why);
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
        match &turn.key {
            Some(key) => cycles::within(turn.fetch, || {
                rules.meta(turn.hash, Some((key, value)), ttl, None)
            }),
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
        load = locked.guard.loads.remove(turn.hash.tag(), turn.load);
        let (outcome, lookup) = match (found, load.as_ref().and_then(|it| it.key.as_ref())) {
            (Some(_), Some(_)) => (Outcome::Stored, CountAs::Hit),
            (Some(_), None) => (Outcome::Revoked, CountAs::Hit),
            (None, _) => (Outcome::Absent, CountAs::Miss),
        };
        self.count(&locked.guard, &turn, ended, outcome, lookup);
        let Some(load) = &mut load else {
            return;
        };
        let place = match &load.key {
            Some(key) if !turn.is_vacant => locked.find(turn.hash.tag(), key).0,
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
            drop(locked.guard);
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
            core.write(turn.hash).guard.shard.lock.counts().loads.add(1);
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
