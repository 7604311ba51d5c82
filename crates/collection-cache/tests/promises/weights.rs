//! Caches with a weight limit: small ones, ones that outgrow their single shard, and weightless values.

use allocation_counter::measure;
use collection_cache::{Builder, Cache, Cause, ManualClock, Policy};

use crate::support::*;

const POLICIES: [Policy; 3] = [Policy::Lru, Policy::Adaptive, Policy::CostAware];

fn unsharded(policy: Policy) -> Builder<u32, u32> {
    Cache::builder().unreported().policy(policy)
}

#[test]
fn a_weight_limit_hits_as_often_as_a_limit_that_holds_as_many() {
    for (policy, entries) in POLICIES
        .into_iter()
        .flat_map(|it| [(it, 113), (it, 800), (it, 3_000)])
    {
        let percent = |builder: Builder<u32, u32>| {
            let mut rng = fastrand::Rng::with_seed(1);
            let skewed_or_looping = (0..60_000).map(|n| match n % 2 {
                0 => (rng.f64().powi(3) * f64::from(5 * entries)) as u32,
                _ => 1_000_000 + n / 2 % entries,
            });
            percent_hit(
                &builder.hasher(Seeded::default()).build().unwrap(),
                skewed_or_looping,
            )
        };
        let counted = percent(unsharded(policy).limit(entries as usize));
        let weighed = percent(unsharded(policy).weight_limit(u64::from(entries) * 500, |_, _| 500));
        assert!(
            (counted - weighed).abs() < 1.0,
            "{policy:?} at {entries}: {counted} and {weighed}"
        );
    }
}

#[test]
fn a_cache_that_outgrows_its_shard_keeps_its_entries_deadlines_and_loads() {
    for policy in POLICIES {
        let clock = ManualClock::new();
        let builder = unsharded(policy).clock(clock.clone()).ttl(AGES).jitter(0.0);
        let (cache, log) = logged(builder.weight_limit(1 << 20, |_, &value| value.into()));
        fill(&cache, 0..1_000);
        let (leader, waiter) = (Slow::take(&cache, 5_000), waiter(&cache, 5_000, 0));
        clock.advance(SECOND);
        fill(&cache, 1_000..1_200);

        assert_eq!((leader.finish(Ok(0)), waiter.finish()), (Ok(0), Ok(0)));
        assert!((0..1_200).all(|key| cache.get(&key) == Some(key)));
        assert_eq!((cache.len(), cache.weight()), (1_201, 1_199 * 600));
        clock.advance(AGES - SECOND);
        assert_eq!(sorted(log.drain().iter().map(|it| it.0)), sorted(0..1_000));
    }
}

#[test]
fn lru_order_outlasts_the_split() {
    let (cache, log) = logged(unsharded(Policy::Lru).weight_limit(5_000, |_, _| 1));
    fill(&cache, (0..1_025).rev());
    cache.remove(&0);
    log.drain();
    cache.set_weight_limit(24).unwrap();
    let evicted = Vec::from_iter(log.drain().into_iter().map(|it| it.0));
    assert_eq!(evicted, Vec::from_iter((25..1_025).rev()));
}

#[test]
fn values_that_weigh_nothing_are_evicted_for_the_limit_on_entries_alone() {
    each_setup(|setup| {
        let builder = setup.builder().limit(1_002);
        let (cache, log) = logged(builder.weight_limit(100, |_, &value: &u32| value.into()));
        (&cache).extend((0..1_000).map(|key| (key, 0)));
        (&cache).extend([(2_000, 60), (2_001, 60)]);
        assert_eq!(log.drain(), [(2_000, 60, Cause::Evicted)]);

        // They are passed over once, and not again for each eviction.
        let churn = || (2_002..2_500).for_each(|key| _ = cache.insert(key, 60));
        churn();
        assert!(measure(churn).count_total < 200);
        assert!(log.drain().iter().all(|it| it.1 == 60));
        assert!((0..1_000).step_by(7).all(|key| cache.get(&key) == Some(0)));

        (&cache).extend((3_000..3_500).map(|key| (key, 0)));
        assert_eq!((cache.len(), log.len()), (1_002, 499));
    });
}
