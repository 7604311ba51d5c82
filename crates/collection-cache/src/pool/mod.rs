//! One weight limit over many caches.
//!
//! The pool only sets each cache's share. Entries go when a write needs their room, on the writer's thread.

mod balance;
mod member;
mod plan;
mod reclaim;

use std::fmt;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Weak};

use timing_wheel::Clock;

use self::balance::Balance;
use self::member::Member;
use crate::cache::{Quota, SharedQuota, Size};
use crate::metrics::Figure::{Gauge, Ratio};
use crate::metrics::{DueTime, Figures, Reporter, Sample, Source};
use crate::sync::Mutex;

/// One weight limit over any number of caches, shared out where it saves the most fetch time.
///
/// Nothing is evicted while the pool has room. Once it is full, each cache's share follows what more
/// room would save it: the misses, by its hit curve, times its mean fetch time. A cache that has timed no
/// fetch counts as average.
///
/// ```
/// use collection_cache::{Cache, Pool};
///
/// /// An entry's bytes: what the cache needs for it, the key and the value themselves, and what they own. For nested
/// /// values, measure that with a crate such as `get-size2`.
/// fn bytes(key: &String, value: &Vec<u8>) -> u64 {
///     (100 + size_of_val(key) + size_of_val(value) + key.capacity() + value.capacity()) as u64
/// }
///
/// let pool = Pool::new(64 << 20);
/// let pages = Cache::builder().pool(&pool, bytes).build()?;
/// let images = Cache::builder().pool(&pool, bytes).build()?;
///
/// pages.insert("/".to_owned(), b"<p>".to_vec());
/// images.insert("logo.png".to_owned(), vec![0; 600]);
/// assert_eq!(pool.weight(), pages.weight() + images.weight());
/// # Ok::<(), collection_cache::ConfigError>(())
/// ```
///
/// Clones are the same pool, and it lives as long as any of its caches. A write to one cache may evict
/// from another, and run that one's listener. So code that runs under a cache's lock, such as the closure
/// of [`update`](crate::Cache::update), panics if it writes to any cache of the pool.
#[derive(Clone)]
pub struct Pool(Arc<PoolState>);

struct PoolState {
    quota: Quota,
    clock: Clock,
    /// No shard is locked and no cache is dropped while this is held.
    balance: Mutex<Balance>,
    /// These two are copies from the balance, for those who must not wait while it is worked out.
    members: parking_lot::Mutex<Arc<[Weak<dyn Member>]>>,
    savings: parking_lot::Mutex<(u64, u64)>,
    /// The index of the member that evicted last. The next search starts there.
    last_chosen: AtomicUsize,
    reporter: Reporter<PoolFigures>,
    due: DueTime,
}

impl Pool {
    /// A pool in which the caches' weights add up to at most `weight_limit`. With 0 they hold nothing.
    ///
    /// # Panics
    ///
    /// If the timers' thread is not running yet, and the system refuses to start it.
    pub fn new(weight_limit: u64) -> Self {
        Self::with_clock(weight_limit, Clock::system())
    }

    /// As [`new`](Self::new), on another clock, such as a [`ManualClock`](crate::ManualClock). The shares
    /// move as that advances. Each cache times its fetches by its own [clock](crate::Builder::clock).
    pub fn with_clock(weight_limit: u64, clock: impl Into<Clock>) -> Self {
        let (clock, due) = (clock.into(), DueTime::default());
        let state = Arc::new_cyclic(|state: &Weak<PoolState>| PoolState {
            quota: Quota::new(weight_limit),
            balance: Mutex::new(Balance::default()),
            members: parking_lot::Mutex::default(),
            savings: parking_lot::Mutex::default(),
            last_chosen: AtomicUsize::new(0),
            reporter: Reporter::new("", &clock, state.clone(), due.clone()),
            clock,
            due,
        });
        state.report();
        Self(state)
    }

    /// The most weight that its caches may hold together.
    pub fn limit(&self) -> u64 {
        self.0.quota.limit()
    }

    /// The total weight of its caches.
    pub fn weight(&self) -> u64 {
        self.0.quota.used()
    }

    /// Changes the limit, and each share in proportion. A lower one evicts before this returns.
    ///
    /// ```
    /// # use collection_cache::{Cache, Pool};
    /// let pool = Pool::new(100);
    /// let mut cache = Cache::builder().pool(&pool, |_, _| 1).build()?;
    /// cache.extend((0..100).map(|n| (n, n)));
    /// pool.set_limit(10);
    /// assert_eq!((pool.weight(), cache.len()), (10, 10));
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    pub fn set_limit(&self, weight_limit: u64) {
        let is_lower = weight_limit < self.limit();
        let quota = &self.0.quota;
        let members = self.0.change(|_, _| _ = quota.set_limit(weight_limit));
        members.iter().for_each(|member| member.resize(is_lower));
        // The shares may have moved since the first caches evicted.
        self.0.reclaim(0, &mut { Size::ENDLESS }, false, true);
    }

    /// The estimated share of the caches' fetch time that a pool twice this size would save on their
    /// recent traffic, from 0 to 1.
    pub fn savings_if_doubled(&self) -> f64 {
        let (saved, fetching) = *self.0.savings.lock();
        saved as f64 / fetching.max(1) as f64
    }

    pub(crate) fn shared_quota(&self) -> Arc<dyn SharedQuota> {
        self.0.clone()
    }

    pub(crate) fn join(&self, member: Arc<dyn Member>) {
        self.0.change(|balance, members| {
            balance.join(&member);
            members.push(member);
        });
    }
}

impl PoolState {
    /// Changes the balance, tells the caches their shares, and returns the caches.
    fn change(
        &self,
        change: impl FnOnce(&mut Balance, &mut Vec<Arc<dyn Member>>),
    ) -> Vec<Arc<dyn Member>> {
        let mut balance = self.balance.lock();
        let mut members = balance.members();
        change(&mut balance, &mut members);
        balance.publish(&members, self.quota.limit());
        *self.members.lock() = members.iter().map(Arc::downgrade).collect();
        *self.savings.lock() = balance.savings;
        drop(balance);
        members
    }
}

impl Source for PoolState {
    fn report(&self) {
        let members =
            self.change(|it, members| it.step(members, self.quota.limit(), self.clock.now()));
        self.reporter.update(|_| PoolFigures {
            caches: members.len() as u64,
            limit: self.quota.limit(),
            weight: self.quota.used(),
            savings: *self.savings.lock(),
        });
        self.due.set_now();
    }
}

/// The series of pools have no label, and the pools of a process add up.
#[derive(Default, PartialEq)]
struct PoolFigures {
    caches: u64,
    limit: u64,
    weight: u64,
    savings: (u64, u64),
}

impl Figures for PoolFigures {
    #[rustfmt::skip]
    fn samples(&self) -> Vec<Sample> {
        vec![
            Sample::new("cache_pool_caches", Gauge(self.caches), "Caches that are in a pool."),
            Sample::new("cache_pool_weight", Gauge(self.weight), "The total weight of the pool's caches."),
            Sample::new("cache_pool_weight_limit", Gauge(self.limit), "The most weight that the pool allows."),
            Sample::new("cache_pool_doubling_savings_ratio", Ratio(self.savings.0, self.savings.1), "The estimated share of fetch time that a pool twice the size would save."),
        ]
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool")
            .field("limit", &self.limit())
            .field("weight", &self.weight())
            .finish_non_exhaustive()
    }
}
