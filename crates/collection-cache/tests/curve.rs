//! The estimated hit curve, against caches that really have each limit.

use std::hash::{BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::time::Duration;

use collection_cache::{Builder, Cache, CurvePoint, ManualClock, Policy, Pool};

/// A fixed hasher, so that each run samples the same keys.
type Fixed = BuildHasherDefault<DefaultHasher>;
type Subject = Cache<u64, u64, Fixed>;
type Options = Builder<u64, u64, Fixed>;

const LIMIT: u64 = 2_000;
const REQUESTS: usize = 40_000;
const STEP: Duration = Duration::from_millis(1);

fn options() -> Options {
    Cache::builder().hasher(Fixed::default()).unreported()
}

fn limited(options: Options, limit: u64) -> Options {
    options.limit(limit as usize)
}

fn estimating(limit: u64) -> Subject {
    limited(options(), limit).estimate_curve().build().unwrap()
}

/// Keys below `keys`, the low ones far more often.
fn skewed(keys: u64) -> impl Iterator<Item = u64> {
    let mut rng = fastrand::Rng::with_seed(7);
    std::iter::repeat_with(move || (rng.f64().powi(3) * keys as f64) as u64)
}

fn read_through(cache: &Subject, key: u64) {
    if cache.get(&key).is_none() {
        cache.insert(key, key);
    }
}

/// Runs `request` against one estimating cache, and an LRU cache at each limit of its curve.
fn assert_accurate(
    configure: impl Fn(Options, u64) -> Options,
    estimator: Policy,
    request: impl Fn(&Subject, usize, u64),
) {
    let run = |options: Options| {
        let clock = ManualClock::new();
        let cache = options.clock(clock.clone()).build().unwrap();
        for (n, key) in skewed(10 * LIMIT).take(REQUESTS).enumerate() {
            request(&cache, n, key);
            if n % 100 == 0 {
                clock.advance(100 * STEP);
            }
        }
        cache
    };
    let options_at = |limit| configure(options(), limit);
    let curve = run(options_at(LIMIT).policy(estimator).estimate_curve()).hit_curve();
    assert_eq!(curve.len(), 6);
    for (point, quarters) in curve.iter().zip([1, 2, 4, 8, 16, 32]) {
        let real = run(options_at(LIMIT * quarters / 4).shards(1));
        let limit = real.weight_limit().or(real.limit().map(|it| it as u64));
        assert_eq!(Some(point.limit), limit);
        let exact = real.stats().hit_ratio();
        assert!((point.hit_ratio - exact).abs() < 0.02, "{point:?}: {exact}");
    }
}

fn assert_accurate_reading(configure: impl Fn(Options, u64) -> Options) {
    assert_accurate(configure, Policy::Lru, |it, _, key| read_through(it, key));
}

#[test]
fn it_is_lrus_curve_under_either_policy() {
    for policy in [Policy::Lru, Policy::Adaptive] {
        assert_accurate(limited, policy, |cache, _, key| {
            cache.take(&key, || Ok::<_, ()>(key)).unwrap();
        });
    }
}

#[test]
fn a_key_that_is_missed_again_before_it_is_stored_is_no_hit() {
    let look_and_fetch = estimating(100);
    for key in (0..150).cycle().take(15_000) {
        let cache = &look_and_fetch;
        cache
            .get(&key)
            .unwrap_or_else(|| cache.get_or_fetch(&key, || key));
    }
    let mut in_an_outage = estimating(100);
    in_an_outage.extend((0..150).map(|key| (key, key)));
    (0..5_000).for_each(|n| assert!(in_an_outage.take(&(n % 50), || Err(())).is_err()));
    for curve in [look_and_fetch.hit_curve(), in_an_outage.hit_curve()] {
        assert!(curve[2].hit_ratio < 0.01, "{curve:?}");
        assert!(curve[3].hit_ratio > 0.95, "{curve:?}");
    }
}

#[test]
fn it_promises_no_hit_that_a_ttl_would_take_away() {
    assert_accurate_reading(|it, limit| limited(it, limit).ttl(5_000 * STEP).jitter(0.0));
}

#[test]
fn it_allows_for_each_values_own_ttl() {
    let ttl = |key: &u64, _: &u64| key.is_multiple_of(2).then_some(500 * STEP);
    assert_accurate_reading(|it, limit| limited(it, limit).ttl_by(ttl));
}

#[test]
fn it_allows_for_idle_time() {
    assert_accurate_reading(|it, limit| limited(it, limit).idle(4_000 * STEP));
}

#[test]
fn it_works_with_a_weight_limit() {
    assert_accurate_reading(|it, limit| it.weight_limit(limit * 50, |key, _| 1 + key * 37 % 99));
}

#[test]
fn it_allows_for_removals_of_keys_that_only_a_larger_cache_holds() {
    assert_accurate(limited, Policy::Lru, |cache, n, key| match n % 4 {
        0 => _ = cache.remove(&key),
        1 => _ = cache.set_ttl(&key, 2_000 * STEP),
        _ => read_through(cache, key),
    });
}

#[test]
fn it_allows_for_clearing() {
    assert_accurate(limited, Policy::Lru, |cache, n, key| {
        read_through(cache, key);
        if n % 5_000 == 0 {
            cache.clear();
        }
    });
}

#[test]
fn writes_renew_a_ttl_and_updates_do_not() {
    let configure = |it, limit| limited(it, limit).ttl(3_000 * STEP).jitter(0.0);
    assert_accurate(configure, Policy::Lru, |cache, n, key| match n % 3 {
        0 if key % 2 == 0 => _ = cache.insert(key, key),
        0 => _ = cache.increment(&key, 1),
        _ => read_through(cache, key),
    });
}

#[test]
fn a_very_hot_key_does_not_sway_it_from_inside_the_sample_or_outside() {
    // Nine in ten lookups are of one key, and the rest never repeat. Of twelve such keys, the sample
    // holds two or three.
    for hot in 0..12 {
        let cache = estimating(LIMIT);
        (0..20_000).for_each(|n| read_through(&cache, if n % 10 == 0 { 100 + n } else { hot }));
        let curve = cache.hit_curve();
        assert_eq!(curve.len(), 6);
        assert!(curve.iter().all(|it| (it.hit_ratio - 0.9).abs() < 0.01));
    }
}

#[test]
fn it_is_empty_until_it_has_seen_enough_at_the_present_limit() {
    let cache = estimating(LIMIT);
    let read = |count| {
        skewed(5_000)
            .take(count)
            .for_each(|key| read_through(&cache, key))
    };
    read(1_000);
    assert_eq!(cache.hit_curve(), []);
    read(10_000);
    assert_eq!(cache.hit_curve()[2].limit, LIMIT);

    cache.set_limit(100);
    assert_eq!(cache.hit_curve(), []);
    let before = cache.stats();
    read(30_000);
    let real = (cache.stats().hits - before.hits) as f64 / 30_000.0;
    let point = cache.hit_curve()[2];
    assert_eq!(point.limit, 100);
    assert!((point.hit_ratio - real).abs() < 0.01, "{point:?}: {real}");
}

#[test]
fn keys_that_join_the_sample_while_cached_count_as_hits() {
    let cache = estimating(100_000);
    (0..300).for_each(|key| read_through(&cache, key));
    cache.set_limit(400);
    (0..30_000).for_each(|n| read_through(&cache, n % 300));
    let curve = cache.hit_curve();
    assert!(curve[2].hit_ratio > 0.98, "{curve:?}");
}

#[test]
fn a_loop_hits_from_just_the_limit_that_it_fits_in() {
    for (limit, keys) in [(300, 300), (300, 150), (77, 308), (1, 8)] {
        let curve = |keys: u64| {
            let cache = estimating(limit);
            (0..60_000).for_each(|n| read_through(&cache, n % keys));
            cache.hit_curve()
        };
        let at = |curve: Vec<CurvePoint>| curve.into_iter().find(|it| it.limit == keys).unwrap();
        assert!(at(curve(keys)).hit_ratio > 0.99, "{keys} in {limit}");
        assert!(at(curve(keys + 1)).hit_ratio < 0.01, "{keys} in {limit}");
    }
}

#[test]
fn it_follows_a_change_of_workload() {
    let cache = estimating(LIMIT);
    let read_loop = |keys: std::ops::Range<u64>, count| {
        keys.cycle()
            .take(count)
            .for_each(|key| read_through(&cache, key));
        cache.hit_curve()
    };
    let fits = read_loop(0..300, 400_000);
    assert!(fits[0].hit_ratio > 0.99, "{fits:?}");

    let needs_four_times = read_loop(1_000..7_000, 220_000);
    assert!(needs_four_times[3].hit_ratio < 0.02, "{needs_four_times:?}");
    assert!(needs_four_times[4].hit_ratio > 0.95, "{needs_four_times:?}");
}

#[test]
fn a_quiet_cache_follows_a_change_within_minutes() {
    let clock = ManualClock::new();
    let options = options().limit(100).clock(clock.clone());
    let cache = options.estimate_curve().build().unwrap();
    (0..50_000).for_each(|n| read_through(&cache, n % 10));
    for key in 100..6_100 {
        read_through(&cache, key);
        clock.advance(200 * STEP);
    }
    assert!(cache.hit_curve()[5].hit_ratio < 0.01);
}

#[test]
fn it_holds_no_keys() {
    let builder = Cache::builder().limit(1).estimate_curve();
    let cache: Cache<Arc<u8>, ()> = builder.build().unwrap();
    let key = Arc::new(1);
    cache.insert(key.clone(), ());
    cache.insert(Arc::new(2), ());
    assert_eq!(Arc::strong_count(&key), 1);
}

#[test]
fn extreme_limits_and_weights_give_ratios_in_range() {
    for (limit, weight) in [
        (1, 0),
        (1, 1),
        (1, 9),
        (u64::MAX, 1),
        (u64::MAX, u64::MAX / 3),
    ] {
        let options = options().weight_limit(limit, move |key, _| key % 2 * weight);
        let cache = options.estimate_curve().build().unwrap();
        skewed(50_000)
            .take(30_000)
            .for_each(|key| read_through(&cache, key));
        let curve = cache.hit_curve();
        assert!(curve.iter().all(|it| (0.0..=1.0).contains(&it.hit_ratio)));
    }
}

#[test]
fn it_is_off_unless_asked_for_and_needs_a_limit() {
    let cache = options().limit(10).build().unwrap();
    (0..5_000).for_each(|key| read_through(&cache, key % 20));
    assert_eq!(cache.hit_curve(), []);

    let error = options().estimate_curve().build().unwrap_err();
    assert_eq!(error.option(), "estimate_curve");
}

#[test]
fn it_takes_at_most_a_mebibyte_even_for_a_moment() {
    // Weightless values leave only the cap on sampled keys to bound the memory.
    let configurations: [fn(Options) -> Options; 2] = [
        |it| limited(it, 400),
        |it| it.limit(100_000).weight_limit(10, |_, _| 0),
    ];
    for configure in configurations {
        let peak = |options: Options| {
            let spent = allocation_counter::measure(|| {
                let options = options.shards(1).ttl(STEP).clock(ManualClock::new());
                let cache = configure(options).build().unwrap();
                (0..60_000).for_each(|key| read_through(&cache, key));
                cache.retain(|_, _| true);
                cache.clear();
            });
            spent.bytes_max
        };
        let cost = peak(options().estimate_curve()) - peak(options());
        assert!((1..=1 << 20).contains(&cost), "{cost} bytes");
    }
}

#[test]
fn parallel_readers_give_the_same_curve() {
    let curve = |options: Options, threads: u64| {
        let options = options.policy(Policy::Adaptive).limit(400).estimate_curve();
        // On the system clock, a wait for a reader that is descheduled would pause the curve.
        let mut cache = options.clock(ManualClock::new()).build().unwrap();
        cache.extend((0..400).map(|key| (key, key)));
        let read = |seed| {
            let mut rng = fastrand::Rng::with_seed(seed);
            (0..200_000 / threads).for_each(|_| assert!(cache.get(&rng.u64(..400)).is_some()));
        };
        std::thread::scope(|scope| {
            (0..threads).for_each(|seed| _ = scope.spawn(move || read(seed)))
        });
        cache.hit_curve()
    };
    let (alone, together) = (curve(options(), 1), curve(options(), 4));
    assert_eq!(together.len(), 6);
    for (one, other) in alone.iter().zip(&together) {
        assert!(
            (one.hit_ratio - other.hit_ratio).abs() < 0.05,
            "{alone:?} {together:?}"
        );
    }
}

/// Each half second has more hits than the curve takes, so it is paused whenever it is read.
#[test]
fn a_busy_cache_has_the_same_curve_and_follows_a_change() {
    for is_pooled in [false, true] {
        let (clock, mut rng) = (ManualClock::new(), fastrand::Rng::with_seed(1));
        let pool = Pool::with_clock(400, clock.clone());
        let options = match is_pooled {
            true => options().pool(&pool, |_, _| 1),
            false => options().limit(400).estimate_curve(),
        };
        clock.advance(300 * STEP);
        let cache = options.clock(clock.clone()).build().unwrap();
        for keys in [380, 380, 150, 150] {
            // Most of the traffic falls in the pause, before and after the pool's step.
            for lookups in [200_000, 100_000, 100_000, 500_000, 100_000] {
                (0..lookups).for_each(|_| read_through(&cache, rng.u64(..keys)));
                clock.advance(99 * STEP);
            }
            let curve = cache.hit_curve();
            assert_eq!(curve.len(), 6);
            let exact = |limit: u64| (limit as f64 / keys as f64).min(1.0);
            let is_close = |it: &CurvePoint| (it.hit_ratio - exact(it.limit)).abs() < 0.1;
            assert!(curve.iter().all(is_close), "{keys}: {curve:?}");
            clock.advance(5 * STEP);
        }
    }
}
