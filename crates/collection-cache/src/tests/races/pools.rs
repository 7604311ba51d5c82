//! Writers in two caches of one pool, against each other and against the pool's own changes.

use std::sync::Arc;

use shuttle::scheduler::RandomScheduler;
use shuttle::thread;

use super::SECOND;
use crate::tests::{Layout, Log, builder, config};
use crate::{ManualClock, Policy, Pool};

#[test]
fn the_limit_holds_and_each_value_is_kept_or_notified_once() {
    let execution = || {
        let (clock, log) = (ManualClock::new(), Log::<u32>::default());
        let pool = Pool::with_clock(10, clock.clone());
        let caches = Arc::new([Policy::Lru, Policy::Adaptive].map(|policy| {
            let builder = builder(
                Layout {
                    policy,
                    shards: Some(2),
                },
                &clock,
                &log,
            );
            builder
                .pool(&pool, |_, &value| value.into())
                .build()
                .unwrap()
        }));
        (&caches[0]).extend([(0, 1), (1, 2), (2, 3)]);
        let writers = [(0, [4, 9]), (1, [5, 6]), (1, [7, 8])].map(|(cache, values)| {
            let caches = caches.clone();
            thread::spawn(move || (&caches[cache]).extend(values.map(|it| (it as u8, it))))
        });
        clock.advance(SECOND);
        pool.set_limit(9);
        writers.into_iter().for_each(|it| it.join().unwrap());

        assert!(pool.weight() <= 9, "over the limit");
        assert_eq!(pool.weight(), caches[0].weight() + caches[1].weight());
        let mut values = Vec::from_iter(log.lock().iter().map(|it| it.1));
        values.extend(caches.iter().flatten().map(|(_, value)| value));
        values.sort_unstable();
        assert_eq!(values, Vec::from_iter(1..=9));
        caches.iter().for_each(|it| it.core.audit());
    };
    shuttle::Runner::new(RandomScheduler::new_from_seed(1, 1_500), config()).run(execution);
}

#[test]
fn racing_writers_of_one_cache_take_nothing_from_anothers_share() {
    let execution = || {
        let (clock, log) = (ManualClock::new(), Log::<u32>::default());
        let pool = Pool::with_clock(12, clock.clone());
        let layout = Layout {
            policy: Policy::Lru,
            shards: Some(2),
        };
        let [busy, other] = [(); 2].map(|()| {
            let builder = builder(layout, &clock, &log).pool(&pool, |_, &value| value.into());
            builder.build().unwrap()
        });
        for mut cache in [&busy, &other] {
            cache.extend((0..6).map(|key| (key, 1)));
        }
        let writers = [10, 20].map(|first| {
            let mut busy = busy.clone();
            thread::spawn(move || busy.extend((first..first + 3).map(|key| (key, 1))))
        });
        writers.into_iter().for_each(|it| it.join().unwrap());

        assert_eq!((other.len(), other.weight_limit()), (6, Some(6)));
        assert!(pool.weight() <= 12, "over the limit");
    };
    shuttle::Runner::new(RandomScheduler::new_from_seed(1, 300), config()).run(execution);
}
