//! The builder's defaults and errors.

use std::time::Duration;

use collection_cache::{Builder, Cache, Cause, ManualClock, Policy};

use crate::support::*;

fn builder() -> Builder<u32, u32> {
    Cache::builder()
}

#[test]
fn by_default_nothing_is_limited_and_nothing_expires() {
    let cache = builder().build().unwrap();
    cache.insert(1, 1);
    assert_eq!((cache.name(), Policy::default()), ("proc", Policy::Lru));
    assert_eq!((cache.limit(), cache.weight_limit()), (None, None));
    assert_eq!(cache.expires_in(&1), Some(Duration::MAX));
}

#[test]
fn a_bad_option_is_an_error_that_names_it_and_the_mend() {
    let zero = Duration::ZERO;
    let bad = [
        ("name", builder().name("")),
        ("limit", builder().limit(0)),
        ("weight_limit", builder().weight_limit(0, |_, _| 1)),
        ("ttl", builder().ttl(zero)),
        ("idle", builder().idle(zero)),
        ("refresh_after", builder().refresh_after(zero)),
        ("load_patience", builder().load_patience(zero)),
        ("shards", builder().shards(0)),
        ("shards", builder().shards(usize::MAX)),
    ];
    let jitters = [-0.1, 1.0, f64::NAN, f64::INFINITY].map(|it| ("jitter", builder().jitter(it)));
    for (option, builder) in bad.into_iter().chain(jitters) {
        let error = builder.build().unwrap_err();
        let message = error.to_string();
        assert_eq!(error.option(), option);
        assert!(
            message.contains(option) && message.contains("give"),
            "{message}"
        );
    }
}

#[test]
fn a_weight_limit_cannot_be_set_on_a_cache_without_a_weigher() {
    let error = builder().build().unwrap().set_weight_limit(10).unwrap_err();
    assert_eq!(error.option(), "weight_limit");
}

#[test]
fn extreme_options_work() {
    each_setup(|setup| {
        for long in [Duration::MAX, Duration::from_nanos(u64::MAX - 1)] {
            let builder = setup.real_time().ttl(long).jitter(0.999).idle(long);
            let builder = builder.refresh_after(long).load_patience(long);
            let cache = builder.limit(usize::MAX).shards(4_096).build().unwrap();
            let (leader, waiter) = (Slow::take(&cache, 1), waiter(&cache, 1, 2));
            assert_eq!((leader.finish(Ok(10)), waiter.finish()), (Ok(10), Ok(10)));
            assert!(cache.expires_in(&1).unwrap() > AGES);
        }
        let (cache, log) = logged(setup.builder().ttl(NANO).jitter(0.999).shards(3));
        fill(&cache, 0..100);
        assert_eq!(cache.len(), 100);
        setup.clock.advance(2 * NANO);
        assert_eq!(log.len(), 100);
    });
}

#[test]
fn a_cache_that_is_switched_off_takes_zeros_holds_nothing_and_still_shares_fetches() {
    each_setup(|setup| {
        let zeros = || {
            let builder = setup.builder().limit(0).weight_limit(0, |_, _| 0);
            builder.ttl(Duration::ZERO).idle(Duration::ZERO)
        };
        let error = zeros().enabled(true).build().unwrap_err();
        assert!(error.to_string().contains("`enabled(false)`"), "{error}");

        let (cache, log) = logged(zeros().enabled(false));
        cache.set_limit(10);
        let (leader, waiter) = (Slow::take(&cache, 1), waiter(&cache, 1, 2));
        assert_eq!((leader.finish(Ok(7)), waiter.finish()), (Ok(7), Ok(7)));
        cache.insert_with_ttl(2, 8, AGES);
        assert_eq!((cache.len(), cache.limit()), (0, Some(0)));
        assert_eq!(
            log.drain(),
            [(1, 7, Cause::Evicted), (2, 8, Cause::Evicted)]
        );
    });
}

#[test]
fn a_fixed_hasher_makes_a_run_on_the_manual_clock_repeat_exactly() {
    each_setup(|setup| {
        let run = || {
            let (clock, (tell, told)) = (ManualClock::new(), std::sync::mpsc::channel());
            let builder = setup
                .real_time()
                .clock(clock.clone())
                .limit(1_500)
                .ttl(AGES);
            let builder =
                builder.on_removal(move |&key: &u32, _, cause| _ = tell.send((key, cause)));
            let cache = builder.hasher(Seeded::default()).build().unwrap();
            for key in 0..5_000 {
                cache.insert(key, ());
                clock.advance(SECOND / 25 * (key / 2_500));
            }
            Vec::from_iter(told.try_iter())
        };
        let first = run();
        assert!(first.iter().any(|it| it.1 == Cause::Expired) && first == run());
    });
}
