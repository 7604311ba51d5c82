//! What a cache logs: go-zero's line a minute, and failed refreshes.

use std::cell::RefCell;
use std::io;
use std::sync::Once;
use std::time::Duration;

use collection_cache::ManualClock;

use crate::support::{ODD_NAMES, SECOND, look_up, named};

const MINUTE: Duration = Duration::from_secs(60);

thread_local!(static LOG: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });

struct ThreadLog;

impl io::Write for ThreadLog {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LOG.with_borrow_mut(|log| log.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// What is logged while `time` passes.
fn logged(clock: &ManualClock, time: Duration) -> String {
    // One subscriber for all: tracing may skip a scoped one for a call site that another thread met first.
    static SUBSCRIBER: Once = Once::new();
    SUBSCRIBER.call_once(|| {
        let format = tracing_subscriber::fmt().without_time().with_target(false);
        format.with_writer(|| ThreadLog).init();
    });
    clock.advance(time);
    String::from_utf8(LOG.take()).unwrap()
}

#[test]
fn the_line_reads_as_go_zeros() {
    let clock = ManualClock::new();
    let cache = named("users", &clock).build().unwrap();
    for key in 0..812 {
        cache.insert(key, 0);
    }
    look_up(&cache, 5044, 13);
    assert_eq!(logged(&clock, MINUTE - SECOND), "");
    assert_eq!(
        logged(&clock, SECOND),
        " INFO cache(users) - qpm: 5057, hit_ratio: 99.7%, elements: 812, hit: 5044, miss: 13\n"
    );
}

#[test]
fn a_line_counts_its_minute_alone_and_a_quiet_minute_has_none() {
    let clock = ManualClock::new();
    let cache = named("minutes", &clock).build().unwrap();
    look_up(&cache, 9, 1);
    assert!(logged(&clock, MINUTE).ends_with("hit: 9, miss: 1\n"));
    assert_eq!(logged(&clock, MINUTE), "");
    look_up(&cache, 0, 2);
    assert_eq!(
        logged(&clock, MINUTE),
        " INFO cache(minutes) - qpm: 2, hit_ratio: 0.0%, elements: 1, hit: 0, miss: 2\n"
    );
}

#[test]
fn a_late_line_does_not_shift_the_next() {
    let clock = ManualClock::new();
    let cache = named("late", &clock).build().unwrap();
    look_up(&cache, 1, 0);
    assert_eq!(logged(&clock, 200 * SECOND).lines().count(), 1);
    look_up(&cache, 1, 0);
    assert_eq!(logged(&clock, 39 * SECOND), "");
    assert_eq!(logged(&clock, SECOND).lines().count(), 1);
}

#[test]
fn an_unreported_or_dropped_cache_logs_nothing() {
    let clock = ManualClock::new();
    let unreported = named("silent", &clock).unreported().build().unwrap();
    look_up(&unreported, 1, 1);
    look_up(&named("gone", &clock).build().unwrap(), 1, 1);
    assert_eq!(logged(&clock, MINUTE), "");
}

#[test]
fn an_odd_name_gives_a_single_line() {
    for name in ODD_NAMES {
        let clock = ManualClock::new();
        let cache = named(&format!("log {name}"), &clock).build().unwrap();
        look_up(&cache, 1, 0);
        let log = logged(&clock, MINUTE);
        let line = log.strip_suffix("hit: 1, miss: 0\n").unwrap();
        assert!(!line.contains(['\n', '\r', '\u{2028}']), "{log:?}");
    }
}

#[test]
fn a_refresh_that_fails_or_is_cancelled_is_logged() {
    let clock = ManualClock::new();
    let cache = named("rates", &clock)
        .refresh_after(SECOND)
        .build()
        .unwrap();
    cache.insert(1, 10);
    logged(&clock, SECOND);
    assert_eq!(cache.take(&1, || Err(())), Ok(10));
    assert!(logged(&clock, SECOND).starts_with(" WARN cache(rates) - a refresh failed"));

    clock.advance(10 * SECOND);
    let mut take = Box::pin(cache.take_async(&1, std::future::pending::<Result<_, ()>>));
    let context = &mut std::task::Context::from_waker(std::task::Waker::noop());
    assert!(take.as_mut().poll(context).is_pending());
    drop(take);
    assert!(logged(&clock, SECOND).contains("it was cancelled"));
}

#[tokio::test]
async fn a_detached_fetch_logs_in_a_span_of_its_own() {
    use tracing::Instrument;

    let clock = ManualClock::new();
    let cache = named("spans", &clock).build().unwrap();
    logged(&clock, SECOND);
    let fetch = || async {
        tracing::info!("querying");
        Ok::<_, ()>(1)
    };
    let take = cache.take_detached(&1, fetch);
    take.instrument(tracing::info_span!("request"))
        .await
        .unwrap();
    let expected = " INFO cache_fetch{cache=\"spans\"}: querying\n";
    assert_eq!(logged(&clock, SECOND), expected);
}

#[test]
fn a_refresh_that_would_come_too_late_is_a_warning() {
    let clock = ManualClock::new();
    let log_of_building = |age| {
        logged(&clock, Duration::ZERO);
        named("late", &clock)
            .ttl(MINUTE)
            .refresh_after(age)
            .build()
            .unwrap();
        logged(&clock, Duration::ZERO)
    };
    assert_eq!(log_of_building(MINUTE - SECOND), "");
    let expected = "WARN cache(late) - `refresh_after` (60s) is not under `ttl` (60s), so it refreshes no value of that TTL";
    assert_eq!(log_of_building(MINUTE).trim(), expected);
}

#[test]
fn failed_refreshes_are_logged_once_in_ten_seconds_with_their_count() {
    let clock = ManualClock::new();
    let builder = named("outage", &clock).refresh_after(SECOND);
    let mut cache = builder.build().unwrap();
    cache.extend((0..1_000).map(|key| (key, 0)));
    let mut log = logged(&clock, SECOND);
    for _ in 0..21 {
        (0..1_000).for_each(|key| assert_eq!(cache.take(&key, || Err(())), Ok(0)));
        log += &logged(&clock, SECOND);
    }
    let counts = log.lines().map(|it| it.rsplit(' ').next().unwrap());
    assert_eq!(Vec::from_iter(counts), ["1", "10000", "10000"], "{log}");
}
