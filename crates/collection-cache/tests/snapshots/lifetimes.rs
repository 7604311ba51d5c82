//! What is left of each lifetime after a load.

use std::time::{Duration, SystemTime};

use collection_cache::{Builder, Cache, ManualClock};

use crate::format::{dated, frozen};
use crate::{HOUR, builder, saved};

/// A snapshot of key 1, taken an hour after it was written.
fn an_hour_old(options: Builder<u32, u32>) -> Vec<u8> {
    let clock = ManualClock::new();
    let cache = options.jitter(0.0).clock(clock.clone()).build().unwrap();
    cache.insert(1, 1);
    clock.advance(HOUR);
    saved(&cache)
}

fn on_disk_for(hours: u32, snapshot: &[u8]) -> Vec<u8> {
    dated(snapshot, SystemTime::now() - hours * HOUR)
}

/// Loads on a clock that reads nothing like the saver's.
fn load(options: Builder<u32, u32>, snapshot: &[u8]) -> (Cache<u32, u32>, ManualClock) {
    let clock = ManualClock::new();
    clock.advance(1_000 * HOUR);
    let cache = options.clock(clock.clone()).build().unwrap();
    assert_eq!(cache.load_from(snapshot).unwrap(), cache.len());
    (cache, clock)
}

/// The margin is for the real time that the test takes.
#[track_caller]
fn assert_left(cache: &Cache<u32, u32>, hours: u32) {
    let (left, most) = (cache.expires_in(&1).unwrap(), hours * HOUR);
    assert!(left <= most && left > most - HOUR / 4, "{left:?}");
}

#[test]
fn time_on_disk_is_taken_off() {
    let snapshot = an_hour_old(builder().ttl(10 * HOUR));
    assert_left(&load(builder(), &snapshot).0, 9);

    let (cache, clock) = load(builder().ttl(HOUR), &on_disk_for(4, &snapshot));
    assert_left(&cache, 5);
    clock.advance(5 * HOUR);
    assert_eq!(cache.stats().expirations, 1, "its timer is running");
}

#[test]
fn an_entry_that_expired_on_disk_takes_no_room() {
    let old: Cache<u32, u32> = builder().shards(1).build().unwrap();
    old.insert(1, 1);
    old.insert_with_ttl(2, 2, HOUR);
    let (cache, _) = load(builder().limit(1), &on_disk_for(1, &saved(&old)));
    assert_eq!(cache.iter().collect::<Vec<_>>(), [(1, 1)]);
    assert_eq!(cache.stats().expirations, 0);
}

#[test]
fn a_wall_clock_that_went_back_lengthens_no_life() {
    let snapshot = an_hour_old(builder().ttl(10 * HOUR));
    let (cache, _) = load(builder(), &dated(&snapshot, SystemTime::now() + 5 * HOUR));
    assert_eq!(cache.expires_in(&1), Some(9 * HOUR));
}

#[test]
fn an_entry_that_never_expires_stays_so() {
    let snapshot = dated(&an_hour_old(builder()), SystemTime::UNIX_EPOCH);
    let (cache, _) = load(builder().ttl(HOUR), &snapshot);
    assert_eq!(cache.expires_in(&1), Some(Duration::MAX));
}

#[test]
fn idle_time_runs_on_disk_and_a_read_renews_it_up_to_the_ttl() {
    let options = || builder().ttl(12 * HOUR).idle(6 * HOUR);
    let (cache, clock) = load(options(), &on_disk_for(2, &an_hour_old(options())));
    assert_left(&cache, 3);
    for (wait, left) in [(0, 6), (5, 4)] {
        clock.advance(wait * HOUR);
        cache.get(&1);
        assert_left(&cache, left);
    }
}

#[test]
fn a_change_of_the_idle_option_lengthens_no_life() {
    let idle = |hours| builder().idle(hours * HOUR);
    let snapshot = on_disk_for(1, &an_hour_old(idle(6)));
    assert_left(&load(idle(20), &snapshot).0, 4);
    assert_left(&load(idle(3), &snapshot).0, 2);
    assert_left(
        &load(idle(3), &on_disk_for(1, &an_hour_old(builder()))).0,
        2,
    );

    let (cache, _) = load(builder().weight_limit(9, |_, _| 1), &snapshot);
    cache.update(&1, |n| n + 1);
    assert_left(&cache, 4);
}

#[test]
fn the_age_for_a_refresh_runs_on_disk() {
    let options = || builder().refresh_after(3 * HOUR);
    let take = |cache: &Cache<u32, u32>| cache.take(&1, || Ok::<_, ()>(2)).unwrap();
    let snapshot = an_hour_old(options());

    let (cache, clock) = load(options(), &frozen(&snapshot));
    clock.advance(2 * HOUR - Duration::from_nanos(1));
    assert_eq!(take(&cache), 1);
    clock.advance(Duration::from_nanos(1));
    assert_eq!(take(&cache), 2);

    let (cache, _) = load(options(), &on_disk_for(5, &snapshot));
    assert_eq!((cache.peek(&1), take(&cache)), (Some(1), 2));
    let (cache, _) = load(builder(), &on_disk_for(5, &snapshot));
    assert_eq!(take(&cache), 1);
}
