//! Every value is notified once with its true cause, outside all locks, whatever panics.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use collection_cache::Cause::{Evicted, Expired, Removed, Replaced};
use collection_cache::{Cache, WeakCache};
use tokio::sync::mpsc;

use crate::support::*;

#[test]
fn each_way_out_has_its_cause() {
    each_setup(|setup| {
        let (cache, log) = logged(setup.builder().limit(1).ttl(SECOND));
        let after = |leave: &dyn Fn()| {
            cache.clear();
            cache.insert(1, 10);
            log.drain();
            leave();
            log.drain()
        };
        assert_eq!(after(&|| _ = cache.insert(1, 11)), [(1, 10, Replaced)]);
        assert_eq!(after(&|| _ = cache.increment(&1, 1)), [(1, 10, Replaced)]);
        assert_eq!(after(&|| _ = cache.insert(2, 20)), [(1, 10, Evicted)]);
        assert_eq!(after(&|| _ = cache.take(&2, || ok(2))), [(1, 10, Evicted)]);
        assert_eq!(after(&|| _ = cache.remove(&1)), [(1, 10, Removed)]);
        assert_eq!(after(&|| cache.retain(|_, _| false)), [(1, 10, Removed)]);
        assert_eq!(after(&|| cache.clear()), [(1, 10, Removed)]);
        assert_eq!(after(&|| setup.clock.advance(SECOND)), [(1, 10, Expired)]);
        assert_eq!(
            after(&|| _ = cache.set_ttl(&1, Duration::ZERO)),
            [(1, 10, Expired)]
        );
        assert_eq!(after(&|| _ = cache.add(1, 11)), []);
        drop(cache);
        assert_eq!(log.drain(), [(1, 10, Removed)]);
    });
}

#[test]
fn an_expired_value_is_reported_as_such_whatever_comes_upon_it() {
    each_setup(|setup| {
        let ways: [fn(&Numbers); 3] = [|it| it.clear(), |it| it.set_limit(0), |it| fill(it, [2])];
        for leave in ways {
            let (cache, log) = logged(setup.builder().limit(1).ttl(SECOND));
            cache.insert(1, 10);
            setup.before_the_timers(SECOND, || leave(&cache));
            assert_eq!(log.drain(), [(1, 10, Expired)]);
        }
    });
}

#[test]
fn every_value_is_notified_once_while_threads_and_the_driver_race() {
    each_setup(|setup| {
        let builder = setup.real_time().limit(32).ttl(Duration::from_micros(500));
        let (cache, log) = logged(builder);
        on_threads(4, |thread| {
            let mut rng = fastrand::Rng::with_seed(thread.into());
            for n in 0..3_000 {
                cache.insert(rng.u32(..64), 4 * n + thread);
                match rng.u32(..100) {
                    0 => cache.clear(),
                    1 => cache.retain(|key, _| key % 2 == 0),
                    2 => cache.set_limit(rng.usize(..48)),
                    3..20 => _ = cache.remove(&rng.u32(..64)),
                    _ => _ = cache.get(&rng.u32(..64)),
                }
            }
        });
        drop(cache);
        wait_until(|| log.len() >= 12_000);
        let values = sorted(log.drain().into_iter().map(|(_, value, _)| value));
        assert!(values.into_iter().eq(0..12_000));
    });
}

/// Runs its code when it is dropped.
struct OnDrop(Box<dyn Fn() + Send + Sync>);

impl Drop for OnDrop {
    fn drop(&mut self) {
        (self.0)();
    }
}

type Guards = Cache<u32, Arc<OnDrop>>;

/// Takes every lock of the cache.
fn visit(cache: &WeakCache<u32, Arc<OnDrop>>) {
    if let Some(cache) = cache.upgrade() {
        cache.stats();
        cache.set_limit(cache.limit().unwrap());
    }
}

#[test]
fn listeners_and_the_drop_of_values_may_call_the_cache() {
    each_setup(|setup| {
        let own = Arc::new(OnceLock::new());
        let handle = own.clone();
        let builder = setup.builder().limit(4).ttl(SECOND);
        let builder = builder.on_removal(move |_, _, _| visit(handle.get().unwrap()));
        let cache: Guards = builder.build().unwrap();
        own.set(cache.downgrade()).unwrap();

        let alive = Arc::new(());
        let value = || {
            let held = (cache.downgrade(), alive.clone());
            Arc::new(OnDrop(Box::new(move || visit(&{ &held }.0))))
        };
        let ways: [&dyn Fn(); 14] = [
            &|| _ = cache.insert(1, value()),
            &|| _ = cache.insert(9, value()),
            &|| _ = cache.insert_with_ttl(1, value(), Duration::ZERO),
            &|| _ = cache.add(1, value()),
            &|| _ = cache.replace(9, value()),
            &|| _ = cache.update(&1, |_| value()),
            &|| {
                let unused = value();
                cache.update(&9, move |_| unused);
            },
            &|| _ = cache.upsert(1, |_| value()),
            &|| _ = cache.take(&9, || Ok::<_, ()>(value())),
            &|| _ = cache.remove(&1),
            &|| _ = cache.set_ttl(&1, Duration::ZERO),
            &|| cache.retain(|_, _| false),
            &|| setup.clock.advance(SECOND),
            &|| cache.set_limit(1),
        ];
        for leave in ways {
            (&cache).extend((0..4).map(|key| (key, value())));
            leave();
            cache.clear();
            assert_eq!(Arc::strong_count(&alive), 1);
        }
    });
}

#[test]
fn a_listener_may_take_a_key_whose_load_caused_the_removal() {
    each_setup(|setup| {
        let own = Arc::new(OnceLock::<WeakCache<u32, u32>>::new());
        let (handle, seen) = (own.clone(), Arc::new(AtomicU32::new(0)));
        let sum = seen.clone();
        let listener = move |&key: &u32, _: &u32, _| {
            if key == 0 {
                let cache = handle.get().unwrap().upgrade().unwrap();
                sum.fetch_add(cache.take(&2, || ok(1)).unwrap(), SeqCst);
            }
        };
        let cache = setup
            .builder()
            .limit(1)
            .on_removal(listener)
            .build()
            .unwrap();
        own.set(cache.downgrade()).unwrap();

        cache.insert(0, 0);
        assert_eq!(cache.take(&2, || ok(20)), Ok(20));
        assert_eq!(seen.swap(0, SeqCst), 20);

        cache.insert(0, 0);
        let found = cache.take_many([1, 2], |_| Ok::<_, ()>(vec![(1, 10), (2, 20)]));
        assert_eq!((found.unwrap()[&2], seen.load(SeqCst)), (20, 1));
    });
}

#[test]
fn a_panic_in_a_listener_or_a_drop_costs_no_other_value_its_report() {
    each_setup(|setup| {
        let reports = Arc::new(AtomicU32::new(0));
        let count = reports.clone();
        let builder = setup
            .builder()
            .limit(4)
            .ttl(SECOND)
            .on_removal(move |_, _, _| {
                count.fetch_add(1, SeqCst);
                panic!("in a listener");
            });
        let cache: Guards = builder.build().unwrap();
        let value = || Arc::new(OnDrop(Box::new(|| panic!("in a drop"))));
        (&cache).extend((0..6).map(|key| (key, value())));
        setup.clock.advance(SECOND);
        (&cache).extend((0..4).map(|key| (key, value())));
        cache.clear();
        assert_eq!((reports.load(SeqCst), cache.len()), (10, 0));
    });
}

#[test]
fn a_panic_in_a_closure_or_a_rule_leaves_the_cache_as_it_was() {
    each_setup(|setup| {
        let weigh = |_: &u32, &value: &u32| {
            if value == 13 {
                panic!("in a weigher")
            } else {
                1
            }
        };
        let ttl = |_: &u32, &value: &u32| {
            if value == 14 {
                panic!("in a TTL")
            } else {
                None
            }
        };
        let (cache, log) = logged(setup.builder().weight_limit(10, weigh).ttl_by(ttl));
        cache.insert(1, 10);
        assert!(panics(|| cache.update(&1, |_| panic!("in an update"))));
        assert!(panics(|| cache.upsert(1, |_| panic!("in an upsert"))));
        assert!(panics(|| cache.retain(|_, _| panic!("in a predicate"))));
        assert!(panics(|| cache.update(&1, |_| 13)));
        for value in [13, 14] {
            assert!(panics(|| cache.insert(1, value)));
            assert!(panics(|| cache.upsert(2, |_| value)));
            let (leader, waiter) = (Slow::take(&cache, 2), Slow::take(&cache, 2));
            assert!(panics(|| leader.finish(Ok(value))));
            assert!(waiter.finish(Err("its own")).is_err());
        }
        assert_eq!((sorted(&cache), cache.weight()), (vec![(1, 10)], 1));
        assert_eq!(log.drain(), []);
    });
}

#[test]
fn a_panic_in_a_values_clone_leaves_the_cache_usable() {
    struct Fragile(Arc<AtomicBool>);

    impl Clone for Fragile {
        fn clone(&self) -> Self {
            assert!(!self.0.load(SeqCst), "in a clone");
            Self(self.0.clone())
        }
    }

    each_setup(|setup| {
        let cache: Cache<u32, Fragile> = setup.builder().build().unwrap();
        let broken = Arc::new(AtomicBool::new(true));
        let fetch = || Ok::<_, ()>(Fragile(broken.clone()));
        cache.insert(1, Fragile(broken.clone()));
        assert!(panics(|| cache.get(&1)) && panics(|| cache.iter().count()));
        assert!(panics(|| cache.take(&1, fetch)) && panics(|| cache.take(&2, fetch)));
        broken.store(false, SeqCst);
        assert!(cache.get(&1).is_some() && cache.take(&2, fetch).is_ok());
        assert_eq!(cache.len(), 2);
    });
}

#[test]
fn the_channel_gets_removals_beside_the_listener_and_counts_those_past_its_backlog() {
    each_setup(|setup| {
        let (sender, mut removals) = mpsc::channel(2);
        let (cache, log) = logged(setup.builder().send_removals_to(sender));
        (&cache).extend((0..6).map(|value| (1, value)));
        assert_eq!((log.len(), cache.stats().dropped_notifications), (5, 2));
        let mut next = || {
            removals
                .blocking_recv()
                .map(|it| (it.key, it.value, it.cause))
        };
        assert_eq!(
            [(); 3].map(|()| next()),
            [0, 1, 2].map(|value| Some((1, value, Replaced)))
        );
        cache.remove(&1);
        assert_eq!(next(), Some((1, 5, Removed)));

        drop(removals);
        fill(&cache, [1, 1]);
        assert_eq!(cache.stats().dropped_notifications, 3);
    });
}

#[test]
fn the_channel_delivers_expiries_and_closes_with_the_cache() {
    each_setup(|setup| {
        let (sender, mut removals) = mpsc::channel(8);
        let cache: Numbers = setup.real_time().send_removals_to(sender).build().unwrap();
        cache.insert_with_ttl(1, 10, Duration::from_millis(1));
        assert_eq!(removals.blocking_recv().unwrap().cause, Expired);
        drop(cache);
        assert_eq!(removals.blocking_recv(), None);
    });
}

#[test]
fn expired_values_that_make_room_for_a_heavy_one_are_reported_as_expired() {
    each_setup(|setup| {
        for ttl in [NANO, SECOND] {
            let builder = setup.builder().ttl(ttl);
            let (cache, log) = logged(builder.weight_limit(500, |_, &weight| u64::from(weight)));
            (&cache).extend((0..500).map(|key| (key, 1)));
            setup.before_the_timers(ttl, || _ = cache.insert(500, 500));
            let expired = Vec::from_iter((0..500).map(|key| (key, 1, Expired)));
            assert_eq!(sorted(log.drain()), expired);
        }
    });
}

#[test]
fn on_the_real_clock_a_victim_that_has_only_just_expired_is_reported_as_expired() {
    each_setup(|setup| {
        let cache = setup.real_time().limit(1).build().unwrap();
        for key in 0..100 {
            cache.insert_with_ttl(key, key, NANO);
            while cache.contains_key(&key) {}
        }
        assert_eq!(cache.stats().evictions, 0);
    });
}

/// A cache of `0..keys`, whose listener gives `write` the key after the one that it hears of.
fn chain(
    setup: &Setup,
    keys: u32,
    write: impl Fn(&Numbers, u32) + Send + Sync + 'static,
) -> Numbers {
    let own = Arc::new(OnceLock::<WeakCache<u32, u32>>::new());
    let handle = own.clone();
    let listener = move |key: &u32, _: &u32, _| {
        if let Some(cache) = handle.get().unwrap().upgrade().filter(|_| key + 1 < keys) {
            write(&cache, key + 1);
        }
    };
    let cache = setup.builder().on_removal(listener).build().unwrap();
    own.set(cache.downgrade()).unwrap();
    fill(&cache, 0..keys);
    cache
}

#[test]
fn a_listener_that_updates_the_next_key_nests_only_a_few_deep() {
    each_setup(|setup| {
        let cache = chain(setup, 20_000, |it, key| _ = it.update(&key, |_| 0));
        cache.remove(&0);
        assert_eq!(cache.stats().replacements, 19_999);
    });
}

#[test]
fn reports_nest_no_deeper_while_a_threads_locals_are_destroyed() {
    thread_local!(static AT_EXIT: OnceLock<OnDrop> = const { OnceLock::new() });

    each_setup(|setup| {
        let update = |cache: &Numbers, key| _ = cache.update(&key, |_| 0);
        let (short, long) = (chain(setup, 20, update), chain(setup, 20_000, update));
        let cache = long.clone();
        let exiting = thread::spawn(move || {
            // It is destroyed after the locals that the short chain then makes.
            AT_EXIT.with(|it| _ = it.set(OnDrop(Box::new(move || _ = cache.remove(&0)))));
            short.remove(&0);
        });
        exiting.join().unwrap();
        assert_eq!(long.stats().replacements, 19_999);
    });
}

#[test]
fn a_receiver_that_keeps_reading_gets_every_value_of_a_clear_or_a_drop_in_order() {
    each_setup(|setup| {
        let (sender, mut removals) = mpsc::channel(1_024);
        let (cache, log) = logged(setup.builder().send_removals_to(sender));
        fill(&cache, 0..10_000);
        cache.clear();
        assert_eq!(cache.stats().dropped_notifications, 0);
        let mut keys = Vec::from_iter((0..10_000).map(|_| removals.blocking_recv().unwrap().key));
        fill(&cache, 0..10_000);
        drop(cache);
        keys.extend(std::iter::from_fn(|| Some(removals.blocking_recv()?.key)));
        assert!(keys.into_iter().eq(log.drain().into_iter().map(|it| it.0)));
    });
}
