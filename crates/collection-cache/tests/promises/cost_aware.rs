//! `Policy::CostAware`: what is expensive to fetch stays longer.

use std::ops::Range;
use std::time::Duration;

use collection_cache::{Builder, Cache, ManualClock, Policy, Pool};

use crate::support::*;

const MILLI: Duration = Duration::from_millis(1);

type Subject = Cache<u32, u32, Seeded>;

fn builder(policy: Policy, clock: &ManualClock) -> Builder<u32, u32, Seeded> {
    let builder = Cache::builder().unreported().policy(policy);
    builder.clock(clock.clone()).hasher(Seeded::default())
}

fn cost_aware(limit: usize) -> (Subject, ManualClock) {
    let clock = ManualClock::new();
    (
        builder(Policy::CostAware, &clock)
            .limit(limit)
            .build()
            .unwrap(),
        clock,
    )
}

fn read(cache: &Subject, clock: &ManualClock, key: u32, cost: Duration) {
    cache.get_or_fetch(&key, || (clock.advance(cost), 1).1);
}

/// Reads the keys in a random order, ten times each on average.
fn churn(cache: &Subject, clock: &ManualClock, keys: Range<u32>, cost: impl Fn(u32) -> Duration) {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..10 * keys.len() {
        let key = rng.u32(keys.clone());
        read(cache, clock, key, cost(key));
    }
}

fn held(cache: &Subject, keys: Range<u32>) -> usize {
    keys.filter(|key| cache.contains_key(key)).count()
}

#[test]
fn it_spends_less_time_fetching_in_one_shard_or_many() {
    for limit in [200, 2_000] {
        let time = |policy| {
            let clock = ManualClock::new();
            let cache = builder(policy, &clock).limit(limit).build().unwrap();
            let cost = |key: u32| MILLI * if key.is_multiple_of(10) { 100 } else { 1 };
            churn(&cache, &clock, 0..5 * limit as u32, cost);
            cache.stats().load_time
        };
        assert!(time(Policy::CostAware) < time(Policy::Adaptive) / 3);
    }
}

#[test]
fn with_equal_costs_it_is_adaptive() {
    let [adaptive, cost_aware] = [Policy::Adaptive, Policy::CostAware].map(|policy| {
        let clock = ManualClock::new();
        let cache = builder(policy, &clock).limit(100).build().unwrap();
        churn(&cache, &clock, 0..300, |_| MILLI);
        (1_000..20_000).for_each(|key| read(&cache, &clock, key, MILLI));
        (cache.stats(), sorted(cache.iter()))
    });
    assert_eq!(adaptive, cost_aware);
}

#[test]
fn a_fetch_that_stalled_ages_out() {
    for has_reuse in [false, true] {
        let (cache, clock) = cost_aware(100);
        read(&cache, &clock, 0, 3_600 * SECOND);
        let others = |keys: Range<u32>| {
            keys.for_each(|it| {
                read(
                    &cache,
                    &clock,
                    if has_reuse { 1 + it % 300 } else { it },
                    MILLI,
                )
            })
        };
        others(1..1_000);
        assert!(cache.contains_key(&0));
        others(1_000..15_000);
        assert!(!cache.contains_key(&0));
    }
}

#[test]
fn a_batch_shares_its_time_among_its_keys() {
    let (cache, clock) = cost_aware(100);
    let batch = |keys: Range<u32>, time| {
        let fetch = |keys: Vec<u32>| {
            (
                clock.advance(time),
                Ok::<_, ()>(keys.into_iter().zip(0..).collect()),
            )
                .1
        };
        cache.take_many(keys, fetch).unwrap();
    };
    batch(0..20, 20 * SECOND);
    batch(20..60, 40 * MILLI);
    churn(&cache, &clock, 100..300, |_| 16 * MILLI);
    assert_eq!((held(&cache, 0..20), held(&cache, 20..60)), (20, 0));
}

#[test]
fn an_inserted_entry_has_a_typical_cost_even_if_it_came_before_any_fetch() {
    let (cache, clock) = cost_aware(100);
    (0..20).for_each(|key| _ = cache.insert(key, 1));
    for (keys, cost) in [(20..50, MILLI), (50..80, 1_000 * SECOND)] {
        keys.for_each(|key| read(&cache, &clock, key, cost));
    }
    let kinds = || [0..20, 20..50, 50..80].map(|keys| held(&cache, keys));
    cache.set_limit(50);
    assert_eq!(kinds(), [20, 0, 30]);
    cache.set_limit(30);
    assert_eq!(kinds(), [0, 0, 30]);
}

#[test]
fn cost_by_follows_the_value_and_accepts_any_cost() {
    let builder = builder(Policy::CostAware, &ManualClock::new()).limit(100);
    let mut cache = builder
        .cost_by(|_, &value| [0, 1 << 20, u64::MAX][value as usize])
        .build()
        .unwrap();
    cache.extend((0..90).map(|key| (key, key / 30)));
    (0..10).for_each(|key| _ = cache.update(&key, |_| 2));
    (60..70).for_each(|key| _ = cache.insert(key, 0));
    cache.insert(99, 2);
    cache.set_limit(31);
    assert_eq!((held(&cache, 0..10), held(&cache, 70..100)), (10, 21));
}

#[test]
fn under_weights_it_goes_by_cost_for_each_unit_of_weight() {
    let (pool, clock) = (Pool::new(30_000), ManualClock::new());
    let weigh = |&key: &u32, _: &u32| if key < 2_000 { 1 } else { 100 };
    let builder = || builder(Policy::CostAware, &clock).cost_by(|_, _| 1);
    for builder in [
        builder().weight_limit(30_000, weigh),
        builder().pool(&pool, weigh),
    ] {
        let cache = builder.build().unwrap();
        churn(&cache, &clock, 0..2_600, |_| MILLI);
        assert!(held(&cache, 0..2_000) > 1_900);
    }
}

#[test]
fn costs_outlast_a_rebuild() {
    let (cache, clock) = cost_aware(1_000);
    (0..50).for_each(|key| read(&cache, &clock, key, SECOND));
    (50..1_000).for_each(|key| read(&cache, &clock, key, MILLI));
    cache.set_limit(200);
    cache.set_limit(60);
    assert_eq!(held(&cache, 0..50), 50);
}

#[test]
fn a_key_keeps_its_cost_when_a_value_of_another_weight_is_written() {
    let clock = ManualClock::new();
    let builder = builder(Policy::CostAware, &clock).weight_limit(100, |_, &value| value.into());
    let cache = builder.build().unwrap();
    read(&cache, &clock, 0, SECOND);
    cache.insert(0, 3);
    churn(&cache, &clock, 1..300, |_| MILLI);
    assert!(cache.contains_key(&0));
}

#[test]
fn cost_by_is_an_error_under_another_policy() {
    for policy in [Policy::Lru, Policy::Adaptive] {
        let error = builder(policy, &ManualClock::new())
            .cost_by(|_, _| 1)
            .build()
            .unwrap_err();
        assert_eq!(error.option(), "cost_by");
        assert!(error.to_string().contains("Policy::CostAware"));
    }
}
