//! The local tier follows Redis.

use std::pin::pin;
use std::task::{Context, Waker};

use collection_cache_redis::{Error, ManualClock};
use redis_testbed::{Proxy, Server, block_until, until};
use tokio::runtime::Runtime;

use crate::support::*;

#[tokio::test]
async fn what_was_set_fetched_or_read_is_then_served_without_redis() {
    let server = Server::start();
    let cache = connect(tiered(&server.url())).await;
    server.run(&["SET", "read", "1"]);
    get(&cache, "read").await;
    take(&cache, "fetched", 2).await;
    cache.set("set", &0_i64).await.unwrap();
    cache.set("set", &3_i64).await.unwrap();
    cache.take("gone", not_found).await.unwrap();

    let before = cache.stats();
    for (key, value) in [
        ("read", Some(1)),
        ("fetched", Some(2)),
        ("set", Some(3)),
        ("gone", None),
    ] {
        assert_eq!(get(&cache, key).await, value);
    }
    let stats = cache.stats().since(&before);
    assert_eq!((stats.local_hits, stats.redis_calls), (4, 0));
}

#[tokio::test]
async fn a_local_copy_follows_any_clients_writes_however_it_came() {
    let server = Server::start();
    let cache = connect(tiered(&server.url()).key_prefix("app:")).await;
    server.run(&["SET", "app:read", "1"]);
    take(&cache, "fetched", 1).await;
    cache.set("set", &1_i64).await.unwrap();
    cache.set_if_absent("added", &1_i64, None).await.unwrap();
    cache.take("gone", not_found).await.unwrap();
    for key in ["read", "fetched", "set", "added", "gone"] {
        until_local(&cache, key).await;
        server.run(&["SET", &format!("app:{key}"), "2"]);
        until_reads(&cache, key, Some(2)).await;
    }
    server.run(&["DEL", "app:set"]);
    until_reads(&cache, "set", None).await;
    server.run(&["FLUSHALL"]);
    until_reads(&cache, "read", None).await;
}

#[tokio::test]
async fn a_change_right_behind_a_reply_revokes_its_local_fill() {
    let server = Server::start();
    let cache = connect(tiered(&server.url())).await;
    // Lets Redis answer `operation`, changes the key, and only then lets the operation go on.
    let overtake = async |operation: std::pin::Pin<&mut dyn Future<Output = ()>>| {
        let mut operation = operation;
        assert!(
            operation
                .as_mut()
                .poll(&mut Context::from_waker(Waker::noop()))
                .is_pending()
        );
        cache.exists("another key").await.unwrap();
        server.run(&["SET", "k", "2"]);
        cache.exists("another key").await.unwrap();
        operation.await;
        assert_eq!(get(&cache, "k").await, Some(2));
    };
    server.run(&["SET", "k", "1"]);
    overtake(pin!(async { assert_eq!(get(&cache, "k").await, Some(1)) })).await;
    overtake(pin!(async { cache.set("k", &1_i64).await.unwrap() })).await;
}

#[tokio::test]
async fn a_key_evicted_by_our_own_write_leaves_no_local_copy() {
    let server = Server::with_config("maxmemory 3mb\nmaxmemory-policy volatile-ttl");
    let cache = connect(tiered(&server.url())).await;
    cache.set_with_ttl("k", &1_i64, HOUR).await.unwrap();
    let filler = "x".repeat(20_000);
    for n in 0..400 {
        cache.set(&n.to_string(), &filler).await.unwrap();
    }
    assert_eq!(server.get("k"), None);
    assert_eq!(get(&cache, "k").await, None);
}

#[tokio::test]
async fn a_local_copy_never_outlives_the_keys_ttl() {
    let (server, clock) = (Server::start(), ManualClock::new());
    let cache = connect(tiered(&server.url()).clock(clock.clone())).await;
    server.run(&["SET", "read", "1", "EX", "3600"]);
    get(&cache, "read").await;
    cache.set_with_ttl("set", &1_i64, HOUR).await.unwrap();
    for (elapsed, local_hits) in [(HOUR / 2, 2), (HOUR / 2, 2)] {
        clock.advance(elapsed);
        cache.get_many::<i64>(["read", "set"]).await.unwrap();
        assert_eq!(cache.stats().local_hits, local_hits);
    }
}

#[tokio::test]
async fn a_cut_or_silent_connection_empties_the_local_tier_until_it_is_back() {
    let server = Server::start();
    let proxy = Proxy::start(&server).await;
    let cache = connect_in_the_end(tiered(&proxy.url()).timeout(SECOND)).await;
    for fail in [Proxy::cut, Proxy::silence] {
        server.run(&["SET", "k", "1"]);
        until_reads(&cache, "k", Some(1)).await;
        until_local(&cache, "k").await;
        fail(&proxy);
        server.run(&["SET", "k", "2"]);
        until("tracking is down", async || !cache.stats().tracking_up).await;
        assert!(matches!(
            cache.get::<i64>("k").await,
            Err(Error::Unavailable(_))
        ));

        proxy.heal();
        until("tracking is up", async || cache.stats().tracking_up).await;
        until_reads(&cache, "k", Some(2)).await;
        until_local(&cache, "k").await;
        server.run(&["SET", "k", "3"]);
        until_reads(&cache, "k", Some(3)).await;
    }
}

fn runtime() -> Runtime {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
}

/// A local hit never yields, so these calls alone give the connection no turn to read its notices.
#[test]
fn a_runtime_that_stands_still_serves_no_copy_past_the_heartbeat() {
    let (server, runtime) = (Server::start(), runtime());
    let cache = runtime.block_on(connect_in_the_end(tiered(&server.url()).timeout(SECOND)));
    server.run(&["MSET", "read", "1", "removed", "1"]);
    runtime.block_on(until_local(&cache, "read"));
    server.run(&["SET", "read", "2"]);
    block_until("the change is read", || {
        runtime.block_on(cache.get("read")) == Ok(Some(2_i64))
    });

    runtime.block_on(until_local(&cache, "removed"));
    server.run(&["DEL", "removed"]);
    block_until("the key is gone", || {
        runtime.block_on(cache.exists("removed")) == Ok(false)
    });
}

#[tokio::test]
async fn a_copy_outlasts_many_heartbeats() {
    let server = Server::start();
    let builder = tiered(&server.url()).timeout(SECOND).heartbeat(SECOND / 10);
    let cache = connect_in_the_end(builder).await;
    server.run(&["SET", "k", "1"]);
    until("time has passed", async || server.calls("ping") > 15).await;
    until_local(&cache, "k").await;
}

#[tokio::test]
async fn caches_of_other_prefixes_and_databases_keep_apart() {
    let server = Server::start();
    let builder = tiered(&server.url());
    let caches = [
        connect(builder.clone().key_prefix("a:")).await,
        connect(builder.clone().key_prefix("b:")).await,
        connect(builder.key_prefix("a:").database(1)).await,
    ];
    for (value, cache) in (0..).zip(&caches) {
        assert_eq!(take(cache, "k", value).await, Some(value));
    }
    caches[0].remove_prefix("").await.unwrap();
    for (value, cache) in [None, Some(1), Some(2)].into_iter().zip(&caches) {
        assert_eq!(get(cache, "k").await, value);
        assert_eq!(get(&cache.skip_local(), "k").await, value);
    }
}

#[test]
fn a_cache_that_outlives_its_runtime_serves_nothing() {
    let server = Server::start();
    let cache = runtime().block_on(async {
        let cache = connect(tiered(&server.url())).await;
        cache.set("k", &1_i64).await.unwrap();
        cache
    });
    assert!(!cache.stats().redis_up && !cache.stats().tracking_up);
    assert!(matches!(
        runtime().block_on(cache.get::<i64>("k")),
        Err(Error::Unavailable(_))
    ));
}

#[tokio::test]
async fn the_local_copy_can_be_skipped_or_dropped() {
    let server = Server::start();
    let cache = connect(tiered(&server.url()).without_tracking(HOUR)).await;
    cache.set("k", &1_i64).await.unwrap();
    server.run(&["SET", "k", "2"]);
    assert_eq!(get(&cache.skip_local(), "k").await, Some(2));
    assert_eq!(get(&cache, "k").await, Some(1));
    cache.remove_local("k");
    assert_eq!(get(&cache, "k").await, Some(2));
    server.run(&["SET", "k", "3"]);
    cache.clear_local();
    assert_eq!(get(&cache, "k").await, Some(3));

    cache.skip_local().set("k", &4_i64).await.unwrap();
    let before = cache.stats();
    assert_eq!(get(&cache, "k").await, Some(4));
    assert_eq!(cache.stats().since(&before).redis_hits, 1);
}

#[tokio::test]
async fn a_server_that_refuses_tracking_is_named_at_connect_and_has_its_own_mode() {
    for config in [
        "user default on nopass ~* +@all -client",
        "user default on nopass ~* +@all -client +client|tracking",
        "rename-command HELLO \"\"",
    ] {
        let (server, clock) = (Server::with_config(config), ManualClock::new());
        let error = tiered(&server.url()).connect().await.unwrap_err();
        assert!(matches!(error, Error::TrackingRefused(_)), "{error}");
        assert!(error.to_string().contains("without_tracking"));
        connect(redis_alone(&server.url())).await;

        let cache = connect(
            tiered(&server.url())
                .without_tracking(SECOND)
                .clock(clock.clone()),
        )
        .await;
        cache.set("k", &1_i64).await.unwrap();
        server.run(&["SET", "k", "2"]);
        assert_eq!(get(&cache, "k").await, Some(1));
        clock.advance(SECOND);
        assert_eq!(get(&cache, "k").await, Some(2));
    }
}

#[tokio::test]
async fn a_redis_hit_is_one_round_trip_and_a_batch_is_pipelined() {
    let server = Server::start();
    let proxy = Proxy::start(&server).await;
    let cache = connect(tiered(&proxy.url()).heartbeat(HOUR)).await;
    server.run(&["SET", "k", "1"]);
    let before = proxy.requests();
    assert_eq!(cache.take("k", never).await.unwrap(), Some(1_i64));
    assert_eq!(proxy.requests() - before, 1);
    cache
        .get_many::<i64>((0..1000).map(|n| n.to_string()))
        .await
        .unwrap();
    assert!(proxy.requests() - before < 50);
}

#[tokio::test]
async fn dropping_the_last_handle_closes_the_connection_and_ends_every_task() {
    let server = Server::start();
    let cache = connect(tiered(&server.url())).await;
    take(&cache, "k", 1).await;
    drop(cache);
    let runtime = tokio::runtime::Handle::current().metrics();
    until("no task is left", async || runtime.num_alive_tasks() == 0).await;
    let clients = || server.query::<String>(&["CLIENT", "LIST"]).lines().count();
    until("only this client is left", async || clients() == 1).await;
}

#[tokio::test]
async fn a_proxy_that_hangs_up_on_tracking_is_named_at_connect() {
    let server = Server::start();
    let proxy = Proxy::start(&server).await;
    for word in ["HELLO", "TRACKING"] {
        proxy.hang_up_on(word);
        let error = tiered(&proxy.url()).connect().await.unwrap_err();
        assert!(matches!(error, Error::TrackingRefused(_)), "{error}");
    }
}

/// Some servers take a bare `HELLO` for `HELLO 2`, and then send no more notices.
#[tokio::test]
async fn every_hello_names_the_protocol_that_carries_notices() {
    let server = Server::start();
    let proxy = Proxy::start(&server).await;
    proxy.hang_up_on("*1\r\n$5\r\nHELLO");
    let cache = connect(tiered(&proxy.url()).heartbeat(SECOND / 20)).await;
    until("the heartbeats ask too", async || server.calls("hello") > 5).await;
    assert!(cache.stats().tracking_up);
    let clients: String = server.query(&["CLIENT", "LIST"]);
    assert_eq!(clients.matches("resp=3").count(), 1, "{clients}");
}

fn tracked_keys(server: &Server) -> u64 {
    let info: redis::InfoDict = server.query(&["INFO", "stats"]);
    info.get("tracking_total_keys").unwrap()
}

#[tokio::test]
async fn the_local_tier_follows_a_server_that_lacks_client_caching() {
    log();
    let server = Server::start();
    let proxy = Proxy::start(&server).await;
    proxy.garble("CACHING");
    let cache = connect(tiered(&proxy.url())).await;
    assert!(log().contains("lacks `CLIENT CACHING`"));
    assert_eq!(get(&cache, "k").await, None);
    assert_eq!(take(&cache, "k", 1).await, Some(1));
    assert_eq!(cache.increment("k", 1).await, Ok(2));
    until_local(&cache, "k").await;
    server.run(&["SET", "k", "3"]);
    until_reads(&cache, "k", Some(3)).await;
    assert_eq!(cache.stats().redis_errors, 0);
}

#[tokio::test]
async fn absent_keys_leave_nothing_in_the_servers_tracking_table() {
    let server = Server::with_config(&format!("user app on >pw ~* {PERMISSIONS}"));
    let builder = tiered(&server.url()).username("app").password("pw");
    let cache = connect(builder.without_not_found_markers()).await;
    let keys = (0..1000).map(|n| n.to_string());
    cache.get_many::<i64>(keys).await.unwrap();
    get(&cache, "get").await;
    get(&cache.skip_local(), "skipped").await;
    cache.exists("exists").await.unwrap();
    cache.set_if_present("replaced", &1, None).await.unwrap();
    cache.take("taken", not_found).await.unwrap();
    server.run(&["SET", "used once", "1"]);
    get(&cache, "used once").await;
    cache.remove("used once").await.unwrap();
    cache.exists("another key").await.unwrap();
    assert_eq!(tracked_keys(&server), 0);

    // A full server refuses the lease that would end the tracking. The first refusal reveals that.
    server.run(&["CONFIG", "SET", "maxmemory", "1"]);
    for key in 0..50 {
        cache.take(&key.to_string(), not_found).await.unwrap();
    }
    assert!(tracked_keys(&server) <= 1);
}

#[tokio::test]
async fn a_take_without_a_lease_leaves_no_absent_key_in_the_tracking_table() {
    let server = Server::start();
    let builder = tiered(&server.url()).without_not_found_markers();
    let cache = connect(builder.without_leases()).await;
    cache.take("absent", not_found).await.unwrap();
    let failed = cache.take::<i64, _, _>("failed", async || Err(()));
    failed.await.unwrap_err();
    assert_eq!(tracked_keys(&server), 0);
}

#[tokio::test]
async fn a_fill_that_leaves_its_key_absent_leaves_nothing_in_the_tracking_table() {
    let server = Server::with_config(&format!("user app on >pw ~* {PERMISSIONS}"));
    let builder = tiered(&server.url()).username("app").password("pw");
    let cache = connect(builder.refresh_before(HOUR).without_not_found_markers()).await;
    for key in ["due", "gone"] {
        server.run(&["SET", key, "1", "EX", "1800"]);
    }
    for key in ["missing", "due"] {
        let slow = SlowTake::start(&cache, key).await;
        server.run(&["DEL", key]);
        slow.finish(Ok(Some(2_i64))).await.unwrap();
    }
    assert_eq!(cache.take("gone", not_found).await.unwrap(), None);
    assert_eq!(tracked_keys(&server), 0);
    assert_eq!(server.query::<u8>(&["DBSIZE"]), 0);
}

#[tokio::test]
async fn a_get_returns_after_one_round_trip_and_its_copy_follows_by_itself() {
    let server = Server::start();
    let cache = connect(tiered(&server.url())).await;
    server.run(&["SET", "k", "1"]);
    assert_eq!(get(&cache, "k").await, Some(1));
    assert_eq!(cache.stats().redis_calls, 1);
    until("the copy has come", async || cache.stats().redis_calls == 2).await;
    assert_eq!(get(&cache, "k").await, Some(1));
    assert_eq!((cache.stats().local_hits, tracked_keys(&server)), (1, 1));
}
