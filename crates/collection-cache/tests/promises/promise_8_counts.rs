//! Each `get` or `take` is one hit or one miss.

use crate::support::*;

/// Hits, misses, shared loads, loads and load failures.
fn counts(cache: &Numbers) -> [u64; 5] {
    let it = cache.stats();
    [
        it.hits,
        it.misses,
        it.shared_loads,
        it.loads,
        it.load_failures,
    ]
}

#[test]
fn each_get_or_take_is_one_hit_or_one_miss() {
    each_setup(|setup| {
        let cache = setup.cache();
        assert_eq!(cache.stats().hit_ratio(), 0.0);
        assert_eq!(cache.get(&1), None);
        assert_eq!(cache.take(&1, || ok(10)), Ok(10));
        assert_eq!(counts(&cache), [0, 2, 0, 1, 0]);
        assert!(cache.get(&1).is_some() && cache.get_with_ttl(&1).is_some());
        assert_eq!(cache.take(&1, not_run), Ok(10));
        assert_eq!(counts(&cache), [3, 2, 0, 1, 0]);
        assert_eq!(cache.stats().hit_ratio(), 0.6);
    });
}

#[test]
fn looks_and_writes_count_as_neither() {
    each_setup(|setup| {
        let cache = setup.cache();
        cache.insert(1, 10);
        for key in [1, 2] {
            let _ = (
                cache.peek(&key),
                cache.contains_key(&key),
                cache.expires_in(&key),
            );
            let _ = (
                cache.replace(key, 1),
                cache.increment(&key, 1),
                cache.add(key, 1),
            );
            let _ = (
                cache.upsert(key, |_| 1),
                cache.iter().count(),
                cache.remove(&key),
            );
        }
        assert_eq!(counts(&cache), [0; 5]);
    });
}

#[test]
fn a_waiter_is_a_hit_and_a_shared_load_unless_the_fetch_fails() {
    each_setup(|setup| {
        for (result, expected) in [(Ok(10), [1, 1, 1, 1, 0]), (Err("down"), [0, 2, 0, 1, 1])] {
            let cache = setup.cache();
            let (leader, waiter) = (Slow::take(&cache, 1), waiter(&cache, 1, 2));
            assert_eq!(leader.finish(result), waiter.finish());
            assert_eq!(counts(&cache), expected);
        }
    });
}

#[test]
fn a_take_that_panics_is_cancelled_or_takes_over_is_one_miss() {
    each_setup(|setup| {
        let cache = setup.cache();
        let leader = Slow::take(&cache, 1);
        drop(waiter(&cache, 1, 2));
        let heir = waiter(&cache, 1, 3);
        leader.panic();
        assert_eq!(heir.finish(), Ok(3));
        assert_eq!(counts(&cache), [0, 3, 0, 2, 1]);
        drop(Slow::take(&cache, 2));
        assert_eq!(counts(&cache), [0, 4, 0, 3, 1]);
    });
}

#[test]
fn a_detached_fetch_that_panics_is_a_failed_load_even_before_it_has_made_its_future() {
    each_setup(|setup| {
        let (cache, runtime) = (setup.cache(), runtime());
        assert!(panics(
            || runtime.block_on(cache.take_detached(&1, || async { not_run() }))
        ));
        assert_eq!(counts(&cache), [0, 1, 0, 1, 1]);
        let at_once = || std::future::ready(not_run());
        assert!(panics(|| runtime.block_on(cache.take_detached(&1, at_once))));
        assert_eq!(counts(&cache), [0, 2, 0, 2, 2]);
    });
}

#[test]
fn a_batch_counts_each_distinct_key_and_one_load() {
    each_setup(|setup| {
        let cache = setup.cache();
        cache.insert(1, 10);
        assert_eq!(cache.get_many(&[1, 1, 2, 2]).len(), 1);
        assert_eq!(counts(&cache), [1, 1, 0, 0, 0]);
        assert!(
            cache
                .take_many([1, 2, 2, 3], |_| Ok::<_, ()>(vec![(2, 20)]))
                .is_ok()
        );
        assert_eq!(counts(&cache), [2, 3, 0, 1, 0]);
        assert!(cache.take_many([1, 3, 4], |_| Err(())).is_err());
        assert_eq!(counts(&cache), [3, 5, 0, 2, 1]);
    });
}

#[test]
fn counts_add_up_under_races() {
    each_setup(|setup| {
        let (cache, log) = logged(setup.builder().limit(20));
        let fetches = on_threads(4, |thread| {
            let (mut rng, mut fetches) = (fastrand::Rng::with_seed(thread.into()), 0);
            for _ in 0..3_000 {
                let taken = cache.take(&rng.u32(..40), || {
                    fetches += 1;
                    ok(0)
                });
                assert_eq!(taken, Ok(0));
            }
            fetches
        });
        let (stats, fetches) = (cache.stats(), fetches.into_iter().sum());
        assert_eq!((stats.hits, stats.misses), (12_000 - fetches, fetches));
        assert_eq!((stats.loads, stats.evictions), (fetches, fetches - 20));
        assert_eq!(stats.evictions, log.len() as u64);
    });
}
