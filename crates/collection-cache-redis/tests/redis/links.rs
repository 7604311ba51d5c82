//! A connection that is slow, held up or closed while idle is no outage.

use collection_cache_redis::{Error, ManualClock, Raw};
use redis_testbed::{Proxy, Server, Twemproxy, block_until, until};

use crate::support::*;

/// Each transfer takes about twice the `timeout`.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_slow_link_carries_large_values_and_batches_and_keeps_the_local_tier() {
    let server = Server::start();
    let proxy = Proxy::start(&server).await;
    let cache = connect(tiered(&proxy.url()).timeout(2 * SECOND).encoding(Raw)).await;
    let keys: Vec<_> = (0..200).map(|n| n.to_string()).collect();
    for key in &keys {
        server.run(&["SETRANGE", key, "99999", "x"]);
    }
    cache.set("small", &1_i64).await.unwrap();
    proxy.throttle(4_000_000);

    let values = cache.get_many::<String>(&keys).await.unwrap();
    assert_eq!(values.values().map(String::len).sum::<usize>(), 20_000_000);
    let (large, remote) = ("x".repeat(16_000_000), cache.skip_local());
    remote.set("large", &large).await.unwrap();
    assert!(remote.get("large").await.unwrap() == Some(large));

    until_next_heartbeat(&server).await;
    let before = cache.stats();
    assert_eq!(get(&cache, "small").await, Some(1));
    assert_eq!(cache.stats().since(&before).local_hits, 1);
    assert_eq!(cache.stats().redis_errors, 0);
}

#[tokio::test]
async fn a_link_that_only_trickles_does_not_hold_a_call_for_ever() {
    let server = Server::start();
    let proxy = Proxy::start(&server).await;
    let cache = connect_in_the_end(redis_alone(&proxy.url()).timeout(SECOND)).await;
    server.run(&["SETRANGE", "k", "999999", "x"]);
    proxy.throttle(200);
    let read = tokio::time::timeout(60 * SECOND, cache.get::<String>("k")).await;
    assert!(matches!(read, Ok(Err(Error::Unavailable(_)))), "{read:?}");
}

#[tokio::test]
async fn reads_are_served_while_writes_are_paused() {
    for mode in [tiered, redis_alone] {
        let server = Server::start();
        let builder = mode(&server.url()).clock(ManualClock::new());
        let cache = connect_in_the_end(builder.timeout(2 * SECOND)).await;
        server.run(&["MSET", "read", "1", "written", "1"]);
        server.run(&["CLIENT", "PAUSE", "600000", "WRITE"]);

        // The reads go on past the write's timeout, the heartbeat's, and the first retry's.
        let writer = cache.clone();
        let writes = tokio::spawn(async move {
            for _ in 0..3 {
                let error = writer.set("written", &2_i64).await.unwrap_err();
                assert!(matches!(error, Error::InvalidationPending(_)));
            }
        });
        until("the writes have failed", async || {
            assert_eq!(get(&cache.skip_local(), "read").await, Some(1));
            assert_eq!(take(&cache, "read", 0).await, Some(1));
            writes.is_finished()
        })
        .await;
        writes.await.unwrap();

        server.run(&["CLIENT", "UNPAUSE"]);
        until_settled(&cache).await;
        assert_eq!(server.get("written"), None);
    }
}

#[tokio::test]
async fn what_is_read_past_a_paused_write_leaves_no_untracked_copy() {
    let server = Server::start();
    let cache = connect(tiered(&server.url())).await;
    server.run(&["SET", "k", "1"]);
    server.run(&["CLIENT", "PAUSE", "600000", "WRITE"]);
    let (written, ()) = tokio::join!(biased; cache.set("other", &1_i64), async {
        assert_eq!(get(&cache, "k").await, Some(1));
        server.run(&["CLIENT", "UNPAUSE"]);
    });
    written.unwrap();
    server.run(&["SET", "k", "2"]);
    until_reads(&cache, "k", Some(2)).await;
    until("the second connection is closed", async || {
        clients(&server) == 1
    })
    .await;
}

#[tokio::test]
async fn a_server_that_cannot_save_still_serves_its_hits() {
    let server = Server::start();
    let builder = tiered(&server.url()).heartbeat(SECOND / 20);
    let builder = builder.fetch_during_outage(8).clock(ManualClock::new());
    let cache = connect(builder.clone()).await;
    server.run(&["MSET", "k", "1", "removed", "1"]);
    server.break_saving();
    let refusals = || {
        let errors: String = server.query(&["INFO", "errorstats"]);
        let count = errors.split("MISCONF:count=").nth(1);
        count.map_or(0, |rest| rest.lines().next().unwrap().parse().unwrap())
    };
    until("pings are refused", async || refusals() > 3_u32).await;

    for cache in [&cache, &cache.skip_local()] {
        for _ in 0..100 {
            assert_eq!(take(cache, "k", 2).await, Some(1));
        }
    }
    assert_eq!(get(&connect(builder).await, "k").await, Some(1));
    assert!(cache.stats().redis_up);

    cache.remove("removed").await.unwrap_err();
    server.run(&["CONFIG", "SET", "stop-writes-on-bgsave-error", "no"]);
    until_settled(&cache).await;
    assert_eq!(server.get("removed"), None);
}

/// How many connections the server has, besides the one that asks.
fn clients(server: &Server) -> usize {
    server.query::<String>(&["CLIENT", "LIST"]).lines().count() - 1
}

#[tokio::test]
async fn the_first_call_after_an_idle_close_succeeds() {
    let server = Server::with_config("timeout 1");
    let cache = connect(redis_alone(&server.url()).heartbeat(HOUR)).await;
    cache.set("k", &1_i64).await.unwrap();
    // Waiting like this holds up the runtime, so the cache cannot notice the close beforehand.
    let idle = || block_until("the server hangs up", || clients(&server) == 0);
    idle();
    assert_eq!(cache.get("k").await, Ok(Some(1_i64)));
    idle();
    assert_eq!(cache.increment("k", 1).await, Ok(2));
    idle();
    assert_eq!(cache.set("k", &3_i64).await, Ok(()));

    // With the runtime running, the cache connects again before any call.
    server.run(&["CONFIG", "SET", "timeout", "0"]);
    server.run(&["CLIENT", "KILL", "TYPE", "normal"]);
    until("the cache is back", async || clients(&server) == 1).await;
    assert_eq!(cache.increment("k", 1).await, Ok(4));
}

#[tokio::test]
async fn behind_twemproxy_remove_prefix_is_refused_and_caching_goes_on() {
    let server = Server::start();
    let proxy = Twemproxy::start(&server);
    let cache = connect(tiered(&proxy.url()).without_tracking(HOUR)).await;
    assert_eq!(take(&cache, "user:1", 1).await, Some(1));
    cache.set("other", &1_i64).await.unwrap();
    for _ in 0..2 {
        let error = cache.remove_prefix("user:").await.unwrap_err();
        assert!(
            matches!(&error, Error::Refused(text) if text.contains("SCAN")),
            "{error:?}"
        );
    }
    let before = cache.stats();
    assert_eq!(take(&cache, "user:1", 2).await, Some(1));
    assert_eq!(take(&cache, "other", 2).await, Some(1));
    let stats = cache.stats().since(&before);
    assert_eq!((stats.local_hits, stats.pending_invalidations), (1, 0));
    cache.remove("user:1").await.unwrap();
    assert_eq!(server.get("user:1"), None);
}

#[tokio::test]
async fn a_queued_prefix_is_removed_over_the_connection_that_ends_the_outage() {
    let server = Server::start();
    let proxy = Proxy::start(&server).await;
    let cache = connect(tiered(&proxy.url()).clock(ManualClock::new())).await;
    server.run(&["SET", "a:1", "1"]);
    let connections = || {
        let info = server.info("stats");
        let count = info.split("total_connections_received:").nth(1).unwrap();
        count.lines().next().unwrap().parse::<u32>().unwrap()
    };

    // The clock stands still, so only the reconnection brings a retry. That makes one connection,
    // and so does each question to the server.
    proxy.cut();
    until("the loss is noticed", async || !cache.stats().redis_up).await;
    cache.remove_prefix("a:").await.unwrap_err();
    let before = connections();
    proxy.heal();
    until_settled(&cache).await;
    assert_eq!(connections() - before, 2);
    assert_eq!(server.get("a:1"), None);
}

#[tokio::test]
async fn remove_prefix_works_after_the_password_has_changed() {
    let server = Server::with_config("user app on >pw ~* +@all");
    let cache = connect(tiered(&server.url()).username("app").password("pw")).await;
    server.run(&["SET", "user:1", "1"]);
    server.run(&["ACL", "SETUSER", "app", "resetpass", ">another"]);
    assert_eq!(cache.remove_prefix("user:").await, Ok(()));
    assert_eq!(server.get("user:1"), None);
}

#[tokio::test]
async fn remove_prefix_works_while_the_server_has_all_the_clients_it_takes() {
    let server = Server::start();
    let cache = connect(tiered(&server.url())).await;
    cache.set("user:1", &1_i64).await.unwrap();
    server.run(&["CONFIG", "SET", "maxclients", "1"]);
    assert_eq!(cache.remove_prefix("user:").await, Ok(()));
    assert_eq!(get(&cache, "user:1").await, None);
}

#[tokio::test]
async fn remove_prefix_needs_no_new_connection_behind_a_proxy_that_hangs_up_on_info() {
    let server = Server::with_config("user app on >pw ~* +@all");
    let proxy = Proxy::start(&server).await;
    proxy.hang_up_on("INFO");
    let cache = connect(tiered(&proxy.url()).username("app").password("pw")).await;
    server.run(&["SET", "user:1", "1"]);
    server.run(&["ACL", "SETUSER", "app", "resetpass", ">another"]);
    assert_eq!(cache.remove_prefix("user:").await, Ok(()));
    assert_eq!(server.get("user:1"), None);
}

#[tokio::test]
async fn remove_prefix_works_when_the_connection_has_just_closed() {
    let server = Server::start();
    let cache = connect(redis_alone(&server.url())).await;
    server.run(&["SET", "user:1", "1"]);
    // This holds up the runtime's only thread, so the cache has noticed nothing when it scans.
    server.run(&["CLIENT", "KILL", "TYPE", "normal"]);
    assert_eq!(cache.remove_prefix("user:").await, Ok(()));
    assert_eq!(server.get("user:1"), None);
}

#[tokio::test]
async fn remove_prefix_is_refused_behind_a_proxy_that_hangs_up_on_scan_alone() {
    let server = Server::start();
    let proxy = Proxy::start(&server).await;
    proxy.hang_up_on("SCAN");
    let cache = connect(tiered(&proxy.url())).await;
    let refused = cache.remove_prefix("k").await;
    assert!(matches!(refused, Err(Error::Refused(_))), "{refused:?}");
    assert_eq!(cache.stats().pending_invalidations, 0);
    assert_eq!(take(&cache, "k", 1).await, Some(1));
}

#[tokio::test]
async fn a_prefix_that_was_queued_is_given_up_if_the_server_has_no_scan() {
    for config in [
        "rename-command SCAN \"\"",
        "user default on nopass ~* +@all -scan",
    ] {
        let server = Server::with_config(config);
        let proxy = Proxy::start(&server).await;
        let cache = connect(redis_alone(&proxy.url())).await;
        let refused = cache.remove_prefix("k").await;
        assert!(matches!(refused, Err(Error::Refused(_))), "{refused:?}");
        proxy.cut();
        until("the loss is noticed", async || !cache.stats().redis_up).await;
        let queued = cache.remove_prefix("k").await;
        assert!(matches!(queued, Err(Error::InvalidationPending(_))));
        proxy.heal();
        until_settled(&cache).await;
        assert_eq!(cache.stats().dropped_invalidations, 1);
    }
}

#[tokio::test]
async fn a_unix_socket_is_used_and_tracked() {
    let directory = tempfile::TempDir::new().unwrap();
    let path = directory.path().join("socket");
    let server = Server::with_config(&format!("unixsocket {}", path.display()));
    let cache = connect(tiered(&format!("redis+unix://{}", path.display()))).await;
    assert_eq!(take(&cache, "k", 1).await, Some(1));
    server.run(&["SET", "k", "2"]);
    until_reads(&cache, "k", Some(2)).await;
}

/// Reading the hits takes longer than a lease lasts, and so does storing the misses.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_batch_keeps_its_leases_on_a_slow_link() {
    let server = Server::start();
    let proxy = Proxy::start(&server).await;
    let builder = redis_alone(&proxy.url()).lease_ttl(4 * SECOND);
    let cache = connect(builder.encoding(Raw)).await;
    let keys: Vec<_> = (0..1024).map(|n| n.to_string()).collect();
    let script = "for n = 512, 1023 do redis.call('SETRANGE', n, 49999, 'x') end";
    server.run(&["EVAL", script, "0"]);
    proxy.throttle(5_000_000);

    let fetch = async |missing: Vec<String>| {
        let values = missing.into_iter().map(|key| (key, "x".repeat(50_000)));
        Ok::<_, ()>(values.collect())
    };
    assert_eq!(cache.take_many(&keys, fetch).await.unwrap().len(), 1024);
    assert_eq!(cache.stats().refused_fills, 0);
    assert_eq!(server.query::<usize>(&["DBSIZE"]), 1024);
}
