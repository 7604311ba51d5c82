//! Values that are due, and calls of `refresh`.

use super::*;

#[tokio::test(start_paused = true)]
async fn a_due_value_comes_at_once_through_an_outage_until_its_ttl() {
    let (source, clock) = (Source::default(), ManualClock::new());
    let numbers = source.single(refreshing(&clock));
    numbers.cache().insert(1, 7);
    source.set(1, State::Down);
    for _ in 0..100 {
        assert_eq!(timed(&numbers, 1).await, (Ok(Some(7)), 0));
        sleep(SECOND).await;
        clock.advance(SECOND);
    }
    assert!(
        (8..15).contains(&source.queries().len()),
        "{:?}",
        source.queries()
    );
    assert_eq!(numbers.cache().stats().stale_hits, 90);
    assert_eq!(numbers.get(&1).await, down());
}

#[tokio::test(start_paused = true)]
async fn a_refresh_replaces_the_value_or_removes_it() {
    let (source, clock) = (Source::default(), ManualClock::new());
    let numbers = source.single(refreshing(&clock));
    numbers.cache().insert(1, 7);
    for (state, old, new) in [(State::Value(8), 7, Some(8)), (State::Absent, 8, None)] {
        source.set(1, state);
        clock.advance(10 * SECOND);
        assert_eq!(
            numbers.get_many([1, 1]).await,
            [Ok(Some(old)), Ok(Some(old))]
        );
        sleep(2 * SECOND).await;
        assert_eq!(numbers.cache().peek(&1), new);
    }
    let stats = numbers.cache().stats();
    assert_eq!(
        (stats.hits, stats.stale_hits, stats.misses, stats.loads),
        (4, 4, 0, 2)
    );
}

#[tokio::test(start_paused = true)]
async fn with_refresh_wait_each_caller_waits_that_long_for_the_new_value() {
    for (state, expected) in [
        (State::Value(8), (Ok(Some(8)), 1)),
        (State::Absent, (Ok(None), 1)),
        (State::Down, (Ok(Some(7)), 1)),
        (State::Hung, (Ok(Some(7)), 3)),
    ] {
        let (source, clock) = (Source::default(), ManualClock::new());
        let numbers = source.single(refreshing(&clock).refresh_wait(3 * SECOND));
        numbers.cache().insert(1, 7);
        source.set(1, state);
        clock.advance(10 * SECOND);
        for caller in [(); 2].map(|()| spawn_get(&numbers, 1)) {
            assert_eq!(caller.await.unwrap(), expected);
        }
        assert_eq!(
            (numbers.cache().stats().hits, source.queries().len()),
            (2, 1)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_value_that_expires_during_the_refresh_wait_is_not_served() {
    let (source, clock) = (Source::default(), ManualClock::new());
    let numbers = source.single(refreshing(&clock).refresh_wait(SECOND / 2));
    numbers.cache().insert(1, 7);
    clock.advance(99 * SECOND);
    let caller = spawn_get(&numbers, 1);
    sleep(SECOND / 4).await;
    clock.advance(SECOND);
    assert_eq!(caller.await.unwrap(), (Ok(Some(1)), 1));
}

#[tokio::test(start_paused = true)]
async fn refresh_keeps_the_old_value_meanwhile_and_beats_an_earlier_fetch() {
    let source = Source::default();
    let numbers = source.single(plain());
    numbers.cache().insert(1, 7);
    let early = spawn_get(&numbers, 2);
    sleep(SECOND / 2).await;
    for key in [1, 2] {
        source.set(key, State::Value(8));
        numbers.refresh(&key);
    }
    let values = || [1, 2].map(|key| numbers.cache().peek(&key));
    assert_eq!(
        (early.await.unwrap().0, values()),
        (Ok(Some(2)), [Some(7), None])
    );
    sleep(SECOND).await;
    let stats = numbers.cache().stats();
    assert_eq!(
        (values(), stats.hits, stats.misses, stats.loads),
        ([Some(8); 2], 0, 1, 3)
    );
}

#[tokio::test(start_paused = true)]
async fn a_key_that_is_refreshed_faster_than_it_is_fetched_follows_its_source() {
    let source = Source::default();
    let numbers = source.single(plain());
    for version in 0..=100 {
        source.set(1, State::Value(version));
        numbers.refresh(&1);
        sleep(SECOND / 10).await;
        assert!(numbers.cache().peek(&1).unwrap_or(0) + 21 > version);
    }
    sleep(3 * SECOND).await;
    assert_eq!(numbers.cache().peek(&1), Some(100));
    assert!(source.queries().len() <= 12);
}

#[tokio::test(start_paused = true)]
async fn a_call_of_refresh_that_fails_is_retried_long_before_the_value_would_be_due() {
    let (source, clock) = (Source::default(), ManualClock::new());
    let numbers = source.single(refreshing(&clock).refresh_wait(2 * SECOND));
    numbers.cache().insert(1, 7);
    source.set(1, State::Down);
    numbers.refresh(&1);
    assert_eq!(timed(&numbers, 1).await, (Ok(Some(7)), 1));
    source.set(1, State::Value(8));
    clock.advance(SECOND);
    assert_eq!(numbers.get(&1).await, Ok(Some(8)));
}

#[tokio::test(start_paused = true)]
async fn a_call_of_refresh_is_not_lost_behind_misses_that_outlast_the_timeout() {
    let numbers = Source::default().single(plain().concurrency(1).timeout(3 * SECOND));
    numbers.cache().insert(0, 7);
    let read = async |keys: std::ops::Range<u32>| {
        for key in keys {
            numbers.get(&key).await.unwrap();
        }
    };
    tokio::join!(read(10..20), read(20..30), async { numbers.refresh(&0) });
    sleep(2 * SECOND).await;
    assert_eq!(numbers.cache().peek(&0), Some(0));
}
