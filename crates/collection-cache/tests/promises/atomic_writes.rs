//! Writes that depend on the present value.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::thread;

use collection_cache::Cache;

use crate::support::*;

#[test]
fn add_writes_only_if_absent_and_replace_only_if_present() {
    each_setup(|setup| {
        let cache: Numbers = setup.builder().ttl(AGES).build().unwrap();
        assert_eq!((cache.replace(1, 9), cache.peek(&1)), (None, None));
        assert!(cache.add_with_ttl(1, 10, SECOND) && !cache.add(1, 11));
        assert_eq!(cache.get_with_ttl(&1), Some((10, SECOND)));
        assert_eq!(cache.replace(1, 12), Some(10));
        assert_eq!(cache.get_with_ttl(&1), Some((12, AGES)));
        assert_eq!(cache.replace_with_ttl(1, 13, SECOND), Some(12));
        assert_eq!(cache.get_with_ttl(&1), Some((13, SECOND)));
    });
}

/// A key whose comparison, at a chosen turn, lasts longer than its value.
struct SlowKey;

thread_local! {
    static QUICK_COMPARISONS: Cell<i32> = const { Cell::new(-1) };
}

impl PartialEq for SlowKey {
    fn eq(&self, _: &Self) -> bool {
        if QUICK_COMPARISONS.replace(QUICK_COMPARISONS.get() - 1) == 0 {
            thread::sleep(SECOND / 10);
        }
        true
    }
}

impl Eq for SlowKey {}

impl Hash for SlowKey {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

#[test]
fn replace_tells_whether_it_wrote_even_if_the_old_value_expires_during_the_call() {
    each_setup(|setup| {
        for quick in 0..3 {
            let cache = setup.real_time().build().unwrap();
            cache.insert_with_ttl(SlowKey, "old", SECOND / 10);
            QUICK_COMPARISONS.set(quick);
            let old = cache.replace(SlowKey, "new");
            QUICK_COMPARISONS.set(-1);
            assert_eq!(cache.peek(&SlowKey), old.map(|_| "new"));
        }
    });
}

#[test]
fn updates_keep_the_deadline_and_only_an_upsert_creates() {
    each_setup(|setup| {
        let cache: Numbers = setup.builder().ttl(3 * SECOND).build().unwrap();
        assert_eq!(cache.update(&1, |_| 1), None);
        assert_eq!(
            (cache.increment(&1, 1), cache.decrement(&1, 1)),
            (Ok(None), Ok(None))
        );
        assert_eq!(cache.upsert(1, |old| old.map_or(10, |_| 0)), 10);
        setup.clock.advance(2 * SECOND);
        assert_eq!(cache.update(&1, |old| old * 2), Some(20));
        assert_eq!(cache.upsert(1, |old| old.unwrap() + 1), 21);
        assert_eq!(cache.increment(&1, 9), Ok(Some(30)));
        assert_eq!(cache.decrement(&1, 5), Ok(Some(25)));
        assert_eq!(cache.get_with_ttl(&1), Some((25, SECOND)));
    });
}

#[test]
fn an_update_is_weighed_again() {
    each_setup(|setup| {
        let builder = setup.builder().weight_limit(10, |_, &it| u64::from(it));
        let cache = builder.build().unwrap();
        fill(&cache, [1, 2]);
        cache.update(&1, |_| 9);
        assert_eq!((sorted(&cache), cache.weight()), (vec![(1, 9)], 9));
    });
}

#[test]
fn overflow_is_an_error_and_changes_nothing() {
    let small: Cache<u8, i8> = Cache::builder().build().unwrap();
    small.insert(1, -100);
    assert!(small.decrement(&1, 29).is_err() && small.increment(&1, -29).is_err());
    assert_eq!(small.decrement(&1, i8::MIN), Ok(Some(28)));

    let floats: Cache<u8, f64> = Cache::builder().build().unwrap();
    floats.insert(1, f64::MAX);
    assert!(floats.increment(&1, f64::MAX).is_err() && floats.increment(&1, f64::NAN).is_err());
    assert_eq!(floats.decrement(&1, f64::MAX), Ok(Some(0.0)));
}

#[test]
fn racing_threads_lose_no_update_and_one_wins_each_add() {
    each_setup(|setup| {
        let cache = setup.cache();
        let wins = on_threads(4, |thread| {
            let round = |&key: &u32| {
                cache.upsert(0, |old| old.map_or(1, |old| old + 1));
                cache.increment(&0, 1).unwrap();
                cache.add(key, thread)
            };
            (1..=1_000).filter(round).count()
        });
        assert_eq!(
            (cache.get(&0), wins.into_iter().sum()),
            (Some(8_000), 1_000usize)
        );
    });
}
