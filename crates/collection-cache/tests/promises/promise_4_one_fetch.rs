//! One fetch a key, shared by threads and tasks. Errors are shared too, and not cached.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread;

use crate::support::*;

#[test]
fn waiters_get_the_leaders_value() {
    each_setup(|setup| {
        let cache = setup.cache();
        let leader = Slow::take(&cache, 1);
        let waiters = [2, 3, 4].map(|fallback| waiter(&cache, 1, fallback));
        assert_eq!(cache.get(&1), None);
        assert_eq!(leader.finish(Ok(10)), Ok(10));
        assert_eq!(waiters.map(Task::finish), [Ok(10), Ok(10), Ok(10)]);
        assert_eq!(cache.get(&1), Some(10));
    });
}

#[test]
fn waiters_share_a_value_that_cannot_be_stored() {
    each_setup(|setup| {
        let cache = setup.cache();
        cache.set_limit(0);
        let (leader, waiter) = (Slow::take(&cache, 1), waiter(&cache, 1, 2));
        assert_eq!((leader.finish(Ok(10)), waiter.finish()), (Ok(10), Ok(10)));
    });
}

#[test]
fn threads_and_tasks_that_race_over_the_same_keys_fetch_each_once() {
    each_setup(|setup| {
        let (cache, fetches) = (setup.cache(), Arc::new(AtomicU32::new(0)));
        let runtime = runtime();
        let tasks = [(); 4].map(|()| {
            let (cache, fetches) = (cache.clone(), fetches.clone());
            runtime.spawn(async move {
                for key in 0..200 {
                    let fetch = || async {
                        fetches.fetch_add(1, SeqCst);
                        tokio::task::yield_now().await;
                        ok(key)
                    };
                    assert_eq!(cache.take_async(&key, fetch).await, Ok(key));
                }
            })
        });
        on_threads(4, |_| {
            for key in 0..200 {
                let fetch = || {
                    fetches.fetch_add(1, SeqCst);
                    thread::yield_now();
                    ok(key)
                };
                assert_eq!(cache.take(&key, fetch), Ok(key));
            }
        });
        for task in tasks {
            runtime.block_on(task).unwrap();
        }
        assert_eq!(fetches.load(SeqCst), 200);
    });
}

#[test]
fn a_task_waits_for_a_threads_fetch() {
    each_setup(|setup| {
        let cache = setup.cache();
        let (answer, answered) = std::sync::mpsc::channel();
        let waiter = thread::scope(|scope| {
            scope.spawn(|| cache.take(&1, move || answered.recv().unwrap()));
            wait_until(|| cache.stats().loads == 1);
            let waiter = waiter(&cache, 1, 2);
            answer.send(ok(10)).unwrap();
            waiter
        });
        assert_eq!(waiter.finish(), Ok(10));
    });
}

#[test]
fn an_error_reaches_every_waiter_and_is_not_cached() {
    each_setup(|setup| {
        let cache = setup.cache();
        let leader = Slow::take(&cache, 1);
        let waiters = [2, 3].map(|fallback| waiter(&cache, 1, fallback));
        let error = leader.finish(Err("down")).unwrap_err();
        assert_eq!(cache.take(&1, || ok(10)), Ok(10));
        for waiter in waiters {
            assert!(Arc::ptr_eq(&waiter.finish().unwrap_err(), &error));
        }
    });
}

#[test]
fn a_waiter_that_expects_another_error_type_shares_a_value_but_not_an_error() {
    each_setup(|setup| {
        for (result, expected) in [(Ok(10), 10), (Err("down"), 20)] {
            let cache = setup.cache();
            let leader = Slow::take(&cache, 1);
            let other = Task::start(cache.take_async(&1, || async { Ok::<_, u8>(20) }));
            assert_eq!(leader.finish(result), result.map_err(Arc::new));
            assert_eq!(
                (other.finish(), cache.get(&1)),
                (Ok(expected), Some(expected))
            );
        }
    });
}

#[test]
fn a_slow_fetch_holds_up_no_other_key() {
    each_setup(|setup| {
        let cache = setup.cache();
        let _leader = Slow::take(&cache, 0);
        for key in 1..100 {
            assert_eq!(cache.take(&key, || ok(key)), Ok(key));
        }
    });
}
