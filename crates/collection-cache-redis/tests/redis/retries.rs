//! A failed invalidation is not forgotten.

use std::time::{Duration, Instant};

use collection_cache_redis::{Builder, Error, ManualClock, TieredCache};
use futures_util::future::join_all;
use redis_testbed::{Proxy, Server, until};

use crate::support::*;

fn allow_deletes(server: &Server, allowed: bool) {
    server.run(&[
        "ACL",
        "SETUSER",
        "default",
        if allowed { "+del" } else { "-del" },
    ]);
}

#[tokio::test]
async fn failed_writes_are_retried_at_once_on_reconnection() {
    let server = Server::start();
    let proxy = Proxy::start(&server).await;
    // The clock stands still, so no timer brings the retry.
    let cache = connect(tiered(&proxy.url()).clock(ManualClock::new())).await;
    for key in [
        "removed", "set", "replaced", "many:1", "many:2", "prefix:1", "added", "counted",
    ] {
        cache.set(key, &1_i64).await.unwrap();
    }
    proxy.cut();
    for result in [
        cache.remove("removed").await,
        cache.set("set", &2).await,
        cache.set_if_present("replaced", &2, None).await.map(drop),
        cache.remove_many(["many:1", "many:2"]).await,
        cache.remove_prefix("prefix:").await,
    ] {
        assert!(
            matches!(result, Err(Error::InvalidationPending(_))),
            "{result:?}"
        );
    }
    assert!(matches!(
        cache.set_if_absent("added", &2, None).await,
        Err(Error::Unavailable(_))
    ));
    assert!(matches!(
        cache.increment("counted", 1).await,
        Err(Error::Unavailable(_))
    ));
    assert_eq!(cache.stats().pending_invalidations, 6);

    proxy.heal();
    until_settled(&cache).await;
    let mut left: Vec<String> = server.query(&["KEYS", "*"]);
    left.sort();
    assert_eq!(left, ["added", "counted"]);
}

#[tokio::test]
async fn a_pending_key_is_not_served_from_cache() {
    let server = Server::start();
    let cache = connect(tiered(&server.url()).clock(ManualClock::new())).await;
    cache.set("k", &1_i64).await.unwrap();
    cache.set("prefix:k", &1_i64).await.unwrap();
    allow_deletes(&server, false);
    cache.remove("k").await.unwrap_err();
    cache.remove_prefix("prefix:").await.unwrap_err();
    for key in ["k", "prefix:k"] {
        assert_eq!(get(&cache, key).await, None);
        assert_eq!(cache.exists(key).await, Ok(false));
        assert_eq!(take(&cache, key, 2).await, Some(2));
        assert_eq!(server.get(key).as_deref(), Some("1"));
    }

    // A write settles it, so that no retry deletes the new value.
    cache.set("k", &3_i64).await.unwrap();
    assert_eq!(cache.stats().pending_invalidations, 1);
    assert_eq!(get(&cache, "k").await, Some(3));
}

#[tokio::test]
async fn a_failed_remove_still_defeats_this_processs_load() {
    let server = Server::start();
    let cache = connect(tiered(&server.url()).clock(ManualClock::new())).await;
    let slow = SlowTake::start(&cache, "k").await;
    allow_deletes(&server, false);
    cache.remove("k").await.unwrap_err();
    allow_deletes(&server, true);
    slow.finish(Ok(Some(1_i64))).await.unwrap();
    assert_eq!((server.get("k"), get(&cache, "k").await), (None, None));
}

#[tokio::test]
async fn retries_follow_their_schedule_until_the_ttl_has_passed() {
    let (server, clock) = (Server::start(), ManualClock::new());
    let cache = connect(
        tiered(&server.url())
            .ttl(2 * HOUR)
            .jitter(0.0)
            .clock(clock.clone()),
    )
    .await;
    allow_deletes(&server, false);
    cache.remove("k").await.unwrap_err();
    let tenth = Duration::from_millis(100);
    for (tries, seconds) in (1..).zip([1, 5, 60, 300, 3600, 3600]) {
        clock.advance(Duration::from_secs(seconds) - tenth);
        for _ in 0..3 {
            cache.exists("another key").await.unwrap();
        }
        assert_eq!(
            (
                cache.stats().redis_errors,
                cache.stats().pending_invalidations
            ),
            (tries, 1)
        );
        clock.advance(2 * tenth);
        until("the retry has failed", async || {
            cache.stats().redis_errors == tries + 1
        })
        .await;
    }
    until_settled(&cache).await;
    assert_eq!(cache.stats().dropped_invalidations, 1);
}

#[tokio::test]
async fn a_timed_retry_deletes_the_key() {
    let server = Server::start();
    let cache = connect(redis_alone(&server.url())).await;
    cache.set("k", &1_i64).await.unwrap();
    allow_deletes(&server, false);
    cache.remove("k").await.unwrap_err();
    allow_deletes(&server, true);
    until_settled(&cache).await;
    assert_eq!(server.get("k"), None);
}

#[tokio::test]
async fn the_queue_is_bounded_and_says_so() {
    let server = Server::start();
    let cache = connect(tiered(&server.url()).pending_limit(2)).await;
    allow_deletes(&server, false);
    for key in ["a", "b", "a"] {
        assert!(matches!(
            cache.remove(key).await,
            Err(Error::InvalidationPending(_))
        ));
    }
    assert!(matches!(
        cache.remove("c").await,
        Err(Error::InvalidationDropped(_))
    ));
    assert_eq!(
        (
            cache.stats().pending_invalidations,
            cache.stats().dropped_invalidations
        ),
        (2, 1)
    );
}

#[tokio::test]
async fn past_the_limit_older_values_are_misses_and_none_is_lost() {
    let server = Server::start();
    let proxy = Proxy::start(&server).await;
    for builder in [tiered(&proxy.url()), redis_alone(&proxy.url())] {
        let clock = ManualClock::new();
        let cache = connect(builder.ttl(HOUR).pending_limit(1).clock(clock.clone())).await;
        for key in ["read", "taken", "counter", "lock", "é:1", "unread"] {
            cache.set(key, &1_i64).await.unwrap();
        }
        for value in 2..4 {
            proxy.cut();
            cache.remove("queued").await.unwrap_err();
            for result in [
                cache.remove_many(["read", "unread"]).await,
                cache.set("taken", &0).await,
                cache.remove_prefix("é:").await,
            ] {
                assert!(matches!(result, Err(Error::InvalidationDropped(_))));
            }
            proxy.heal();
            until_settled(&cache).await;

            assert_eq!(get(&cache, "read").await, None);
            assert_eq!(cache.exists("read").await, Ok(false));
            for key in ["taken", "é:1"] {
                assert_eq!(take(&cache, key, value).await, Some(value));
                assert_eq!(get(&cache.skip_local(), key).await, Some(value));
            }
            // No fetch could bring these two back.
            assert_eq!(cache.set_if_absent("lock", &2, None).await, Ok(false));
            let won = &format!("won {value}");
            server.run(&["DEL", won]);
            assert_eq!(cache.set_if_absent(won, &2_i64, None).await, Ok(true));
            assert_eq!(get(&cache, won).await, Some(2));
            assert_eq!(cache.increment("counter", 1).await, Ok(value));
            assert_eq!(get(&cache, "counter").await, Some(value));
        }

        // Whatever the key holds after the TTL is newer than the failure.
        clock.advance(2 * HOUR);
        assert_eq!(get(&cache, "unread").await, Some(1));
    }
}

/// A cache that has dropped invalidations whose names have nothing in common.
async fn past_the_limit(server: &Server, builder: Builder) -> TieredCache {
    let cache = connect(builder.pending_limit(1).clock(ManualClock::new())).await;
    allow_deletes(server, false);
    let dropped = cache.remove_many(["a", "b", "c"]).await;
    assert!(matches!(dropped, Err(Error::InvalidationDropped(_))));
    allow_deletes(server, true);
    let flushed = cache.flush_invalidations(60 * SECOND).await;
    assert!(matches!(flushed, Err(Error::InvalidationDropped(_))));
    cache
}

#[tokio::test]
async fn past_the_limit_no_counter_is_reset_and_no_key_gets_a_second_winner() {
    for prefix in ["", "app:"] {
        let server = Server::start();
        let (counter, lock) = (format!("{prefix}counter"), format!("{prefix}lock"));
        server.run(&["MSET", &counter, "41", &lock, "1"]);
        let cache = past_the_limit(&server, tiered(&server.url()).key_prefix(prefix)).await;
        for result in [Err("down".into()), Ok(None)] {
            for key in ["counter", "lock"] {
                let slow = SlowTake::<i64>::start(&cache, key).await;
                assert_eq!(cache.set_if_absent(key, &2, None).await, Ok(false));
                assert_eq!(slow.finish(result.clone()).await.ok(), result.clone().ok());
            }
        }
        assert_eq!(cache.increment("counter", 1).await, Ok(42));
        assert_eq!(server.get(&lock).as_deref(), Some("1"));
    }
}

#[tokio::test]
async fn past_the_limit_a_take_stores_its_value_unless_the_key_is_written_meanwhile() {
    let server = Server::start();
    server.run(&["MSET", "stale", "1", "removed", "1", "set", "1"]);
    let cache = past_the_limit(&server, tiered(&server.url())).await;
    for key in ["stale", "absent"] {
        assert_eq!(take(&cache, key, 2).await, Some(2));
        assert_eq!(take(&cache.skip_local(), key, 3).await, Some(2));
    }
    for (write, then) in [
        (&["DEL", "removed"][..], None),
        (&["SET", "set", "1", "EX", "3600"], Some("1")),
    ] {
        let slow = SlowTake::start(&cache, write[1]).await;
        server.run(write);
        assert_eq!(slow.finish(Ok(Some(2_i64))).await.unwrap(), Some(2));
        assert_eq!(server.get(write[1]).as_deref(), then);
    }
}

#[tokio::test]
async fn past_the_limit_a_restart_does_not_bring_back_a_value_that_a_take_has_replaced() {
    let mut server = Server::start();
    server.run(&["SET", "stale", "1"]);
    server.run(&["SAVE"]);
    let builder = tiered(&server.url()).pending_limit(10);
    let cache = connect(builder.clock(ManualClock::new())).await;
    server.kill();
    until("the loss is noticed", async || !cache.stats().redis_up).await;
    let queued = cache.remove_many((0..10).map(|n| format!("queued {n}")));
    queued.await.unwrap_err();
    let dropped = cache.remove("stale").await;
    assert!(matches!(dropped, Err(Error::InvalidationDropped(_))));
    server.restart();
    until_settled(&cache).await;
    assert_eq!(take(&cache, "stale", 2).await, Some(2));

    server.restart();
    until_reads(&cache.skip_local(), "another key", None).await;
    assert_eq!(get(&cache, "stale").await, None);
    assert_eq!(server.get("stale"), None);
}

#[tokio::test]
async fn under_a_pending_prefix_a_write_that_depends_on_the_old_value_is_an_error() {
    let server = Server::start();
    let cache = connect(tiered(&server.url()).clock(ManualClock::new())).await;
    cache.increment("p:counter", 41).await.unwrap();
    allow_deletes(&server, false);
    cache.remove_prefix("p:").await.unwrap_err();
    allow_deletes(&server, true);

    let counted = cache.increment("p:counter", 1).await;
    assert!(matches!(counted, Err(Error::Unavailable(_))), "{counted:?}");
    let won = cache.set_if_absent("p:lock", &1, None).await;
    assert!(matches!(won, Err(Error::Unavailable(_))), "{won:?}");
    assert_eq!(server.get("p:lock"), None);
    assert_eq!(cache.increment("other", 1).await, Ok(1));

    assert_eq!(cache.flush_invalidations(60 * SECOND).await, Ok(()));
    for sum in [1, 2] {
        assert_eq!(cache.increment("p:counter", 1).await, Ok(sum));
        assert_eq!(cache.set_if_absent("p:lock", &1, None).await, Ok(sum == 1));
    }
}

/// A second deletion could overtake the first caller's increment.
#[tokio::test]
async fn callers_that_meet_a_pending_key_together_delete_it_once() {
    let server = Server::start();
    let cache = connect(redis_alone(&server.url())).await;
    cache.increment("k", 41).await.unwrap();
    cache.remove_in_background(["k"]);
    let increments = join_all((0..8).map(|_| cache.increment("k", 1))).await;
    let mut sums = Vec::from_iter(increments.into_iter().map(Result::unwrap));
    sums.sort_unstable();
    assert_eq!(sums, Vec::from_iter(1..=8));
    assert_eq!(server.calls("del"), 1);
}

#[tokio::test]
async fn a_parked_take_of_a_pending_key_holds_up_no_other_call() {
    let server = Server::start();
    let builder = tiered(&server.url()).timeout(5 * SECOND);
    let cache = connect(builder.clock(ManualClock::new())).await;
    cache.set("k", &1_i64).await.unwrap();
    allow_deletes(&server, false);
    cache.remove("k").await.unwrap_err();
    allow_deletes(&server, true);

    let mut parked = Box::pin(cache.take("k", never::<i64>));
    abandon(&mut parked);
    assert_eq!(take(&cache, "k", 2).await, Some(2));
    assert_eq!(parked.await.unwrap(), Some(2));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_pending_deletion_undoes_no_increment_on_another_thread() {
    let server = Server::start();
    let cache = connect(redis_alone(&server.url())).await;
    for _ in 0..2000 {
        cache.remove_in_background(["k"]);
        let increment = |cache: TieredCache| async move { cache.increment("k", 1).await };
        join_all((0..8).map(|_| tokio::spawn(increment(cache.clone())))).await;
        assert_eq!(get(&cache, "k").await, Some(8));
    }
}

#[tokio::test]
async fn past_the_limit_keys_that_start_unlike_the_dropped_ones_are_left_alone() {
    for key_prefix in ["app:", ""] {
        let server = Server::start();
        let proxy = Proxy::start(&server).await;
        let builder = tiered(&proxy.url()).key_prefix(key_prefix).pending_limit(1);
        let cache = connect(builder.clock(ManualClock::new())).await;
        // The last two differ inside a character.
        let removed = ["queued", "user:11", "user:12", "user:é", "user:è"];
        for key in removed {
            cache.set(key, &1_i64).await.unwrap();
        }
        cache.increment("visits", 41).await.unwrap();
        assert_eq!(cache.set_if_absent("url", &1_i64, None).await, Ok(true));

        proxy.cut();
        cache.remove_many(removed).await.unwrap_err();
        proxy.heal();
        until_settled(&cache).await;
        assert_eq!(cache.get_many::<i64>(removed).await, Ok([].into()));
        assert_eq!(get(&cache, "visits").await, Some(41));
        assert_eq!(cache.set_if_absent("url", &2_i64, None).await, Ok(false));
    }
}

#[tokio::test]
async fn a_removal_in_the_background_may_be_larger_than_the_limit() {
    let server = Server::start();
    let cache = connect(tiered(&server.url()).key_prefix("app:").pending_limit(1)).await;
    server.run(&["MSET", "app:a", "1", "app:b", "1", "app:c", "1"]);
    cache.remove_in_background(["a", "b"]);
    assert_eq!(cache.flush_invalidations(60 * SECOND).await, Ok(()));
    assert_eq!(server.query::<Vec<String>>(&["KEYS", "*"]), ["app:c"]);
}

#[tokio::test]
async fn retries_last_for_a_ttl_that_another_client_gave() {
    let (server, clock) = (Server::start(), ManualClock::new());
    let builder = tiered(&server.url()).ttl(SECOND).not_found_ttl(SECOND);
    let cache = connect(builder.clock(clock.clone())).await;
    server.run(&["SET", "k", "1"]);
    assert_eq!(get(&cache, "k").await, Some(1));
    allow_deletes(&server, false);
    cache.remove("k").await.unwrap_err();
    for errors in 2..5 {
        clock.advance(2 * HOUR);
        until("the retry has failed", async || {
            assert_eq!(cache.stats().dropped_invalidations, 0);
            cache.stats().redis_errors == errors
        })
        .await;
    }
    assert_eq!(get(&cache, "k").await, None);
}

#[tokio::test]
async fn a_dropped_write_leaves_no_stale_value_anywhere() {
    let server = Server::start();
    let cache = connect(tiered(&server.url()).clock(ManualClock::new())).await;
    let writes: [&dyn Fn(); 4] = [
        &|| abandon(cache.remove("k")),
        &|| abandon(cache.set("k", &2_i64)),
        &|| abandon(cache.remove_prefix("k")),
        &|| std::thread::scope(|scope| drop(scope.spawn(|| cache.remove_in_background(["k"])))),
    ];
    for write in writes {
        for read_at_once in [true, false] {
            cache.set("k", &1_i64).await.unwrap();
            write();
            if read_at_once {
                assert_eq!(get(&cache, "k").await, None);
            }
            until_settled(&cache).await;
            assert_eq!(server.get("k"), None);
        }
    }
}

#[tokio::test]
async fn a_background_removal_does_not_delete_a_later_set() {
    let server = Server::start();
    let cache = connect(tiered(&server.url())).await;
    // So many that the turn of the last comes after the `set`.
    cache.remove_in_background((0..5000).map(|n| n.to_string()).chain(["k".into()]));
    cache.set("k", &1_i64).await.unwrap();
    until_settled(&cache).await;
    assert_eq!(get(&cache.skip_local(), "k").await, Some(1));
}

#[tokio::test]
async fn a_removal_that_ends_each_connection_is_not_repeated_without_pause() {
    let server = Server::start();
    let proxy = Proxy::start(&server).await;
    let cache = connect(redis_alone(&proxy.url()).clock(ManualClock::new())).await;
    proxy.hang_up_on("DEL");
    let began = Instant::now();
    cache.remove("k").await.unwrap_err();
    until("it has been retried three times", async || {
        cache.stats().redis_errors >= 4
    })
    .await;
    assert!(began.elapsed() >= SECOND);
}
