//! The steps of the upkeep's thread and of the expiry alarm, taken by hand.

use std::time::Duration;

use shuttle::scheduler::RandomScheduler;

use super::{Layout, Log, builder, config};
use crate::{ManualClock, Policy};

const TTL: Duration = Duration::from_secs(1);

fn late_timers_stop_the_compaction_of_another_shard(policy: Policy) {
    let layout = Layout {
        policy,
        shards: Some(2),
        parallel_reads: false,
    };
    let builder = builder(layout, &ManualClock::new(), &Log::default());
    let cache = builder.build().unwrap();
    let engine = &cache.engine;
    let (mut lasting, expiring): (Vec<u8>, _) =
        (0..=u8::MAX).partition(|key| cache.hash(key).shard(2) == 0);
    (&cache).extend(lasting.iter().map(|&key| (key, ())));
    for key in expiring {
        cache.insert_with_ttl(key, (), TTL);
    }
    let is_compacting = || engine.shards.lock_existing(0).unwrap().is_compacting();
    let mut begin_compaction = || {
        while !is_compacting() {
            cache.remove(&lasting.pop().unwrap());
        }
    };
    let late = engine.cx.clock.now() + 2 * TTL.as_nanos() as u64;

    assert!(engine.expire_some(late).is_some_and(|next| next < late));
    begin_compaction();
    assert!(engine.keep_up(0).is_err());
    assert!(is_compacting());

    while engine.expire_some(late).is_some() {}
    begin_compaction();
    assert!(engine.keep_up(0).is_ok());
    assert!(!is_compacting());
}

#[test]
fn the_upkeep_waits_until_the_timers_of_all_shards_have_caught_up() {
    for policy in [Policy::Lru, Policy::Adaptive] {
        shuttle::Runner::new(RandomScheduler::new_from_seed(0, 1), config())
            .run(move || late_timers_stop_the_compaction_of_another_shard(policy));
    }
}
