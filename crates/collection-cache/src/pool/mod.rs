//! One weight limit over many caches.
//!
//! The pool only sets each cache's share. Entries go when a write needs their room, on the writer's
//! thread, so the timers' thread evicts nothing.

mod balance;
mod plan;
mod series;

use std::fmt;
use std::sync::{Arc, Weak};

use timing_wheel::Clock;

use self::balance::Balance;
use self::series::PoolTotals;
use crate::engine::{Member, SharedRoom};
use crate::limits::{Limits, PoolUsage};
use crate::report::{DueTime, Reporter, Source};
use crate::sync::Mutex;

/// The shares move on the reporting tick, and no more often however often the metrics are read.
const LEAST_PERIOD: u64 = 400_000_000;

/// One weight limit over any number of caches, shared out where it saves the most fetch time.
///
/// Nothing is evicted while the pool has room. Once it is full, each cache's share follows what more
/// room would save it: the misses, by its hit curve, times its mean fetch time. A cache that has timed no
/// fetch counts as average.
///
/// ```
/// use collection_cache::{Cache, Pool};
///
/// let pool = Pool::new(64 << 20);
/// let pages: Cache<u64, String> = Cache::builder()
///     .pool(&pool, |_, html: &String| html.len() as u64)
///     .build()?;
/// let images: Cache<u64, Vec<u8>> = Cache::builder()
///     .pool(&pool, |_, bytes: &Vec<u8>| bytes.len() as u64)
///     .build()?;
///
/// pages.insert(1, "<p>".to_owned());
/// images.insert(1, vec![0; 600]);
/// assert_eq!(pool.weight(), 603);
/// # Ok::<(), collection_cache::ConfigError>(())
/// ```
///
/// Clones are the same pool, and it lives as long as any of its caches. A write to one cache may evict
/// from another, and run that one's listener. So code that runs under a cache's lock, such as the closure
/// of [`update`](crate::Cache::update), must not write to any cache of the pool.
#[derive(Clone)]
pub struct Pool(Arc<PoolState>);

struct PoolState {
    usage: Arc<PoolUsage>,
    clock: Clock,
    /// This has the time of the last step too. No cache is locked or dropped while it is held.
    balance: Mutex<(Balance, u64)>,
    /// The caches, for writers, which must not wait while the balance is worked out.
    members: parking_lot::Mutex<Arc<[Weak<dyn Member>]>>,
    reporter: Reporter<PoolTotals>,
    due: DueTime,
}

impl Pool {
    /// A pool in which the caches' weights add up to at most `weight_limit`. With 0 they hold only values
    /// that weigh nothing.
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
            usage: Arc::new(PoolUsage::new(weight_limit)),
            balance: Mutex::new((Balance::default(), clock.now())),
            members: parking_lot::Mutex::default(),
            reporter: Reporter::new("", &clock, state.clone(), due.clone()),
            clock,
            due,
        });
        state.report();
        Self(state)
    }

    /// The most weight that its caches may hold together.
    pub fn limit(&self) -> u64 {
        self.0.usage.limit()
    }

    /// The total weight of its caches.
    pub fn weight(&self) -> u64 {
        self.0.usage.weight()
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
        let members = self.0.change(|_, _| self.0.usage.set_limit(weight_limit));
        members.iter().for_each(|member| member.resize());
    }

    /// The estimated share of the caches' fetch time that a pool twice this size would save on their
    /// recent traffic, from 0 to 1.
    pub fn savings_if_doubled(&self) -> f64 {
        self.0.totals().savings_if_doubled()
    }

    pub(crate) fn usage(&self) -> Arc<PoolUsage> {
        self.0.usage.clone()
    }

    pub(crate) fn into_room(self) -> Arc<dyn SharedRoom> {
        self.0
    }
}

impl PoolState {
    /// Changes the balance, tells the caches their shares, and returns the caches.
    fn change(
        &self,
        change: impl FnOnce(&mut (Balance, u64), &[Arc<dyn Member>]),
    ) -> Vec<Arc<dyn Member>> {
        let mut balance = self.balance.lock();
        let members = balance.0.members();
        change(&mut balance, &members);
        balance.0.publish(&members, self.usage.limit());
        *self.members.lock() = members.iter().map(Arc::downgrade).collect();
        drop(balance);
        members
    }

    fn totals(&self) -> PoolTotals {
        let balance = self.balance.lock();
        balance.0.totals(self.usage.limit(), self.usage.weight())
    }
}

impl SharedRoom for PoolState {
    fn join(&self, member: Weak<dyn Member>) {
        self.balance.lock().0.join(member);
        self.change(|_, _| {});
    }

    fn make_room(&self, writer: &Limits, insist: bool) {
        let members = self.members.lock().clone();
        // Each cache is asked at most once for its surplus, and once more if the writer insists.
        for _ in 0..2 * members.len() {
            let Ok(needed @ 1..) = u64::try_from(self.usage.excess().min(u64::MAX.into())) else {
                return;
            };
            let others = members.iter().filter_map(Weak::upgrade);
            let others = others.filter(|it| !it.is(writer) && it.limits().weight() > 0);
            let Some(member) = others.max_by_key(|it| surplus(it.limits())) else {
                return;
            };
            if surplus(member.limits()) <= 0 {
                if !insist {
                    return;
                }
                // The next step gives the share back.
                member.set_share(member.limits().weight().saturating_sub(needed));
            }
            member.give_room();
        }
    }
}

/// How far a cache is over its share.
fn surplus(limits: &Limits) -> i128 {
    i128::from(limits.weight()) - i128::from(limits.weight_limit().unwrap_or(0))
}

impl Source for PoolState {
    fn report(&self) {
        let _members = self.change(|(balance, last_step), members| {
            let elapsed = self.clock.now() - *last_step;
            if elapsed >= LEAST_PERIOD {
                *last_step += elapsed;
                balance.step(members, self.usage.limit(), elapsed as f64 / 1e9);
            }
        });
        self.reporter.update(|| self.totals());
        self.due.set_now();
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
