//! Readers by every path race transactions that swap unique values, or roll back.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};

use futures_util::future::try_join_all;

use crate::database::BEGIN_WRITE;
use crate::support::*;

const SKUS: [&str; 2] = ["tea", "jam"];
const SWAPS: usize = 40;
/// The price in a transaction that rolls back.
const UNCOMMITTED: i64 = -1;

/// Swaps the two rows' skus and raises both prices. Returns the new price.
async fn swap(shop: &Shop, commit: bool) -> i64 {
    let swapped = shop.rows.transaction(|changes| async move {
        let mut tx = shop.db.begin_with(BEGIN_WRITE).await?;
        let first = select_id(&mut *tx, 1).await?.unwrap();
        let second = select_id(&mut *tx, 2).await?.unwrap();
        let cents = if commit { first.cents + 1 } else { UNCOMMITTED };
        update(&mut *tx, &first.clone().with_sku("spare")).await?;
        for (old, other) in [(&second, &first), (&first, &second)] {
            let new = old.clone().with_sku(&other.sku).costing(cents);
            changes.add(old);
            changes.add(&new);
            update(&mut *tx, &new).await?;
            let key = Product::by_id(new.id);
            let own = shop.rows.find(key, || select_id(&mut *tx, new.id)).await;
            assert_eq!(own.unwrap(), Some(new));
        }
        match commit {
            true => tx.commit().await.map(|()| cents),
            false => tx.rollback().await.map(|()| cents),
        }
    });
    swapped.await.unwrap()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn no_read_is_older_than_a_finished_write_or_gives_another_row() {
    in_every_mode(async |shop| {
        let written = Arc::new(AtomicI64::new(tea().cents));
        let done = Arc::new(AtomicBool::new(false));
        let readers = [1, 2, 3, 4].map(|seed| {
            let (shop, written, done) = (shop.clone(), Arc::clone(&written), Arc::clone(&done));
            let mut random = fastrand::Rng::with_seed(seed);
            tokio::spawn(async move {
                while !done.load(SeqCst) {
                    let (floor, id, sku) = (
                        written.load(SeqCst),
                        random.i64(1..=2),
                        SKUS[random.usize(..2)],
                    );
                    let row = match random.u8(..3) {
                        0 => shop.by_id(id).await.filter(|row| row.id == id),
                        1 => shop.by_sku(sku).await.filter(|row| row.sku == sku),
                        _ => (shop.by_ids([3 - id, 9, id]).await.pop()).filter(|row| row.id == id),
                    };
                    let row = row.expect("the row that was asked for");
                    assert!(row.cents >= floor, "{row:?} after {floor}");
                    tokio::task::yield_now().await;
                }
            })
        });
        let writer = async || {
            for round in 0..SWAPS {
                written.fetch_max(swap(&shop, round % 4 != 0).await, SeqCst);
            }
        };
        tokio::join!(writer(), writer());
        done.store(true, SeqCst);
        try_join_all(readers).await.unwrap();
        for id in [1, 2] {
            let row = select_id(&shop.db, id).await.unwrap().unwrap();
            shop.warm(&row).await;
        }
    })
    .await;
}
