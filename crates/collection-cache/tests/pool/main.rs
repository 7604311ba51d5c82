//! One weight limit over many caches.

mod limit;
mod shares;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Barrier, mpsc};
use std::thread;
use std::time::Duration;

use collection_cache::{Builder, Cache, Cause, ManualClock, Policy, Pool};

const SECOND: Duration = Duration::from_secs(1);
const MILLI: Duration = Duration::from_millis(1);
const POLICIES: [Policy; 2] = [Policy::Lru, Policy::Adaptive];

type Seeded = foldhash::fast::FixedState;

/// A pool on a manual clock.
struct Stage {
    pool: Pool,
    clock: ManualClock,
    policy: Policy,
}

/// A cache whose values are their own weights, and whose fetches take `cost` on a clock of its own.
struct Tenant {
    cache: Cache<u32, u32, Seeded>,
    clock: ManualClock,
    cost: Duration,
}

fn each_policy(limit: u64, test: impl Fn(&Stage)) {
    for policy in POLICIES {
        let clock = ManualClock::new();
        let pool = Pool::with_clock(limit, clock.clone());
        test(&Stage {
            pool,
            clock,
            policy,
        });
    }
}

impl Stage {
    fn builder(&self) -> Builder<u32, u32, Seeded> {
        let builder = Cache::builder().unreported().policy(self.policy);
        builder
            .pool(&self.pool, |_, &value: &u32| value.into())
            .hasher(Seeded::default())
    }

    fn tenant(&self, cost: Duration) -> Tenant {
        let clock = ManualClock::new();
        let cache = self.builder().clock(clock.clone()).build().unwrap();
        Tenant { cache, clock, cost }
    }

    /// Runs `request` 500 times in each of so many seconds.
    fn run(&self, seconds: u32, mut request: impl FnMut(&mut fastrand::Rng)) {
        let mut rng = fastrand::Rng::with_seed(seconds.into());
        for _ in 0..seconds {
            (0..500).for_each(|_| request(&mut rng));
            assert!(self.pool.weight() <= self.pool.limit());
            self.clock.advance(SECOND);
        }
    }
}

impl Tenant {
    fn read(&self, key: u32) {
        self.cache
            .get_or_fetch(&key, || (self.clock.advance(self.cost), 1).1);
    }

    fn fill(&self, keys: std::ops::Range<u32>) {
        (&self.cache).extend(keys.map(|key| (key, 1)));
    }

    fn share(&self) -> u64 {
        self.cache.weight_limit().unwrap()
    }
}
