//! The builder's defaults and errors.

use std::time::Duration;

use collection_cache::{Builder, Cache, Policy};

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
