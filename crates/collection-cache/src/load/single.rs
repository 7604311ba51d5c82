//! Loading one key, with the fetch on the caller's thread or inside its future.

use std::pin::pin;

use super::fetched::{Answer, Shape};
use super::leader::FetchTime;
use super::role::{Fetcher, LoadKey, Role, old_value};
use crate::engine::{Engine, NotFresh};
use crate::flight::nesting;
use crate::hash::KeyHash;
use crate::sync::block_on;

/// The key's value, from the cache, from another caller's fetch, or else from this one.
#[inline(always)]
pub(crate) fn load<K, V, Q, T>(
    engine: &Engine<K, V>,
    key: (KeyHash, &Q),
    fetch: impl FnOnce() -> T,
) -> T
where
    K: Eq,
    V: Clone + Send + Sync + 'static,
    Q: LoadKey<K> + ?Sized,
    T: Shape<V>,
{
    match engine.get_fresh(key.0, key.1) {
        Ok(value) => T::from_value(value),
        Err(missed) => load_missed(engine, key, missed, fetch),
    }
}

/// This is out of line to keep a miss's code, and the stack that it needs, out of the way of a hit.
#[inline(never)]
fn load_missed<K, V, Q, T>(
    engine: &Engine<K, V>,
    key: (KeyHash, &Q),
    missed: NotFresh<'_, K, V>,
    fetch: impl FnOnce() -> T,
) -> T
where
    K: Eq,
    V: Clone + Send + Sync + 'static,
    Q: LoadKey<K> + ?Sized,
    T: Shape<V>,
{
    let mut fetcher = match Role::after_miss(engine, key, missed, None) {
        Role::Fetch(fetcher) => fetcher,
        other => match block_on(other.settle(engine, key)) {
            Ok(result) => return result,
            Err(fetcher) => fetcher,
        },
    };
    let began = FetchTime::begin(engine);
    let result = nesting::within(fetcher.leader.fetch_id(), fetch);
    finish(engine, key, fetcher, result, began)
}

/// As [`load`], for a fetch that is a future. `shape` makes the caller's result of the future's.
#[inline(always)]
pub(crate) async fn load_async<K, V, Q, F, T>(
    engine: &Engine<K, V>,
    key: (KeyHash, &Q),
    fetch: impl FnOnce() -> F,
    shape: impl FnOnce(F::Output) -> T,
) -> T
where
    K: Eq,
    V: Clone + Send + Sync + 'static,
    Q: LoadKey<K> + ?Sized,
    F: Future,
    T: Shape<V>,
{
    let role = match engine.get_fresh(key.0, key.1) {
        Ok(value) => return T::from_value(value),
        Err(missed) => Role::after_miss(engine, key, missed, None),
    };
    // The rest is boxed, so that a hit does not carry the fetch's future around with it.
    let rest = Box::pin(async move {
        let mut fetcher = match role {
            Role::Fetch(fetcher) => fetcher,
            other => match other.settle(engine, key).await {
                Ok(result) => return result,
                Err(fetcher) => fetcher,
            },
        };
        let (id, began) = (fetcher.leader.fetch_id(), FetchTime::begin(engine));
        let output = nesting::Within(id, pin!(nesting::within(id, fetch))).await;
        finish(engine, key, fetcher, shape(output), began)
    });
    rest.await
}

#[inline]
fn finish<K, V, Q, T>(
    engine: &Engine<K, V>,
    key: (KeyHash, &Q),
    Fetcher { leader, refresh }: Fetcher<'_, K, V>,
    result: T,
    began: Option<u64>,
) -> T
where
    K: Eq,
    V: Clone + Send + Sync + 'static,
    Q: LoadKey<K> + ?Sized,
    T: Shape<V>,
{
    leader.finish(result.answer(), FetchTime::end(engine, began));
    let Some((_, lookup)) = refresh else {
        return result;
    };
    match result.answer() {
        Answer::Value(_) => lookup.hit(),
        Answer::Absent => drop(lookup),
        Answer::Failure(_) => return old_value(engine, key, lookup).map_or(result, T::from_value),
    }
    result
}
