//! A primary behind Sentinel.

use collection_cache_redis::{Error, TieredCache};
use redis_testbed::{Proxy, Sentinel, Server, until};

use crate::support::*;

/// A cache with a local copy of a key that the replica has too.
async fn warm_cache(servers: &Sentinel) -> TieredCache {
    // The first is no Sentinel, and has to be passed over.
    let urls = [servers.replica.url(), servers.sentinel.url()];
    let cache = connect(patient().sentinel(urls, Sentinel::SERVICE).local_limit(100)).await;
    servers.primary.run(&["SET", "k", "1"]);
    until_local(&cache, "k").await;
    until("the replica has the key", async || {
        servers.replica.get("k").is_some()
    })
    .await;
    cache
}

async fn check_that_it_follows(cache: &TieredCache, promoted: &Server) {
    until("the replica is promoted", async || {
        promoted.try_query::<()>(&["SET", "k", "2"]).is_ok()
    })
    .await;
    until_reads(cache, "k", Some(2)).await;
    until_local(cache, "k").await;
    promoted.run(&["SET", "k", "3"]);
    until_reads(cache, "k", Some(3)).await;
    cache.set("k", &4_i64).await.unwrap();
    assert_eq!(promoted.get("k").as_deref(), Some("4"));
}

#[tokio::test]
async fn the_cache_follows_a_failover_from_a_dead_primary() {
    let mut servers = Sentinel::start();
    let cache = warm_cache(&servers).await;
    servers.primary.kill();
    check_that_it_follows(&cache, &servers.replica).await;
}

#[tokio::test]
async fn the_cache_leaves_a_deposed_primary_that_still_answers() {
    let servers = Sentinel::start();
    let cache = warm_cache(&servers).await;
    // As if cut off from the Sentinel: it never learns that it has been deposed.
    servers
        .primary
        .run(&["ACL", "SETUSER", "default", "-slaveof", "-replicaof"]);
    servers.fail_over();
    check_that_it_follows(&cache, &servers.replica).await;
    assert_eq!(servers.primary.get("k").as_deref(), Some("1"));
}

#[tokio::test]
async fn an_unknown_service_is_named() {
    let servers = Sentinel::start();
    let error = patient()
        .sentinel([servers.sentinel.url()], "typo")
        .connect()
        .await
        .unwrap_err();
    assert!(
        matches!(&error, Error::Refused(cause) if cause.contains("typo")),
        "{error}"
    );
}

#[tokio::test]
async fn a_sentinel_that_names_a_dead_primary_is_passed_over() {
    let servers = Sentinel::start();
    let dead = Proxy::start(&servers.primary).await;
    dead.cut();
    let (service, port) = (Sentinel::SERVICE, dead.port());
    let outdated = Server::with_config(&format!("sentinel monitor {service} 127.0.0.1 {port} 2"));
    let urls = [outdated.url(), servers.sentinel.url()];
    let cache = connect(patient().sentinel(urls, service)).await;
    cache.set("k", &1_i64).await.unwrap();
    assert_eq!(servers.primary.get("k").as_deref(), Some("1"));
}
