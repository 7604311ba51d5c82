use collection_cache_redis::Row;
use redis_testbed::{Server, until};

use crate::support::*;

#[tokio::test]
async fn an_insert_removes_every_marker_even_of_a_generated_primary_key() {
    in_every_mode(async |shop| {
        let look_up = async || {
            [
                shop.by_id(3).await,
                shop.by_sku("oil").await,
                shop.by_barcode("4001").await,
                shop.by_name("acme", "oil").await,
            ]
        };
        assert_eq!(look_up().await, [None, None, None, None]);
        let draft = Product {
            barcode: Some("4001".into()),
            ..product(0, "oil")
        };
        let stored = shop.insert(&draft).await;
        assert_eq!(stored.id, 3);
        shop.queries();
        assert_eq!(look_up().await.to_vec(), vec![Some(stored); 4]);
        assert_eq!(shop.queries(), ["id", "sku", "barcode", "name"]);
    })
    .await;
}

#[tokio::test]
async fn an_update_deletes_the_keys_of_the_old_row_and_the_new() {
    in_every_mode(async |shop| {
        shop.warm(&tea()).await;
        shop.warm(&jam()).await;
        assert_eq!(shop.by_sku("chai").await, None);
        let chai = tea().with_sku("chai");
        shop.update(&tea(), &chai).await;
        for key in tea().cache_keys() {
            assert!(!shop.cached(&key).await, "{key}");
        }

        shop.queries();
        assert_eq!(shop.by_id(1).await.as_ref(), Some(&chai));
        assert_eq!(shop.by_sku("chai").await, Some(chai));
        assert_eq!(shop.by_sku("tea").await, None);
        assert_eq!(shop.by_sku("jam").await, Some(jam()));
        assert_eq!(shop.queries(), ["id", "sku", "sku"]);
    })
    .await;
}

#[tokio::test]
async fn an_update_from_an_outdated_old_row_leaves_no_wrong_answer() {
    in_every_mode(async |shop| {
        shop.warm(&tea()).await;
        let chai = tea().with_sku("chai");
        shop.update(&tea().with_sku("long ago"), &chai).await;
        assert!(shop.cached(Product::by_sku("tea")).await);
        assert_eq!(shop.by_sku("tea").await, None);
        assert_eq!(shop.by_sku("chai").await, Some(chai));
    })
    .await;
}

#[tokio::test]
async fn a_nullable_column_is_invalidated_to_and_from_null() {
    in_every_mode(async |shop| {
        let coded = Product {
            barcode: Some("null".into()),
            ..tea()
        };
        assert_eq!(shop.by_barcode("null").await, None);
        shop.update(&tea(), &coded).await;
        assert_eq!(shop.by_barcode("null").await.as_ref(), Some(&coded));
        shop.update(&coded, &tea()).await;
        assert_eq!(shop.by_barcode("null").await, None);
        assert_eq!(shop.queries(), ["barcode"; 3]);
    })
    .await;
}

#[tokio::test]
async fn a_deleted_row_is_gone_by_every_key() {
    in_every_mode(async |shop| {
        shop.warm(&tea()).await;
        shop.rows
            .delete(&tea(), || delete(&shop.db, 1))
            .await
            .unwrap();
        assert_eq!(shop.by_sku("tea").await, None);
        assert_eq!(shop.by_name("acme", "tea").await, None);
        assert_eq!(shop.by_id(1).await, None);
        assert_eq!(shop.queries(), ["sku", "name", "id"]);
    })
    .await;
}

#[tokio::test]
async fn the_primary_key_alone_is_enough_for_a_delete() {
    in_every_mode(async |shop| {
        shop.warm(&tea()).await;
        let deleted = shop.rows.transaction(|changes| {
            changes.add_key(Product::by_id(1));
            delete(&shop.db, 1)
        });
        deleted.await.unwrap();
        assert_eq!(shop.by_sku("tea").await, None);
    })
    .await;
}

#[tokio::test]
async fn a_row_that_is_deleted_by_its_key_is_gone_by_every_key() {
    in_every_mode(async |shop| {
        shop.warm(&tea()).await;
        let (key, write) = (Product::by_id(1), || delete(&shop.db, 1));
        shop.rows.delete_by_key(key, write).await.unwrap();
        assert_eq!(shop.by_id(1).await, None);
        assert_eq!(shop.by_sku("tea").await, None);
        assert_eq!(shop.by_name("acme", "tea").await, None);
    })
    .await;
}

#[tokio::test]
async fn a_write_reaches_another_instances_local_tier() {
    let server = Server::start();
    let writer = Shop::open(tiered(&server.url())).await;
    let reader = writer.beside(tiered(&server.url())).await;
    reader.warm(&tea()).await;
    assert_eq!(reader.by_sku("chai").await, None);
    let chai = tea().with_sku("chai");
    writer.update(&tea(), &chai).await;
    until("the reader has the new row", async || {
        reader.by_sku("tea").await.is_none() && reader.by_sku("chai").await.as_ref() == Some(&chai)
    })
    .await;
}
