//! No stale fill: a read that a write overtakes returns the old row, and does not cache it.

use futures_util::future::join_all;
use redis_testbed::Server;

use crate::support::*;

#[tokio::test]
async fn a_write_beats_a_slow_read_by_primary_key() {
    in_every_mode(async |shop| {
        let (old, new) = (tea(), tea().costing(5));
        let read = overtake(&shop, shop.by_id(1), shop.update(&old, &new)).await;
        assert_eq!(read, Some(old));
        assert_eq!(shop.by_id(1).await, Some(new));
        assert_eq!(shop.queries(), ["id", "id"]);
    })
    .await;
}

#[tokio::test]
async fn a_write_beats_a_slow_read_by_index() {
    in_every_mode(async |shop| {
        let (old, new) = (tea(), tea().with_sku("chai"));
        let read = overtake(&shop, shop.by_sku("tea"), shop.update(&old, &new)).await;
        assert_eq!(read, Some(old));
        assert!(!shop.cached(Product::by_sku("tea")).await);
        assert_eq!(shop.by_id(1).await, Some(new));
        assert_eq!(shop.by_sku("tea").await, None);
        assert_eq!(shop.queries(), ["sku", "id", "sku"]);
    })
    .await;
}

#[tokio::test]
async fn removing_only_the_primary_key_beats_a_slow_read_by_index() {
    in_every_mode(async |shop| {
        let new = tea().costing(5);
        let write = async {
            update(&shop.db, &new).await.unwrap();
            shop.rows
                .cache()
                .remove_many([Product::by_id(1)])
                .await
                .unwrap();
        };
        assert_eq!(
            overtake(&shop, shop.by_sku("tea"), write).await,
            Some(tea())
        );
        assert_eq!(shop.by_sku("tea").await, Some(new));
        assert_eq!(shop.queries(), ["sku", "id"]);
    })
    .await;
}

#[tokio::test]
async fn a_write_beats_the_slow_load_of_the_row_behind_an_entry() {
    in_every_mode(async |shop| {
        shop.warm(&tea()).await;
        shop.rows
            .cache()
            .remove_many([Product::by_id(1)])
            .await
            .unwrap();
        let (old, new) = (tea(), tea().costing(5));
        overtake(&shop, shop.by_sku("tea"), shop.update(&old, &new)).await;
        assert_eq!(shop.by_id(1).await, Some(new));
        assert_eq!(shop.queries(), ["id", "id"]);
    })
    .await;
}

#[tokio::test]
async fn an_insert_beats_a_slow_not_found_by_either_path() {
    in_every_mode(async |shop| {
        let (oil, gin) = (product(3, "oil"), product(4, "gin"));
        assert_eq!(
            overtake(&shop, shop.by_id(3), shop.insert(&oil)).await,
            None
        );
        assert_eq!(shop.by_id(3).await, Some(oil));
        assert_eq!(
            overtake(&shop, shop.by_sku("gin"), shop.insert(&gin)).await,
            None
        );
        assert_eq!(shop.by_sku("gin").await, Some(gin));
    })
    .await;
}

#[tokio::test]
async fn another_process_beats_a_slow_read_by_index() {
    let server = Server::start();
    let reader = Shop::open(tiered(&server.url())).await;
    let writer = reader.beside(tiered(&server.url())).await;
    let (old, new) = (tea(), tea().costing(5));
    overtake(&reader, reader.by_sku("tea"), writer.update(&old, &new)).await;
    assert_eq!(server.query::<usize>(&["DBSIZE"]), 0);
    reader.warm(&new).await;
    writer.warm(&new).await;
}

#[tokio::test]
async fn concurrent_cold_index_lookups_share_their_queries() {
    in_every_mode(async |shop| {
        let found = join_all((0..25).map(|_| shop.by_sku("tea"))).await;
        assert_eq!(found, vec![Some(tea()); 25]);
        let expected: &[_] = if shop.uses_redis() {
            &["sku", "id"]
        } else {
            &["sku"]
        };
        assert_eq!(shop.queries(), expected);
    })
    .await;
}
