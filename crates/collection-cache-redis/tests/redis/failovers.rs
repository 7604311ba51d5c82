//! A primary that is replaced, restarted or demoted leaves no stale value.

use collection_cache_redis::{Error, ManualClock, TakeError, TieredCache};
use redis_testbed::{Cluster, Proxy, Sentinel, Server, until};

use crate::support::*;

fn keys(server: &Server) -> Vec<String> {
    let mut keys: Vec<String> = server.query(&["KEYS", "*"]);
    keys.sort();
    keys
}

fn preload(server: &Server, prefix: &str, count: usize) {
    let script = "for n = 0, ARGV[2] - 1 do redis.call('SET', ARGV[1] .. n, 1) end";
    server.run(&["EVAL", script, "0", prefix, &count.to_string()]);
}

#[tokio::test]
async fn a_sentinel_failover_under_writes_leaves_no_stale_key() {
    const KEYS: usize = 20_000;
    let servers = Sentinel::start();
    preload(&servers.primary, "k", KEYS);
    until("the replica has the keys", async || {
        servers.replica.query::<usize>(&["DBSIZE"]) == KEYS
    })
    .await;
    let builder = patient().sentinel([servers.sentinel.url()], Sentinel::SERVICE);
    let cache = connect(builder.local_limit(100)).await;

    servers.fail_over();
    let mut written = 0;
    until("the cache writes to the new primary", async || {
        let key = format!("k{written}");
        let _ = match written % 2 {
            0 => cache.remove(&key).await,
            _ => cache.set(&key, &2_i64).await,
        };
        written += 1;
        // Only the cache's own reads reach the promoted server.
        let _ = cache.exists("probe").await;
        servers.replica.calls("get") > 0
    })
    .await;
    until_settled(&cache).await;

    let stale = |n: &usize| servers.replica.get(&format!("k{n}")).as_deref() == Some("1");
    assert_eq!((0..written).filter(stale).count(), 0);
    assert!(stale(&written), "a key that was not written is left alone");
}

#[tokio::test]
async fn a_cluster_failover_that_loses_a_removal_leaves_no_stale_key() {
    let mut cluster = Cluster::start();
    let replica = cluster.add_replica(0);
    let cache = connect(patient().cluster(cluster.urls()).local_limit(100)).await;
    let (lost, safe) = (cluster.key_on(0), cluster.key_on(1));
    cluster.nodes[0].run(&["SET", &lost, "1"]);
    until("the replica has the key", async || {
        cluster.nodes[replica].query::<u8>(&["DBSIZE"]) == 1
    })
    .await;
    cluster.nodes[0].run(&["ACL", "SETUSER", "default", "-psync", "-sync"]);
    cluster.nodes[0].run(&["CLIENT", "KILL", "TYPE", "replica"]);
    cache.remove(&lost).await.unwrap();
    cache.set(&safe, &1_i64).await.unwrap();

    cluster.nodes[0].kill();
    cluster.nodes[replica].run(&["CLUSTER", "FAILOVER", "TAKEOVER"]);
    until("the key is deleted again", async || {
        cluster.nodes[replica].query::<u8>(&["DBSIZE"]) == 0
    })
    .await;
    until_settled(&cache).await;
    assert_eq!(cluster.nodes[1].get(&safe).as_deref(), Some("1"));
}

#[tokio::test]
async fn a_restart_from_a_snapshot_brings_back_nothing_that_was_just_invalidated() {
    for permissions in ["+@all", PERMISSIONS] {
        let mut server = Server::with_config(&format!("user app on >pw ~* {permissions}"));
        let clock = ManualClock::new();
        let builder = tiered(&server.url()).username("app").password("pw");
        let cache = connect(builder.heartbeat(SECOND / 20).clock(clock.clone())).await;
        for key in ["old", "removed", "set", "replaced", "prefix:1", "counted"] {
            cache.set(key, &1_i64).await.unwrap();
        }
        clock.advance(11 * SECOND);
        until_next_heartbeat(&server).await;
        server.run(&["SAVE"]);

        cache.remove("removed").await.unwrap();
        cache.set("set", &2_i64).await.unwrap();
        cache.set_if_present("replaced", &2, None).await.unwrap();
        cache.remove_prefix("prefix:").await.unwrap();
        cache.increment("counted", 1).await.unwrap();
        clock.advance(9 * SECOND);
        until_next_heartbeat(&server).await;

        // The window is counted back from the server's last answer, however long it stays away.
        server.kill();
        until("the loss is noticed", async || !cache.stats().redis_up).await;
        clock.advance(HOUR);
        server.restart();
        until("the cache is back", async || cache.stats().redis_up).await;
        until_settled(&cache).await;
        assert_eq!(keys(&server), ["counted", "old"]);
    }
}

/// Cuts the cache's connection, and waits until it has deleted whatever it means to.
async fn reconnect(cache: &TieredCache, proxy: &Proxy) {
    proxy.cut();
    until("the loss is noticed", async || !cache.stats().redis_up).await;
    proxy.heal();
    until("the cache is back", async || cache.stats().redis_up).await;
    until_settled(cache).await;
}

#[tokio::test]
async fn a_reconnection_to_the_same_server_deletes_nothing() {
    // The second server does not say who it is, as a proxy would not.
    for config in ["", "rename-command INFO \"\""] {
        let server = Server::with_config(&format!("repl-diskless-sync-delay 0\n{config}"));
        let proxy = Proxy::start(&server).await;
        let cache = connect(tiered(&proxy.url()).clock(ManualClock::new())).await;
        cache.set("set", &1_i64).await.unwrap();
        // A server's first replica changes its `master_replid`.
        let replica = Server::with_config(&format!("replicaof 127.0.0.1 {}", server.port()));
        until("the replica has the key", async || {
            replica.try_query(&["DBSIZE"]) == Ok(1)
        })
        .await;
        reconnect(&cache, &proxy).await;
        assert_eq!(keys(&server), ["set"]);
    }
}

#[tokio::test]
async fn a_server_that_has_been_a_replica_in_between_counts_as_another() {
    let (server, other) = (Server::start(), Server::start());
    other.run(&["CONFIG", "SET", "repl-diskless-sync-delay", "0"]);
    other.run(&["SET", "k", "1"]);
    let proxy = Proxy::start(&server).await;
    let cache = connect(tiered(&proxy.url()).clock(ManualClock::new())).await;
    cache.remove("k").await.unwrap();
    proxy.cut();
    server.run(&["REPLICAOF", "127.0.0.1", &other.port().to_string()]);
    until("the old value is back", async || {
        server.try_query(&["DBSIZE"]) == Ok(1)
    })
    .await;
    server.run(&["REPLICAOF", "NO", "ONE"]);
    reconnect(&cache, &proxy).await;
    assert_eq!(keys(&server), [""; 0]);
}

#[tokio::test]
async fn a_restart_makes_no_second_winner_of_set_if_absent() {
    let mut server = Server::start();
    let builder = tiered(&server.url()).clock(ManualClock::new());
    let (winner, loser) = (connect(builder.clone()).await, connect(builder).await);
    winner.take("marked", not_found).await.unwrap();
    assert_eq!(winner.set_if_absent("k", &1_i64, None).await, Ok(true));
    assert_eq!(loser.set_if_absent("k", &2_i64, None).await, Ok(false));
    assert_eq!(loser.set_if_present("later", &2_i64, None).await, Ok(false));
    server.run(&["SET", "later", "1"]);
    server.run(&["SAVE"]);
    // The restart brings back the marker that this write replaces.
    assert_eq!(winner.set_if_absent("marked", &1_i64, None).await, Ok(true));

    server.restart();
    for cache in [&winner, &loser] {
        until_reads(cache, "absent", None).await;
        until_settled(cache).await;
    }
    assert_eq!(keys(&server), ["k", "later"]);
}

#[tokio::test]
async fn a_read_that_waits_for_the_restarted_server_does_not_get_a_removed_value() {
    let mut server = Server::start();
    let cache = connect(tiered(&server.url())).await;
    server.run(&["SET", "k", "1"]);
    server.run(&["SAVE"]);
    cache.remove("k").await.unwrap();
    // This holds up the runtime's only thread, so the cache has noticed nothing when it reads.
    server.restart();
    assert_eq!(cache.get::<i64>("k").await, Ok(None));
}

#[tokio::test]
async fn an_increment_that_waits_for_the_restarted_server_does_not_add_to_a_removed_value() {
    let mut server = Server::start();
    let proxy = Proxy::start(&server).await;
    let cache = connect(redis_alone(&proxy.url()).heartbeat(HOUR)).await;
    server.run(&["SET", "k", "41"]);
    server.run(&["SAVE"]);
    cache.remove("k").await.unwrap();
    // The cache loses its connection, and the next one is held up in its handshake.
    proxy.silence();
    server.restart();
    until("the loss is noticed", async || !cache.stats().redis_up).await;
    // This stands for a repeated deletion that loses its race with the increment.
    server.run(&["ACL", "SETUSER", "default", "-del"]);
    let (sum, ()) = tokio::join!(biased; cache.increment("k", 1), async { proxy.heal() });
    assert!(sum.is_err(), "{sum:?}");
}

#[tokio::test]
async fn more_writes_than_are_remembered_leave_no_stale_value_and_delete_no_other_key() {
    for key_prefix in ["app:", ""] {
        let mut server = Server::start();
        let builder = tiered(&server.url()).key_prefix(key_prefix);
        let cache = connect(builder.pending_limit(10).clock(ManualClock::new())).await;
        preload(&server, &format!("{key_prefix}k"), 300);
        preload(&server, "another service's ", 300);
        cache.increment("visits", 41).await.unwrap();
        server.run(&["SAVE"]);
        let removed = Vec::from_iter((0..300).map(|n| format!("k{n}")));
        cache.remove_many(&removed).await.unwrap();

        server.restart();
        until_reads(&cache, "absent", None).await;
        assert_eq!(cache.get_many::<i64>(&removed).await, Ok([].into()));
        until_settled(&cache).await;
        assert_eq!(get(&cache, "visits").await, Some(41));
        assert_eq!(keys(&server).len(), 591);
        assert_eq!(take(&cache, "k0", 2).await, Some(2));
        assert_eq!(get(&cache.skip_local(), "k0").await, Some(2));
    }
}

#[tokio::test]
async fn writes_are_remembered_for_as_long_as_no_sentinel_answers() {
    let (servers, clock) = (Sentinel::start(), ManualClock::new());
    let proxy = Proxy::start(&servers.sentinel).await;
    servers.primary.run(&["SET", "k", "1"]);
    until("the replica has the key", async || {
        servers.replica.get("k").is_some()
    })
    .await;
    let builder = patient().sentinel([proxy.url()], Sentinel::SERVICE);
    let cache = connect(builder.heartbeat(SECOND / 20).clock(clock.clone())).await;

    proxy.cut();
    let deposed = &servers.primary;
    deposed.run(&["ACL", "SETUSER", "default", "-slaveof", "-replicaof"]);
    servers.fail_over();
    servers.until_promoted();
    cache.remove("k").await.unwrap();
    clock.advance(HOUR);
    let before = deposed.calls("ping");
    until("many heartbeats have passed", async || {
        deposed.calls("ping") > before + 10
    })
    .await;

    proxy.heal();
    until("the key is deleted again", async || {
        servers.replica.get("k").is_none()
    })
    .await;
}

/// Makes `server` the replica of an address at which nothing answers.
async fn demote(server: &Server) -> Proxy {
    let nowhere = Proxy::start(server).await;
    nowhere.cut();
    server.run(&["REPLICAOF", "127.0.0.1", &nowhere.port().to_string()]);
    nowhere
}

#[tokio::test]
async fn a_fixed_address_is_not_read_while_it_is_a_replica() {
    for config in [
        "user app on >pw ~* +@all".to_owned(),
        format!("user app on >pw ~* {PERMISSIONS}"),
    ] {
        for mode in [tiered, redis_alone] {
            let server = Server::with_config(&config);
            let builder = mode(&server.url()).username("app").password("pw");
            let cache = connect(builder.clone().heartbeat(SECOND / 20)).await;
            server.run(&["SET", "k", "1"]);
            assert_eq!(get(&cache, "k").await, Some(1));

            let _nowhere = demote(&server).await;
            let names_the_role =
                |error| matches!(error, Error::Unavailable(text) if text.contains("replica"));
            until("reads fail", async || {
                cache.get::<i64>("k").await.is_err_and(names_the_role)
            })
            .await;
            assert!(builder.connect().await.is_err_and(names_the_role));

            server.run(&["REPLICAOF", "NO", "ONE"]);
            until_reads(&cache, "k", Some(1)).await;
        }
    }
}

/// Redis 6.2 wraps the code in another error.
#[tokio::test]
async fn a_script_that_meets_a_replica_ends_the_connection() {
    for increments in [false, true] {
        let server = Server::start();
        let cache = connect(redis_alone(&server.url()).heartbeat(HOUR)).await;
        server.run(&["SET", "count", "1"]);
        let _nowhere = demote(&server).await;
        let error = match increments {
            true => cache.increment("count", 1).await.unwrap_err(),
            false => match cache.take("k", never::<i64>).await {
                Err(TakeError::Cache(error)) => error,
                other => panic!("{other:?}"),
            },
        };
        assert!(matches!(error, Error::Unavailable(_)), "{error:?}");
        assert!(cache.get::<i64>("count").await.is_err());
    }
}

// The clock stands still in the tests below, so the schedule of retries cannot be what deletes.

#[tokio::test]
async fn a_removal_arrives_once_a_restarted_cluster_node_serves_again() {
    let mut cluster = Cluster::start();
    let cache = connect(patient().cluster(cluster.urls()).clock(ManualClock::new())).await;
    let key = cluster.key_on(0);
    cluster.nodes[0].run(&["SET", &key, "1"]);
    cluster.nodes[0].run(&["SAVE"]);
    cluster.nodes[0].kill();
    cache.remove(&key).await.unwrap_err();
    // The node answers `PING` at once, and `CLUSTERDOWN` to the rest for two seconds.
    cluster.nodes[0].restart();
    until_settled(&cache).await;
    assert_eq!(cluster.nodes[0].get(&key), None);
}

#[tokio::test]
async fn a_removal_arrives_once_the_server_has_its_replicas_again() {
    let server = Server::start();
    let cache = connect(redis_alone(&server.url()).clock(ManualClock::new())).await;
    preload(&server, "k", 1000);
    preload(&server, "prefix:", 10);
    server.run(&["CONFIG", "SET", "min-replicas-to-write", "1"]);
    let removed = (0..1000).map(|n| format!("k{n}"));
    cache.remove_many(removed).await.unwrap_err();
    cache.remove_prefix("prefix:").await.unwrap_err();

    // Meanwhile the cache tries only a few of the keys at a time.
    let before = cache.stats().redis_errors;
    let tries = || cache.stats().redis_errors - before;
    until("it has tried again", async || tries() > 30).await;
    assert!(tries() < 1000);

    server.run(&["CONFIG", "SET", "min-replicas-to-write", "0"]);
    until_settled(&cache).await;
    assert_eq!(keys(&server), [""; 0]);
}

#[tokio::test]
async fn a_removal_arrives_once_the_server_has_loaded_its_data() {
    let mut server = Server::with_config("rdbcompression no");
    let builder = redis_alone(&server.url()).heartbeat(HOUR);
    let cache = connect(builder.clock(ManualClock::new())).await;
    // While it loads, the server answers after every 2 MB. This makes that last four seconds.
    let script = "for n = 0, 1999 do redis.call('SETRANGE', 'k' .. n, 10000, 'x') end";
    server.run(&["EVAL", script, "0"]);
    server.run(&["SAVE"]);
    server.kill();
    cache.remove("k0").await.unwrap_err();

    let restart = tokio::task::spawn_blocking(move || {
        server.restart_with("key-load-delay 2000");
        server
    });
    let server = restart.await.unwrap();
    until_settled(&cache).await;
    assert_eq!(server.get("k0"), None);
    let errors: String = server.query(&["INFO", "errorstats"]);
    assert!(errors.contains("LOADING"), "{errors}");
}

#[tokio::test]
async fn a_removal_arrives_once_a_replica_without_a_primary_is_promoted() {
    let server = Server::with_config("replica-serve-stale-data no");
    let builder = redis_alone(&server.url()).heartbeat(HOUR);
    let cache = connect(builder.clock(ManualClock::new())).await;
    server.run(&["SET", "k", "1"]);
    server.run(&["CONFIG", "SET", "replica-read-only", "no"]);
    let _nowhere = demote(&server).await;
    let error = cache.remove("k").await.unwrap_err();
    assert!(error.to_string().contains("MASTERDOWN"), "{error}");
    server.run(&["REPLICAOF", "NO", "ONE"]);
    until_settled(&cache).await;
    assert_eq!(server.get("k"), None);
}
