//! Writes of unknown outcome, and a Redis that fails.

use std::pin::pin;
use std::task::{Context, Waker};

use collection_cache_redis::{Error, ManualClock, Row, TakeError, WriteError};
use redis_testbed::{Proxy, Server, until};
use tokio::sync::oneshot;

use crate::support::*;

/// Polls `future` once, and drops it unfinished.
fn abandon(future: impl Future) {
    let mut context = Context::from_waker(Waker::noop());
    assert!(pin!(future).poll(&mut context).is_pending());
}

/// Looks the old row up until it stays cached: a deletion may still be on its way.
async fn until_cached(shop: &Shop) {
    until("the row is cached", async || {
        shop.by_id(1).await;
        shop.cached(Product::by_id(1)).await
    })
    .await;
}

#[tokio::test]
async fn a_write_that_commits_and_reports_an_error_invalidates() {
    in_every_mode(async |shop| {
        let (old, new) = (tea(), tea().costing(5));
        shop.warm(&old).await;
        let failed = shop.rows.update(&old, &new, || async {
            update(&shop.db, &new).await?;
            Err::<(), _>(sqlx::Error::PoolTimedOut)
        });
        assert!(matches!(failed.await, Err(WriteError::Failed(_))));
        shop.warm(&new).await;
    })
    .await;
}

#[tokio::test]
async fn a_write_that_commits_and_panics_invalidates() {
    with_every_mode(async |cache| {
        let shop = Shop::open(cache.clock(ManualClock::new())).await;
        shop.warm(&tea()).await;
        let own = shop.clone();
        let task = tokio::spawn(async move {
            let (old, new) = (tea(), tea().costing(5));
            let write = || async {
                update(&own.db, &new).await?;
                assert_eq!(new, old, "a fault after the commit");
                Ok::<_, sqlx::Error>(())
            };
            own.rows.update(&old, &new, write).await
        });
        assert!(task.await.unwrap_err().is_panic());
        shop.warm(&tea().costing(5)).await;
    })
    .await;
}

#[tokio::test]
async fn a_write_that_commits_after_its_future_was_dropped_is_invalidated_again() {
    with_every_mode(async |cache| {
        let clock = ManualClock::new();
        let shop = Shop::open(cache.clock(clock.clone())).await;
        let (old, new) = (tea(), tea().costing(5));
        shop.warm(&old).await;

        // The statement is sent, and waits in SQLite for this lock.
        let lock = shop.db.begin_with("BEGIN IMMEDIATE").await.unwrap();
        let mut connection = shop.db.acquire().await.unwrap();
        abandon(
            shop.rows
                .update(&old, &new, || update(&mut *connection, &new)),
        );
        assert!(!shop.cached(Product::by_id(1)).await);
        until_cached(&shop).await;

        lock.rollback().await.unwrap();
        until("the statement commits", async || {
            select_id(&shop.db, 1).await.unwrap().as_ref() == Some(&new)
        })
        .await;
        assert_eq!(shop.by_id(1).await, Some(old));
        clock.advance(SECOND);
        assert_eq!(shop.by_id(1).await, Some(new));
    })
    .await;
}

#[tokio::test]
async fn only_a_write_in_doubt_is_repeated_after_1_5_and_60_seconds() {
    let clock = ManualClock::new();
    let shop = Shop::open(patient().clock(clock.clone())).await;
    shop.update(&jam(), &jam()).await;
    // The outer write succeeds, but the inner one may have used a connection of its own.
    let outer = shop.rows.transaction(|_| async {
        let inner = shop
            .rows
            .delete(&tea(), || async { Err::<(), _>("timed out") })
            .await;
        inner.map_or(Ok(()), |()| Err("the inner write fails"))
    });
    outer.await.unwrap();

    let mut repeats = Vec::new();
    for second in 1..200 {
        shop.rows.set(&tea()).await.unwrap();
        shop.rows.set(&jam()).await.unwrap();
        clock.advance(SECOND);
        assert!(shop.cached(Product::by_id(2)).await);
        if !shop.cached(Product::by_id(1)).await {
            repeats.push(second);
        }
    }
    assert_eq!(repeats, [1, 5, 60]);
}

#[tokio::test]
async fn repeats_past_the_pending_limit_are_counted_as_dropped() {
    let shop = Shop::open(patient().pending_limit(2).clock(ManualClock::new())).await;
    for dropped in [0, 0, tea().cache_keys().len() as u64] {
        let failed = shop
            .rows
            .delete(&tea(), || async { Err::<(), _>("timed out") })
            .await;
        assert!(failed.is_err());
        assert_eq!(shop.rows.cache().stats().dropped_invalidations, dropped);
    }
}

#[tokio::test]
async fn a_task_that_outlives_its_write_invalidates_when_it_ends() {
    with_every_mode(async |cache| {
        let shop = Shop::open(cache.clock(ManualClock::new())).await;
        let ((go, told), mut task, db) = (oneshot::channel(), None, shop.db.clone());
        abandon(shop.rows.transaction(|changes| {
            changes.add(&tea());
            task = Some(tokio::spawn(async move {
                told.await.unwrap();
                update(&db, &tea().costing(5)).await.unwrap();
                drop(changes);
            }));
            std::future::pending::<sqlx::Result<()>>()
        }));
        until_cached(&shop).await;
        go.send(()).unwrap();
        task.unwrap().await.unwrap();
        assert_eq!(shop.by_id(1).await, Some(tea().costing(5)));
    })
    .await;
}

#[tokio::test]
async fn redis_going_away_between_the_commit_and_the_delete_is_told_and_mended() {
    let server = Server::start();
    let proxy = Proxy::start(&server).await;
    let shop = Shop::open(tiered(&proxy.url())).await;
    let (old, new) = (tea(), tea().with_sku("chai"));
    shop.warm(&old).await;
    assert_eq!(shop.by_sku("chai").await, None);

    let written = shop.rows.update(&old, &new, || async {
        update(&shop.db, &new).await?;
        proxy.cut();
        Ok::<_, sqlx::Error>("committed")
    });
    let error = written.await.unwrap_err();
    let told = "the write succeeded, but the invalidation is being retried";
    assert!(error.to_string().starts_with(told), "{error}");
    assert!(matches!(
        error,
        WriteError::Written {
            output: "committed",
            cause: Error::InvalidationPending(_)
        }
    ));

    // Redis still has the old row. It is not served, and the outage does not reach the database.
    assert!(server.get("cache:product:id:1").is_some());
    shop.queries();
    let read = shop
        .rows
        .find(Product::by_id(1), || shop.select_id(1))
        .await;
    assert!(matches!(read, Err(TakeError::Cache(_))));
    assert_eq!(shop.queries(), NONE);
    let failed = shop
        .rows
        .update(&old, &new, || async { Err::<(), _>("no") });
    assert!(matches!(failed.await, Err(WriteError::Failed("no"))));

    proxy.heal();
    until("Redis has lost every key", async || {
        server.query::<usize>(&["DBSIZE"]) == 0
    })
    .await;
    assert_eq!(shop.by_sku("tea").await, None);
    shop.warm(&new).await;
}

#[tokio::test]
async fn a_read_that_the_database_answered_survives_a_failed_cache_write() {
    let server = Server::start();
    // The last also fails to discard the entry of another spelling.
    for sku in [None, Some("tea"), Some("TEA")] {
        let proxy = Proxy::start(&server).await;
        let shop = Shop::open(tiered(&proxy.url())).await;
        let query = || async {
            proxy.cut();
            shop.select_id(1).await
        };
        let found = match sku.map(Product::by_sku) {
            None => shop.rows.find(Product::by_id(1), query).await,
            Some(key) => {
                shop.rows
                    .find_unique(key, query, |id| shop.select_id(id))
                    .await
            }
        };
        assert_eq!(found.unwrap(), Some(tea()));
        assert_eq!(shop.rows.cache().stats().failed_fills, 1);
    }
}
