//! Code that runs under a shard's lock: it cannot deadlock on its own cache, and it holds up no other shard.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;
use std::thread;

use collection_cache::{Cache, ManualClock, Op, Pool};

use crate::support::*;

#[track_caller]
fn assert_refused(code: impl FnOnce(), cause: &str) {
    let panic = catch_unwind(AssertUnwindSafe(code)).expect_err("the call is refused");
    let text = panic.downcast_ref::<&str>().expect("it has a message");
    assert!(text.contains(cause), "{text}");
}

#[test]
fn a_closure_that_calls_its_own_cache_panics_whichever_shard_it_calls() {
    type Outer = fn(&Numbers, &dyn Fn());
    let outers: [Outer; 7] = [
        |it, inner| _ = it.read(&0, |_| inner()),
        |it, inner| _ = it.update(&0, |&old| (inner(), old).1),
        |it, inner| _ = it.upsert(0, |_| (inner(), 0).1),
        |it, inner| _ = it.compute(0, |_| (inner(), Op::Keep).1),
        |it, inner| _ = it.remove_if(&0, |_| (inner(), false).1),
        |it, inner| it.retain(|_, _| (inner(), true).1),
        |it, inner| _ = it.get_or_reserve(&0, |_| (inner(), true).1),
    ];
    let inners: [fn(&Numbers, u32); 4] = [
        |it, key| _ = it.get(&key),
        |it, key| _ = it.insert(key, 1),
        |it, key| _ = it.take(&key, || ok(1)),
        |it, _| _ = it.len(),
    ];
    for shards in [1, 16] {
        let cache: Numbers = Cache::builder().shards(shards).build().unwrap();
        cache.insert(0, 0);
        for (outer, inner) in outers
            .into_iter()
            .flat_map(|it| inners.map(|inner| (it, inner)))
        {
            // After many hits, the outer call reads without the shard's mutex.
            for (key, hits) in [(1, 0), (0, 0), (0, 1_000)] {
                (0..hits).for_each(|_| _ = cache.get(&0));
                assert_refused(|| outer(&cache, &|| inner(&cache, key)), "its own cache");
            }
        }
        assert_eq!(Vec::from_iter(&cache), [(0, 0)]);
    }
}

#[test]
fn a_closure_may_call_another_cache_but_not_its_own_through_that() {
    let [outer, inner] = [(); 2].map(|()| Numbers::builder().build().unwrap());
    assert_eq!(outer.upsert(0, |_| inner.upsert(0, |_| 7)), 7);
    let through = || _ = outer.read(&0, |_| inner.read(&0, |_| outer.get(&1)));
    assert_refused(through, "its own cache");
}

#[test]
fn a_values_clone_that_calls_its_cache_panics_too() {
    static CACHE: OnceLock<Cache<u32, Nosy>> = OnceLock::new();
    struct Nosy;
    impl Clone for Nosy {
        fn clone(&self) -> Self {
            CACHE.wait().remove(&0);
            Self
        }
    }
    let cache = CACHE.get_or_init(|| Cache::builder().build().unwrap());
    cache.insert(0, Nosy);
    assert_refused(|| _ = cache.get(&0), "its own cache");
}

#[test]
fn a_closure_may_read_another_cache_of_its_pool_and_panics_if_it_fills_one() {
    let pool = Pool::new(100);
    let [first, second] =
        [(); 2].map(|()| Numbers::builder().pool(&pool, |_, _| 1).build().unwrap());
    second.insert(0, 7);
    assert_eq!(first.upsert(0, |_| second.get(&0).unwrap()), 7);
    assert_refused(|| _ = first.read(&0, |_| second.insert(1, 1)), "pool");
    assert_eq!((first.len(), second.len(), pool.weight()), (1, 1, 2));
}

#[test]
fn a_slow_closure_stops_no_writer_of_another_shard() {
    each_setup(|setup| {
        for limit in [500, 5_000] {
            let cache: Numbers = setup.builder().shards(8).limit(limit).build().unwrap();
            fill(&cache, 0..limit as u32);
            let elsewhere = keys_outside_the_shard_of(&cache, 0);
            thread::scope(|scope| {
                cache.update(&0, |&old| {
                    let writer = scope.spawn(|| fill(&cache, elsewhere));
                    wait_until(|| writer.is_finished());
                    old
                });
            });
            assert_eq!(cache.len(), limit);
        }
    });
}

#[test]
fn a_slow_closure_stops_no_writer_of_another_cache_of_its_pool() {
    for bystanders in [0, 1] {
        let pool = Pool::with_clock(300, ManualClock::new());
        let member = || Numbers::builder().shards(1).pool(&pool, |_, _| 1).build();
        let (slow, written) = (member().unwrap(), member().unwrap());
        let others = Vec::from_iter((0..bystanders).map(|_| member().unwrap()));
        others.iter().for_each(|it| fill(it, 0..10));
        // With no bystander, the writer's own entries are all that can make room.
        fill(&written, 0..10 * (1 - bystanders));
        fill(&slow, 0..290);
        thread::scope(|scope| {
            slow.update(&0, |&old| {
                let writer = scope.spawn(|| fill(&written, 100..200));
                wait_until(|| writer.is_finished());
                old
            });
        });
        assert_eq!((pool.weight(), written.peek(&199).is_some()), (300, true));
    }
}

#[test]
fn a_slow_closure_stops_no_first_insert_into_another_cache_of_a_small_pool() {
    let pool = Pool::with_clock(300, ManualClock::new());
    let [slow, empty] = [(); 2].map(|()| Numbers::builder().pool(&pool, |_, _| 1).build().unwrap());
    fill(&slow, 0..300);
    thread::scope(|scope| {
        slow.update(&0, |&old| {
            let writer = scope.spawn(|| empty.insert(1, 1));
            wait_until(|| writer.is_finished());
            old
        });
    });
    assert_eq!((slow.len(), empty.len()), (299, 1));
}

/// New keys that do not share a shard with `key`. It goes by `iter`, which lists the shards one after another.
fn keys_outside_the_shard_of(cache: &Numbers, key: u32) -> Vec<u32> {
    let (limit, new) = (cache.limit().unwrap(), 1_000_000..1_008_000);
    cache.set_limit(usize::MAX);
    fill(cache, new.clone());
    let order = Vec::from_iter(cache.iter().map(|(key, _)| key));
    new.clone().for_each(|key| _ = cache.remove(&key));
    cache.set_limit(limit);
    let place = order.iter().position(|&it| it == key).unwrap();
    let far = (0..)
        .zip(&order)
        .filter(|it| place.abs_diff(it.0) > order.len() / 4);
    far.map(|(_, &key)| key)
        .filter(|key| new.contains(key))
        .collect()
}
