//! An outage does not reach the database.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use collection_cache_redis::{Error, TakeError, TieredCache};
use futures_util::FutureExt;
use futures_util::future::join_all;
use redis_testbed::{Server, until};
use tokio::sync::{Barrier, Semaphore};

use crate::support::*;

/// A cache whose breaker is open, and that fetches all the same.
async fn in_an_outage(concurrency: usize) -> TieredCache {
    let mut server = Server::start();
    let cache = connect(tiered(&server.url()).fetch_during_outage(concurrency)).await;
    server.kill();
    until("the breaker opens", async || {
        cache.get::<i64>("k").now_or_never().is_some()
    })
    .await;
    cache
}

#[tokio::test]
async fn a_killed_server_fails_takes_without_a_fetch_and_service_resumes() {
    let mut server = Server::start();
    let cache = connect(tiered(&server.url())).await;
    cache.set("k", &1_i64).await.unwrap();
    server.kill();
    until("the loss is noticed", async || !cache.stats().redis_up).await;
    let taken = cache.take("k", never::<i64>).await;
    assert!(
        matches!(taken, Err(TakeError::Cache(Error::Unavailable(_)))),
        "{taken:?}"
    );
    let taken = cache
        .take_many::<i64, (), _>(["a", "b"], |_| async { panic!("fetched") })
        .await;
    assert!(matches!(
        taken,
        Err(TakeError::Cache(Error::Unavailable(_)))
    ));
    assert_eq!(cache.stats().redis_errors, 3);

    server.restart();
    until("the cache is back", async || cache.stats().redis_up).await;
    assert_eq!(take(&cache, "k", 2).await, Some(2));
}

#[tokio::test]
async fn a_frozen_server_times_out_and_then_fails_fast() {
    let server = Server::start();
    // With no heartbeat to speak of, the calls themselves have to open the breaker.
    let cache =
        connect_in_the_end(redis_alone(&server.url()).timeout(SECOND).heartbeat(HOUR)).await;
    server.freeze();
    for taken in join_all(["a", "b", "c"].map(|key| cache.take(key, never::<i64>))).await {
        assert!(matches!(
            taken,
            Err(TakeError::Cache(Error::Unavailable(_)))
        ));
    }
    until("the breaker opens", async || !cache.stats().redis_up).await;
    assert!(matches!(
        cache.get::<i64>("k").now_or_never(),
        Some(Err(Error::Unavailable(_)))
    ));

    server.thaw();
    until_reads(&cache, "k", None).await;
}

#[tokio::test]
async fn an_unreachable_server_is_an_error_at_connect() {
    let server = Server::start();
    server.freeze();
    let error = tiered(&server.url())
        .timeout(SECOND / 10)
        .connect()
        .await
        .unwrap_err();
    assert!(
        matches!(&error, Error::Unavailable(cause) if cause.contains(&server.port().to_string()))
    );
}

#[tokio::test]
async fn fetching_during_an_outage_is_bounded_shared_and_not_cached() {
    let cache = in_an_outage(3).await;
    let (begun, gate) = (AtomicU32::new(0), Semaphore::new(0));
    let fetch = || async {
        begun.fetch_add(1, Relaxed);
        let _open = gate.acquire().await;
        // A fetch within a fetch needs no permit of its own.
        cache
            .take("inner", || found(1_i64))
            .await
            .map_err(|error| error.to_string())
    };
    let keys: Vec<_> = (0..20).map(|n| (n % 10).to_string()).collect();
    let mut takes = Box::pin(join_all(keys.iter().map(|key| cache.take(key, fetch))));
    assert!(takes.as_mut().now_or_never().is_none());
    assert_eq!(begun.load(Relaxed), 3);
    gate.add_permits(100);
    assert!(
        takes
            .await
            .into_iter()
            .all(|taken| taken.unwrap() == Some(1))
    );
    assert_eq!(begun.load(Relaxed), 10);
    assert_eq!(take(&cache, "0", 2).await, Some(2));
}

#[tokio::test]
async fn a_fetch_during_an_outage_does_not_wait_for_one_that_needs_its_permit() {
    let cache = in_an_outage(1).await;
    let outer = cache.take("outer", || async {
        tokio::task::yield_now().await;
        found(take(&cache, "inner", 1).await.unwrap()).await
    });
    let (outer, inner) = tokio::join!(outer, take(&cache, "inner", 1));
    assert_eq!((outer.unwrap(), inner), (Some(1), Some(1)));
}

#[tokio::test]
async fn fetches_during_an_outage_do_not_wait_for_each_others_permits() {
    let (first, second) = (in_an_outage(1).await, in_an_outage(1).await);
    let both_fetch = Barrier::new(2);
    let takes = [(&first, &second), (&second, &first)].map(|(own, other)| {
        own.take("outer", async || {
            both_fetch.wait().await;
            Ok::<_, ()>(take(other, "inner", 1).await)
        })
    });
    for taken in join_all(takes).await {
        assert_eq!(taken.unwrap(), Some(1));
    }
}

#[tokio::test]
async fn the_limit_in_an_outage_holds_inside_the_fetches_of_another_cache() {
    let cache = in_an_outage(3).await;
    let core = collection_cache::Cache::<u32, _>::builder()
        .build()
        .unwrap();
    let (begun, keys) = (AtomicU32::new(0), Vec::from_iter(0..10));
    let fetch = || {
        begun.fetch_add(1, Relaxed);
        std::future::pending::<Fetched<i64>>()
    };
    let takes = keys
        .iter()
        .map(|key| core.take_async(key, async || cache.take(&key.to_string(), fetch).await));
    abandon(join_all(takes));
    assert_eq!(begun.into_inner(), 3);
}

#[tokio::test]
async fn a_server_that_refuses_scripts_fails_takes_without_a_fetch() {
    for config in [
        "user default on nopass ~* +@all -eval",
        "rename-command EVAL \"\"",
    ] {
        let server = Server::with_config(config);
        let cache = connect(redis_alone(&server.url())).await;
        let taken = cache.take("k", never::<i64>).await;
        assert!(
            matches!(&taken, Err(TakeError::Cache(Error::Refused(cause)))
                if cause.to_lowercase().contains("eval")),
            "{taken:?}"
        );
    }
}

#[tokio::test]
async fn a_fetched_value_is_returned_although_redis_went_away() {
    let mut server = Server::start();
    let cache = connect(tiered(&server.url())).await;
    let slow = SlowTake::start(&cache, "k").await;
    server.kill();
    assert_eq!(slow.finish(Ok(Some(1_i64))).await.unwrap(), Some(1));
    assert_eq!(cache.stats().failed_fills, 1);
    assert!(cache.get::<i64>("k").await.is_err());
}

#[tokio::test]
async fn a_full_server_serves_hits_passes_misses_on_and_keeps_no_stale_value() {
    let server = Server::start();
    for builder in [tiered(&server.url()), redis_alone(&server.url())] {
        let cache = connect(builder).await;
        cache.set("hit", &1_i64).await.unwrap();
        cache.set("stale", &1_i64).await.unwrap();
        server.run(&["CONFIG", "SET", "maxmemory", "1"]);

        assert_eq!(
            cache.skip_local().take("hit", never).await.unwrap(),
            Some(1_i64)
        );
        assert_eq!(take(&cache, "miss", 2).await, Some(2));
        assert_eq!(get(&cache, "miss").await, None);
        assert_eq!(cache.stats().failed_fills, 1);
        let error = cache.set("stale", &2_i64).await.unwrap_err();
        assert!(
            matches!(&error, Error::Refused(cause) if cause.contains("OOM")),
            "{error}"
        );
        assert_eq!(
            (server.get("stale"), get(&cache, "stale").await),
            (None, None)
        );
        assert!(matches!(
            cache.increment("hit", 1).await,
            Err(Error::Refused(_))
        ));
        assert!(cache.stats().redis_up);
        server.run(&["CONFIG", "SET", "maxmemory", "0"]);
    }
}
