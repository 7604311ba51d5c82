//! Threads read one shard at the same time, once it has had a run of lookups with no write.

use std::sync::Barrier;

use collection_cache::{Builder, Cache, Cause, ManualClock, Policy};

use crate::support::*;

fn parallel() -> Builder<u32, u32> {
    Cache::builder().unreported().policy(Policy::Adaptive)
}

fn read_often(cache: &Numbers, key: u32) -> Option<u32> {
    (0..1_000)
        .map(|_| cache.get(&key))
        .reduce(|a, b| a.and(b))?
}

#[test]
fn two_threads_read_one_key_at_the_same_time() {
    each_setup(|setup| {
        let (cache, both_inside) = (setup.cache(), Barrier::new(2));
        cache.insert(1, 10);
        read_often(&cache, 1);
        let meet = |_| cache.read(&1, |&value| (both_inside.wait(), value).1);
        assert_eq!(on_threads(2, meet), [Some(10); 2]);
    });
}

#[test]
fn a_write_waits_for_a_reader_that_is_inside() {
    each_setup(|setup| {
        let cache = setup.builder::<u32, String>().build().unwrap();
        cache.insert(1, "old".to_owned());
        (0..1_000).for_each(|_| _ = cache.get(&1));
        std::thread::scope(|scope| {
            let writer = cache.read(&1, |value| {
                let writer = scope.spawn(|| cache.insert(1, "new".to_owned()));
                for _ in 0..1_000 {
                    std::thread::yield_now();
                    assert_eq!((value.as_str(), writer.is_finished()), ("old", false));
                }
                writer
            });
            assert_eq!(writer.unwrap().join().unwrap().as_deref(), Some("old"));
        });
    });
}

#[test]
fn a_reader_that_panics_holds_up_no_writer() {
    each_setup(|setup| {
        let cache = setup.cache();
        cache.insert(1, 10);
        read_often(&cache, 1);
        assert!(panics(|| cache.read(&1, |_| panic!("the closure panics"))));
        assert_eq!(cache.insert(1, 20), Some(10));
    });
}

#[test]
fn a_thread_locals_destructor_may_read() {
    struct ReadsOnExit(Numbers, std::sync::mpsc::Sender<Option<u32>>);
    impl Drop for ReadsOnExit {
        fn drop(&mut self) {
            self.1.send(read_often(&self.0, 1)).unwrap();
        }
    }
    thread_local!(static LOCAL: std::cell::OnceCell<ReadsOnExit> = const { std::cell::OnceCell::new() });
    let (cache, (tell, told)) = (parallel().build().unwrap(), std::sync::mpsc::channel());
    cache.insert(1, 10);
    std::thread::spawn(move || {
        LOCAL.with(|it| _ = it.set(ReadsOnExit(cache.clone(), tell)));
        read_often(&cache, 1)
    });
    assert_eq!(told.recv_timeout(AGES), Ok(Some(10)));
}

#[test]
fn a_slow_read_holds_up_no_new_thread() {
    let cache = parallel().build().unwrap();
    cache.insert(1, 10);
    read_often(&cache, 1);
    // Each new thread first tries the cell that is in use.
    let threads = 8 * std::thread::available_parallelism().unwrap().get();
    cache.read(&1, |_| {
        for _ in 0..threads {
            let (cache, (tell, told)) = (cache.clone(), std::sync::mpsc::channel());
            std::thread::spawn(move || tell.send(cache.get(&1)));
            assert_eq!(told.recv_timeout(AGES), Ok(Some(10)));
        }
    });
}

#[test]
fn counts_are_exact_and_no_reader_goes_back_to_an_older_value() {
    let cache = parallel().limit(100).build().unwrap();
    cache.insert(1, 0);
    on_threads(4, |thread| {
        let mut last = 0;
        for round in 0..20_000 {
            if thread == 0 && round % 500 == 0 {
                last = cache.increment(&1, 1).unwrap().unwrap();
            }
            let seen = cache.take(&1, not_run).unwrap();
            assert!(seen >= last && cache.get(&2).is_none());
            last = seen;
        }
    });
    let stats = cache.stats();
    assert_eq!((stats.hits, stats.misses), (80_000, 80_000));
}

#[test]
fn a_parallel_reader_sees_an_entry_until_its_deadline_and_no_longer() {
    each_setup(|setup| {
        for builder in [setup.builder().ttl(AGES), setup.builder()] {
            let cache: Numbers = builder.build().unwrap();
            cache.insert_with_ttl(1, 10, SECOND);
            setup.clock.advance(SECOND - NANO);
            assert_eq!(read_often(&cache, 1), Some(10));
            setup.before_the_timers(NANO, || assert_eq!(cache.get(&1), None));
        }
    });
}

#[test]
fn expiry_idle_time_and_refresh_hold() {
    let clock = ManualClock::new();
    let builder = parallel().clock(clock.clone()).idle(2 * SECOND);
    let (cache, log) = logged(builder.refresh_after(3 * SECOND));
    cache.insert(1, 10);
    for _ in 0..3 {
        clock.advance(SECOND);
        assert_eq!(read_often(&cache, 1), Some(10));
    }
    assert_eq!(cache.take(&1, || ok(20)), Ok(20));
    read_often(&cache, 1);
    clock.advance(2 * SECOND);
    assert_eq!(
        log.drain(),
        [(1, 10, Cause::Replaced), (1, 20, Cause::Expired)]
    );
}

#[test]
fn a_parallel_hit_counts_as_a_use() {
    let cache = parallel().limit(100).build().unwrap();
    fill(&cache, 0..100);
    read_often(&cache, 99);
    cache.get(&0);
    fill(&cache, 100..110);
    assert_eq!((cache.peek(&0), cache.peek(&1)), (Some(0), None));
}

/// Runs `code` on another thread, while this one is inside a `read`. It fails if that has to wait.
fn during_a_slow_read(cache: &Numbers, key: u32, code: impl FnOnce(&Numbers) + Send + 'static) {
    read_often(cache, key);
    let (other, (tell, told)) = (cache.clone(), std::sync::mpsc::channel());
    let ended = cache.read(&key, |_| {
        std::thread::spawn(move || {
            code(&other);
            tell.send(())
        });
        told.recv_timeout(AGES)
    });
    assert_eq!(ended, Some(Ok(())));
}

#[test]
fn counting_stops_no_reader() {
    let clock = ManualClock::new();
    let builder = Cache::builder().policy(Policy::Adaptive);
    let cache = builder
        .limit(10)
        .estimate_curve()
        .clock(clock.clone())
        .build()
        .unwrap();
    cache.insert(1, 10);
    during_a_slow_read(&cache, 1, move |cache| {
        clock.advance(SECOND);
        assert_eq!((cache.get(&1), cache.stats().hits), (Some(10), 1_001));
        assert_eq!((cache.hit_curve().len(), cache.get(&1)), (6, Some(10)));
    });
}

#[test]
fn sampled_keys_misses_and_peeks_are_read_in_parallel() {
    let pool = collection_cache::Pool::new(100);
    for builder in [
        parallel().limit(100).estimate_curve(),
        parallel().pool(&pool, |_, _| 1),
    ] {
        let cache = builder.build().unwrap();
        fill(&cache, 0..101);
        during_a_slow_read(&cache, 50, |cache| {
            assert_eq!(
                (read_often(cache, 60), read_often(cache, 999)),
                (Some(60), None)
            );
            assert_eq!((cache.peek(&100), cache.peek(&999)), (Some(100), None));
            assert!(cache.contains_key(&100) && cache.expires_in(&100).is_some());
        });
    }
}

#[test]
fn a_parallel_hit_makes_a_cold_entry_hot() {
    let cache = parallel().limit(100).build().unwrap();
    fill(&cache, 0..102);
    read_often(&cache, 50);
    cache.get(&101);
    fill(&cache, 200..210);
    assert_eq!((cache.peek(&100), cache.peek(&101)), (None, Some(101)));
}

#[test]
fn each_cold_entry_that_is_read_often_turns_hot() {
    let cache = parallel().limit(1_000).shards(1).build().unwrap();
    fill(&cache, 0..1_020);
    (1_000..1_020).for_each(|key| assert_eq!(read_often(&cache, key), Some(key)));
    fill(&cache, 2_000..2_100);
    assert!((1_000..1_020).all(|key| cache.contains_key(&key)));
}

#[test]
fn a_slow_read_holds_up_none_of_more_threads_than_there_are_cells() {
    let cache = parallel().build().unwrap();
    cache.insert(1, 10);
    during_a_slow_read(&cache, 1, |cache| {
        let threads = 8 * std::thread::available_parallelism().unwrap().get() as u32;
        let linger = |_: &u32| std::thread::yield_now();
        on_threads(threads, |_| {
            (0..200).for_each(|_| cache.read(&1, linger).unwrap())
        });
    });
}

#[test]
fn lookups_count_towards_the_bias_across_ticks() {
    let clock = ManualClock::new();
    let builder = Cache::builder().policy(Policy::Adaptive);
    let cache = builder.clock(clock.clone()).build().unwrap();
    cache.insert(1, 10);
    for _ in 0..300 {
        cache.get(&1);
        clock.advance(SECOND);
    }
    let (other, (tell, told)) = (cache.clone(), std::sync::mpsc::channel());
    let got = cache.read(&1, |_| {
        std::thread::spawn(move || tell.send(other.get(&1)));
        told.recv_timeout(AGES)
    });
    assert_eq!(got, Some(Ok(Some(10))));
}

#[test]
fn a_write_under_the_caches_own_lock_panics_in_a_thread_locals_destructor_too() {
    struct NestsOnExit([Numbers; 2], std::sync::mpsc::Sender<bool>);
    impl Drop for NestsOnExit {
        fn drop(&mut self) {
            let [a, b] = &self.0;
            let nested = || a.read(&1, |_| b.read(&1, |_| a.insert(1, 2)));
            self.1.send(panics(nested)).unwrap();
        }
    }
    thread_local!(static LOCAL: std::cell::OnceCell<NestsOnExit> = const { std::cell::OnceCell::new() });
    let [a, b] = [(); 2].map(|()| parallel().build().unwrap());
    let (tell, told) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        LOCAL.with(|it| _ = it.set(NestsOnExit([a.clone(), b.clone()], tell)));
        a.upsert(1, |_| b.upsert(1, |_| 10))
    });
    assert_eq!(told.recv_timeout(AGES), Ok(true));
}
