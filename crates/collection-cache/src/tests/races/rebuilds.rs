//! Rebuilding a shard while it is in use.

use std::ops::Range;

use super::{SECOND, World, explore_with};
use crate::Cause::Expired;

const KEPT: Range<u8> = 0..4;

#[test]
fn reads_and_writes_find_their_keys_and_no_timer_is_lost() {
    let race = |world: &World| {
        (&world.cache).extend((0..20).rev().map(|key| (key, 1)));
        let retain = world.spawn(|it| it.cache.retain(|key, _| KEPT.contains(key)));
        assert_eq!(world.cache.get(&0), Some(1));
        assert_eq!(world.cache.insert(3, 2), Some(1));
        assert_eq!(world.cache.remove(&2), Some(1));
        retain.join();
        world.clock.advance(SECOND);
        let mut expired = world.removals();
        expired.retain(|it| it.2 == Expired);
        assert_eq!(expired, [(0, 1, Expired), (1, 1, Expired), (3, 2, Expired)]);
    };
    explore_with([Some(1)], |it| it.ttl(SECOND), race);
}
