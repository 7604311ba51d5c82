//! The terms on which a value is held (its deadlines and its weight), and the rules that set them.

use std::time::Duration;

use timing_wheel::Clock;

use crate::hash::KeyHash;

pub(crate) type Weigher<K, V> = Box<dyn Fn(&K, &V) -> u64 + Send + Sync>;
pub(crate) type TtlBy<K, V> = Box<dyn Fn(&K, &V) -> Option<Duration> + Send + Sync>;

/// The deadline of a value whose TTL is zero.
pub(crate) const ALREADY: u64 = 0;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Terms {
    pub(crate) expires_at: u64,
    pub(crate) idles_at: u64,
    pub(crate) refresh_at: u64,
    pub(crate) weight: u64,
}

impl Terms {
    /// The terms in a cache that has no weights, idle time or refresh.
    #[inline]
    pub(crate) fn plain(expires_at: u64) -> Self {
        Self {
            expires_at,
            idles_at: Clock::NEVER,
            refresh_at: Clock::NEVER,
            weight: 1,
        }
    }

    #[inline]
    pub(crate) fn deadline(&self) -> u64 {
        self.expires_at.min(self.idles_at)
    }

    #[inline]
    pub(crate) fn without_deadline(self) -> Self {
        Self {
            expires_at: Clock::NEVER,
            idles_at: Clock::NEVER,
            ..self
        }
    }
}

/// The cache's default TTL, as the nanoseconds from which each value's is drawn.
pub(crate) struct Spread {
    shortest: u64,
    width: u64,
    /// Whether to count from the cheap clock. The shortest life then includes that clock's lag, so
    /// that no value expires before the jitter allows.
    from_recent: bool,
}

impl Spread {
    /// `None` if the TTL is too long ever to pass.
    pub(crate) fn new(ttl: Duration, jitter: f64, clock: &Clock) -> Option<Self> {
        let ttl = Some(Clock::nanos(ttl)).filter(|&ttl| ttl != Clock::NEVER)?;
        let reach = ((ttl as f64 * jitter) as u64).min(ttl - 1);
        // Give up at most an eighth of the range for it.
        let from_recent = reach >= 4 * clock.lag();
        let shortest = ttl - reach + if from_recent { clock.lag() } else { 0 };
        Some(Self {
            shortest,
            width: ttl.saturating_add(reach) - shortest,
            from_recent,
        })
    }

    #[inline]
    fn deadline(&self, clock: &Clock, hash: KeyHash) -> u64 {
        let now = if self.from_recent {
            clock.recent()
        } else {
            clock.now()
        };
        let jitter = (u128::from(hash.random(now)) * u128::from(self.width)) >> 64;
        now.saturating_add(self.shortest + jitter as u64)
    }
}

pub(crate) struct Rules<K, V> {
    pub(crate) ttl: Option<Spread>,
    pub(crate) ttl_by: Option<TtlBy<K, V>>,
    pub(crate) idle: Option<Duration>,
    pub(crate) refresh_after: Option<Duration>,
    pub(crate) weigher: Option<Weigher<K, V>>,
}

impl<K, V> Rules<K, V> {
    /// Whether an entry's deadline is all that there is to its terms.
    pub(crate) fn are_plain(&self) -> bool {
        self.idle.is_none() && self.refresh_after.is_none() && self.weigher.is_none()
    }

    /// How far apart jitter can put the deadlines of two values written together.
    pub(crate) fn jitter_width(&self) -> u64 {
        self.ttl.as_ref().map_or(0, |spread| spread.width)
    }

    /// The terms of a value written now. This runs the user's `ttl_by` and weigher.
    #[inline]
    pub(crate) fn terms(
        &self,
        clock: &Clock,
        (hash, key, value): (KeyHash, &K, &V),
        ttl: Option<Duration>,
    ) -> Terms {
        let weight = self.weigh(key, value);
        let ttl = ttl.or_else(|| self.ttl_by.as_ref()?(key, value));
        Terms {
            expires_at: match (ttl, &self.ttl) {
                (Some(ttl), _) => exact_deadline(clock, ttl),
                (None, Some(spread)) => spread.deadline(clock, hash),
                (None, None) => Clock::NEVER,
            },
            idles_at: self.idles_at(clock),
            refresh_at: after(clock, self.refresh_after),
            weight,
        }
    }

    /// The terms of a value that takes another's place and keeps its deadline.
    pub(crate) fn inherit(&self, clock: &Clock, key: &K, value: &V, old: Terms) -> Terms {
        Terms {
            weight: self.weigh(key, value),
            idles_at: self.idles_at(clock),
            ..old
        }
    }

    #[inline]
    pub(crate) fn idles_at(&self, clock: &Clock) -> u64 {
        after(clock, self.idle)
    }

    #[inline]
    fn weigh(&self, key: &K, value: &V) -> u64 {
        self.weigher.as_ref().map_or(1, |weigh| weigh(key, value))
    }
}

#[inline]
pub(crate) fn after(clock: &Clock, duration: Option<Duration>) -> u64 {
    duration.map_or(Clock::NEVER, |duration| clock.after(duration))
}

#[inline]
pub(crate) fn exact_deadline(clock: &Clock, ttl: Duration) -> u64 {
    if ttl.is_zero() {
        ALREADY
    } else {
        clock.after(ttl)
    }
}
