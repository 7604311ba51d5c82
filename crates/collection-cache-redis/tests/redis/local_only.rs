//! Writes with no Redis behind them, as threads race on them.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Barrier, OnceLock, mpsc};
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Duration;

use collection_cache_redis::{Error, ManualClock, Row, RowCache, TieredCache};
use serde::{Deserialize, Serialize};

use crate::support::*;

const THREADS: i64 = 4;

/// With no Redis, a call waits for nothing but another thread's fetch.
fn run<T>(call: impl Future<Output = T>) -> T {
    let mut call = pin!(call);
    loop {
        match call.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(result) => return result,
            Poll::Pending => thread::yield_now(),
        }
    }
}

/// Runs `work` on each of several threads, which it is told by number, and gathers the results.
fn race<T: Send>(work: impl Fn(i64) -> Vec<T> + Sync) -> Vec<T> {
    let (start, work) = (&Barrier::new(THREADS as usize), &work);
    thread::scope(|scope| {
        let racer = |number| {
            scope.spawn(move || {
                start.wait();
                work(number)
            })
        };
        let racers = Vec::from_iter((0..THREADS).map(racer));
        racers
            .into_iter()
            .flat_map(|it| it.join().unwrap())
            .collect()
    })
}

#[tokio::test]
async fn racing_increments_each_get_their_own_sum_and_no_fill_resets_them() {
    let cache = connect(patient()).await;
    let mut sums = race(|_| {
        let count = |step: i64| {
            let key = (step / 1_000).to_string();
            run(cache.take(&key, not_found)).unwrap();
            (step / 1_000, run(cache.increment(&key, 1)).unwrap())
        };
        (0..20_000).map(count).collect()
    });
    sums.sort_unstable();
    let expected = (0..20).flat_map(|key| (1..=1_000 * THREADS).map(move |sum| (key, sum)));
    assert!(sums.into_iter().eq(expected));
}

#[tokio::test]
async fn one_racing_set_if_absent_wins_each_key_even_over_a_marker() {
    let cache = connect(patient()).await;
    let wins = race(|racer| {
        let wins = |key: &String| {
            if racer % 2 == 0 {
                run(cache.take(key, not_found)).unwrap();
            }
            run(cache.set_if_absent(key, &racer, None)).unwrap()
        };
        let keys = (0..5_000).map(|key| key.to_string());
        keys.filter(wins).map(|key| (key, racer)).collect()
    });
    assert_eq!(wins.len(), 5_000);
    for (key, winner) in wins {
        assert_eq!(get(&cache, &key).await, Some(winner));
    }
}

#[tokio::test]
async fn an_increment_keeps_the_deadline_exactly() {
    let clock = ManualClock::new();
    let cache = connect(patient().ttl(HOUR).jitter(0.0).clock(clock.clone())).await;
    cache.set_with_ttl("set", &0, HOUR).await.unwrap();
    cache.take("fetched", || found(0)).await.unwrap();
    cache.increment("new", 0).await.unwrap();
    cache
        .set_with_ttl("lasting", &0, Duration::MAX)
        .await
        .unwrap();
    let keys = ["set", "fetched", "new", "lasting"];

    for (sum, step) in (1..).zip([HOUR / 2, HOUR / 2 - Duration::from_nanos(1)]) {
        clock.advance(step);
        for key in keys {
            assert_eq!(cache.increment(key, 1).await, Ok(sum));
            let overflow = cache.increment(key, i64::MAX).await;
            assert_eq!(overflow, Err(Error::NotAnInteger));
        }
    }
    clock.advance(Duration::from_nanos(1));
    let left = keys.map(|key| run(get(&cache, key)));
    assert_eq!(left, [None, None, None, Some(2)]);
}

#[tokio::test]
async fn a_value_that_is_being_dropped_holds_up_no_other_write() {
    static CACHE: OnceLock<TieredCache> = OnceLock::new();

    /// Its `Drop` waits for another thread to write to its own key.
    #[derive(Clone, Serialize, Deserialize)]
    struct Slow;

    impl Drop for Slow {
        fn drop(&mut self) {
            let (tell, told) = mpsc::channel();
            thread::spawn(move || tell.send(run(CACHE.wait().set_if_absent("key", &1, None))));
            let write = told.recv_timeout(60 * SECOND);
            assert!(write.is_ok() || thread::panicking(), "the write is held up");
        }
    }

    CACHE.set(connect(patient()).await).unwrap();
    let (cache, value) = (CACHE.wait(), &Slow);
    cache.set("key", value).await.unwrap();
    cache.set("key", value).await.unwrap();
    assert_eq!(cache.set_if_absent("key", value, None).await, Ok(false));
    cache.remove("key").await.unwrap();
    assert_eq!(get(cache, "key").await, Some(1));
}

#[tokio::test]
async fn a_row_found_by_its_index_is_not_stored_after_a_racing_write() {
    #[derive(Clone, Serialize, Deserialize, Row)]
    #[row(table = "item")]
    struct Item {
        #[row(primary_key)]
        id: u8,
        #[row(unique)]
        code: u8,
        version: u64,
    }

    let rows = RowCache::new(connect(patient()).await);
    let (version, readers_done) = (AtomicU64::new(0), AtomicBool::new(false));
    let item = |version| Item {
        id: 1,
        code: 1,
        version,
    };
    let query = || found(item(version.load(SeqCst)));
    let (primary, unique) = (Item::by_id(1), Item::by_code(1));
    let stale = race(|racer| {
        if racer > 0 {
            for _ in 0..10_000 {
                run(rows.cache().remove(unique.as_ref())).unwrap();
                run(rows.find_unique(Item::by_code(1), query, |_| query())).unwrap();
            }
            readers_done.store(true, SeqCst);
            return Vec::new();
        }
        let mut stale = Vec::new();
        while !readers_done.load(SeqCst) {
            let new = version.fetch_add(1, SeqCst) + 1;
            let written = match new % 3 {
                0 => run(rows.cache().remove(primary.as_ref())),
                1 => run(rows.cache().set(primary.as_ref(), &item(new))),
                _ => run(rows.cache().remove_prefix(primary.as_ref())),
            };
            written.unwrap();
            let cached = run(rows.get(Item::by_id(1))).unwrap();
            stale.extend(cached.map(|it| it.version).filter(|&cached| cached < new));
        }
        stale
    });
    assert_eq!(stale, [0; 0]);
}
