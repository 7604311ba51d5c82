//! Deciding a caller's part in getting a key's value.

use equivalent::Equivalent;

use super::fetched::FetchResult;
use super::leader::{Leader, LeaderGuard};
use super::lookup::{CountAs, LookupGuard};
use super::waiter::Waiter;
use crate::engine::{Engine, Probe, ShardGuard};
use crate::hash::HashedKey;
use crate::nesting;
use crate::removal::Cause;
use crate::shard::{Attempt, Caller, Joined, Old};
use crate::waiters::Wait;

/// A borrowed key from which a load can make an owned one.
pub(crate) trait LoadKey<K>: Equivalent<K> + ToOwned<Owned: Into<K>> {}

impl<K, Q: Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized> LoadKey<K> for Q {}

pub(crate) enum Role<'a, K: Eq, V> {
    /// The cache has a value for the caller, and has counted the hit.
    Hit(V),
    Fetch(Fetcher<'a, K, V>),
    Wait(Waiter<'a, K, V>),
}

/// A caller that is to run its fetch.
pub(crate) struct Fetcher<'a, K: Eq, V> {
    pub(super) leader: LeaderGuard<'a, K, V>,
    /// In a refresh, this is the present value and the lookup. Otherwise a miss has been counted.
    pub(super) refresh: Option<(V, LookupGuard<'a, K, V>)>,
}

/// A caller's part once it has no more to wait for.
pub(crate) enum Settled<'a, K: Eq, V, T> {
    Answered(T),
    Fetch(Fetcher<'a, K, V>),
}

impl<'a, K: Eq, V: Clone> Role<'a, K, V> {
    /// Looks the key up, and on a miss joins its load or starts one. A value that is not `usable` is removed.
    pub(crate) fn new<Q: LoadKey<K> + ?Sized>(
        engine: &'a Engine<K, V>,
        key: HashedKey<'_, Q>,
        caller: Caller,
        usable: &mut impl FnMut(&V) -> bool,
    ) -> Self {
        let (mut out, mut is_rejected) = (engine.pending_removals(), false);
        let judge = |value: &V| {
            is_rejected = !usable(value);
            !is_rejected
        };
        let mut shard = match engine.look_up_fresh(key, judge) {
            Probe::Answered(value) => return Self::Hit(value),
            Probe::Unanswered(shard) => shard,
        };
        if is_rejected {
            shard.remove_value(
                &engine.cx,
                key.hash.tag(),
                key.key,
                Old::Unchecked,
                Cause::Removed,
                &mut out,
            );
        }
        let mut role = Self::after_miss(engine, key, shard, caller);
        if let Self::Fetch(Fetcher { leader, .. }) = &mut role {
            // The listener may take the key, and must not wait for this caller.
            nesting::within(leader.fetch_id(), || drop(out));
        }
        role
    }

    /// The rest of [`new`](Self::new), under the lock that the lookup took.
    #[inline]
    pub(crate) fn after_miss<Q: LoadKey<K> + ?Sized>(
        engine: &'a Engine<K, V>,
        key: HashedKey<'_, Q>,
        shard: ShardGuard<'a, K, V>,
        caller: Caller,
    ) -> Self {
        let (cx, hash) = (&engine.cx, key.hash);
        let Caller {
            batch,
            failed_waits,
        } = caller;
        // It is declared before the lock's guard, so that even a panic drops it unlocked.
        let mut due = None;
        let mut shard = shard;
        // The copies are made first: once the load has started, nothing may panic until a guard has it.
        if cx.config.refreshes() {
            due = shard
                .peek(cx, hash.tag(), key.key)
                .map(|(entry, _)| entry.value.clone());
        }
        let key_for_hooks = cx.config.has_hooks().then(|| key.key.to_owned().into());
        let attempt = match shard.join_load(cx, key, caller) {
            Joined::AsLeader(attempt) => attempt,
            Joined::AsWaiter(waiters) => {
                if let Some(present) = due {
                    shard.count_lookup(cx, hash.tag(), true);
                    drop(shard);
                    drop(key_for_hooks);
                    return Self::Hit(present);
                }
                if let Some(wait) =
                    Wait::unless_circular(waiters, cx.max_failed_waits.saturating_sub(failed_waits))
                {
                    drop(shard);
                    let lookup = LookupGuard::new(engine, hash);
                    let waiter = Waiter {
                        wait,
                        lookup,
                        failed_waits,
                    };
                    drop(key_for_hooks);
                    return Self::Wait(waiter);
                }
                Attempt::first(hash, batch)
            }
        };
        if batch.is_none() {
            shard.count_load();
        }
        if due.is_none() {
            shard.count_lookup(cx, hash.tag(), false);
        }
        drop(shard);
        let leader = Leader {
            attempt,
            key_for_hooks,
            is_refresh: due.is_some(),
            is_counted: batch.is_none(),
        };
        Self::Fetch(Fetcher {
            leader: LeaderGuard::new(engine, leader),
            refresh: due.map(|present| (present, LookupGuard::new(engine, hash))),
        })
    }

    /// Waits for other callers' loads until one gives an answer, or it falls to this caller to fetch.
    pub(crate) async fn settle<Q: LoadKey<K> + ?Sized, T: FetchResult<V>>(
        mut self,
        engine: &'a Engine<K, V>,
        key: HashedKey<'_, Q>,
        mut usable: impl FnMut(&V) -> bool,
    ) -> Settled<'a, K, V, T>
    where
        V: 'static,
    {
        loop {
            let mut waiter = match self {
                Self::Hit(value) => return Settled::Answered(T::from_value(value)),
                Self::Fetch(fetcher) => return Settled::Fetch(fetcher),
                Self::Wait(waiter) => waiter,
            };
            if let Some(result) = waiter.reply(&mut usable).await {
                return Settled::Answered(result);
            }
            let caller = Caller {
                batch: None,
                failed_waits: waiter.failed_waits,
            };
            self = Self::new(engine, key, caller, &mut usable);
        }
    }
}

/// What is usable to a caller that does not judge values.
#[inline(always)]
pub(crate) fn any<V>(_: &V) -> bool {
    true
}

/// Ends the lookup of a refresh that has failed. Returns the old value, unless that has expired or been
/// removed meanwhile.
pub(super) fn old_value<K, V: Clone>(
    key: &(impl Equivalent<K> + ?Sized),
    lookup: LookupGuard<'_, K, V>,
) -> Option<V> {
    let LookupGuard { engine, hash, .. } = lookup;
    let mut shard = engine.lock(hash);
    let value = shard.peek(&engine.cx, hash.tag(), key)?.0.value.clone();
    drop(shard);
    lookup.end(CountAs::Hit);
    Some(value)
}
