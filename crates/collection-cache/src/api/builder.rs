//! Choosing a cache's options.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use timing_wheel::Clock;
use tokio::sync::mpsc::Sender;

use super::Cache;
use crate::cache::{Cause, Core, Hooks, Parts, Removal, channel};
use crate::hash::DefaultHashBuilder;
use crate::options::{ConfigError, Options};
use crate::policy::Policy;
use crate::pool::Pool;

impl<K, V> Cache<K, V> {
    /// The options of a new cache. With none set, it has no limit and nothing expires.
    ///
    /// ```
    /// # use collection_cache::Cache;
    /// let ages: Cache<String, u32> = Cache::builder().limit(10_000).build()?;
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    #[doc(alias = "NewCache", alias = "New")]
    pub fn builder() -> Builder<K, V> {
        Builder::default()
    }
}

/// The options of a new cache, from [`Cache::builder`]. Each is optional.
///
/// ```
/// use std::time::Duration;
/// use collection_cache::{Cache, Policy};
///
/// let pages: Cache<String, String> = Cache::builder()
///     .name("pages")
///     .weight_limit(64 << 20, |url: &String, html: &String| (url.len() + html.len()) as u64)
///     .ttl(Duration::from_secs(300))
///     .policy(Policy::Adaptive)
///     .on_removal(|url, _, cause| println!("{url}: {cause:?}"))
///     .build()?;
/// # Ok::<(), collection_cache::ConfigError>(())
/// ```
#[must_use]
pub struct Builder<K, V, S = DefaultHashBuilder> {
    options: Options,
    pool: Option<Pool>,
    parts: Parts<K, V>,
    hasher: S,
}

impl<K, V> Default for Builder<K, V> {
    fn default() -> Self {
        Self {
            options: Options::default(),
            pool: None,
            parts: Parts {
                hooks: Hooks {
                    weigher: None,
                    ttl_by: None,
                    cost_by: None,
                },
                listener: None,
                channel: None,
            },
            hasher: DefaultHashBuilder::default(),
        }
    }
}

impl<K, V, S> Builder<K, V, S> {
    /// The `cache` label of its metrics, and its name in log lines. The default is `proc`, as in
    /// go-zero. Caches of one name add up.
    #[doc(alias = "WithName")]
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.options.name = Some(name.into());
        self
    }

    /// Publishes no metrics and logs no line a minute. [`Cache::stats`] still counts.
    pub fn unreported(mut self) -> Self {
        self.options.unreported = true;
        self
    }

    /// With `false` the cache holds nothing, though callers that miss a key at once still share one
    /// fetch. Limits and lifetimes of zero are then accepted, so a configuration can switch it off.
    ///
    /// Each value that is written or fetched leaves as [`Cause::Evicted`] at once.
    ///
    /// ```
    /// # use collection_cache::Cache;
    /// let configured = 0;
    /// let cache = Cache::builder().limit(configured).enabled(configured > 0).build()?;
    /// cache.insert("ann", 1);
    /// assert_eq!(cache.get("ann"), None);
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    pub fn enabled(mut self, enabled: bool) -> Self {
        self.options.disabled = !enabled;
        self
    }

    /// The most entries that the whole cache holds. Memory is taken as they arrive, not up front.
    ///
    /// An expired entry holds its place until it is removed, which is within milliseconds.
    ///
    /// ```
    /// # use collection_cache::Cache;
    /// let mut cache = Cache::builder().limit(2).build()?;
    /// cache.extend([("ann", 1), ("bob", 2), ("cyd", 3)]);
    /// assert_eq!((cache.len(), cache.get("ann")), (2, None));
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    #[doc(alias = "WithLimit", alias = "max_capacity")]
    pub fn limit(mut self, entries: usize) -> Self {
        self.options.limit = Some(entries);
        self
    }

    /// The most weight that the whole cache holds, alone or together with [`limit`](Self::limit).
    ///
    /// `weigher` is asked once for each value written. An entry weighs at least 1. A value heavier than the limit
    /// leaves as [`Cause::Evicted`] at once, and no older value stays under its key.
    ///
    /// ```
    /// # use collection_cache::Cache;
    /// let files = Cache::builder().weight_limit(1_000, |_, it: &Vec<u8>| it.len() as u64).build()?;
    /// files.insert("a.png", vec![0; 600]);
    /// files.insert("b.png", vec![0; 600]);
    /// assert!(!files.contains_key("a.png"));
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    pub fn weight_limit(
        mut self,
        limit: u64,
        weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static,
    ) -> Self {
        self.options.weight_limit = Some(limit);
        self.parts.hooks.weigher = Some(Box::new(weigher));
        self
    }

    /// Draws the cache's room from a [`Pool`], in place of a [`weight_limit`](Self::weight_limit). The
    /// weighers of a pool's caches must all use one unit. A [`limit`](Self::limit) still caps the entries.
    ///
    /// The cache joins the pool when it is built, and leaves when it is dropped.
    pub fn pool(
        mut self,
        pool: &Pool,
        weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static,
    ) -> Self {
        self.options.pool_limit = Some(pool.limit());
        self.pool = Some(pool.clone());
        self.parts.hooks.weigher = Some(Box::new(weigher));
        self
    }

    /// How long a value lives after it is written, less its [`jitter`](Self::jitter). By
    /// default values do not expire.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use collection_cache::{Cache, ManualClock};
    /// let (clock, minute) = (ManualClock::new(), Duration::from_secs(60));
    /// let cache = Cache::builder().ttl(minute).jitter(0.0).clock(clock.clone()).build()?;
    /// cache.insert("ann", 1);
    /// clock.advance(minute);
    /// assert_eq!(cache.get("ann"), None);
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    #[doc(alias = "time_to_live")]
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.options.ttl = Some(ttl);
        self
    }

    /// Shortens each life by up to this fraction of [`ttl`](Self::ttl), so that values loaded together do not
    /// expire together. The default is 0.05, and 0.0 is exact. It must be below 1.
    ///
    /// With [`refresh_after`](Self::refresh_after), it takes at most half of the time between that and the TTL.
    pub fn jitter(mut self, fraction: f64) -> Self {
        self.options.jitter = Some(fraction);
        self
    }

    /// Gives each value its own exact TTL, or `None` for the usual one.
    ///
    /// [`update`](Cache::update), [`upsert`](Cache::upsert) and [`increment`](Cache::increment) keep the deadline
    /// of the value that they change, unless this closure gives an earlier one.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use collection_cache::Cache;
    /// // Remember "no such user" too, but not for long.
    /// let users: Cache<u64, Option<String>> = Cache::builder()
    ///     .ttl(Duration::from_secs(3_600))
    ///     .ttl_by(|_, user: &Option<String>| user.is_none().then_some(Duration::from_secs(10)))
    ///     .build()?;
    ///
    /// assert_eq!(users.take(&7, || Ok::<_, ()>(None)), Ok(None));
    /// assert!(users.expires_in(&7) <= Some(Duration::from_secs(10)));
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    pub fn ttl_by(
        mut self,
        ttl: impl Fn(&K, &V) -> Option<Duration> + Send + Sync + 'static,
    ) -> Self {
        self.parts.hooks.ttl_by = Some(Box::new(ttl));
        self
    }

    /// Expires a value that has been neither read nor written for this long. With a TTL, the earlier
    /// deadline wins. `peek`, `contains_key`, `expires_in` and `iter` do not count as reads.
    ///
    /// A value never falls idle late, but on the system clock it may up to a thousandth of this early.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use collection_cache::{Cache, ManualClock};
    /// let (clock, minute) = (ManualClock::new(), Duration::from_secs(60));
    /// let sessions = Cache::builder().idle(2 * minute).clock(clock.clone()).build()?;
    /// sessions.insert("ann", 1);
    /// clock.advance(minute);
    /// sessions.get("ann");
    /// assert_eq!(sessions.expires_in("ann"), Some(2 * minute));
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    #[doc(alias = "time_to_idle")]
    pub fn idle(mut self, idle: Duration) -> Self {
        self.options.idle = Some(idle);
        self
    }

    /// Once a value is this old, one `take` fetches a new one while all others get the present one.
    ///
    /// That caller waits for its fetch and counts as a hit; under [`Cache::take_detached`] it does not
    /// wait either. If the fetch fails or is cancelled, that is logged, the old value is served
    /// until its deadline, and retries back off from a second up to this age. An age that is not under
    /// [`ttl`](Self::ttl) is logged as a warning, since values then expire before they are due.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use collection_cache::{Cache, ManualClock};
    /// let (clock, minute) = (ManualClock::new(), Duration::from_secs(60));
    /// let rates = Cache::builder().refresh_after(minute).clock(clock.clone()).build()?;
    /// rates.insert(1, 10);
    /// clock.advance(minute);
    /// assert_eq!(rates.take(&1, || Err("down")), Ok(10));
    /// clock.advance(minute);
    /// assert_eq!(rates.take(&1, || Ok::<_, &str>(11)), Ok(11));
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    pub fn refresh_after(mut self, age: Duration) -> Self {
        self.options.refresh_after = Some(age);
        self
    }

    /// As [`refresh_after`](Self::refresh_after), once this much of the value's own TTL is left. That
    /// suits values whose lifetimes differ, such as tokens. With both options, the earlier time counts.
    ///
    /// No value is due before half of its life has passed, and one with no TTL never is.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use collection_cache::{Cache, ManualClock};
    /// let (clock, minute) = (ManualClock::new(), Duration::from_secs(60));
    /// // Each token is its own lifetime in minutes.
    /// let tokens: Cache<u32, u32> = Cache::builder()
    ///     .ttl_by(move |_, &minutes| Some(minutes * minute))
    ///     .refresh_before(minute)
    ///     .clock(clock.clone())
    ///     .build()?;
    /// (&tokens).extend([(1, 5), (2, 60)]);
    /// clock.advance(4 * minute);
    /// assert_eq!([1, 2].map(|id| tokens.get_or_fetch(&id, || 30)), [30, 60]);
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    pub fn refresh_before(mut self, left: Duration) -> Self {
        self.options.refresh_before = Some(left);
        self
    }

    /// Once a fetch has run this long, one waiter runs its own beside it. The first to succeed is
    /// stored and answers the other waiters. The default is 30 s. It doubles with each such
    /// takeover, so a long computation is seldom repeated. With `Duration::MAX` they wait however long it takes.
    ///
    /// ```
    /// # use std::{thread, time::Duration};
    /// # use collection_cache::Cache;
    /// let cache: Cache<u32, u32> = Cache::builder().load_patience(Duration::from_millis(10)).build()?;
    /// // This fetch waits for a thread that waits for it, and is freed when that one loses patience.
    /// let other = || cache.take(&1, || Ok::<_, ()>(10));
    /// let stalled = || thread::scope(|scope| scope.spawn(other).join().unwrap());
    /// assert_eq!(cache.take(&1, stalled), Ok(10));
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    pub fn load_patience(mut self, patience: Duration) -> Self {
        self.options.load_patience = Some(patience);
        self
    }

    /// A caller that has waited through this many failed fetches runs its own at once. The default is 1.
    ///
    /// The error of a [`get_or_fetch`](Cache::get_or_fetch) is not shared, so its waiters then fetch side by side, and
    /// the first value to arrive is stored. Until a waiter has seen this many failures, they take turns instead.
    /// That spares the source, and makes each of them wait for up to this many fetches more.
    ///
    /// A panic, a dropped [`Reservation`](crate::Reservation) and an answer that the waiter cannot use count as
    /// failures too. A cancelled fetch does not.
    ///
    /// ```
    /// # use collection_cache::Cache;
    /// let pages: Cache<String, String> = Cache::builder().limit(1_000).max_failed_waits(3).build()?;
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    pub fn max_failed_waits(mut self, failures: u32) -> Self {
        self.options.max_failed_waits = Some(failures);
        self
    }

    /// Which entry goes when there is no room. The default is [`Policy::Lru`].
    pub fn policy(mut self, policy: Policy) -> Self {
        self.options.policy = policy;
        self
    }

    /// Gives each value's cost under [`Policy::CostAware`], in place of the time that its fetch took. Any unit
    /// will do, such as money or tokens. Under a weight limit, a constant gives the most hits for the bytes.
    ///
    /// ```
    /// # use collection_cache::{Cache, Policy};
    /// let answers: Cache<String, String> = Cache::builder()
    ///     .limit(10_000)
    ///     .policy(Policy::CostAware)
    ///     .cost_by(|prompt: &String, answer: &String| (prompt.len() + 4 * answer.len()) as u64)
    ///     .build()?;
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    pub fn cost_by(mut self, cost: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.parts.hooks.cost_by = Some(Box::new(cost));
        self
    }

    /// The number of locks that the keys are spread over, from 1 to 4,096.
    ///
    /// By default there is one for each 128 entries of the limit, up to 64 or four a core, whichever is more. A cache
    /// with weights gets at most 12, and a limit of at most 1,024 gets one unless the policy is `Adaptive`. In a
    /// [pool](Self::pool) the pool's limit counts too, and a cache gets at least two.
    pub fn shards(mut self, shards: usize) -> Self {
        self.options.shards = Some(shards);
        self
    }

    /// Estimates from live traffic what other limits would do to the hit ratio: see
    /// [`Cache::hit_curve`]. It needs a limit, takes under 1 MiB, and keeps no keys.
    ///
    /// It follows a sample of the keys, of which about 400 fit in the cache: one key in 250 at a limit
    /// of 100,000. So it is next to free for a large cache. In a small one it follows most
    /// keys under one lock, so it passes over part of a busy cache's traffic to bound that cost.
    pub fn estimate_curve(mut self) -> Self {
        self.options.estimates_curve = true;
        self
    }

    /// Calls `listener` once for every value that leaves, with the reason.
    ///
    /// It runs with no lock held and may call the cache, best through a [`WeakCache`](crate::WeakCache). It runs
    /// on the thread that caused the removal, or for expiry on a background thread. While it blocks there, this
    /// cache's other expired values wait. [`send_removals_to`](Self::send_removals_to) is for slow work. A panic in it
    /// is logged, and goes no further.
    ///
    /// If listeners' writes evict values whose listeners write in turn, they nest eight deep at most, and the rest
    /// follow in order. The listener of a value that a call returns, as `remove` does, runs inside that call.
    ///
    /// If the cache is built inside a tokio runtime, expiry runs inside that runtime too. So the listener,
    /// and a value's `Drop`, can call `tokio::spawn`.
    ///
    /// ```
    /// # use collection_cache::{Cache, Cause};
    /// let (tell, told) = std::sync::mpsc::channel();
    /// let cache = Cache::builder().on_removal(move |_, &age, cause| _ = tell.send((age, cause))).build()?;
    /// cache.insert("ann", 41);
    /// cache.insert("ann", 42);
    /// assert_eq!(told.try_recv(), Ok((41, Cause::Replaced)));
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    #[doc(alias = "OnEvicted", alias = "eviction_listener")]
    pub fn on_removal(mut self, listener: impl Fn(&K, &V, Cause) + Send + Sync + 'static) -> Self {
        self.parts.listener = Some(Box::new(listener));
        self
    }

    /// Sends every value that leaves to a channel, beside any [listener](Self::on_removal).
    ///
    /// The cache never waits for the receiver. What the channel has no room for waits in a backlog, which can
    /// grow to the most entries that the cache has held. Past that, or if the channel is closed, removals are
    /// dropped, and counted in [`Stats::dropped_notifications`](crate::Stats::dropped_notifications).
    ///
    /// ```
    /// # use collection_cache::{Cache, Cause};
    /// let (sender, mut removals) = tokio::sync::mpsc::channel(1_024);
    /// let cache = Cache::builder().limit(1).send_removals_to(sender).build()?;
    /// cache.insert("ann", 1);
    /// cache.insert("bob", 2);
    ///
    /// let removal = removals.try_recv().unwrap();
    /// assert_eq!((removal.key, removal.cause), ("ann", Cause::Evicted));
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    pub fn send_removals_to(mut self, sender: Sender<Removal<K, V>>) -> Self
    where
        K: Clone + Send + 'static,
        V: Clone + Send + 'static,
    {
        self.parts.channel = Some(channel(sender));
        self
    }

    /// The clock for deadlines and metrics: in tests, a [`ManualClock`](crate::ManualClock). tokio's
    /// paused time does not move a cache.
    ///
    /// Jitter, and which keys share a shard, follow the hasher's random seed. For a run that repeats
    /// exactly, also give a hasher with a fixed seed, and the number of shards:
    ///
    /// ```
    /// use std::hash::{BuildHasherDefault, DefaultHasher};
    /// use std::time::Duration;
    /// use collection_cache::{Cache, ManualClock};
    ///
    /// let run = || {
    ///     let cache = Cache::builder()
    ///         .ttl(Duration::from_secs(60))
    ///         .clock(ManualClock::new())
    ///         .hasher(BuildHasherDefault::<DefaultHasher>::default())
    ///         .shards(8)
    ///         .build()
    ///         .unwrap();
    ///     cache.insert("ann", 1);
    ///     cache.expires_in("ann")
    /// };
    /// assert_eq!(run(), run());
    /// ```
    pub fn clock(mut self, clock: impl Into<Clock>) -> Self {
        self.options.clock = clock.into();
        self
    }

    /// Hashes keys with this instead of the [`DefaultHashBuilder`].
    ///
    /// ```
    /// # use collection_cache::Cache;
    /// let cache = Cache::builder().hasher(std::hash::RandomState::new()).build()?;
    /// cache.insert("chosen by a stranger", 1);
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    pub fn hasher<T>(self, hasher: T) -> Builder<K, V, T> {
        Builder {
            options: self.options,
            pool: self.pool,
            parts: self.parts,
            hasher,
        }
    }

    /// Sets the options that the `config` has, and leaves the others as they are.
    #[cfg(feature = "serde")]
    pub fn config(mut self, config: &super::Config) -> Self {
        config.apply(&mut self.options);
        self
    }

    /// Makes the cache.
    ///
    /// # Errors
    ///
    /// If the name is empty, a limit or a duration is zero, the jitter or the number of shards is
    /// out of range, there is a curve to estimate and no limit, or there is both a pool and a weight limit.
    ///
    /// # Panics
    ///
    /// If the timers' thread is not running yet, and the system refuses to start it.
    pub fn build(self) -> Result<Cache<K, V, S>, ConfigError>
    where
        K: Send + Sync + 'static,
        V: Send + Sync + 'static,
    {
        let hooks = &self.parts.hooks;
        let checked = (self.options).check(hooks.weigher.is_some(), hooks.cost_by.is_some());
        checked.map_err(|error| error.of(self.options.name.as_deref()))?;
        self.options.warn_of_late_refresh();
        let pool = self.pool.filter(|_| !self.options.disabled);
        let quota = pool.as_ref().map(Pool::shared_quota);
        let core = Core::start(self.options, self.parts, quota);
        pool.inspect(|it| it.join(core.clone()));
        core.publish_metrics();
        let hasher = Arc::new(self.hasher);
        Ok(Cache { core, hasher })
    }
}

impl<K, V, S> fmt::Debug for Builder<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Builder").field(&self.options).finish()
    }
}
