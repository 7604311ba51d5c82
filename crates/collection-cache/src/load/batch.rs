//! Loading many keys, with one fetch for those that miss or are due for a refresh.
//!
//! A batch ends all the loads that it leads before it waits for any other. So batches that overlap, in
//! whatever order, cannot deadlock.

use std::any::Any;
use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::sync::Arc;

use super::fetched::{Answer, FetchResult};
use super::leader::FetchTime;
use super::lookup::{CountAs, LookupGuard};
use super::role::{Fetcher, Role, any, old_value};
use crate::engine::Engine;
use crate::hash::{HashedKey, KeyHash};
use crate::nesting::{self, LoadId};
use crate::shard::Caller;

/// One key's result from another caller's fetch.
struct KeyResult<V, E>(Result<Option<V>, Arc<E>>);

impl<V, E: Send + Sync + 'static> FetchResult<V> for KeyResult<V, E> {
    fn answer(&self) -> Answer<'_, V> {
        match &self.0 {
            Ok(value) => FetchResult::<V>::answer(value),
            Err(error) => Answer::Failure(Some(error.clone())),
        }
    }

    fn from_value(value: V) -> Self {
        Self(Ok(Some(value)))
    }

    fn absent() -> Option<Self> {
        Some(Self(Ok(None)))
    }

    fn from_error(error: Arc<dyn Any + Send + Sync>) -> Option<Self> {
        error.downcast().ok().map(|error| Self(Err(error)))
    }
}

/// A key that has no result yet.
struct Wanted<'a, K, V> {
    key: K,
    lookup: LookupGuard<'a, K, V>,
    failed_waits: u64,
}

pub(crate) async fn take_many<K, V, E, F>(
    engine: &Engine<K, V>,
    keys: Vec<(KeyHash, K)>,
    mut fetch: impl FnMut(Vec<K>) -> F,
) -> Result<HashMap<K, V>, Arc<E>>
where
    K: Hash + Eq + Clone,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
    F: Future<Output = Result<Vec<(K, V)>, E>>,
{
    let mut wanted = distinct(engine, keys);
    let mut found = HashMap::with_capacity(wanted.len());
    while !wanted.is_empty() {
        let (id, mut fetchers, mut waiters) = (LoadId::new(), Vec::new(), Vec::new());
        for Wanted {
            key,
            lookup,
            failed_waits,
        } in std::mem::take(&mut wanted)
        {
            let (hash, batch) = (lookup.hash, Some(id));
            lookup.end(CountAs::Nothing);
            match Role::new(
                engine,
                HashedKey { hash, key: &key },
                Caller {
                    batch,
                    failed_waits,
                },
                &mut any,
            ) {
                Role::Hit(value) => _ = found.insert(key, value),
                Role::Fetch(fetcher) => fetchers.push((key, fetcher)),
                Role::Wait(waiter) => waiters.push((key, waiter)),
            }
        }
        // The fetch is counted for a refresh if it has one, so that its failure is logged.
        let all = fetchers.iter_mut().map(|(.., fetcher)| fetcher);
        if let Some(counted) = all.min_by_key(|it| it.refresh.is_none()) {
            counted.leader.count_for_batch();
            let missing = Vec::from_iter(fetchers.iter().map(|(key, _)| key.clone()));
            let began = engine.cx.clock.now();
            // It is boxed, so that the caller's future need not have room for it.
            let mut future = Box::pin(nesting::within(id, || fetch(missing)));
            let result = nesting::Within(id, future.as_mut()).await;
            let mut time = FetchTime::since(engine, began);
            time.keys = fetchers.len() as u64;
            // Storing one value can run a listener, which may take a key whose load has yet to end.
            nesting::within(id, || finish(fetchers, result, time, &mut found))?;
        }
        for (key, mut waiter) in waiters {
            match waiter.reply(&mut any).await {
                Some(KeyResult(result)) => found.extend(result?.map(|value| (key, value))),
                None => wanted.push(Wanted {
                    key,
                    lookup: LookupGuard::new(engine, waiter.lookup.hash),
                    failed_waits: waiter.failed_waits,
                }),
            }
        }
    }
    Ok(found)
}

/// Each distinct key, with its lookup.
fn distinct<K: Hash + Eq + Clone, V>(
    engine: &Engine<K, V>,
    keys: Vec<(KeyHash, K)>,
) -> Vec<Wanted<'_, K, V>> {
    let mut seen = HashSet::new();
    let keys = keys.into_iter().filter(|(_, key)| seen.insert(key.clone()));
    let with_lookup = |(hash, key)| Wanted {
        key,
        lookup: LookupGuard::new(engine, hash),
        failed_waits: 0,
    };
    keys.map(with_lookup).collect()
}

/// Ends the batch's loads. If its fetch has failed, keys that were only due keep their old values, and
/// the error is returned if some key has none.
fn finish<K, V, E>(
    fetchers: Vec<(K, Fetcher<'_, K, V>)>,
    result: Result<Vec<(K, V)>, E>,
    time: FetchTime,
    found: &mut HashMap<K, V>,
) -> Result<(), Arc<E>>
where
    K: Hash + Eq,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    let mut fetched = result.map(HashMap::<K, V>::from_iter).map_err(Arc::new);
    let mut outcome = Ok(());
    for (
        key,
        Fetcher {
            mut leader,
            refresh,
        },
    ) in fetchers
    {
        let result = KeyResult(match &mut fetched {
            Ok(values) => Ok(values.remove(&key)),
            Err(error) => Err(error.clone()),
        });
        leader.finish(result.answer(), time, None);
        let lookup = refresh.map(|(_, lookup)| lookup);
        let value = match result.0 {
            Ok(value) => value.inspect(|_| lookup.into_iter().for_each(|it| it.end(CountAs::Hit))),
            Err(error) => {
                let old = lookup.and_then(|lookup| old_value(&key, lookup));
                if old.is_none() {
                    outcome = Err(error);
                }
                old
            }
        };
        found.extend(value.map(|value| (key, value)));
    }
    outcome
}
