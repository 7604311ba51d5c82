use collection_cache_redis::{ManualClock, RowCache, WriteError};
use futures_util::FutureExt;
use tokio::sync::Notify;

use crate::support::*;

#[tokio::test]
async fn two_rows_swap_their_unique_values() {
    in_every_mode(async |shop| {
        shop.warm(&tea()).await;
        shop.warm(&jam()).await;
        let (first, second) = (&tea().with_sku("jam"), &jam().with_sku("tea"));
        let db = &shop.db;
        let swapped = shop.rows.transaction(|changes| async move {
            let mut tx = db.begin().await?;
            for row in [&tea(), &jam(), first, second] {
                changes.add(row);
            }
            for row in [&tea().with_sku("spare"), second, first] {
                update(&mut *tx, row).await?;
            }
            tx.commit().await
        });
        swapped.await.unwrap();
        assert_eq!(shop.by_sku("jam").await.as_ref(), Some(first));
        assert_eq!(shop.by_sku("tea").await.as_ref(), Some(second));
        assert_eq!(shop.queries(), ["sku", "sku"]);
        shop.warm(first).await;
        shop.warm(second).await;
    })
    .await;
}

#[tokio::test]
async fn a_transaction_reads_its_own_writes_and_a_rollback_leaves_none_cached() {
    in_every_mode(async |shop| {
        shop.warm(&tea()).await;
        let (shop, chai, oil) = (&shop, &tea().with_sku("chai"), &product(3, "oil"));
        let rolled_back = shop.rows.transaction(|_| async move {
            let (rows, mut tx) = (&shop.rows, shop.db.begin().await?);
            update(&mut *tx, chai).await?;
            insert(&mut *tx, oil).await?;
            delete(&mut *tx, 2).await?;
            for (id, row) in [(1, Some(chai)), (2, None), (3, Some(oil))] {
                let found = rows.find(Product::by_id(id), || select_id(&mut *tx, id));
                assert_eq!(found.await.unwrap().as_ref(), row);
            }
            let connection = &mut *tx;
            let (key, query) = (Product::by_sku("jam"), || select_sku(connection, "jam"));
            let found = rows.find_unique(key, query, |id| shop.select_id(id));
            assert_eq!(found.await.unwrap(), None);
            rows.set(oil).await.unwrap();
            assert!(!shop.cached(Product::by_id(3)).await);
            tx.rollback().await
        });
        // No row was added to the changes, so nothing is mended afterwards.
        rolled_back.await.unwrap();
        assert_eq!(shop.by_id(1).await, Some(tea()));
        assert_eq!(shop.by_id(2).await, Some(jam()));
        assert_eq!(shop.by_id(3).await, None);
        assert_eq!(shop.by_sku("jam").await, Some(jam()));
        assert_eq!(shop.queries(), ["id", "id", "sku"]);
    })
    .await;
}

#[tokio::test]
async fn a_failed_statement_rolls_back_and_reads_stay_right() {
    in_every_mode(async |shop| {
        shop.warm(&tea()).await;
        let db = &shop.db;
        let failed = shop.rows.transaction(|changes| async move {
            let mut tx = db.begin().await?;
            changes.add(&tea());
            update(&mut *tx, &tea().costing(1)).await?;
            update(&mut *tx, &tea().with_sku("jam")).await?;
            tx.commit().await
        });
        let Err(WriteError::Failed(sqlx::Error::Database(error))) = failed.await else {
            panic!("the second update breaks a unique index");
        };
        assert!(error.is_unique_violation());
        assert_eq!(shop.by_id(1).await, Some(tea()));
        assert_eq!(shop.queries(), ["id"]);
    })
    .await;
}

#[tokio::test]
async fn invalidation_follows_the_commit_even_for_inner_writes_to_another_cache() {
    in_every_mode(async |shop| {
        let outer = RowCache::new(patient().connect().await.unwrap());
        for outer in [&shop.rows, &outer] {
            let old = &shop.by_id(1).await.unwrap();
            let (shop, new) = (&shop, &old.clone().costing(old.cents + 1));
            let committed = outer.transaction(|_| async move {
                let mut tx = shop.db.begin().await?;
                let inner = shop.rows.update(old, new, || update(&mut *tx, new));
                inner.await.unwrap();
                // Another task still reads the committed row, and has it cached.
                let reader = shop.clone();
                let read = tokio::spawn(async move { reader.by_id(1).await });
                assert_eq!(read.await.unwrap().as_ref(), Some(old));
                assert!(shop.cached(Product::by_id(1)).await);
                tx.commit().await
            });
            committed.await.unwrap();
            assert_eq!(shop.by_id(1).await.as_ref(), Some(new));
        }
    })
    .await;
}

#[tokio::test]
async fn get_inside_a_transaction_does_not_give_the_row_that_it_has_changed() {
    in_every_mode(async |shop| {
        shop.warm(&tea()).await;
        let shop = &shop;
        let seen = shop.rows.transaction(|_| async move {
            let mut tx = shop.db.begin().await?;
            let deleted = shop.rows.delete(&tea(), || delete(&mut *tx, 1)).await;
            deleted.unwrap();
            let seen = shop.rows.get(Product::by_id(1)).await;
            tx.commit().await.map(|()| seen)
        });
        assert_eq!(seen.await.unwrap(), Ok(None));
    })
    .await;
}

#[tokio::test]
async fn a_write_that_outlives_the_transaction_it_began_in_invalidates_for_itself() {
    with_every_mode(async |cache| {
        let shop = Shop::open(cache.clock(ManualClock::new())).await;
        let (shop, go) = (&shop, &Notify::new());
        let reprice = |old: Product| async move {
            let new = &old.clone().costing(5);
            let write = || async move {
                update(&shop.db, new).await?;
                go.notified().await;
                Ok::<_, sqlx::Error>(())
            };
            shop.rows.update(&old, new, write).await.unwrap();
        };
        let mut writes = [tea(), jam(), jam()].map(|old| Box::pin(reprice(old)));

        // Each statement is held back, so the transaction ends before any of them commits.
        let lock = shop.db.begin_with("BEGIN IMMEDIATE").await.unwrap();
        let begun = shop.rows.transaction(|_| async {
            for write in &mut writes {
                assert_eq!(write.now_or_never(), None);
            }
            Ok::<_, sqlx::Error>(())
        });
        begun.await.unwrap();
        shop.warm(&tea()).await;
        shop.warm(&jam()).await;
        lock.rollback().await.unwrap();

        // One ends and one is dropped, while the third is still under way.
        let [ends, dropped, _goes_on] = writes;
        go.notify_one();
        ends.await;
        assert_eq!(shop.by_id(1).await, Some(tea().costing(5)));
        shop.by_id(2).await;
        drop(dropped);
        assert!(!shop.cached(Product::by_id(2)).await);
    })
    .await;
}

#[tokio::test]
async fn a_spawned_task_adds_its_rows_to_the_transaction_through_a_clone() {
    in_every_mode(async |shop| {
        let shop = &shop;
        let committed = shop.rows.transaction(|changes| async move {
            let (mut tx, changes) = (shop.db.begin().await?, changes.clone());
            let task = tokio::spawn(async move {
                changes.add(&tea());
                update(&mut *tx, &tea().costing(5)).await.map(|()| tx)
            });
            let tx = task.await.unwrap()?;
            let reader = shop.clone();
            let read = tokio::spawn(async move { reader.warm(&tea()).await });
            read.await.unwrap();
            tx.commit().await
        });
        committed.await.unwrap();
        shop.warm(&tea().costing(5)).await;
    })
    .await;
}

#[tokio::test]
async fn a_transaction_does_not_hold_back_a_write_beside_it_in_the_same_task() {
    in_every_mode(async |shop| {
        let (shop, done) = (&shop, &Notify::new());
        let open = shop.rows.transaction(|_| done.notified().map(Ok::<_, ()>));
        let beside = async {
            shop.warm(&tea()).await;
            assert!(shop.cached(Product::by_id(1)).await);
            shop.update(&tea(), &tea().costing(5)).await;
            assert!(!shop.cached(Product::by_id(1)).await);
            done.notify_one();
        };
        tokio::join!(biased; open, beside).0.unwrap();
    })
    .await;
}

#[tokio::test]
async fn every_future_can_be_spawned() {
    let shop = Shop::open(patient()).await;
    let task = tokio::spawn(async move {
        let (rows, db) = (&shop.rows, &shop.db);
        let oil = shop.insert(&product(0, "oil")).await;
        shop.warm(&oil).await;
        shop.update(&oil, &oil).await;
        rows.set(&oil).await.unwrap();
        rows.remove(&oil).await.unwrap();
        rows.delete(&oil, || delete(db, oil.id)).await.unwrap();
        let deleted = rows.transaction(|changes| async move {
            let mut tx = db.begin().await?;
            changes.add(&tea());
            delete(&mut *tx, 1).await?;
            tx.commit().await
        });
        deleted.await.unwrap();
        rows.get(Product::by_id(oil.id)).await
    });
    assert_eq!(task.await.unwrap(), Ok(None));
}
