//! Singleflight: one fetch a key, shared by every thread and task that wants it.
//!
//! [`begin`](Missed::begin) makes a caller that has missed the *leader* of a new load, or a *waiter* for the one that its
//! shard has. [`finish`](Leader::finish) stores the leader's value unless a write has revoked the load, and dropping a
//! leader is a cancellation. A miss that nobody shares locks its shard twice, once for each.

use equivalent::Equivalent;

use super::counts::CountAs;
use super::leader::{Leader, Turn};
use super::read::Missed;
use super::removals::Cause;
use super::shard::Place;
use super::wait::Waiter;
use super::write::Locked;
use crate::flight::cycles::{self, LoadId};
use crate::flight::{Caller, Joined, Load};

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

impl<'a, K: Eq, V: Clone + Send + Sync + 'static> Missed<'a, K, V> {
    /// Joins the key's load or starts one. A value that is not usable is removed.
    #[inline(always)]
    pub(crate) fn begin<Q: LoadKey<K> + ?Sized>(self, key: &Q) -> Role<'a, K, V> {
        let failures_left = self.core.max_failed_waits;
        self.begin_in(key, failures_left, None)
    }

    /// The same for a caller that will wait through `failures_left` failed fetches.
    #[inline(always)]
    pub(crate) fn begin_in<Q: LoadKey<K> + ?Sized>(
        self,
        key: &Q,
        failures_left: u64,
        batch: Option<Batch>,
    ) -> Role<'a, K, V> {
        if self.is_usable || !self.place.is_live {
            return self.join(key, failures_left, batch);
        }
        let mut locked = Locked::new(self.core, self.guard);
        locked.remove(self.place, Cause::Removed);
        let (Locked { guard, after }, place) = (locked, Place::vacant(self.place.tag));
        let role = Self {
            guard,
            place,
            ..self
        }
        .join(key, failures_left, batch);
        if let Role::Lead(leader) = &role {
            // The listener may take the key, and must not wait for this caller.
            cycles::within(leader.fetch_id(), || drop(after));
        }
        role
    }

    /// This is out of line to keep a miss's code, and the stack that it needs, out of the way of a hit.
    #[inline(never)]
    fn join<Q: LoadKey<K> + ?Sized>(
        self,
        key: &Q,
        failures_left: u64,
        batch: Option<Batch>,
    ) -> Role<'a, K, V> {
        let (core, hash, place) = (self.core, self.hash, self.place);
        // The copies are made first, since nothing may panic between the start of a load and its leader. They are
        // declared before the guard, so that they are dropped after the unlock.
        let (mut present, mut copy) = (None, None);
        let mut guard = self.guard;
        if let Some(slot) = place.slot.filter(|_| place.is_live) {
            present = Some(guard.store.get_mut(place.tag, slot).value.clone());
        }
        if core.rules.has_hooks || place.is_live {
            copy = Some(key.to_owned().into());
        }
        let (mut load, mut is_in_cycle) = (LoadId::new(), false);
        let intent = batch.map_or(Intent::LookUp, |it| it.intent);
        let count_as = match place.is_live {
            _ if intent == Intent::Refresh => CountAs::Nothing,
            true => CountAs::StaleHit,
            false => CountAs::Miss,
        };
        let patience = core
            .load_patience
            .max(batch.map_or(0, |it| it.least_patience));
        let fetch = batch.and_then(|it| it.fetch).unwrap_or(load);
        if let Some(running) = guard.loads.find(place.tag, key) {
            let caller = Caller {
                fetch,
                failures_left,
            };
            let may_wait = !place.is_live || intent == Intent::LookUpFresh;
            match running.join(caller, may_wait, patience, &core.clock) {
                Joined::AsLeader => load = running.id,
                Joined::AsWaiter(ticket) => {
                    return Role::Wait(Waiter {
                        core,
                        hash,
                        load: running.id,
                        ticket: Some(ticket),
                        count_as,
                    });
                }
                Joined::Not => {
                    if let Some(present) = present.take() {
                        core.count_locked_lookup(&guard, place.tag, count_as);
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
                opens_at: core.clock.recent().saturating_add(patience),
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
        core.count_locked_lookup(&guard, place.tag, count_as);
        drop(guard);
        let turn = Turn {
            hash,
            load,
            fetch,
            key: copy,
            began: is_counted.then(|| core.clock.now()),
            is_vacant: place.slot.is_none(),
            is_refresh: place.is_live,
            owes_lookup,
        };
        Role::Lead(Leader {
            core,
            turn: Some(turn),
            present,
            is_in_cycle,
        })
    }
}

#[cfg(feature = "loading")]
impl<K: Eq, V> super::Core<K, V> {
    /// Revokes the key's load, and makes its value due.
    pub(crate) fn force_miss(&self, hash: crate::hash::KeyHash, key: &K) -> Missed<'_, K, V> {
        use super::lifetimes::ALREADY;
        let mut locked = self.write(hash);
        locked.revoke(hash.tag(), key);
        let (place, _) = locked.find(hash.tag(), key);
        if let Some(refresh) = locked.guard.refresh_mut(place) {
            (refresh.due_at, refresh.aged_at) = (ALREADY, ALREADY);
        }
        Missed {
            core: self,
            guard: locked.guard,
            hash,
            place,
            is_usable: true,
        }
    }
}
