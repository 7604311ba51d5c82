//! Singleflight: one fetch a key, shared by every thread and task that wants it.
//!
//! [`begin`](Missed::begin) makes a caller that has missed the *leader* of a new load, or a *waiter* for the one that its
//! shard has. [`finish`](Leader::finish) stores the leader's value unless a write has revoked the load, and dropping a
//! leader is a cancellation. A miss that nobody shares locks its shard twice, once for each.

use std::future::poll_fn;
use std::time::Duration;

use equivalent::Equivalent;
use timing_wheel::Clock;

use super::Core;
use super::counts::CountAs;
use super::leader::{Leader, Turn};
use super::read::Missed;
use super::removals::Cause;
use super::shard::Place;
use super::write::Locked;
use crate::flight::cycles::{self, LoadId};
use crate::flight::{Load, Reply, Ticket};
use crate::hash::{Hashed, KeyHash};
use crate::options::Options;

/// A borrowed key from which a load can make an owned one.
pub(crate) trait LoadKey<K>: Hashed<K> {
    fn owned(self) -> K;
}

impl<K, Q: Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized> LoadKey<K> for (KeyHash, &Q) {
    fn owned(self) -> K {
        self.1.to_owned().into()
    }
}

/// What is usable to a caller that does not judge values.
pub(crate) fn any<V>(_: &V) -> bool {
    true
}

pub(crate) enum Role<'a, K: Eq, V> {
    Hit(V),
    Lead(Leader<'a, K, V>),
    Wait(Waiter<'a, K, V>),
}

/// How a caller takes part in loads.
#[derive(Clone, Copy)]
pub(crate) struct Caller {
    /// The one fetch of a batch. Without it, each load's fetch has the load's id.
    pub(crate) fetch: Option<LoadId>,
    /// Whether its fetch is counted and timed with this load, as a batch's is with its first.
    pub(crate) is_counted: bool,
    /// Whether it wants the value. Otherwise it only starts a refresh.
    pub(crate) is_lookup: bool,
    /// Whether it waits for another's refresh, rather than take the value that is due.
    pub(crate) waits_for_refresh: bool,
    /// The nanoseconds after which others may take over a load that it has begun.
    pub(crate) patience: u64,
    /// How many more failed fetches it will wait through.
    pub(crate) failures_left: u64,
}

impl Caller {
    pub(super) fn new(options: &Options) -> Self {
        Self {
            fetch: None,
            is_counted: true,
            is_lookup: true,
            waits_for_refresh: false,
            patience: Clock::nanos(options.load_patience.unwrap_or(Duration::from_secs(30))),
            failures_left: options.max_failed_waits.unwrap_or(1).into(),
        }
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
        let (fetch, failures_left) = (caller.fetch.unwrap_or(load), caller.failures_left);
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
        table.counts().loads.add(caller.is_counted.into());
        let owes_lookup = count_as == CountAs::StaleHit;
        core.count_lookup(&table, hash, count_as.only_if(!owes_lookup));
        drop(table);
        let turn = Turn {
            hash,
            load,
            fetch,
            key: copy,
            began: caller.is_counted.then(|| core.clock.now()),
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
impl<K: Eq, V> Core<K, V> {
    /// Revokes the key's load, and makes its value due.
    pub(crate) fn force_miss(&self, key: impl Hashed<K>) -> Missed<'_, K, V> {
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

/// A caller that waits for another's fetch. If it leaves an open load, the next waiter is woken. So one that starts over
/// keeps this until it has had its chance to take over.
pub(crate) struct Waiter<'a, K, V> {
    pub(crate) core: &'a Core<K, V>,
    pub(crate) hash: KeyHash,
    pub(crate) caller: Caller,
    /// This is `None` once it has left.
    ticket: Option<(LoadId, Ticket<V>)>,
    /// How its lookup is counted when it is dropped, as by an error, a panic or a cancelled future.
    pub(crate) count_as: CountAs,
}

impl<K, V> Waiter<'_, K, V> {
    /// With no reply, the caller is to look its key up again.
    pub(crate) async fn reply(&mut self) -> Option<Reply<V>> {
        let (_, ticket) = self.ticket.as_ref()?;
        poll_fn(|context| ticket.poll(context, &mut self.caller.failures_left)).await
    }

    /// Gives up its place, and counts its lookup so.
    pub(crate) fn leave(&mut self, count_as: CountAs) {
        let id = self.ticket.take().map(|it| it.0);
        let (mut load, _wakeups);
        let Some(mut locked) = self.core.lock_in_drop(self.hash) else {
            return;
        };
        load = id.and_then(|id| locked.table.loads.remove(self.hash.tag(), id));
        _wakeups = load.as_ref().and_then(|it| it.pass_on());
        locked.table.loads.put_back(&mut load);
        self.core.count_lookup(&locked.table, self.hash, count_as);
    }
}

impl<K, V> Drop for Waiter<'_, K, V> {
    fn drop(&mut self) {
        self.leave(self.count_as);
    }
}
