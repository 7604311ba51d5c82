//! Loading one key, with the fetch as a tokio task that outlives its caller.

use std::panic;
use std::sync::Arc;

use tracing::Instrument;

use super::fetched::{FetchResult, SharedResult};
use super::leader::LeaderGuard;
use super::lookup::CountAs;
use super::owned::OwnedLeader;
use super::role::{Fetcher, LoadKey, Role, Settled, any};
use crate::engine::SharedEngine;
use crate::hash::HashedKey;
use crate::nesting::{self, Dependence};
use crate::shard::Caller;

pub(crate) async fn take_detached<K, V, Q, E, F>(
    engine: &Arc<SharedEngine<K, V>>,
    key: HashedKey<'_, Q>,
    fetch: impl FnOnce() -> F,
) -> Result<V, Arc<E>>
where
    K: Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    Q: LoadKey<K> + ?Sized,
    E: Send + Sync + 'static,
    F: Future<Output = Result<V, E>> + Send + 'static,
{
    let settled = match Role::new(engine, key, Caller::default(), &mut any) {
        Role::Hit(value) => return Ok(value),
        other => Box::pin(other.settle(engine, key, any)).await,
    };
    let (_dependence, task) = match settled {
        Settled::Answered(SharedResult(result)) => return result,
        Settled::Fetch(Fetcher {
            leader,
            refresh: Some((present, lookup)),
        }) => {
            lookup.end(CountAs::Hit);
            spawn(engine, leader, fetch);
            return Ok(present);
        }
        Settled::Fetch(Fetcher { mut leader, .. }) => {
            let dependence = Dependence::on(&[leader.fetch_id()]);
            (dependence, spawn(engine, leader, fetch))
        }
    };
    task.await
        .unwrap_or_else(|error| match error.try_into_panic() {
            Ok(payload) => panic::resume_unwind(payload),
            Err(_) => panic!("the tokio runtime shut down during a detached fetch"),
        })
}

fn spawn<K, V, E, F>(
    engine: &Arc<SharedEngine<K, V>>,
    mut leader: LeaderGuard<'_, K, V>,
    fetch: impl FnOnce() -> F,
) -> tokio::task::JoinHandle<Result<V, Arc<E>>>
where
    K: Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
    F: Future<Output = Result<V, E>> + Send + 'static,
{
    let (id, began) = (leader.fetch_id(), engine.cx.clock.now());
    let mut future = Box::pin(nesting::within(id, fetch));
    let leader = OwnedLeader::new(engine, leader, began);
    let task = async move {
        let result = SharedResult::new(nesting::Within(id, future.as_mut()).await);
        leader.finish(FetchResult::<V>::answer(&result), None);
        result.0
    };
    tokio::spawn(task.in_current_span())
}
