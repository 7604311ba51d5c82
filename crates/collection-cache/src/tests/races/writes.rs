//! Writes against each other, against expiry and against the limits.

use super::{RaceBuilder, SECOND, explore, plain};
use crate::Cause::{Expired, Replaced};
use crate::Op;

#[test]
fn expiry_never_takes_the_value_that_overwrote_its_own() {
    explore(plain, |world| {
        world.cache.insert_with_ttl(0, 1, SECOND);
        let expiry = world.spawn(|it| it.clock.advance(SECOND));
        let cause = match world.cache.insert_with_ttl(0, 2, 9 * SECOND) {
            Some(_) => Replaced,
            None => Expired,
        };
        expiry.join();
        assert_eq!(
            (world.cache.peek(&0), world.removals()),
            (Some(2), vec![(0, 1, cause)])
        );
        world.clock.advance(9 * SECOND);
        assert_eq!(world.removals(), [(0, 1, cause), (0, 2, Expired)]);
    });
}

#[test]
fn a_timer_set_while_others_fire_is_not_lost() {
    explore(plain, |world| {
        world.cache.insert_with_ttl(0, 0, SECOND);
        world.cache.insert_with_ttl(1, 1, 9 * SECOND);
        let racers = [
            world.spawn(|it| it.clock.advance(SECOND)),
            world.spawn(|it| it.cache.purge_expired()),
            world.spawn(|it| _ = it.cache.insert_with_ttl(2, 2, 2 * SECOND)),
        ];
        racers.into_iter().for_each(|it| it.join());
        world.clock.advance(2 * SECOND);
        assert_eq!(world.removals(), [(0, 0, Expired), (2, 2, Expired)]);
    });
}

/// Three threads insert two keys each into a cache that has three, and room for four.
fn inserts_leave_it_full(options: fn(RaceBuilder) -> RaceBuilder) {
    explore(options, |world| {
        (&world.cache).extend([(0, 0), (1, 0), (2, 0)]);
        let racers = [10, 20, 30].map(|first| {
            world.spawn(move |it| {
                for key in [first, first + 1] {
                    it.cache.insert(key, 0);
                    assert!(it.cache.core.limits.len() <= 4 + 2, "overshot");
                }
            })
        });
        racers.into_iter().for_each(|it| it.join());
        assert_eq!((world.cache.len(), world.removals().len()), (4, 5));
    });
}

#[test]
fn racing_inserts_evict_no_more_than_the_limit_needs() {
    inserts_leave_it_full(|it| it.limit(4));
}

#[test]
fn racing_inserts_evict_no_more_than_the_weight_limit_needs() {
    inserts_leave_it_full(|it| it.weight_limit(13, |_, _| 3));
}

#[test]
fn racing_resizes_and_inserts_end_at_the_last_limit() {
    explore(
        |it| it.limit(6),
        |world| {
            (&world.cache).extend((0..6).map(|key| (key, 0)));
            let racers = [
                world.spawn(|it| it.cache.set_limit(3)),
                world.spawn(|it| it.cache.set_limit(3)),
                world.spawn(|it| (&it.cache).extend([(10, 0), (11, 0)])),
            ];
            racers.into_iter().for_each(|it| it.join());
            assert_eq!((world.cache.len(), world.removals().len()), (3, 5));
        },
    );
}

#[test]
fn values_that_grow_and_go_in_a_race_are_each_kept_or_notified_once() {
    explore(
        |it| it.weight_limit(10, |_, &value| value.into()),
        |world| {
            (&world.cache).extend([(0, 1), (1, 2), (2, 3)]);
            let racers = [
                world.spawn(|it| (&it.cache).extend([(0, 7), (3, 4)])),
                world.spawn(|it| (&it.cache).extend([(1, 6), (0, 5)])),
                world.spawn(|it| it.cache.clear()),
                world.spawn(|it| it.cache.set_weight_limit(6).unwrap()),
            ];
            racers.into_iter().for_each(|it| it.join());
            let mut values: Vec<_> = world.removals().iter().map(|it| it.1).collect();
            values.extend(world.cache.iter().map(|(_, value)| value));
            values.sort_unstable();
            assert_eq!(values, [1, 2, 3, 4, 5, 6, 7]);
        },
    );
}

#[test]
fn atomic_writes_lose_no_update() {
    explore(plain, |world| {
        let racers = [(); 3].map(|()| {
            world.spawn(|it| {
                let added = it.cache.add(0, 0);
                it.cache.increment(&0, 1).unwrap();
                it.cache.update(&0, |old| old + 10);
                it.cache.upsert(0, |old| old.unwrap() + 100);
                it.cache.compute(0, |old| Op::Insert(old.unwrap() + 1_000));
                u8::from(added)
            })
        });
        let adds: u8 = racers.map(|it| it.join()).iter().sum();
        assert_eq!((adds, world.cache.peek(&0)), (1, Some(3_333)));
    });
}

#[test]
fn of_racing_conditional_removals_one_gets_the_value_and_none_its_successor() {
    explore(plain, |world| {
        world.cache.insert(0, 1);
        let racers = [(); 2].map(|()| world.spawn(|it| it.cache.remove_if(&0, |&old| old == 1)));
        let replaced = world.cache.insert(0, 2);
        let removed = racers.map(|it| it.join());
        assert_eq!(
            Vec::from_iter(removed.into_iter().chain([replaced]).flatten()),
            [1]
        );
        assert_eq!(world.cache.peek(&0), Some(2));
    });
}
