//! Loading one key, with the fetch on the caller's thread or inside its future.

use std::pin::{Pin, pin};

use super::fetched::{Answer, FetchResult};
use super::leader::FetchTime;
use super::lookup::CountAs;
use super::role::{Fetcher, LoadKey, Role, Settled, any, old_value};
use crate::engine::{Engine, ShardGuard};
use crate::hash::HashedKey;
use crate::nesting;
use crate::shard::Caller;
use crate::sync::block_on;

/// The value of a key that has missed in `shard`: from another caller's fetch, or else from this one.
///
/// It is out of line to keep a miss's code, and the stack that it needs, out of the way of a hit.
#[inline(never)]
pub(crate) fn load<K, V, Q, T>(
    engine: &Engine<K, V>,
    key: HashedKey<'_, Q>,
    shard: ShardGuard<'_, K, V>,
    fetch: impl FnOnce() -> T,
) -> T
where
    K: Eq,
    V: Clone + Send + Sync + 'static,
    Q: LoadKey<K> + ?Sized,
    T: FetchResult<V>,
{
    match settle_blocking(engine, key, shard) {
        Settled::Answered(result) => result,
        Settled::Fetch(ref mut fetcher) => {
            let began = engine.cx.clock.now();
            let result = nesting::within(fetcher.leader.fetch_id(), fetch);
            finish(engine, key.key, fetcher, result, began)
        }
    }
}

/// It is a function of its own so that, in a debug build, its locals have left the stack before the fetch.
#[inline]
fn settle_blocking<'a, K, V, Q, T>(
    engine: &'a Engine<K, V>,
    key: HashedKey<'_, Q>,
    shard: ShardGuard<'a, K, V>,
) -> Settled<'a, K, V, T>
where
    K: Eq,
    V: Clone + 'static,
    Q: LoadKey<K> + ?Sized,
    T: FetchResult<V>,
{
    match Role::after_miss(engine, key, shard, Caller::default()) {
        Role::Fetch(fetcher) => Settled::Fetch(fetcher),
        other => block_on(other.settle(engine, key, any)),
    }
}

/// As [`load`], for a fetch that is a future. `wrap` makes the caller's result of the future's.
pub(crate) async fn load_async<K, V, Q, F, T>(
    engine: &Engine<K, V>,
    key: HashedKey<'_, Q>,
    role: Role<'_, K, V>,
    fetch: impl FnOnce() -> F,
    wrap: impl FnOnce(F::Output) -> T,
) -> T
where
    K: Eq,
    V: Clone + Send + Sync + 'static,
    Q: LoadKey<K> + ?Sized,
    F: Future,
    T: FetchResult<V>,
{
    let mut fetcher = match role {
        Role::Fetch(fetcher) => fetcher,
        other => match settle_boxed(other, engine, key).await {
            Settled::Answered(result) => return result,
            Settled::Fetch(fetcher) => fetcher,
        },
    };
    let (id, began) = (fetcher.leader.fetch_id(), engine.cx.clock.now());
    let output = nesting::Within(id, pin!(nesting::within(id, fetch))).await;
    finish(engine, key.key, &mut fetcher, wrap(output), began)
}

/// Few callers wait, so the others' futures and stacks are spared the room for it.
fn settle_boxed<'a, K: Eq, V: Clone + 'static, Q: LoadKey<K> + ?Sized, T: FetchResult<V>>(
    role: Role<'a, K, V>,
    engine: &'a Engine<K, V>,
    key: HashedKey<'_, Q>,
) -> Pin<Box<impl Future<Output = Settled<'a, K, V, T>>>> {
    Box::pin(role.settle(engine, key, any))
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn finish<K, V, Q, T>(
    engine: &Engine<K, V>,
    key: &Q,
    Fetcher { leader, refresh }: &mut Fetcher<'_, K, V>,
    result: T,
    began: u64,
) -> T
where
    K: Eq,
    V: Clone + Send + Sync + 'static,
    Q: LoadKey<K> + ?Sized,
    T: FetchResult<V>,
{
    leader.finish(result.answer(), FetchTime::since(engine, began), None);
    let Some((_, lookup)) = refresh.take() else {
        return result;
    };
    match result.answer() {
        Answer::Value(_) => lookup.end(CountAs::Hit),
        Answer::Absent => lookup.end(CountAs::Miss),
        Answer::Failure(_) => return old_value(key, lookup).map_or(result, T::from_value),
    }
    result
}
