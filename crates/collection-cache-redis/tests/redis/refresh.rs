//! `refresh_before`. Values live for ten hours, and are due in their last.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use collection_cache_redis::{Builder, ManualClock, TakeError, TieredCache};
use futures_util::future::join_all;
use redis_testbed::{Cluster, Server, until};

use crate::support::*;

const LOCK: &str = "k!collection-cache-refresh";

fn refreshing(builder: Builder) -> Builder {
    builder.ttl(10 * HOUR).jitter(0.0).refresh_before(HOUR)
}

async fn failing() -> Fetched<i64> {
    Err("down".into())
}

/// Gives `key` the value 1, with half an hour left.
fn put_due(server: &Server, key: &str) {
    server.run(&["SET", key, "1", "EX", "1800"]);
}

/// Runs `test` on a cache of each mode in which `keys` have the value 1, and are due.
async fn with_due_keys(keys: &[&str], test: impl AsyncFn(TieredCache)) {
    let server = Server::start();
    for (mode, builder) in [
        ("local", patient()),
        ("redis", redis_alone(&server.url())),
        ("both", tiered(&server.url())),
        ("untracked", tiered(&server.url()).without_tracking(HOUR)),
        ("unleased", tiered(&server.url()).without_leases()),
    ] {
        println!("mode: {mode}");
        let clock = ManualClock::new();
        let builder = builder.key_prefix(mode).clock(clock.clone());
        let cache = connect(refreshing(builder)).await;
        if mode == "local" {
            join_all(keys.iter().map(|key| cache.set(key, &1_i64))).await;
            clock.advance(9 * HOUR + HOUR / 2);
        }
        for key in keys {
            put_due(&server, &format!("{mode}{key}"));
            // The local tier gets a copy, and a `get` refreshes nothing.
            assert_eq!(get(&cache, key).await, Some(1));
        }
        test(cache).await;
    }
}

#[tokio::test]
async fn one_caller_fetches_while_the_others_get_the_present_value() {
    with_due_keys(&["k"], async |cache| {
        let refresh = SlowTake::start(&cache, "k").await;
        assert_eq!(cache.take("k", never).await.unwrap(), Some(1_i64));
        assert_eq!(refresh.finish(Ok(Some(2_i64))).await.unwrap(), Some(2));
        assert_eq!(cache.take("k", never).await.unwrap(), Some(2_i64));
        let stats = cache.stats();
        assert_eq!((stats.hits(), stats.misses, stats.fetches), (4, 0, 1));
    })
    .await;
}

#[tokio::test]
async fn a_refresh_that_fails_or_is_dropped_keeps_the_value_and_is_not_repeated_at_once() {
    with_due_keys(&["failed", "dropped"], async |cache| {
        let began = std::time::Instant::now();
        assert_eq!(cache.take("failed", failing).await.unwrap(), Some(1));
        let dropped = SlowTake::<i64>::start(&cache, "dropped").await.task;
        dropped.abort();
        dropped.await.unwrap_err();
        for key in ["failed", "dropped"].repeat(50) {
            assert_eq!(cache.take(key, failing).await.unwrap(), Some(1));
        }
        let stats = cache.stats();
        assert!(
            stats.fetches <= 2 + 2 * began.elapsed().as_secs(),
            "{stats:?}"
        );
        assert_eq!((stats.misses, stats.fetch_failures), (0, stats.fetches - 1));
    })
    .await;
}

#[tokio::test]
async fn a_write_beats_a_refresh() {
    with_due_keys(&["removed", "set"], async |cache| {
        let refresh = SlowTake::start(&cache, "removed").await;
        cache.remove("removed").await.unwrap();
        assert_eq!(refresh.finish(Ok(Some(2_i64))).await.unwrap(), Some(2));
        assert_eq!(get(&cache, "removed").await, None);

        let refresh = SlowTake::start(&cache, "set").await;
        cache.set("set", &3_i64).await.unwrap();
        refresh.finish(Ok(Some(2_i64))).await.unwrap();
        assert_eq!(get(&cache, "set").await, Some(3));
    })
    .await;
}

#[tokio::test]
async fn a_refresh_that_finds_nothing_to_store_leaves_no_older_value() {
    with_due_keys(&["gone", "unstored"], async |cache| {
        assert_eq!(cache.take("gone", not_found).await.unwrap(), None);
        assert_eq!(cache.take("gone", never::<i64>).await.unwrap(), None);
        let unstored = cache.take_with_ttl("unstored", Duration::ZERO, || found(2_i64));
        assert_eq!(unstored.await.unwrap(), Some(2));
        assert_eq!(get(&cache, "unstored").await, None);
    })
    .await;
}

#[tokio::test]
async fn a_batch_fetches_its_due_keys_with_its_missing_ones_and_fails_only_for_those() {
    with_due_keys(&["a", "b", "c", "d"], async |cache| {
        let values = |pairs: &[(&str, i64)]| {
            HashMap::from_iter(pairs.iter().map(|(key, value)| (key.to_string(), *value)))
        };
        let fetch = async |mut keys: Vec<String>| {
            keys.sort();
            assert_eq!(keys, ["a", "b", "new"]);
            Ok::<_, ()>(vec![("a".into(), 2), ("new".into(), 3)])
        };
        let taken = cache.take_many(["a", "b", "new"], fetch).await;
        assert_eq!(taken.unwrap(), values(&[("a", 2), ("new", 3)]));

        let taken = cache.take_many(["a", "c"], async |_| Err(())).await;
        assert_eq!(taken.unwrap(), values(&[("a", 2), ("c", 1)]));
        let taken = cache.take_many::<i64, _, _>(["d", "absent"], async |_| Err(()));
        assert!(matches!(taken.await, Err(TakeError::Fetch(_))));
        assert_eq!(get(&cache, "d").await, Some(1));
    })
    .await;
}

#[tokio::test]
async fn a_failed_refresh_of_a_value_of_another_type_gives_the_error() {
    with_due_keys(&["k"], async |cache| {
        let taken = cache.take::<User, _, _>("k", async || Err("down")).await;
        assert!(matches!(taken, Err(TakeError::Fetch(_))));
    })
    .await;
}

#[tokio::test]
async fn a_short_life_is_not_refreshed_in_its_first_half_by_any_process() {
    let server = Server::start();
    for builder in [patient(), redis_alone(&server.url()), tiered(&server.url())] {
        server.run(&["FLUSHALL"]);
        let cache = connect(refreshing(builder.clone())).await;
        let other = match cache.stats().redis_up {
            true => connect(refreshing(builder)).await,
            false => cache.clone(),
        };
        let taken = cache.take_with_ttl_by("k", |_| HOUR / 2, || found(1_i64));
        taken.await.unwrap();
        cache.set_with_ttl("set", &1_i64, HOUR / 2).await.unwrap();
        for (cache, key) in [(&other, "k"), (&cache, "k"), (&other, "set")] {
            assert_eq!(cache.take(key, never).await.unwrap(), Some(1_i64));
        }
    }
}

#[tokio::test]
async fn a_short_life_is_refreshed_before_it_ends() {
    in_every_mode(async |builder| {
        let cache = connect(refreshing(builder)).await;
        // An overloaded machine may let a value expire, so this waits for one that it does not.
        until("a value is refreshed", async || {
            let taken = cache.take_with_ttl("k", SECOND / 2, || found(1_i64));
            assert_eq!(taken.await.unwrap(), Some(1));
            cache.stats().fetches > cache.stats().misses
        })
        .await;
    })
    .await;
}

#[tokio::test]
async fn a_local_copy_that_falls_due_is_still_served_locally_until_a_take_refreshes_it() {
    let server = Server::start();
    let cache = connect(refreshing(tiered(&server.url()))).await;
    server.run(&["SET", "k", "1", "PX", "3600300"]);
    until_local(&cache, "k").await;
    until("it is due", async || ttl_millis(&server, "k") < 3_599_990).await;
    until_local(&cache, "k").await;
    assert_eq!(take(&cache, "k", 2).await, Some(2));
}

#[tokio::test]
async fn a_hit_that_is_not_due_makes_no_more_calls() {
    let server = Server::start();
    server.run(&["SET", "k", "1", "EX", "7200"]);
    server.run(&["SET", "lasting", "1"]);
    server.run(&["SET", "marker", "*", "EX", "60"]);
    for (builder, calls) in [(redis_alone(&server.url()), 6), (tiered(&server.url()), 3)] {
        let cache = connect(refreshing(builder)).await;
        for key in ["k", "lasting", "marker"].repeat(2) {
            cache.take(key, never::<i64>).await.unwrap();
        }
        assert_eq!(cache.stats().redis_calls, calls);
    }
}

#[tokio::test]
async fn a_thousand_takes_over_four_instances_of_a_cluster_make_one_refresh() {
    let cluster = Cluster::start();
    let builder = refreshing(patient().cluster(cluster.urls()).local_limit(10));
    let caches = join_all([(); 4].map(|()| connect(builder.clone()))).await;
    let owner = &cluster.nodes[cluster.owner("k")];
    put_due(owner, "k");
    let fetches = AtomicU32::new(0);
    let fetch = || found(i64::from(fetches.fetch_add(1, Relaxed)) + 2);
    let takes = caches.iter().cycle().take(1000);
    for taken in join_all(takes.map(|cache| cache.take("k", fetch))).await {
        assert!(matches!(taken, Ok(Some(1 | 2))), "{taken:?}");
    }
    for cache in &caches {
        until_reads(cache, "k", Some(2)).await;
    }
    assert_eq!(fetches.into_inner(), 1);
    assert!(ttl_millis(owner, "k") > 9 * 3_600_000);
    until("no lock is left", async || {
        let keys = cluster
            .nodes
            .iter()
            .map(|node| node.query::<u8>(&["DBSIZE"]));
        keys.sum::<u8>() == 1
    })
    .await;
}

#[tokio::test]
async fn the_bytes_stay_as_they_are_and_any_clients_write_defeats_a_refresh() {
    let server = Server::with_config(&format!("user app on >pw ~k* {PERMISSIONS}"));
    let builder = refreshing(tiered(&server.url()).username("app").password("pw"));
    for (write, then) in [
        (&["DEL", "k"][..], None),
        (&["SET", "k", "3", "KEEPTTL"], Some("3")),
        (&["SET", "k", "1", "EX", "1700"], Some("1")),
        (&["SET", "k", "1"], Some("1")),
    ] {
        put_due(&server, "k");
        let cache = connect(builder.clone()).await;
        let refresh = SlowTake::start(&cache, "k").await;
        assert_eq!(server.get("k").as_deref(), Some("1"));
        server.run(write);
        refresh.finish(Ok(Some(2_i64))).await.unwrap();
        assert_eq!(server.get("k").as_deref(), then);
        assert_ne!(get(&cache, "k").await, Some(2));
        assert_eq!(cache.stats().refused_fills, 1);
    }
}

#[tokio::test]
async fn the_backoff_doubles_for_all_processes_up_to_refresh_before() {
    let server = Server::start();
    let builder = redis_alone(&server.url()).refresh_before(5000 * SECOND);
    put_due(&server, "k");
    // A backoff of 1,000 s has just ended.
    server.run(&["SET", LOCK, "1000000", "EX", "60"]);
    for seconds in [2000, 4000, 5000] {
        let (one, other) = (
            connect(builder.clone()).await,
            connect(builder.clone()).await,
        );
        assert_eq!(one.take("k", failing).await.unwrap(), Some(1));
        assert_eq!(other.take("k", never).await.unwrap(), Some(1_i64));
        let pause = ttl_millis(&server, LOCK) / 1000 - 60;
        assert!((seconds - 100..=seconds).contains(&pause), "{pause}");
        server.run(&["EXPIRE", LOCK, "60"]);
    }
}

#[tokio::test]
async fn a_parked_refresh_is_taken_over() {
    let server = Server::start();
    let builder = refreshing(tiered(&server.url()).load_patience(SECOND / 10));
    let (parked, other) = (connect(builder.clone()).await, connect(builder).await);
    put_due(&server, "k");
    let _parked = SlowTake::<i64>::start(&parked, "k").await;
    until("it is refreshed", async || {
        take(&other, "k", 2).await == Some(2)
    })
    .await;
}

#[tokio::test]
async fn a_value_that_expires_during_a_failed_refresh_is_not_served() {
    let server = Server::start();
    let cache = connect(refreshing(redis_alone(&server.url()))).await;
    server.run(&["SET", "k", "1", "PX", "500"]);
    let refresh = SlowTake::<i64>::start(&cache, "k").await;
    until("it has expired", async || {
        server.get("k").as_deref() != Some("1")
    })
    .await;
    refresh.finish(Err("down".into())).await.unwrap_err();
}

#[tokio::test]
async fn a_due_value_is_served_while_redis_grants_no_refresh() {
    let server = Server::start();
    let cache = connect(refreshing(tiered(&server.url()))).await;
    put_due(&server, "k");
    server.run(&["CONFIG", "SET", "maxmemory", "1"]);
    assert_eq!(cache.take("k", never).await.unwrap(), Some(1_i64));
}

#[tokio::test]
async fn refreshes_resume_with_no_miss_once_redis_has_room_again() {
    for mode in [redis_alone, tiered] {
        let server = Server::start();
        let cache = connect(refreshing(mode(&server.url()))).await;
        put_due(&server, "k");
        server.run(&["CONFIG", "SET", "maxmemory", "1"]);
        assert_eq!(cache.take("k", never).await.unwrap(), Some(1_i64));
        server.run(&["CONFIG", "SET", "maxmemory", "0"]);
        until("it is refreshed", async || {
            take(&cache, "k", 2).await == Some(2)
        })
        .await;
    }
}
