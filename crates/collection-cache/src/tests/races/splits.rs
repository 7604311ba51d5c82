//! Splitting a cache's single shard while it is in use.

use super::{RaceBuilder, SECOND, World, explore_with, pause};

const KEYS: [u8; 6] = [0, 1, 2, 3, 4, 5];

fn splittable(options: RaceBuilder) -> RaceBuilder {
    options.weight_limit(100, |_, _| 1).ttl(SECOND)
}

/// Runs `race` beside the split of a cache that holds the keys, each with the value 1 for a second.
fn beside_a_split(race: fn(&World)) {
    explore_with([None], splittable, move |world| {
        (&world.cache).extend(KEYS.map(|key| (key, 1)));
        let split = world.spawn(|it| it.cache.engine.split_in(4));
        race(world);
        split.join();
        assert_eq!(world.cache.engine.shards.count(), 4);
    });
}

#[test]
fn reads_and_writes_find_their_keys() {
    beside_a_split(|world| {
        for key in KEYS {
            assert_eq!([(); 2].map(|()| world.cache.get(&key)), [Some(1); 2]);
            assert_eq!(world.cache.insert(key, 2), Some(1));
        }
    });
}

#[test]
fn a_parallel_read_does_not_look_in_the_table_that_its_key_has_left() {
    for key in KEYS {
        explore_with([None], splittable, move |world| {
            (&world.cache).extend(KEYS.map(|key| (key, 1)));
            // A lookup lends its shard's table: this one before the split, and the others after it.
            world.cache.get(&key);
            let reader = world.spawn(move |it| it.cache.get(&key));
            world.cache.engine.split_in(2);
            KEYS.iter().for_each(|key| _ = world.cache.get(key));
            assert_eq!(reader.join(), Some(1));
        });
    }
}

#[test]
fn a_walk_meets_each_entry_once() {
    beside_a_split(|world| {
        let keys = world.cache.iter().flat_map(|(key, _)| pause(key));
        let mut keys = Vec::from_iter(keys);
        keys.sort_unstable();
        assert_eq!(keys, KEYS);
    });
    beside_a_split(|world| {
        world.cache.clear();
        assert_eq!(world.removals().len(), KEYS.len());
    });
}

#[test]
fn an_entry_whose_deadline_is_put_off_is_still_met() {
    beside_a_split(|world| {
        let mut entries = world.cache.iter();
        let first = entries.next();
        KEYS.iter()
            .for_each(|key| _ = world.cache.set_ttl(key, 2 * SECOND));
        world.clock.advance(SECOND);
        assert_eq!(first.into_iter().chain(entries).count(), KEYS.len());
    });
}

#[test]
fn no_timer_is_lost() {
    beside_a_split(|world| {
        world.clock.advance(SECOND);
        assert_eq!(world.removals().len(), KEYS.len());
    });
}

#[test]
fn a_load_is_still_shared_stored_and_revoked() {
    beside_a_split(|world| {
        let racers = [(10, 1), (10, 2), (11, 3)]
            .map(|(key, value)| world.spawn(move |it| it.take(key, value)));
        let revoked = world
            .cache
            .take(&12, || pause(world.cache.remove(&12)).map(|_| 4));
        let [first, second, other] = racers.map(|it| Some(it.join()));
        assert_eq!((revoked, first), (Ok(4), second));
        assert_eq!(
            [10, 11, 12].map(|key| world.cache.peek(&key)),
            [first, other, None]
        );
    });
}
