//! The database answers `TEA` with the row `tea`, whose writes know nothing of the key of `TEA`.

use collection_cache_redis::{ManualClock, Row};
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use crate::support::*;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, sqlx::FromRow, Row)]
#[row(table = "tag")]
struct Tag {
    #[row(primary_key)]
    name: String,
    uses: i64,
}

async fn uses(shop: &Shop, name: &str) -> i64 {
    let select = sqlx::query_as("SELECT * FROM tag WHERE name = ?").bind(name);
    let query = || shop.counted("tag", select.fetch_optional(&shop.db));
    let found = shop.rows.find(Tag::by_name(name), query).await;
    found.unwrap().unwrap().uses
}

#[tokio::test]
async fn another_spelling_of_an_index_value_is_queried_once_a_lookup_and_never_stale() {
    in_every_mode(async |shop| {
        for _ in 0..3 {
            assert_eq!(shop.by_sku("TEA").await, Some(tea()));
            assert_eq!(shop.queries(), ["sku"]);
        }
        shop.update(&tea(), &tea().with_sku("chai")).await;
        assert_eq!(shop.by_sku("TEA").await, None);
    })
    .await;
}

#[tokio::test]
async fn another_spelling_of_a_primary_key_is_queried_once_a_lookup_and_never_stale() {
    in_every_mode(async |shop| {
        assert_eq!(uses(&shop, "SALE").await, 1);
        assert!(!shop.cached(Tag::by_name("SALE")).await);
        let counted = shop.rows.transaction(|changes| {
            changes.add_key(Tag::by_name("sale"));
            sqlx::query("UPDATE tag SET uses = 2").execute(&shop.db)
        });
        counted.await.unwrap();
        assert_eq!(uses(&shop, "SALE").await, 2);
        assert_eq!(shop.queries(), ["tag", "tag"]);
    })
    .await;
}

#[tokio::test]
async fn concurrent_lookups_of_another_spelling_all_end_with_the_row() {
    in_every_mode(async |shop| {
        shop.warm(&tea()).await;
        let products = join_all((0..20).map(|_| shop.by_sku("TEA"))).await;
        assert_eq!(products, vec![Some(tea()); 20]);
        assert_eq!(
            join_all((0..20).map(|_| uses(&shop, "SALE"))).await,
            [1; 20]
        );
        assert!(shop.queries().len() <= 40);
        assert!(shop.cached(Product::by_id(1)).await);
    })
    .await;
}

#[tokio::test]
async fn the_marker_of_another_spelling_lasts_only_its_own_ttl() {
    let clock = ManualClock::new();
    let shop = Shop::open(patient().clock(clock.clone())).await;
    assert_eq!(shop.by_sku("OIL").await, None);
    let oil = shop.insert(&product(0, "oil")).await;
    clock.advance(64 * SECOND);
    assert_eq!(shop.by_sku("OIL").await, Some(oil));
}

#[tokio::test]
async fn a_batch_finds_another_spelling_and_does_not_cache_it_as_not_found() {
    in_every_mode(async |shop| {
        let insert = sqlx::query("INSERT INTO tag VALUES ('new', 2), ('old', 3)");
        insert.execute(&shop.db).await.unwrap();
        let select = |names: Vec<String>| {
            let select = "SELECT * FROM tag WHERE name IN (SELECT value FROM json_each(?))";
            let select = sqlx::query_as(select).bind(sqlx::types::Json(names));
            select.fetch_all(&shop.db)
        };
        for _ in 0..2 {
            let names = ["a", "OLD", "b", "new", "SALE", "c"].map(String::from);
            let tags: Vec<Tag> = shop.rows.find_many(names, select).await.unwrap();
            assert!(tags.iter().map(|tag| tag.uses).eq([3, 2, 1]), "{tags:?}");
            assert!(!shop.cached(Tag::by_name("SALE")).await);
        }
        assert_eq!(uses(&shop, "SALE").await, 1);
    })
    .await;
}
