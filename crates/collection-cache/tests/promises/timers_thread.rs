//! The one thread that serves all timers: nothing holds it up, and it runs listeners in their runtime.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use collection_cache::{Cache, Cause, Policy};
use timing_wheel::TimingWheel;

use crate::support::*;

const SOON: Duration = Duration::from_millis(20);

/// Returns once a wheel and a cache have each had a timer fire, after more than a reporting tick.
fn see_other_timers_fire() {
    let (timers, mut expired) = TimingWheel::new(SOON).unwrap();
    timers.set_timer((), (), 30 * SOON).unwrap();
    wait_until(|| expired.try_recv().is_ok());
    let (other, log) = logged(Cache::builder().ttl(SOON));
    other.insert(1, 1);
    wait_until(|| log.len() == 1);
}

#[test]
fn a_closure_that_keeps_a_shard_holds_up_no_timer_but_that_shards() {
    let calls: [fn(&Numbers); 4] = [
        |it| _ = it.update(&1, |&old| (see_other_timers_fire(), old).1),
        |it| it.retain(|&key, _| key != 1 || (see_other_timers_fire(), true).1),
        |it| _ = it.read(&1, |_| see_other_timers_fire()),
        |it| {
            // By now the table is lent, so the closure keeps a parallel reader instead.
            (0..1_000).for_each(|_| _ = it.get(&1));
            it.read(&1, |_| see_other_timers_fire());
        },
    ];
    thread::scope(|scope| {
        for call in calls {
            scope.spawn(move || {
                let builder = Cache::builder().policy(Policy::Adaptive).parallel_reads();
                let (cache, log) = logged(builder.shards(1));
                cache.insert(1, 1);
                cache.insert_with_ttl(2, 2, 5 * SOON);
                call(&cache);
                wait_until(|| log.drain().contains(&(2, 2, Cause::Expired)));
            });
        }
    });
}

/// Its `Drop` spawns a task that reports the drop.
#[derive(Clone)]
struct Spawner(mpsc::Sender<&'static str>);

impl Spawner {
    fn spawn(&self, word: &'static str) {
        let tell = self.0.clone();
        tokio::spawn(async move { tell.send(word) });
    }
}

impl Drop for Spawner {
    fn drop(&mut self) {
        self.spawn("dropped");
    }
}

#[test]
fn expiry_runs_inside_the_runtime_in_which_the_cache_was_built() {
    each_setup(|setup| {
        let runtime = runtime();
        for builder in [setup.real_time(), setup.builder()] {
            let builder = builder.on_removal(|_, it: &Spawner, _| it.spawn("reported"));
            let cache = runtime.block_on(async { builder.build().unwrap() });
            let (tell, told) = mpsc::channel();
            cache.insert_with_ttl(1, Spawner(tell), SOON);
            setup.clock.advance(SOON);
            let words = [(); 2].map(|()| told.recv_timeout(AGES).unwrap());
            assert_eq!(sorted(words), ["dropped", "reported"]);
        }
    });
}

#[test]
fn a_large_shard_gives_its_memory_back_after_expiry_and_keeps_what_is_left() {
    for policy in [Policy::Lru, Policy::Adaptive] {
        // Neither reports nor calls that could compact the shard come before the check.
        let (cache, log) = logged(Cache::builder().unreported().policy(policy).shards(1));
        fill(&cache, 0..100);
        (100..20_100).for_each(|key| _ = cache.insert_with_ttl(key, key, SECOND));
        wait_until(|| log.len() == 20_000);
        // A shard that has given its memory back must take more to grow again. It grows so slowly that
        // it would never fill its old room.
        let mut polls = 0;
        wait_until(|| {
            polls += 1;
            let grow = || _ = cache.add(100 + polls / 16, 0);
            allocation_counter::measure(grow).count_total > 0
        });
        assert!((0..100).all(|key| cache.get(&key) == Some(key)));
    }
}

/// Its `Drop` tells how many removals had been reported.
#[derive(Clone)]
struct Counter(Arc<AtomicU32>, mpsc::Sender<u32>);

impl Drop for Counter {
    fn drop(&mut self) {
        _ = self.1.send(self.0.load(SeqCst));
    }
}

#[test]
fn a_few_values_that_expire_together_are_all_reported_before_any_is_dropped() {
    each_setup(|setup| {
        let count = |_: &u32, it: &Counter, _| _ = it.0.fetch_add(1, SeqCst);
        let cache = setup.builder().on_removal(count).build().unwrap();
        let (reports, (tell, told)) = (Arc::new(AtomicU32::new(0)), mpsc::channel());
        for key in 0..50 {
            cache.insert_with_ttl(key, Counter(reports.clone(), tell.clone()), SECOND);
        }
        setup.clock.advance(SECOND);
        assert_eq!(Vec::from_iter(told.try_iter()), [50; 50]);
    });
}
