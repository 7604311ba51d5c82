//! Singleflight: one fetch a key, shared by every thread and task that wants it.
//!
//! [`begin`](Missed::begin) makes a caller that has missed the *leader* of a new load, or a *waiter* for the one that its
//! shard has. [`finish`](Leader::finish) stores the leader's value unless a write has revoked the load, and dropping a
//! leader is a cancellation. A miss that nobody shares locks its shard twice, once for each.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Core;
use super::caller::{Caller, LoadKey, Waiter};
use super::counts::CountAs;
use super::read::Missed;
use super::removals::Cause;
use super::shard::Place;
use super::write::Locked;
use crate::flight::cycles::{self, LoadId};
use crate::flight::{Load, Reply, SharedError};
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

pub(crate) enum Role<'a, K: Eq, V> {
    Hit(V),
    Lead(Leader<'a, K, V>),
    Wait(Waiter<'a, K, V>),
}

/// One leader's part in a load. A load has one more for each caller that takes over.
pub(super) struct Attempt<K> {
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
    /// Whether the lookup has yet to be counted, as a refresh is a hit or a miss by how it ends.
    pub(super) owes_lookup: bool,
}

impl<K> Attempt<K> {
    /// Counts the end of a fetch that has run until `ended`, and of the lookup if that is still owed.
    #[inline(always)]
    pub(super) fn count<V>(&self, shard: &Locked<K, V>, ended: u64, how: Outcome, lookup: CountAs) {
        let (core, counts) = (shard.core, shard.table.counts());
        match core.unstored.get(how as usize) {
            Some(count) => _ = count.fetch_add(1, Relaxed),
            None => counts.stored.add(1),
        }
        if let Some(began) = self.began {
            core.time_fetch(counts, ended - began);
            if how == Outcome::Failed {
                counts.load_failures.add(1);
            }
        }
        core.count_lookup(&shard.table, self.hash, lookup.only_if(self.owes_lookup));
    }
}

/// The caller that runs a fetch.
pub(crate) struct Leader<'a, K: Eq, V> {
    pub(super) core: &'a Core<K, V>,
    /// This is `None` once the leader's part has ended.
    pub(super) attempt: Option<Attempt<K>>,
    /// In a refresh, the value that is due.
    pub(crate) present: Option<V>,
    /// Whether the key's load waits for this caller. Its own fetch is then in no table, and so is not stored.
    #[cfg_attr(not(feature = "loading"), expect(dead_code))]
    pub(crate) is_in_cycle: bool,
}

impl<K: Eq, V> Leader<'_, K, V> {
    fn attempt(&self) -> &Attempt<K> {
        self.attempt.as_ref().expect(NOT_ENDED)
    }

    pub(crate) fn fetch_id(&self) -> LoadId {
        self.attempt().fetch
    }
}

impl<'a, K: Eq, V: Clone + Send + Sync + 'static> Missed<'a, K, V> {
    /// Joins the key's load or starts one. A value that is not usable is removed.
    #[inline(always)]
    pub(crate) fn begin(mut self, key: impl LoadKey<K>, caller: &Caller) -> Role<'a, K, V> {
        if self.is_usable || !self.place.is_live {
            return self.join(key, caller);
        }
        let mut locked = Locked::new(self.core, self.core.shard(key.hash()), self.table);
        locked.remove(self.place, Cause::Removed);
        (self.table, self.place) = (locked.table, Place::vacant(self.place.tag));
        let role = self.join(key, caller);
        if let Role::Lead(leader) = &role {
            // The listener may take the key, and must not wait for this caller.
            cycles::within(leader.fetch_id(), || drop(locked.after));
        }
        role
    }

    /// This is out of line to keep a miss's code, and the stack that it needs, out of the way of a hit.
    #[inline(never)]
    fn join(self, key: impl LoadKey<K>, caller: &Caller) -> Role<'a, K, V> {
        let (core, hash, place) = (self.core, key.hash(), self.place);
        // The copies are made first, since nothing may panic between the start of a load and its leader. They are
        // declared before the guard, so that they are dropped after the unlock.
        let (mut present, mut copy) = (None, None);
        let mut table = self.table;
        if let Some(slot) = place.slot.filter(|_| place.is_live) {
            present = Some(table.store.get_mut(place.tag, slot).value.clone());
        }
        if core.rules.has_hooks || place.is_live {
            copy = Some(key.owned());
        }
        let (mut load, mut is_in_cycle) = (LoadId::new(), false);
        let count_as = match place.is_live {
            _ if !caller.is_lookup => CountAs::Nothing,
            true => CountAs::StaleHit,
            false => CountAs::Miss,
        };
        let (fetch, failures_left) = (caller.batch.unwrap_or(load), caller.failures_left);
        if let Some(running) = table.loads.find(key) {
            if running.take_over(fetch, failures_left, caller.patience, &core.clock) {
                load = running.id;
            } else if (!place.is_live || caller.waits_for_refresh)
                && let Some(ticket) = running.enqueue(failures_left, &core.clock)
            {
                return Role::Wait(Waiter {
                    core,
                    hash,
                    caller: *caller,
                    ticket: Some((running.id, ticket)),
                    count_as,
                });
            } else if let Some(present) = present.take() {
                core.count_lookup(&table, hash, count_as);
                return Role::Hit(present);
            } else {
                is_in_cycle = true;
            }
        } else {
            table.loads.insert(Load {
                id: load,
                tag: place.tag,
                key: Some(key.owned()),
                fetch,
                opens_at: core.clock.recent().saturating_add(caller.patience),
                longest_life: None,
                crowd: None,
            });
        }
        table.counts().loads.add(caller.counts_fetch.into());
        let owes_lookup = count_as == CountAs::StaleHit;
        core.count_lookup(&table, hash, count_as.only_if(!owes_lookup));
        drop(table);
        let attempt = Attempt {
            hash,
            load,
            fetch,
            key: copy,
            began: caller.counts_fetch.then(|| core.clock.now()),
            is_vacant: place.slot.is_none(),
            is_refresh: place.is_live,
            owes_lookup,
        };
        Role::Lead(Leader {
            core,
            attempt: Some(attempt),
            present,
            is_in_cycle,
        })
    }
}

impl<K: Eq, V: Clone + Send + Sync + 'static> Leader<'_, K, V> {
    /// Ends the load with what its fetch has just found. `ttl` is the value's own. If a refresh has failed, this
    /// returns the old value, unless that has gone meanwhile.
    #[inline]
    pub(crate) fn finish(&mut self, answer: Answer<'_, V>, ttl: Option<Duration>) -> Option<V> {
        let ended = self.core.clock.now();
        let nanos = self.attempt().began.map_or(0, |it| ended - it);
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
        let found = match answer {
            Answer::Value(value) => Some((value, &mut self.meta(value, ttl, ended, nanos))),
            Answer::Absent => None,
            Answer::Failure(error) => return self.fail(error, &"it returned an error"),
        };
        self.answer(found, ended);
        None
    }

    #[inline(always)]
    fn meta(&self, value: &V, ttl: Option<Duration>, ended: u64, nanos: u64) -> Meta {
        let (rules, attempt) = (&self.core.rules, self.attempt());
        let with_hooks = |key| rules.meta(attempt.hash, Some((key, value)), ttl, None);
        let mut meta = match &attempt.key {
            Some(key) => cycles::within(attempt.fetch, || with_hooks(key)),
            None => rules.meta(attempt.hash, None, ttl, Some(ended)),
        };
        meta.fetch_nanos = nanos;
        if self.core.policy == Policy::CostAware && meta.price.cost.is_typical() {
            meta.price.cost = CostClass::new(Some(nanos.max(1)), meta.price.weight);
        }
        meta
    }

    /// Stores the value, or with none removes the one that was being refreshed, unless a write has revoked the
    /// load or another leader has ended it. Then it answers the waiters, before the listeners, which may be slow.
    #[inline(always)]
    fn answer(&mut self, found: Option<(&V, &mut Meta)>, ended: u64) {
        let (found, meta) = found.unzip();
        // These are declared before the guard, so that they are dropped after the unlock.
        let mut copy = found.cloned();
        let (attempt, mut load);
        let mut locked = self.core.write(self.attempt().hash);
        attempt = self.attempt.take().expect(NOT_ENDED);
        load = locked.table.loads.remove(attempt.hash.tag(), attempt.load);
        let (outcome, lookup) = match load.as_ref().and_then(|it| it.key.as_ref()) {
            _ if found.is_none() => (Outcome::Absent, CountAs::Miss),
            Some(_) => (Outcome::Stored, CountAs::Hit),
            None => (Outcome::Revoked, CountAs::Hit),
        };
        attempt.count(&locked, ended, outcome, lookup);
        let Some(load) = &mut load else {
            return;
        };
        let place = match &load.key {
            Some(key) if !attempt.is_vacant => locked.find((attempt.hash, key)).0,
            _ => Place::vacant(attempt.hash.tag()),
        };
        if let Some(key) = load.key.take() {
            if let Some((value, meta)) = copy.take().zip(meta) {
                load.longest_life
                    .inspect(|&ttl| self.core.rules.shorten(meta, ttl));
                locked.put(place, key, value, meta);
            } else if attempt.is_refresh {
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

#[cfg(feature = "loading")]
impl<K: Eq, V> Core<K, V> {
    /// Revokes the key's load, and makes its value due.
    pub(crate) fn force_miss(&self, key: impl LoadKey<K>) -> Missed<'_, K, V> {
        use super::lifetimes::ALREADY;
        let mut locked = self.write(key.hash());
        locked.revoke(key);
        let (place, _) = locked.find(key);
        if let Some(refresh) = locked.refresh_mut(place) {
            (refresh.due_at, refresh.aged_at) = (ALREADY, ALREADY);
        }
        Missed {
            core: self,
            table: locked.table,
            place,
            is_usable: true,
        }
    }
}
