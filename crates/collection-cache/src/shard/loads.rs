//! A shard's part in loads: who leads one, and what is stored and counted when it ends.

use std::sync::Arc;
use std::time::Duration;

use equivalent::Equivalent;

use super::Shard;
use super::load_table::Load;
use super::lookup::has;
use crate::context::Context;
use crate::hash::{HashedKey, KeyHash, Tag};
use crate::meta::after;
use crate::nesting::LoadId;
use crate::waiters::{Resignation, Waiters};

/// After a refresh that brought no value, the old one is served this long before the next attempt.
const REFRESH_RETRY: Duration = Duration::from_secs(1);

/// What a caller brings to a load.
#[derive(Clone, Copy, Default)]
pub(crate) struct Caller {
    /// Its fetch, if that is for several keys.
    pub(crate) batch: Option<LoadId>,
    /// How many fetches of the key it has waited for in vain.
    pub(crate) failed_waits: u64,
}

/// One leader's part in a load.
#[derive(Clone, Copy)]
pub(crate) struct Attempt {
    pub(crate) hash: KeyHash,
    load: LoadId,
    /// The fetch that this leader runs.
    pub(crate) fetch: LoadId,
    /// How many takeovers came before this leader.
    pub(crate) generation: u64,
}

impl Attempt {
    /// The first attempt at a new load. Its value is stored only if a shard has recorded that load.
    #[inline]
    pub(crate) fn first(hash: KeyHash, batch: Option<LoadId>) -> Self {
        let load = LoadId::new();
        Self {
            hash,
            load,
            fetch: batch.unwrap_or(load),
            generation: 0,
        }
    }
}

pub(crate) enum Joined {
    AsLeader(Attempt),
    AsWaiter(Arc<Waiters>),
}

/// What is left of a load. Both parts are `None` if another leader has ended it.
pub(crate) struct EndedLoad<K> {
    /// This is `None` if a write has revoked the load.
    pub(crate) key: Option<K>,
    pub(crate) waiters: Option<Arc<Waiters>>,
}

/// What becomes of a load when a leader resigns.
pub(crate) enum Resigned<K> {
    Ended(EndedLoad<K>),
    /// It has another leader, or a waiter is to take over.
    GoesOn(Arc<Waiters>),
}

impl<K, V> Shard<K, V> {
    /// Starts a load of the key, takes over one that is open, or else joins the one under way.
    #[inline]
    pub(crate) fn join_load<Q>(
        &mut self,
        cx: &Context<K, V>,
        HashedKey { hash, key }: HashedKey<'_, Q>,
        caller: Caller,
    ) -> Joined
    where
        Q: Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        let attempt = Attempt::first(hash, caller.batch);
        if let Some(load) = self.loads.find(hash.tag(), key) {
            return join_existing(cx, load, attempt, caller);
        }
        self.loads.insert(Load {
            id: attempt.load,
            hash,
            key: Some(key.to_owned().into()),
            fetch: attempt.fetch,
            stalls_at: after(&cx.clock, cx.load_patience),
            waiters: None,
        });
        Joined::AsLeader(attempt)
    }

    /// Ends a load that has an answer.
    #[inline]
    pub(crate) fn end_load(&mut self, attempt: Attempt) -> EndedLoad<K> {
        ended(self.loads.remove(attempt.hash.tag(), attempt.load))
    }

    /// Counts out a leader that has no value.
    pub(crate) fn resign_load(&mut self, attempt: Attempt, why: Resignation) -> Resigned<K> {
        let Some(load) = self.loads.remove(attempt.hash.tag(), attempt.load) else {
            return Resigned::Ended(ended(None));
        };
        // This happens under the shard's lock, so nobody joins between the count and the removal.
        let goes_on = |it: &Arc<Waiters>| it.resign(attempt.fetch, why, load.key.is_none());
        let Some(waiters) = load.waiters.clone().filter(goes_on) else {
            return Resigned::Ended(ended(Some(load)));
        };
        self.loads.insert(load);
        Resigned::GoesOn(waiters)
    }

    /// Ends a load whose last waiter has left without taking over, unless a caller has come since.
    pub(crate) fn end_if_deserted(&mut self, tag: Tag, waiters: &Waiters) {
        if waiters.is_deserted() {
            self.loads.remove(tag, waiters.load);
        }
    }

    /// Lets the old value be served for a while before the next attempt to refresh it.
    pub(crate) fn put_off_refresh(
        &mut self,
        cx: &Context<K, V>,
        attempt: Attempt,
        resigned: &Resigned<K>,
    ) where
        K: Eq,
    {
        let tag = attempt.hash.tag();
        let key = match resigned {
            Resigned::Ended(load) => load.key.as_ref(),
            Resigned::GoesOn(_) => self.loads.key_of(tag, attempt.load),
        };
        if let Some(key) = key
            && let Some((slot, _)) = self.table.store.find(tag, has(key))
            && let Some(columns) = &mut self.table.columns
        {
            columns.put_off_refresh(slot, cx.clock.after(REFRESH_RETRY));
        }
    }

    /// Keeps the key's load, if it has one, from being stored or joined.
    #[inline]
    pub(crate) fn revoke_load(&mut self, tag: Tag, key: &(impl Equivalent<K> + ?Sized)) {
        self.loads.revoke(tag, key);
    }
}

#[inline]
fn ended<K>(load: Option<Load<K>>) -> EndedLoad<K> {
    let (key, waiters) = load.map_or((None, None), |it| (it.key, it.waiters));
    EndedLoad { key, waiters }
}

#[inline(never)]
fn join_existing<K, V>(
    cx: &Context<K, V>,
    load: &mut Load<K>,
    attempt: Attempt,
    caller: Caller,
) -> Joined {
    let first_waiter = || Waiters::new(load.id, load.fetch, load.stalls_at, &cx.clock);
    let waiters = load.waiters.get_or_insert_with(first_waiter);
    let must_lead = caller.failed_waits >= cx.max_failed_waits;
    match waiters.take_over(attempt.fetch, cx.load_patience, must_lead) {
        None => Joined::AsWaiter(waiters.clone()),
        Some(generation) => Joined::AsLeader(Attempt {
            load: load.id,
            generation,
            ..attempt
        }),
    }
}
