//! Rows whose queries look each other up.

use futures_util::future::join_all;
use tokio::sync::Barrier;

use crate::support::*;

#[derive(Clone, Copy, Debug)]
enum Lookup {
    Id,
    Sku,
    Batch,
}

/// Looks `row` up. Its query first awaits `nested`.
async fn look_up(shop: &Shop, by: Lookup, row: &Product, nested: impl AsyncFn()) {
    let query = async || {
        nested().await;
        shop.select_id(row.id).await
    };
    let found = match by {
        Lookup::Id => shop.rows.find(Product::by_id(row.id), query).await,
        Lookup::Sku => {
            let key = Product::by_sku(&row.sku);
            shop.rows.find_unique(key, query, |_| query()).await
        }
        Lookup::Batch => {
            let query = async |_| query().await.map(Vec::from_iter);
            let found = shop.rows.find_many([row.id], query).await;
            found.map(|mut rows| rows.pop())
        }
    };
    assert_eq!(found.unwrap().as_ref(), Some(row));
}

#[tokio::test]
async fn rows_that_name_each_other_cost_one_more_query() {
    for by in [Lookup::Id, Lookup::Sku, Lookup::Batch] {
        in_every_mode(async |shop| {
            let both_query = Barrier::new(2);
            let lookups = [(tea(), jam()), (jam(), tea())].map(async |(own, other)| {
                let nested = async || {
                    both_query.wait().await;
                    look_up(&shop, by, &other, async || ()).await;
                };
                look_up(&shop, by, &own, nested).await;
            });
            let ended = tokio::time::timeout(60 * SECOND, join_all(lookups)).await;
            ended.expect("no key is stuck");

            // With Redis, a lookup by index stores only the entry, and the next one queries the row.
            look_up(&shop, Lookup::Id, &tea(), async || ()).await;
            look_up(&shop, Lookup::Id, &jam(), async || ()).await;
            let entries = matches!(by, Lookup::Sku) && shop.uses_redis();
            assert_eq!(shop.queries().len(), if entries { 5 } else { 3 }, "{by:?}");
        })
        .await;
    }
}
