//! Memory follows the live entries. The allocator counts each thread apart, and the manual clock
//! keeps all the work on the test's.

use std::sync::Arc;
use std::time::Duration;

use collection_cache::{Cache, ManualClock, Policy, Pool};

use crate::support::*;

#[test]
fn memory_is_flat_under_churn() {
    each_setup(|setup| {
        let churns: [fn(&Setup, &Numbers, u32); 8] = [
            |_, cache, n| _ = cache.insert(n, n),
            |_, cache, n| _ = cache.insert(n % 100, n),
            |_, cache, n| _ = (cache.insert(n, n), cache.remove(&n)),
            |_, cache, n| _ = (cache.add(1, n), cache.set_ttl(&1, AGES - n * NANO)),
            |_, cache, n| _ = cache.take(&n, || ok(n)),
            |_, cache, n| _ = cache.take(&n, || Fetched::Err("down")),
            |_, cache, n| drop((Slow::take(cache, n), waiter(cache, n, n))),
            |setup, cache, n| {
                cache.insert_with_ttl(n, n, 50 * NANO);
                setup.clock.advance(NANO);
            },
        ];
        for (index, churn) in churns.into_iter().enumerate() {
            let builder = setup.builder().limit(200).ttl(AGES).idle(AGES);
            let cache = builder.load_patience(AGES).build().unwrap();
            (0..2_000).for_each(|n| churn(setup, &cache, n));
            let growth = kept_by(|| (2_000..10_000).for_each(|n| churn(setup, &cache, n)));
            // Tables may still be finding their size, but four bytes a round would pass this.
            assert!(growth < 30_000, "churn {index} kept {growth} bytes");
        }
    });
}

#[test]
fn waiters_that_give_up_leave_nothing_on_a_stalled_load() {
    each_setup(|setup| {
        let cache = setup.cache();
        let _stalled = Slow::take(&cache, 1);
        drop(waiter(&cache, 1, 2));
        assert_eq!(
            kept_by(|| (0..1_000).for_each(|_| drop(waiter(&cache, 1, 2)))),
            0
        );
    });
}

#[test]
fn shrinking_clearing_removing_and_expiry_give_memory_back() {
    each_setup(|setup| {
        let ways: [fn(&Setup, &Numbers); 6] = [
            |_, cache| cache.set_limit(100),
            |_, cache| cache.set_weight_limit(100).unwrap(),
            |_, cache| cache.clear(),
            |_, cache| cache.retain(|key, _| key % 200 == 0),
            |_, cache| (0..21_000).for_each(|key| _ = cache.remove(&key)),
            |setup, _| setup.clock.advance(AGES),
        ];
        for (index, shrink) in ways.into_iter().enumerate() {
            let builder = setup.builder().ttl(SECOND).weight_limit(20_000, |_, _| 1);
            let cache = builder.build().unwrap();
            let full = kept_by(|| fill(&cache, 0..21_000));
            let left = full + kept_by(|| shrink(setup, &cache));
            assert!(left < full / 10, "way {index} left {left} of {full} bytes");
        }
    });
}

#[test]
fn dropping_the_last_handle_frees_everything() {
    each_setup(|setup| {
        let use_and_drop = || {
            let cache = setup.builder().limit(500).ttl(AGES).build().unwrap();
            fill(&cache, 0..1_000);
            let other = cache.clone();
            drop(cache);
            assert_eq!(other.take(&5_000, || ok(1)), Ok(1));
        };
        // The clock and the thread keep a little from their first use.
        use_and_drop();
        assert_eq!(kept_by(use_and_drop), 0);
    });
}

#[test]
fn neither_timers_nor_metrics_nor_a_detached_fetch_keep_a_dropped_caches_values() {
    let (runtime, value) = (runtime(), Arc::new(()));
    let cache = Cache::builder().ttl(100 * AGES).build().unwrap();
    cache.insert(1, value.clone());
    runtime.block_on(async {
        let endless = cache.take_detached(&2, std::future::pending::<Result<_, ()>>);
        assert!(tokio::time::timeout(Duration::ZERO, endless).await.is_err());
    });
    let weak = cache.downgrade();
    drop(cache);
    wait_until(|| Arc::strong_count(&value) == 1);
    assert!(weak.upgrade().is_none());
}

#[test]
fn halving_the_limit_gives_memory_back_too() {
    each_setup(|setup| {
        let cache = setup.builder().limit(4_000).build().unwrap();
        let full = kept_by(|| fill(&cache, 0..4_000));
        let left = full + kept_by(|| cache.set_limit(2_000));
        assert!(left < full * 3 / 4, "{left} of {full} bytes");
    });
}

#[test]
fn a_lower_limit_gives_memory_back_even_if_it_evicts_nothing() {
    let ways: [fn(&Numbers, &Pool); 3] = [
        |cache, _| cache.set_limit(2_400),
        |cache, _| cache.set_weight_limit(2_400).unwrap(),
        |_, pool| pool.set_limit(2_400),
    ];
    for policy in [Policy::Lru, Policy::Adaptive, Policy::CostAware] {
        for (way, lower) in ways.into_iter().enumerate() {
            let pool = Pool::with_clock(4_000, ManualClock::new());
            let builder = Cache::builder().policy(policy).shards(1);
            let builder = match builder.clock(ManualClock::new()) {
                it if way == 2 => it.pool(&pool, |_, _| 1),
                it => it.weight_limit(4_000, |_, _| 1),
            };
            let cache = builder.build().unwrap();
            fill(&cache, 0..4_000);
            (0..2_000).for_each(|key| _ = cache.remove(&key));
            let freed = -kept_by(|| lower(&cache, &pool));
            assert!(freed > 2_000 * 16, "{policy:?}, way {way}: {freed} bytes");
            assert_eq!(cache.len(), 2_000);
        }
    }
}
