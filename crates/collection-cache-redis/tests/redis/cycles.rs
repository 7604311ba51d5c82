//! Fetches that take each other's keys. Unless a test shortens it, `lease_ttl` is an hour, so no
//! limit on a wait can be what ends a cycle.

use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use collection_cache::Cache;
use collection_cache_redis::TieredCache;
use futures_util::FutureExt;
use futures_util::future::join_all;
use redis_testbed::{Server, until};
use tokio::sync::{Barrier, oneshot};
use tokio::time::timeout;

use crate::support::*;

/// A way to take a key.
#[derive(Clone, Copy)]
enum Via<'a> {
    Take(&'a TieredCache),
    /// Together with a second key, which is as much in demand.
    Batch(&'a TieredCache),
    Core(&'a Cache<String, i64>),
}

impl Via<'_> {
    async fn take(self, key: &str, fetch: impl AsyncFn() -> i64) -> i64 {
        match self {
            Self::Take(cache) => {
                let taken = cache.take(key, async || found(fetch().await).await);
                taken.await.unwrap().unwrap()
            }
            Self::Batch(cache) => {
                let fetch = async |missing: Vec<String>| {
                    let value = fetch().await;
                    Ok::<_, ()>(missing.into_iter().map(|key| (key, value)).collect())
                };
                let keys = [key.to_owned(), format!("{key}'s twin")];
                cache.take_many(keys, fetch).await.unwrap()[key]
            }
            Self::Core(cache) => {
                let taken = cache.take_async(key, async || Ok::<_, ()>(fetch().await));
                taken.await.unwrap()
            }
        }
    }
}

/// Each member takes a key in its first way. Once all are fetching, each takes the next member's
/// key in its second way, and adds 1. One inner fetch has to run, and it gives 0.
async fn check_cycle(name: &str, members: &[(Via<'_>, Via<'_>)]) {
    let key = |index: usize| format!("{name} {}", index % members.len());
    let (all_fetch, inner_fetches) = (Barrier::new(members.len()), AtomicU32::new(0));
    let takes = members
        .iter()
        .enumerate()
        .map(async |(index, (own, next))| {
            let inner = async || inner_fetches.fetch_add(1, Relaxed).into();
            let outer = async || {
                all_fetch.wait().await;
                next.take(&key(index + 1), inner).await + 1
            };
            own.take(&key(index), outer).await
        });
    let mut values = unstuck(join_all(takes)).await;
    for (index, (own, _)) in members.iter().enumerate() {
        let stored = own.take(&key(index), async || panic!("not stored")).await;
        assert_eq!(stored, values[index]);
    }
    values.sort();
    assert_eq!(values, Vec::from_iter(1..=members.len() as i64));
    assert_eq!(inner_fetches.into_inner(), 1);
}

async fn with_and_without_leases(test: impl AsyncFn(TieredCache)) {
    in_every_mode(async |builder| {
        test(connect(builder.clone()).await).await;
        test(connect(builder.without_leases().key_prefix("unleased:")).await).await;
    })
    .await;
}

#[tokio::test]
async fn a_cycle_of_any_size_ends_with_one_fetch_that_is_not_stored() {
    with_and_without_leases(async |cache| {
        for size in [1, 2, 3, 50] {
            let members = vec![(Via::Take(&cache), Via::Take(&cache)); size];
            check_cycle(&size.to_string(), &members).await;
        }
    })
    .await;
}

#[tokio::test]
async fn a_cycle_may_pass_through_batches() {
    with_and_without_leases(async |cache| {
        let (one, batch) = (Via::Take(&cache), Via::Batch(&cache));
        check_cycle("own", &[(batch, batch)]).await;
        check_cycle("batches", &[(batch, batch); 3]).await;
        check_cycle("mixed", &[(one, batch), (batch, one)]).await;
    })
    .await;
}

#[tokio::test]
async fn a_cycle_may_pass_through_caches_of_either_kind() {
    let server = Server::start();
    let other = connect(tiered(&server.url())).await;
    with_and_without_leases(async |cache| {
        server.run(&["FLUSHALL"]);
        other.clear_local();
        let core = Cache::builder().build().unwrap();
        let (one, other, core) = (Via::Take(&cache), Via::Take(&other), Via::Core(&core));
        check_cycle("tiered", &[(one, other), (other, one)]).await;
        check_cycle("core first", &[(core, one), (one, core)]).await;
        check_cycle("core last", &[(one, core), (core, one)]).await;
        check_cycle("all", &[(one, core), (core, other), (other, one)]).await;
    })
    .await;
}

#[tokio::test]
async fn caches_that_share_their_keys_find_a_cycle_through_each_others_leases() {
    let server = Server::start();
    let first = connect(tiered(&server.url())).await;
    let second = connect(redis_alone(&server.url())).await;
    let (first, second) = (Via::Take(&first), Via::Take(&second));
    check_cycle("own", &[(first, second)]).await;
    check_cycle("crossed", &[(first, first), (second, second)]).await;
}

#[tokio::test]
async fn patience_does_not_let_a_fetch_take_over_from_itself() {
    let server = Server::start();
    let builder = tiered(&server.url()).load_patience(std::time::Duration::from_nanos(1));
    for (name, builder) in [("a", builder.clone()), ("b", builder.without_leases())] {
        let cache = connect(builder).await;
        check_cycle(name, &[(Via::Take(&cache), Via::Take(&cache))]).await;
    }
}

#[tokio::test]
async fn a_fetch_waits_for_a_slow_one_of_its_own_cache_if_there_is_no_cycle() {
    let server = Server::start();
    let cache = connect(
        tiered(&server.url())
            .without_leases()
            .lease_ttl(SECOND / 100),
    )
    .await;
    let slow = SlowTake::start(&cache, "slow").await;
    let outer = cache.take("outer", async || found(take(&cache, "slow", 2).await).await);
    let (outer, _) = tokio::join!(outer, async {
        // A waiter reads its key again three times in each `lease_ttl`.
        until("it has waited long", async || server.calls("get") > 30).await;
        slow.finish(Ok(Some(1_i64))).await
    });
    assert_eq!(outer.unwrap(), Some(Some(1)));
}

#[tokio::test]
async fn only_a_take_inside_a_fetch_stops_waiting_for_a_live_holder() {
    let server = Server::start();
    let holder = connect(tiered(&server.url())).await;
    let cache = connect(tiered(&server.url()).lease_ttl(SECOND / 10)).await;
    let slow = SlowTake::start(&holder, "k").await;
    let lease = server.get("k");
    let waiter = waiting_take(&cache, "k", 2).await;
    for outer in ["a", "b", "c"] {
        let fetch = async || Ok::<_, ()>(take(&cache, "k", 3).await);
        assert_eq!(cache.take(outer, fetch).await.unwrap(), Some(3));
    }
    assert_eq!((server.get("k"), get(&cache, "k").await), (lease, None));
    slow.finish(Ok(Some(1_i64))).await.unwrap();
    assert_eq!(waiter.await.unwrap().unwrap(), Some(1));
    assert_eq!(server.get("k").as_deref(), Some("1"));
}

#[tokio::test]
async fn takes_inside_a_fetch_take_over_from_a_stalled_holder_after_the_patience() {
    let server = Server::start();
    let holder = connect(tiered(&server.url())).await;
    let builder = tiered(&server.url()).lease_ttl(SECOND / 10);
    let cache = connect(builder.load_patience(SECOND / 2)).await;
    let _stalled = SlowTake::<i64>::start(&holder, "k").await;
    let outer = Cache::<u8, i64>::builder().enabled(false).build().unwrap();
    until("a value is stored", async || {
        outer.get_or_fetch_async(&0, || take(&cache, "k", 2)).await;
        server.get("k").as_deref() == Some("2")
    })
    .await;
}

#[tokio::test]
async fn the_wait_for_a_holder_does_not_start_again_with_each_take() {
    let server = Server::start();
    let holder = connect(tiered(&server.url())).await;
    let cache = connect(tiered(&server.url()).lease_ttl(SECOND)).await;
    let _stalled = SlowTake::<i64>::start(&holder, "k").await;
    let outer = Cache::<u8, ()>::builder().build().unwrap();
    let hasty = async || timeout(SECOND / 5, take(&cache, "k", 2)).await == Ok(Some(2));
    (outer.get_or_fetch_async(&0, || until("a take ends in time", hasty))).await;
}

#[tokio::test]
async fn a_slow_batch_is_waited_for_once_and_the_fetches_that_bypass_it_are_shared() {
    let server = Server::start();
    let holder = connect(tiered(&server.url())).await;
    let cache = connect(redis_alone(&server.url()).lease_ttl(SECOND / 10)).await;
    let _slow = tokio::spawn(async move {
        let fetch = |_| std::future::pending::<Result<Vec<(String, i64)>, ()>>();
        holder.take_many(["a", "b"], fetch).await
    });
    until("both are leased", async || server.get("b").is_some()).await;
    let core = Cache::<u8, ()>::builder().build().unwrap();
    let outer = core.take_async(&0, async || {
        assert_eq!(take(&cache, "a", 1).await, Some(1));
        let before = cache.stats();
        assert_eq!(take(&cache, "b", 2).await, Some(2));
        assert_eq!(cache.stats().since(&before).redis_calls, 1);

        let first = async || {
            // Replies come in order, so the second take has read the key by then.
            cache.exists("another key").await.unwrap();
            found(3_i64).await
        };
        let takes = tokio::join!(biased; cache.take("b", first), cache.take("b", || found(4)));
        assert_eq!(takes.0.unwrap(), takes.1.unwrap());
        Ok::<_, ()>(())
    });
    outer.await.unwrap();
}

#[tokio::test]
async fn a_take_inside_a_fetch_outlasts_the_lease_of_a_holder_that_died_and_stores() {
    let server = Server::start();
    let cache = connect(redis_alone(&server.url()).lease_ttl(2 * SECOND)).await;
    // Release 0.2 wrote 128 random bits.
    let lease = "!collection-cache-lease:9f3b6c01d2e4a7585c0e1f2a3b4d6e7f:2000";
    server.run(&["SET", "k", lease, "PX", "2000"]);
    let fetch = async || Ok::<_, ()>(take(&cache, "k", 1).await);
    assert_eq!(cache.take("outer", fetch).await.unwrap(), Some(1));
    assert_eq!(server.get("k").as_deref(), Some("1"));
}

#[tokio::test]
async fn a_wait_that_was_cancelled_is_no_part_of_a_cycle() {
    with_and_without_leases(async |cache| {
        let (give_up, given_up) = oneshot::channel();
        let (both_fetch, waits) = (Barrier::new(2), Barrier::new(2));
        let round_trips = async || {
            for _ in 0..3 {
                cache.exists("another key").await.unwrap();
                tokio::task::yield_now().await;
            }
        };
        let first = cache.take("a", async || {
            both_fetch.wait().await;
            tokio::select! {
                biased;
                _ = cache.take("b", never::<i64>) => unreachable!(),
                () = round_trips() => give_up.send(()).unwrap(),
            }
            waits.wait().await;
            found(1_i64).await
        });
        let second = cache.take("b", async || {
            both_fetch.wait().await;
            given_up.await.unwrap();
            let release = async {
                round_trips().await;
                waits.wait().await;
            };
            tokio::join!(biased; cache.take("a", never::<i64>), release).0
        });
        let (first, second) = unstuck(async { tokio::join!(first, second) }).await;
        assert_eq!((first.unwrap(), second.unwrap()), (Some(1), Some(1)));
    })
    .await;
}

#[tokio::test]
async fn more_cycles_than_permits_for_unstored_fetches_all_end() {
    let server = Server::start();
    let cache = connect(tiered(&server.url()).fetch_during_outage(1)).await;
    let (cache, all_fetch) = (Via::Take(&cache), Barrier::new(20));
    // Each unstored fetch takes the next key, whose fetch may be waiting for the permit.
    let takes = (0..20).map(async |n| {
        let (own, next) = (n.to_string(), ((n + 1) % 20).to_string());
        let inner = async || cache.take(&next, async || 0).boxed_local().await;
        let outer = async || {
            all_fetch.wait().await;
            cache.take(&own, inner).boxed_local().await
        };
        cache.take(&own, outer).await
    });
    assert_eq!(unstuck(join_all(takes)).await, [0; 20]);
}

/// The test runs itself a second time, as the other process.
#[tokio::test]
async fn fetches_that_take_each_others_keys_in_two_processes_both_end() {
    const NAME: &str = "cycles::fetches_that_take_each_others_keys_in_two_processes_both_end";
    const URL: &str = "OTHER_PROCESS_REDIS_URL";
    let cross = async |url: &str, own, other| {
        let builder = TieredCache::builder().redis(url).timeout(30 * SECOND);
        let cache = connect(builder.local_limit(100)).await;
        let fetch = async || {
            cache.increment("fetching", 1).await.unwrap();
            until_reads(&cache, "fetching", Some(2)).await;
            found(take(&cache, other, 0).await.unwrap() + 1).await
        };
        let value = cache.take(own, fetch).await.unwrap();
        assert!(matches!(value, Some(1 | 2)), "{value:?}");
    };
    if let Ok(url) = std::env::var(URL) {
        return cross(&url, "b", "a").await;
    }
    let server = Server::start();
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", NAME]).env(URL, server.url());
    let other = tokio::task::spawn_blocking(move || command.output().unwrap());
    cross(&server.url(), "a", "b").await;
    let other = other.await.unwrap();
    assert!(other.status.success(), "{other:?}");
    let stored = ["a", "b"].map(|key| server.get(key).unwrap()).concat();
    assert!(["11", "12", "21"].contains(&&*stored), "{stored}");
}
