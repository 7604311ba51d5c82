//! `read`, `remove_if` and `compute`, whose closures see the value in place.

use collection_cache::{Cache, Cause, Op};

use crate::support::*;

#[test]
fn they_need_no_clone() {
    struct Unique(u32);
    let cache = Cache::builder().build().unwrap();
    assert!(cache.compute(1, |_| Op::Insert(Unique(7))).is_none());
    assert_eq!(cache.read(&1, |it| it.0), Some(7));
    assert!(cache.remove_if(&1, |it| it.0 == 7).is_some());
}

#[test]
fn read_is_a_lookup_and_a_use() {
    each_setup(|setup| {
        let cache = setup.builder().idle(2 * SECOND).build().unwrap();
        cache.insert(1, 10);
        setup.clock.advance(SECOND);
        assert_eq!(
            [1, 2].map(|key| cache.read(&key, |it| it + 1)),
            [Some(11), None]
        );
        assert_eq!(cache.expires_in(&1), Some(2 * SECOND));
        assert_eq!((cache.stats().hits, cache.stats().misses), (1, 1));
    });
}

#[test]
fn compute_keeps_inserts_with_a_new_lifetime_or_removes() {
    each_setup(|setup| {
        let (cache, log) = logged(setup.builder().ttl(2 * SECOND));
        assert_eq!(
            cache.compute(1, |old| Op::Insert(old.map_or(10, |_| 0))),
            None
        );
        setup.clock.advance(SECOND);
        assert_eq!(cache.compute(1, |_| Op::Keep), None);
        assert_eq!(cache.expires_in(&1), Some(SECOND));
        assert_eq!(
            cache.compute(1, |old| Op::Insert(old.unwrap() + 1)),
            Some(10)
        );
        assert_eq!(cache.expires_in(&1), Some(2 * SECOND));
        assert!(panics(|| cache.compute(1, |_| panic!("undecided"))));
        assert_eq!(cache.compute(1, |_| Op::Remove), Some(11));
        assert_eq!(
            log.drain(),
            [(1, 10, Cause::Replaced), (1, 11, Cause::Removed)]
        );
    });
}

#[test]
fn a_value_that_the_closure_saw_is_returned_even_if_its_deadline_passes_meanwhile() {
    type Call = fn(&Numbers, &dyn Fn()) -> Option<u32>;
    let calls: [Call; 3] = [
        |it, wait| it.compute(1, |old| old.map_or(Op::Keep, |_| (wait(), Op::Remove).1)),
        |it, wait| it.compute(1, |old| old.map_or(Op::Keep, |_| (wait(), Op::Insert(0)).1)),
        |it, wait| it.remove_if(&1, |_| (wait(), true).1),
    ];
    for call in calls {
        let clock = collection_cache::ManualClock::new();
        let cache = Cache::builder()
            .unreported()
            .clock(clock.clone())
            .build()
            .unwrap();
        cache.insert_with_ttl(1, 10, SECOND);
        assert_eq!(call(&cache, &|| clock.advance(SECOND)), Some(10));
    }
}

#[test]
fn only_a_write_keeps_a_fetch_from_being_stored() {
    each_setup(|setup| {
        let calls: [(fn(&Numbers), _); 4] = [
            (|it| _ = it.compute(1, |_| Op::Keep), Some(7)),
            (|it| _ = it.compute(1, |_| Op::Insert(5)), Some(5)),
            (|it| _ = it.compute(1, |_| Op::Remove), None),
            (|it| _ = it.remove_if(&1, |_| false), None),
        ];
        for (call, left) in calls {
            let cache = setup.cache();
            let leader = Slow::take(&cache, 1);
            call(&cache);
            assert_eq!((leader.finish(Ok(7)), cache.peek(&1)), (Ok(7), left));
        }
    });
}
