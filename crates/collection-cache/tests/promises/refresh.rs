//! `refresh_after`: one `take` reloads an old value while the others are served it.

use std::sync::Arc;

use collection_cache::Cause;
use tokio::sync::oneshot;

use crate::support::*;

/// Key 1 holds 10, which has just fallen due for a refresh and has five seconds to live.
fn due(setup: &Setup) -> (Numbers, Log) {
    let (cache, log) = logged(setup.builder().ttl(7 * SECOND).refresh_after(2 * SECOND));
    cache.insert(1, 10);
    setup.clock.advance(2 * SECOND - NANO);
    assert_eq!(cache.take(&1, not_run), Ok(10));
    setup.clock.advance(NANO);
    (cache, log)
}

#[test]
fn one_take_reloads_while_the_others_get_the_present_value() {
    each_setup(|setup| {
        let (cache, log) = due(setup);
        assert_eq!(cache.get(&1), Some(10));
        let refresh = Slow::take(&cache, 1);
        assert_eq!(cache.take(&1, not_run), Ok(10));
        assert_eq!(refresh.finish(Ok(20)), Ok(20));
        assert_eq!(cache.take(&1, not_run), Ok(20));
        assert_eq!(cache.expires_in(&1), Some(7 * SECOND));
        assert_eq!(log.drain(), [(1, 10, Cause::Replaced)]);
        assert_eq!((cache.stats().hits, cache.stats().misses), (5, 0));
    });
}

#[test]
fn after_a_failure_the_old_value_is_served_and_the_next_attempt_waits_a_second() {
    each_setup(|setup| {
        let (cache, _) = due(setup);
        let failures: [fn(Slow); 2] = [
            |it| assert_eq!(it.finish(Err("down")), Ok(10)),
            |it| it.panic(),
        ];
        for fail in failures {
            fail(Slow::take(&cache, 1));
            setup.clock.advance(SECOND - NANO);
            assert_eq!(cache.take(&1, not_run), Ok(10));
            setup.clock.advance(NANO);
        }
        assert_eq!(cache.expires_in(&1), Some(3 * SECOND));
        assert_eq!(cache.take(&1, || ok(20)), Ok(20));
    });
}

#[test]
fn a_value_that_expires_during_its_refresh_is_not_served() {
    each_setup(|setup| {
        let (cache, _) = due(setup);
        let refresh = Slow::take(&cache, 1);
        setup.clock.advance(5 * SECOND);
        let waiter = waiter(&cache, 1, 30);
        assert_eq!(refresh.finish(Err("down")), Err(Arc::new("down")));
        assert_eq!(waiter.finish(), Err(Arc::new("down")));
    });
}

#[test]
fn a_cancelled_refresh_falls_to_the_next_take() {
    each_setup(|setup| {
        let (cache, _) = due(setup);
        drop(Slow::take(&cache, 1));
        assert_eq!(cache.take(&1, || ok(20)), Ok(20));
    });
}

#[test]
fn a_write_beats_a_refresh() {
    each_setup(|setup| {
        let writes: [fn(&Numbers); 4] = [
            |it| _ = it.insert(1, 5),
            |it| _ = it.increment(&1, 1),
            |it| _ = it.set_ttl(&1, SECOND),
            |it| _ = it.remove(&1),
        ];
        for write in writes {
            let (cache, _) = due(setup);
            let refresh = Slow::take(&cache, 1);
            write(&cache);
            let written = cache.peek(&1);
            assert_eq!((refresh.finish(Ok(20)), cache.peek(&1)), (Ok(20), written));
        }
    });
}

#[test]
fn a_detached_refresh_runs_in_the_background() {
    each_setup(|setup| {
        let ((cache, _), runtime) = (due(setup), runtime());
        let (answer, answered) = oneshot::channel();
        assert_eq!(
            runtime.block_on(cache.take_detached(&1, || answered)),
            Ok(10)
        );
        assert_eq!(cache.take(&1, not_run), Ok(10));
        answer.send(20).unwrap();
        wait_until(|| cache.peek(&1) == Some(20));
    });
}

#[test]
fn a_batch_serves_a_value_that_is_due_as_it_is() {
    each_setup(|setup| {
        let (cache, _) = due(setup);
        assert_eq!(cache.take_many([1], |_| Err(())), Ok([(1, 10)].into()));
    });
}
