//! A TTL for each table on one `RowCache`.

use std::time::Duration;

use collection_cache_redis::{Builder, ManualClock, Row};
use redis_testbed::{Server, until};
use serde::{Deserialize, Serialize};

use crate::support::*;

#[derive(Clone, Serialize, Deserialize, Row)]
#[row(table = "other")]
struct Other {
    #[row(primary_key)]
    id: i64,
}

async fn open(cache: Builder, ttl: Duration) -> Shop {
    let mut shop = Shop::open(cache).await;
    shop.rows = shop.rows.with_table_ttl::<Product>(ttl);
    shop
}

#[tokio::test]
async fn every_way_into_redis_uses_the_tables_ttl() {
    let server = Server::start();
    let cache = tiered(&server.url()).ttl(1000 * HOUR);
    let shop = open(cache.not_found_ttl(500 * HOUR), 100 * HOUR).await;
    shop.insert(&product(3, "oil")).await;
    shop.by_id(1).await;
    shop.by_id(8).await;
    shop.by_ids([2, 9]).await;
    shop.by_sku("oil").await;
    shop.by_sku("oil").await;
    shop.rows.set(&product(4, "gin")).await.unwrap();
    shop.rows.set(&Other { id: 1 }).await.unwrap();

    let hours = |key: &str| server.query::<i64>(&["TTL", key]) / 3600;
    for key in ["id:1", "id:2", "id:3", "id:4", "id:8", "id:9", "sku:oil"] {
        let hours = hours(&format!("cache:product:{key}"));
        assert!((94..=105).contains(&hours), "{key}: {hours}");
    }
    assert!(hours("cache:other:id:1") > 900);
}

#[tokio::test]
async fn local_rows_expire_by_their_tables_ttl() {
    let clock = ManualClock::new();
    let shop = open(patient().jitter(0.0).clock(clock.clone()), 10 * SECOND).await;
    shop.rows.set(&Other { id: 1 }).await.unwrap();
    for (step, expected) in [(0, &["id", "ids"][..]), (9, &[]), (1, &["id", "ids"])] {
        clock.advance(step * SECOND);
        shop.by_id(1).await;
        shop.by_ids([2]).await;
        assert_eq!(shop.queries(), expected);
    }
    assert!(shop.cached(Other::by_id(1)).await);
}

#[tokio::test]
async fn a_ttl_of_zero_keeps_a_table_out_of_the_cache() {
    with_every_mode(async |cache| {
        let shop = open(cache, Duration::ZERO).await;
        shop.rows.set(&tea()).await.unwrap();
        assert_eq!(shop.by_sku("tea").await, Some(tea()));
        assert_eq!(shop.by_id(1).await, Some(tea()));
        assert_eq!(shop.by_ids([1]).await, [tea()]);
        assert_eq!(shop.queries(), ["sku", "id", "ids"]);
        assert!(!shop.cached(Product::by_id(1)).await);
    })
    .await;
}

#[tokio::test]
async fn the_longest_ttl_never_expires() {
    let server = Server::start();
    let shop = open(tiered(&server.url()), Duration::MAX).await;
    shop.warm(&tea()).await;
    for key in tea().cache_keys() {
        assert_eq!(server.query::<i64>(&["TTL", &key]), -1);
    }
}

/// This instance has stored no row of the table, but another may have.
#[tokio::test]
async fn a_failed_invalidation_is_retried_for_as_long_as_the_tables_ttl() {
    let (server, clock) = (Server::start(), ManualClock::new());
    let cache = patient().redis(server.url()).clock(clock.clone());
    let shop = open(cache.ttl(SECOND).not_found_ttl(SECOND), 100 * HOUR).await;
    let stats = || shop.rows.cache().stats();
    server.run(&["ACL", "SETUSER", "default", "-del"]);
    let deleted = shop
        .rows
        .delete_by_key(Product::by_id(1), || delete(&shop.db, 1));
    deleted.await.unwrap_err();
    until("eight tries have failed", async || {
        assert_eq!(stats().dropped_invalidations, 0);
        clock.advance(60 * SECOND);
        stats().redis_errors >= 8
    })
    .await;
}
