//! Deciding a caller's part in getting a key's value.

use equivalent::Equivalent;

use super::fetched::Shape;
use super::leader::{LeaderGuard, Load};
use super::lookup::LookupGuard;
use crate::engine::{Engine, NotFresh};
use crate::flight::{LoadId, Outcome, Wait};
use crate::hash::KeyHash;
use crate::shard::{JoinResult, LoadTicket};

/// A borrowed key from which a load can make an owned one.
pub(crate) trait LoadKey<K>: Equivalent<K> + ToOwned<Owned: Into<K>> {}

impl<K, Q: Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized> LoadKey<K> for Q {}

pub(super) enum Role<'a, K: Eq, V> {
    /// The cache has a value for the caller, and has counted the hit.
    Hit(V),
    Fetch(Fetcher<'a, K, V>),
    Wait(Waiter<'a, K, V>),
}

/// A caller that is to run its fetch.
pub(super) struct Fetcher<'a, K: Eq, V> {
    pub(super) leader: LeaderGuard<'a, K, V>,
    /// In a refresh, this is the present value and the lookup. Otherwise a miss has been counted.
    pub(super) refresh: Option<(V, LookupGuard<'a, K, V>)>,
}

/// A caller that is to wait for another's fetch.
pub(super) struct Waiter<'a, K, V> {
    wait: Wait,
    lookup: LookupGuard<'a, K, V>,
}

impl<'a, K: Eq, V: Clone> Role<'a, K, V> {
    /// Looks the key up, and on a miss joins its load or starts one. `batch` is the caller's fetch, if
    /// that is for several keys.
    pub(super) fn new<Q: LoadKey<K> + ?Sized>(
        engine: &'a Engine<K, V>,
        key: (KeyHash, &Q),
        batch: Option<LoadId>,
    ) -> Self {
        match engine.get_fresh(key.0, key.1) {
            Ok(value) => Self::Hit(value),
            Err(missed) => Self::after_miss(engine, key, missed, batch),
        }
    }

    /// The rest of [`new`](Self::new), under the lock that the lookup took.
    #[inline]
    pub(super) fn after_miss<Q: LoadKey<K> + ?Sized>(
        engine: &'a Engine<K, V>,
        (hash, key): (KeyHash, &Q),
        mut missed: NotFresh<'a, K, V>,
        batch: Option<LoadId>,
    ) -> Self {
        let cx = &engine.cx;
        // The copy is made first: once the load is listed, nothing may panic until a guard has it.
        let key_for_hooks = cx.config.has_hooks().then(|| key.to_owned().into());
        let ticket = match missed.shard.join_load(cx, (hash, key), batch) {
            JoinResult::Leader(ticket) => ticket,
            JoinResult::Waiter(flight) => {
                if let Some(present) = missed.due.take() {
                    missed.shard.count_lookup(cx, hash.tag(), true);
                    return Self::Hit(present);
                }
                drop(missed);
                if let Some(wait) = Wait::unless_circular(flight, &cx.clock) {
                    let lookup = LookupGuard::new(engine, hash);
                    return Self::Wait(Waiter { wait, lookup });
                }
                let (shard, due) = (engine.lock(hash), None);
                missed = NotFresh { shard, due };
                LoadTicket::unlisted(hash, batch)
            }
        };
        let NotFresh { mut shard, due } = missed;
        if batch.is_none() {
            shard.count_load();
        }
        if due.is_none() {
            shard.count_lookup(cx, hash.tag(), false);
        }
        drop(shard);
        let load = Load {
            ticket,
            key_for_hooks,
            is_refresh: due.is_some(),
            counts_failure: batch.is_none(),
        };
        Self::Fetch(Fetcher {
            leader: LeaderGuard::new(engine, load),
            refresh: due.map(|present| (present, LookupGuard::new(engine, hash))),
        })
    }

    /// Waits for other callers' loads until one gives an answer, or it falls to this caller to fetch.
    pub(super) async fn settle<Q: LoadKey<K> + ?Sized, T: Shape<V>>(
        mut self,
        engine: &'a Engine<K, V>,
        key: (KeyHash, &Q),
    ) -> Result<T, Fetcher<'a, K, V>>
    where
        V: 'static,
    {
        loop {
            let waiter = match self {
                Self::Hit(value) => return Ok(T::from_value(value)),
                Self::Fetch(fetcher) => return Err(fetcher),
                Self::Wait(waiter) => waiter,
            };
            match waiter.reply().await {
                Ok(result) => return Ok(result),
                Err(lookup) => lookup.start_over(),
            }
            self = Self::new(engine, key, None);
        }
    }
}

impl<'a, K, V: Clone + 'static> Waiter<'a, K, V> {
    /// The other caller's result, with the lookup counted. If there is none that suits this caller, it
    /// gets the lookup back, and must start over.
    pub(super) async fn reply<T: Shape<V>>(self) -> Result<T, LookupGuard<'a, K, V>> {
        let result = match self.wait.await {
            Outcome::Value(value) => {
                let value = value
                    .downcast_ref::<V>()
                    .expect("a cache has one type of value");
                let result = T::from_value(value.clone());
                self.lookup.shared_load();
                return Ok(result);
            }
            Outcome::Error(error) => T::from_error(error),
            Outcome::Absent => T::absent(),
            Outcome::Retry => None,
        };
        result.ok_or(self.lookup)
    }
}

/// Ends the lookup of a refresh that has failed. Returns the old value, unless that has expired or been
/// removed meanwhile.
pub(super) fn old_value<K, V: Clone>(
    engine: &Engine<K, V>,
    (hash, key): (KeyHash, &(impl Equivalent<K> + ?Sized)),
    lookup: LookupGuard<'_, K, V>,
) -> Option<V> {
    let mut shard = engine.lock(hash);
    let value = shard.peek(&engine.cx, hash.tag(), key)?.0.value.clone();
    drop(shard);
    lookup.hit();
    Some(value)
}
