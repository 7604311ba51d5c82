//! An entry's deadlines and weight, and the options that decide them.

use std::time::Duration;

use timing_wheel::Clock;

use crate::hash::KeyHash;
use crate::options::Options;
use crate::store::{CostClass, Meta, Price, Refresh};

pub(crate) type Weigher<K, V> = Box<dyn Fn(&K, &V) -> u64 + Send + Sync>;
pub(crate) type TtlBy<K, V> = Box<dyn Fn(&K, &V) -> Option<Duration> + Send + Sync>;

/// A time that has always passed, such as the deadline of a value whose TTL is zero.
pub(crate) const ALREADY: u64 = 0;
/// A refresh that brought no value is tried again after this many nanoseconds, and then after twice as many.
const FIRST_BACKOFF: u64 = 1_000_000_000;

/// The cache's default TTL, as the range of nanoseconds from which each value's is drawn.
struct JitteredTtl {
    shortest: u64,
    width: u64,
    /// Whether to count from the cheap clock. The shortest life then includes that clock's lag, so
    /// that no value expires before the jitter allows.
    from_recent: bool,
}

impl JitteredTtl {
    /// Returns `None` if the TTL is too long ever to pass.
    fn new(ttl: Duration, spread: u64, clock: &Clock) -> Option<Self> {
        let ttl = Some(Clock::nanos(ttl)).filter(|&ttl| ttl != Clock::NEVER)?;
        let reach = spread.min(ttl - 1);
        // The lag may use up at most a quarter of the range.
        let from_recent = reach >= 4 * clock.lag();
        let shortest = ttl - reach + if from_recent { clock.lag() } else { 0 };
        Some(Self {
            shortest,
            width: ttl - shortest,
            from_recent,
        })
    }

    #[inline(always)]
    fn deadline(&self, clock: &Clock, hash: KeyHash, now: Option<u64>) -> u64 {
        let now = now.unwrap_or_else(|| read(clock, self.from_recent));
        let jitter = (u128::from(hash.random(now)) * u128::from(self.width)) >> 64;
        now.saturating_add(self.shortest + jitter as u64)
    }
}

/// The cache's idle time. An entry may fall idle up to a thousandth of it early, which spares most
/// hits the precise clock and a write.
#[derive(Clone, Copy)]
pub(crate) struct IdleTime {
    pub(crate) nanos: u64,
    /// A read does not move the deadline by less than this.
    least_renewal: u64,
    /// Whether to count from the cheap clock.
    from_recent: bool,
}

impl IdleTime {
    /// From here up, three quarters of the thousandth cover the cheap clock's usual lag of 10 ms.
    const LONG: Duration = Duration::from_secs(20);

    fn new(duration: Duration, clock: &Clock) -> Self {
        let nanos = Clock::nanos(duration);
        Self {
            nanos,
            least_renewal: if clock.is_manual() { 0 } else { nanos / 4_000 },
            from_recent: duration >= Self::LONG,
        }
    }

    /// When an entry that is used now falls idle.
    #[inline]
    fn deadline(&self, clock: &Clock) -> u64 {
        read(clock, self.from_recent).saturating_add(self.nanos)
    }

    /// The new idle deadline of an entry that is read now, if it is later by enough to be worth a write.
    #[inline]
    pub(super) fn renewal(&self, clock: &Clock, idles_at: u64) -> Option<u64> {
        Some(self.deadline(clock)).filter(|it| it.saturating_sub(idles_at) > self.least_renewal)
    }
}

#[inline(always)]
fn read(clock: &Clock, recent_will_do: bool) -> u64 {
    match recent_will_do {
        true => clock.recent(),
        false => clock.now(),
    }
}

/// The user's closures that decide an entry's metadata.
pub(crate) struct Hooks<K, V> {
    pub(crate) ttl_by: Option<TtlBy<K, V>>,
    pub(crate) weigher: Option<Weigher<K, V>>,
    pub(crate) cost_by: Option<Weigher<K, V>>,
}

/// The options that decide an entry's metadata.
pub(crate) struct Rules<K, V> {
    clock: Clock,
    ttl: Option<JitteredTtl>,
    pub(crate) idle: Option<IdleTime>,
    pub(crate) refresh_after: Option<Duration>,
    pub(crate) refresh_before: Option<Duration>,
    pub(crate) hooks: Hooks<K, V>,
    pub(super) has_hooks: bool,
    pub(super) refreshes: bool,
    /// Whether there is no option but `ttl`.
    pub(super) is_plain: bool,
}

impl<K, V> Rules<K, V> {
    pub(super) fn new(options: &Options, hooks: Hooks<K, V>) -> Self {
        let clock = &options.clock;
        let jittered = |ttl| JitteredTtl::new(ttl, options.spread_of(ttl), clock);
        let has_hooks =
            hooks.weigher.is_some() || hooks.ttl_by.is_some() || hooks.cost_by.is_some();
        let refreshes = options.refresh_after.or(options.refresh_before).is_some();
        Self {
            clock: clock.clone(),
            ttl: options.ttl.filter(|_| !options.disabled).and_then(jittered),
            idle: options.idle.map(|it| IdleTime::new(it, clock)),
            refresh_after: options.refresh_after,
            refresh_before: options.refresh_before,
            hooks,
            has_hooks,
            refreshes,
            is_plain: !has_hooks && !refreshes && options.idle.is_none(),
        }
    }

    /// The option `ttl` in nanoseconds, or [`Clock::NEVER`].
    pub(crate) fn ttl(&self) -> u64 {
        (self.ttl.as_ref()).map_or(Clock::NEVER, |it| it.shortest + it.width)
    }

    /// A time after which no deadline has passed yet. Without a `ttl` most entries have none, so the clock is not read.
    #[inline(always)]
    pub(super) fn horizon(&self) -> u64 {
        (self.ttl.as_ref()).map_or(Clock::NEVER, |_| self.clock.recent() + self.clock.lag())
    }

    /// The metadata of a value written now, with its own `ttl` if it has one. `now` is a reading of the clock, if
    /// the caller has just taken one. The hooks run if there is an `entry` to show them.
    #[inline(always)]
    pub(crate) fn meta(
        &self,
        hash: KeyHash,
        entry: Option<(&K, &V)>,
        ttl: Option<Duration>,
        now: Option<u64>,
    ) -> Meta {
        match self.is_plain {
            true => Meta::plain(self.expiry(hash, ttl, now)),
            false => self.full_meta(hash, entry, ttl),
        }
    }

    #[inline(never)]
    fn full_meta(&self, hash: KeyHash, entry: Option<(&K, &V)>, mut ttl: Option<Duration>) -> Meta {
        let mut meta = Meta::plain(Clock::NEVER);
        if let Some((key, value)) = entry {
            meta.price = self.price(key, value);
            ttl = ttl.or_else(|| self.hooks.ttl_by.as_ref()?(key, value));
        }
        meta.idles_at = self.idles_at();
        meta.refresh.aged_at = (self.refresh_after).map_or(Clock::NEVER, |it| self.clock.after(it));
        self.set_expiry(&mut meta, self.expiry(hash, ttl, None));
        meta
    }

    /// The metadata of a value that is made from another. It keeps that one's deadline, unless its own is earlier.
    pub(crate) fn inherit(&self, key: &K, value: &V, mut meta: Meta) -> Meta {
        (meta.price, meta.idles_at) = (self.price(key, value), self.idles_at());
        if let Some(ttl) = self.hooks.ttl_by.as_ref().and_then(|it| it(key, value)) {
            self.shorten(&mut meta, ttl);
        }
        meta
    }

    /// Makes the value expire `ttl` from now, unless it does so earlier.
    pub(super) fn shorten(&self, meta: &mut Meta, ttl: Duration) {
        let expires_at = self.exact_expiry(ttl);
        if expires_at < meta.expires_at {
            let due_at = meta.refresh.due_at;
            self.set_expiry(meta, expires_at);
            meta.refresh.due_at = meta.refresh.due_at.min(due_at);
        }
    }

    /// Gives a value a deadline, which `refresh_before` counts back from. It is not due before half of that life
    /// has passed, or a life little longer than the margin would be refreshed over and over.
    pub(super) fn set_expiry(&self, meta: &mut Meta, expires_at: u64) {
        let margin = self.refresh_before.filter(|_| expires_at != Clock::NEVER);
        let by_deadline = margin.map_or(Clock::NEVER, |margin| {
            let life = expires_at.saturating_sub(self.clock.now());
            expires_at - Clock::nanos(margin).min(life / 2)
        });
        meta.expires_at = expires_at;
        meta.refresh.due_at = meta.refresh.aged_at.min(by_deadline);
    }

    /// Puts off the next attempt after a refresh that brought no value: twice as long as the last time, up to the
    /// refresh interval.
    pub(super) fn back_off(&self, refresh: &mut Refresh) {
        let intervals = self.refresh_after.into_iter().chain(self.refresh_before);
        let longest = intervals.min().map_or(0, Clock::nanos);
        refresh.backoff = (refresh.backoff.saturating_mul(2).min(longest)).max(FIRST_BACKOFF);
        let retry_at = self.clock.now().saturating_add(refresh.backoff);
        refresh.due_at = refresh.due_at.max(retry_at);
        refresh.aged_at = refresh.aged_at.max(retry_at);
    }

    #[inline(always)]
    fn expiry(&self, hash: KeyHash, ttl: Option<Duration>, now: Option<u64>) -> u64 {
        match (ttl, &self.ttl) {
            (Some(own), _) => self.exact_expiry(own),
            (None, Some(usual)) => usual.deadline(&self.clock, hash, now),
            (None, None) => Clock::NEVER,
        }
    }

    pub(super) fn exact_expiry(&self, ttl: Duration) -> u64 {
        match ttl {
            Duration::ZERO => ALREADY,
            _ => self.clock.after(ttl),
        }
    }

    fn idles_at(&self) -> u64 {
        self.idle
            .map_or(Clock::NEVER, |it| it.deadline(&self.clock))
    }

    /// Runs the weigher and `cost_by`. An entry weighs at least 1, or a weight limit would not bound their number.
    fn price(&self, key: &K, value: &V) -> Price {
        let ask = |hook: &Option<Weigher<K, V>>| hook.as_ref().map(|it| it(key, value));
        let weight = ask(&self.hooks.weigher).map_or(1, |it| it.max(1));
        let cost = CostClass::new(ask(&self.hooks.cost_by), weight);
        Price { weight, cost }
    }
}
