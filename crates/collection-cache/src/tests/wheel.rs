//! A cache's entries expire through its shards' timing wheels.

use std::time::Duration;

use shuttle::scheduler::RandomScheduler;
use timing_wheel::Clock;

use super::{Layout, Log, builder, config};
use crate::store::BLOCK;
use crate::{ManualClock, Policy};

const TTL: Duration = Duration::from_secs(1);

/// How many of 200 entries are reported, if `taken` timers are taken off the wheel before they are due.
fn reported(policy: Policy, taken: usize) -> usize {
    let layout = Layout {
        policy,
        shards: Some(1),
    };
    let (clock, log) = (ManualClock::new(), Log::default());
    let cache = builder(layout, &clock, &log).ttl(TTL).build().unwrap();
    (&cache).extend((0..200).map(|key| (key, ())));

    let mut shard = cache.core.lock_from(0).unwrap();
    assert_eq!(shard.table.timers.wheel().len(), 200 / BLOCK);
    let due = Clock::from(clock.clone()).after(TTL);
    (0..taken).for_each(|_| assert!(shard.table.timers.wheel().poll(due).is_some()));
    drop(shard);

    clock.advance(2 * TTL);
    assert_eq!(cache.get(&0), None);
    log.lock().len()
}

#[test]
fn entries_are_reported_by_their_timers_on_the_wheel_and_by_nothing_else() {
    for policy in [Policy::Lru, Policy::Adaptive] {
        shuttle::Runner::new(RandomScheduler::new_from_seed(0, 1), config()).run(move || {
            assert_eq!(
                [0, 200 / BLOCK].map(|taken| reported(policy, taken)),
                [200, 0]
            );
        });
    }
}
