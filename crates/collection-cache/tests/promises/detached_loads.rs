//! `take_detached`: the fetch outlives its callers.

use std::future::pending;

use tokio::sync::oneshot;

use crate::support::*;

#[test]
fn the_fetch_fills_the_cache_after_every_caller_has_gone() {
    each_setup(|setup| {
        let (cache, runtime) = (setup.cache(), runtime());
        let _context = runtime.enter();
        let (answer, answered) = oneshot::channel();
        drop(Task::start(cache.take_detached(&1, || answered)));
        drop(waiter(&cache, 1, 2));
        answer.send(10).unwrap();
        wait_until(|| cache.peek(&1) == Some(10));
        assert_eq!(cache.stats().loads, 1);
    });
}

#[test]
fn a_write_beats_a_detached_fetch() {
    each_setup(|setup| {
        let (cache, runtime) = (setup.cache(), runtime());
        let handle = cache.clone();
        let take = cache.take_detached(&1, || async move {
            handle.remove(&1);
            ok(10)
        });
        assert_eq!((runtime.block_on(take), cache.get(&1)), (Ok(10), None));
    });
}

#[test]
fn a_runtime_that_shuts_down_or_is_missing_leaves_no_key_stuck() {
    each_setup(|setup| {
        let (cache, runtime) = (setup.cache(), runtime());
        let context = runtime.enter();
        drop(Task::start(cache.take_detached(&1, pending::<Fetched>)));
        let heir = waiter(&cache, 1, 20);
        drop(context);
        drop(runtime);
        assert_eq!(heir.finish(), Ok(20));

        assert!(panics(|| Task::start(
            cache.take_detached(&2, pending::<Fetched>)
        )));
        assert_eq!(cache.take(&2, || ok(30)), Ok(30));
    });
}
