//! LRU means LRU: exact with one shard or a small limit, and within half a point otherwise.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use collection_cache::{Builder, Cache, Cause};

use crate::support::*;

/// The plainest LRU that is quick enough.
#[derive(Default)]
struct Reference {
    limit: usize,
    now: u64,
    last_use: HashMap<u32, u64>,
    by_last_use: BTreeMap<u64, u32>,
}

impl Reference {
    fn new(limit: usize) -> Self {
        Self {
            limit,
            ..Self::default()
        }
    }

    /// Returns whether it hit, and the key that it evicted.
    fn read(&mut self, key: u32) -> (bool, Option<u32>) {
        self.now += 1;
        let before = self.last_use.insert(key, self.now);
        before.map(|time| self.by_last_use.remove(&time));
        self.by_last_use.insert(self.now, key);
        if self.last_use.len() <= self.limit {
            return (before.is_some(), None);
        }
        let (_, oldest) = self.by_last_use.pop_first().unwrap();
        self.last_use.remove(&oldest);
        (false, Some(oldest))
    }

    fn percent_hit(&mut self, keys: &[u32]) -> f64 {
        let hits = keys.iter().filter(|&&key| self.read(key).0).count();
        100.0 * hits as f64 / keys.len() as f64
    }
}

fn lru() -> Builder<u32, u32> {
    Cache::builder().unreported()
}

/// A key's chance is about the inverse of its rank.
fn skewed(keys: usize, reads: usize) -> Vec<u32> {
    let mut rng = fastrand::Rng::with_seed(1);
    (0..reads)
        .map(|_| (keys as f64).powf(rng.f64()) as u32)
        .collect()
}

/// Even chances within a window that slides on.
fn drifting(window: usize, reads: usize) -> Vec<u32> {
    let mut rng = fastrand::Rng::with_seed(2);
    (0..reads)
        .map(|n| (n / 8 + rng.usize(..window)) as u32)
        .collect()
}

fn assert_exact((cache, log): (Numbers, Log), limit: usize) {
    let mut reference = Reference::new(limit);
    // Whatever the cache held before is now older than these, and gone.
    for key in (0..limit as u32).map(|n| u32::MAX - n) {
        cache.insert(key, key);
        reference.read(key);
    }
    log.drain();
    for key in [skewed(50 * limit, 8_000), drifting(2 * limit, 8_000)].concat() {
        let hit = percent_hit(&cache, [key]) > 0.0;
        let evicted = log.drain().pop().map(|(key, ..)| key);
        assert_eq!((hit, evicted), reference.read(key), "limit {limit}");
    }
}

#[test]
fn order_is_exact_with_one_shard() {
    assert_exact(logged(lru().shards(1).limit(2_000)), 2_000);
}

#[test]
fn order_is_exact_up_to_a_limit_of_1024_however_many_shards_there_are() {
    for limit in [1, 3, 100, 1_024] {
        assert_exact(logged(lru().limit(limit)), limit);
        assert_exact(logged(lru().limit(limit).shards(16)), limit);
    }
}

#[test]
fn order_is_exact_once_the_limit_is_lowered_to_1024() {
    for limit in [10, 1_024] {
        let (cache, log) = logged(lru().limit(4_000));
        fill(&cache, 1_000_000..1_005_000);
        cache.set_limit(limit);
        assert_exact((cache, log), limit);
    }
}

#[test]
fn order_is_exact_while_a_weight_limit_holds_few_entries() {
    assert_exact(logged(lru().weight_limit(500, |_, _| 5)), 100);
}

#[test]
fn reads_and_writes_are_uses_and_looks_are_not() {
    let evicted_after = |operation: fn(&Numbers) -> bool| {
        let (cache, log) = logged(lru().limit(2));
        fill(&cache, [1, 2]);
        assert!(operation(&cache));
        cache.insert(3, 3);
        let (key, _, cause) = log.drain().pop().unwrap();
        assert_eq!(cause, Cause::Evicted);
        key
    };
    assert_eq!(evicted_after(|it| it.get(&1).is_some()), 2);
    assert_eq!(evicted_after(|it| it.take(&1, not_run).is_ok()), 2);
    assert_eq!(evicted_after(|it| it.insert(1, 5).is_some()), 2);
    assert_eq!(evicted_after(|it| it.update(&1, |_| 5).is_some()), 2);
    assert_eq!(evicted_after(|it| it.peek(&1).is_some()), 1);
    assert_eq!(evicted_after(|it| it.contains_key(&1)), 1);
    assert_eq!(evicted_after(|it| it.expires_in(&1).is_some()), 1);
    assert_eq!(evicted_after(|it| !it.add(1, 5)), 1);
}

fn assert_close(limit: usize, warm_up: &[u32], keys: &[u32]) {
    let cache = lru()
        .limit(limit)
        .hasher(Seeded::default())
        .build()
        .unwrap();
    let mut reference = Reference::new(limit);
    percent_hit(&cache, warm_up.iter().copied());
    reference.percent_hit(warm_up);
    let ours = percent_hit(&cache, keys.iter().copied());
    let exact = reference.percent_hit(keys);
    assert!(
        (ours - exact).abs() <= 0.5,
        "limit {limit}: {ours} against {exact}"
    );
}

#[test]
fn a_sharded_cache_is_within_half_a_point_of_exact() {
    for limit in [1_025, 8_192] {
        assert_close(limit, &[], &skewed(50 * limit, 100_000));
        assert_close(limit, &[], &drifting(limit, 100_000));
    }
}

#[test]
fn a_loop_that_just_fits_is_within_half_a_point_after_other_keys_filled_the_cache() {
    for (limit, keys) in [(1_025, 1_004), (1_025, 1_025), (4_000, 3_990)] {
        let others: Vec<_> = (1_000_000..).take(2 * limit).collect();
        let laps: Vec<_> = (0..keys).cycle().take(50 * limit).collect();
        assert_close(limit, &others, &laps);
    }
}

#[test]
fn a_lower_limit_takes_exactly_the_oldest_however_they_fall_into_shards() {
    let cache = Cache::builder().shards(16).limit(1_000).build().unwrap();
    fill(&cache, 0..1_000);
    // Iteration goes shard by shard. Give one shard the oldest entry, and the newest too.
    let mut keys = Vec::from_iter(cache.iter().map(|(key, _)| key));
    keys.rotate_right(1);
    keys.iter().for_each(|key| _ = cache.get(key));
    cache.set_limit(300);
    let kept = sorted(cache.iter().map(|(key, _)| key));
    assert_eq!(kept, sorted(keys.drain(700..)));
}

#[test]
fn a_lower_limit_takes_the_oldest_of_a_large_cache_from_all_shards_alike() {
    let builder = Cache::builder().hasher(Seeded::default()).shards(16);
    let mut cache = builder.limit(4_000).build().unwrap();
    cache.extend((0..4_000).map(|key| (key, ())));
    cache.set_limit(3_000);
    let astray = (0..1_000).filter(|key| cache.contains_key(key)).count();
    assert!(astray <= 50, "{astray} of the oldest are left");
}

/// Only the system clock lets a write come upon an entry that has expired without clearing it first.
#[test]
fn a_miss_on_an_expired_entry_is_no_use_of_it() {
    for _ in 0..50 {
        let cache: Numbers = Cache::builder().limit(2).build().unwrap();
        cache.insert_with_ttl(1, 1, Duration::from_millis(1));
        cache.insert(2, 2);
        while cache.contains_key(&1) {}
        assert_eq!(cache.get(&1), None);
        cache.insert(3, 3);
        assert!(cache.contains_key(&2));
    }
}
