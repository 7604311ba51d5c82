//! `find_many`.

use collection_cache_redis::{Row, TakeError};
use redis_testbed::{Proxy, Server};

use crate::support::*;

#[tokio::test]
async fn rows_come_in_the_order_asked_and_only_the_missing_are_queried() {
    in_every_mode(async |shop| {
        let oil = shop.insert(&product(3, "oil")).await;
        assert_eq!(shop.by_id(2).await, Some(jam()));
        shop.queries();
        let mut asked = Vec::new();
        for _ in 0..2 {
            let found = shop.rows.find_many([3, 9, 2, 1, 3], |missing| {
                asked.push(missing.clone());
                shop.select_ids(missing)
            });
            assert_eq!(
                found.await.unwrap(),
                [oil.clone(), jam(), tea(), oil.clone()]
            );
        }
        assert_eq!(asked, [[3, 9, 1]]);
        // The rows and the marker are those of `find`.
        assert_eq!(shop.by_id(1).await, Some(tea()));
        assert_eq!(shop.by_id(9).await, None);
        assert_eq!(shop.by_ids([]).await, []);
        assert_eq!(shop.queries(), ["ids"]);
    })
    .await;
}

#[tokio::test]
async fn a_cached_batch_is_read_in_one_round_trip() {
    let server = Server::start();
    let proxy = Proxy::start(&server).await;
    let shop = Shop::open(patient().redis(proxy.url()).heartbeat(HOUR)).await;
    shop.by_ids(1..=50).await;
    let before = proxy.requests();
    assert_eq!(shop.by_ids(1..=50).await, [tea(), jam()]);
    assert_eq!(proxy.requests() - before, 1);
    assert_eq!(server.get("cache:product:id:50").as_deref(), Some("*"));
}

#[tokio::test]
async fn a_write_beats_a_slow_batch_for_its_own_rows_alone() {
    in_every_mode(async |shop| {
        let (cheap, oil) = (tea().costing(5), product(3, "oil"));
        let write = async {
            shop.update(&tea(), &cheap).await;
            shop.insert(&oil).await;
        };
        let read = overtake(&shop, shop.by_ids(1..=3), write).await;
        assert_eq!(read, [tea(), jam()]);
        let found = shop.rows.find_many(1..=3, |missing| {
            assert_eq!(missing, [1, 3]);
            shop.select_ids(missing)
        });
        assert_eq!(found.await.unwrap(), [cheap, jam(), oil]);
    })
    .await;
}

#[tokio::test]
async fn another_process_beats_a_slow_batch() {
    let server = Server::start();
    let reader = Shop::open(tiered(&server.url())).await;
    let writer = reader.beside(tiered(&server.url())).await;
    let (old, new) = (tea(), tea().costing(5));
    overtake(&reader, reader.by_ids([1, 2]), writer.update(&old, &new)).await;
    assert_eq!(server.get("cache:product:id:1"), None);
    assert_eq!(reader.by_ids([1, 2]).await, [new, jam()]);
}

#[tokio::test]
async fn a_row_under_another_key_is_neither_returned_nor_kept() {
    in_every_mode(async |shop| {
        let key = Product::by_id(1);
        shop.rows.cache().set(key.as_ref(), &jam()).await.unwrap();
        assert_eq!(shop.by_ids([1]).await, [tea()]);
        assert!(!shop.cached(key).await);

        shop.queries();
        let found = shop.rows.find_many([1, 9], |_| shop.select_ids(vec![1, 2]));
        assert_eq!(found.await.unwrap(), [tea()]);
        assert!(!shop.cached(Product::by_id(2)).await);
        assert_eq!(shop.queries(), ["ids"]);
    })
    .await;
}

#[tokio::test]
async fn a_query_by_part_of_a_composite_key_never_gives_another_row() {
    #[derive(Debug, Clone, PartialEq, serde::Serialize, serde::Deserialize, Row)]
    #[row(table = "line", primary_key = (order, position))]
    struct Line {
        order: String,
        position: i64,
    }
    let line = |position| Line {
        order: "a".into(),
        position,
    };
    in_every_mode(async |shop| {
        for (positions, expected) in [(&[9][..], vec![]), (&[8, 2, 7], vec![line(2)])] {
            let ids = positions.iter().map(|&at| ("a".to_owned(), at));
            let whole_order =
                |_| shop.counted("order", async { Ok::<_, ()>(vec![line(1), line(2)]) });
            assert_eq!(
                shop.rows.find_many(ids, whole_order).await.unwrap(),
                expected
            );
            assert_eq!(shop.queries(), ["order"]);
        }
    })
    .await;
}

#[tokio::test]
async fn a_failed_batch_caches_no_marker() {
    in_every_mode(async |shop| {
        let broken = |_| sqlx::query_as::<_, Product>("SELECT * FROM missing").fetch_all(&shop.db);
        let failed = shop.rows.find_many([1, 2], broken).await;
        assert!(matches!(failed, Err(TakeError::Fetch(_))));
        assert_eq!(shop.by_ids([2, 1]).await, [jam(), tea()]);
    })
    .await;
}

#[tokio::test]
async fn inside_a_write_a_batch_goes_past_the_cache() {
    in_every_mode(async |shop| {
        shop.warm(&tea()).await;
        let written = shop.rows.transaction(|_| async {
            update(&shop.db, &tea().costing(5)).await?;
            Ok::<_, sqlx::Error>(shop.by_ids([2, 9, 1]).await)
        });
        assert_eq!(written.await.unwrap(), [jam(), tea().costing(5)]);
        assert!(!shop.cached(Product::by_id(2)).await);
    })
    .await;
}
