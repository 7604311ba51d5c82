//! A cache's plain options: their checks, and the defaults that follow from them.

use std::num::NonZero;
use std::str::FromStr;
use std::sync::LazyLock;
use std::time::Duration;
use std::{fmt, thread};

use timing_wheel::Clock;

use crate::policy::Policy;

/// Up to this many entries, LRU order is exact across the whole cache.
pub(crate) const EXACT_UP_TO: usize = 1024;
const MOST_SHARDS: usize = 4096;
/// With fewer entries than this in a shard, the hit ratio starts to suffer.
const LEAST_ENTRIES_PER_SHARD: usize = 128;
/// A weight limit does not tell how many entries will fit. With this many shards, an adaptive cache of 300 loses
/// under a point of its hit ratio.
const SHARDS_WITH_WEIGHTS: usize = 12;

/// An option has a value that cannot work. The message says which, of which cache if that has a name, and how to mend it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    option: &'static str,
    message: String,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for ConfigError {}

impl ConfigError {
    pub(crate) fn new(option: &'static str, problem: impl fmt::Display) -> Self {
        let message = format!("`{option}` {problem}");
        Self { option, message }
    }

    pub(crate) fn of(mut self, cache: Option<&str>) -> Self {
        if let Some(cache) = cache.filter(|it| !it.is_empty()) {
            self.message = format!("cache({}) - {}", cache.escape_debug(), self.message);
        }
        self
    }

    /// The name of the [`Builder`](crate::Builder) method at fault.
    ///
    /// ```
    /// # use collection_cache::Cache;
    /// let error = Cache::<u32, u32>::builder().limit(0).build().unwrap_err();
    /// assert_eq!(error.option(), "limit");
    /// ```
    pub fn option(&self) -> &'static str {
        self.option
    }
}

/// Reads a policy's name, in any letter case, with or without its hyphen.
///
/// ```
/// # use collection_cache::Policy;
/// assert_eq!("Adaptive".parse(), Ok(Policy::Adaptive));
/// let error = "fifo".parse::<Policy>().unwrap_err();
/// assert_eq!(error.to_string(), r#"`policy` is "fifo": give one of lru, adaptive, cost-aware"#);
/// ```
impl FromStr for Policy {
    type Err = ConfigError;

    fn from_str(name: &str) -> Result<Self, ConfigError> {
        let plain = |name: &str| name.replace(['-', '_'], "").to_ascii_lowercase();
        let named = (Self::ALL.into_iter()).find(|it| plain(it.name()) == plain(name));
        named.ok_or_else(|| {
            let names = Self::ALL.map(Self::name).join(", ");
            ConfigError::new("policy", format!("is {name:?}: give one of {names}"))
        })
    }
}

#[cfg(feature = "serde")]
impl<'de> serde::Deserialize<'de> for Policy {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let name = String::deserialize(deserializer)?;
        name.parse().map_err(serde::de::Error::custom)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Options {
    pub(crate) name: Option<String>,
    pub(crate) unreported: bool,
    pub(crate) disabled: bool,
    pub(crate) estimates_curve: bool,
    pub(crate) pool_limit: Option<u64>,
    pub(crate) limit: Option<usize>,
    pub(crate) weight_limit: Option<u64>,
    pub(crate) ttl: Option<Duration>,
    pub(crate) jitter: Option<f64>,
    pub(crate) idle: Option<Duration>,
    pub(crate) refresh_after: Option<Duration>,
    pub(crate) refresh_before: Option<Duration>,
    pub(crate) load_patience: Option<Duration>,
    pub(crate) max_failed_waits: Option<u32>,
    pub(crate) policy: Policy,
    pub(crate) shards: Option<usize>,
    pub(crate) clock: Clock,
}

impl Options {
    pub(crate) fn check(&self, has_weigher: bool, has_cost_by: bool) -> Result<(), ConfigError> {
        if let Some(error) = self.first_zero().filter(|_| !self.disabled) {
            return Err(error);
        }
        if self.load_patience == Some(Duration::ZERO) {
            let problem = "is zero: give more, or `Duration::MAX` to wait for any fetch";
            return Err(ConfigError::new("load_patience", problem));
        }
        if self.max_failed_waits == Some(0) {
            let problem =
                "is zero, so that no fetch would be shared: give 1 or more, or leave it out";
            return Err(ConfigError::new("max_failed_waits", problem));
        }
        if self.weight_limit.is_some() && !has_weigher {
            let problem = "has no weigher: give the builder's `weight_limit` one";
            return Err(ConfigError::new("weight_limit", problem));
        }
        if self.pool_limit.is_some() && self.weight_limit.is_some() {
            let problem = "takes the place of `weight_limit`: give one of them";
            return Err(ConfigError::new("pool", problem));
        }
        if has_cost_by && self.policy != Policy::CostAware {
            let problem = format!(
                "needs `policy(Policy::CostAware)`: `{:?}` takes no account of cost",
                self.policy
            );
            return Err(ConfigError::new("cost_by", problem));
        }
        if let Some(jitter) = self.jitter.filter(|it| !(0.0..1.0).contains(it)) {
            let problem = format!("is {jitter}: give a fraction from 0 to below 1, such as 0.05");
            return Err(ConfigError::new("jitter", problem));
        }
        if let Some(shards) = self.shards.filter(|it| !(1..=MOST_SHARDS).contains(it)) {
            let problem = format!("is {shards}: give 1 to {MOST_SHARDS}, or leave it out");
            return Err(ConfigError::new("shards", problem));
        }
        if self.estimates_curve && self.limit.is_none() && self.most_weight().is_none() {
            let problem = "has no limit to compare with: set `limit` or `weight_limit`";
            return Err(ConfigError::new("estimate_curve", problem));
        }
        if self.name.as_deref() == Some("") {
            let problem = "is empty, which Prometheus reads as no label: give one, or leave it out";
            return Err(ConfigError::new("name", problem));
        }
        Ok(())
    }

    /// The error for the first limit or lifetime that is zero.
    fn first_zero(&self) -> Option<ConfigError> {
        const OFF: &str = ". To switch the cache off, call `enabled(false)`";
        let is_zero = |duration| duration == Some(Duration::ZERO);
        #[rustfmt::skip]
        let options = [
            ("limit", self.limit == Some(0), "for no limit", OFF),
            ("weight_limit", self.weight_limit == Some(0), "for no limit", OFF),
            ("ttl", is_zero(self.ttl), "for values that do not expire", OFF),
            ("idle", is_zero(self.idle), "to keep unread values", OFF),
            ("refresh_after", is_zero(self.refresh_after), "never to refresh", ""),
            ("refresh_before", is_zero(self.refresh_before), "never to refresh", ""),
        ];
        let (option, _, without, off) = options.into_iter().find(|it| it.1)?;
        let problem = format!("is zero: give more, or leave it out {without}{off}");
        Some(ConfigError::new(option, problem))
    }

    pub(crate) fn name(&self) -> &str {
        self.name.as_deref().unwrap_or("proc")
    }

    pub(crate) fn warn_of_late_refresh(&self) {
        let times = self.refresh_after.zip(self.ttl);
        if let Some((age, ttl)) = times.filter(|(age, ttl)| age >= ttl && !self.disabled) {
            tracing::warn!(
                "cache({}) - `refresh_after` ({age:?}) is not under `ttl` ({ttl:?}), so it refreshes no value of that TTL",
                self.name().escape_debug(),
            );
        }
    }

    /// How many nanoseconds the jitter may take from the TTL. That leaves time to refresh.
    pub(crate) fn spread_of(&self, ttl: Duration) -> u64 {
        let by_jitter = (Clock::nanos(ttl) as f64 * self.jitter.unwrap_or(0.05)) as u64;
        let refresh_after = self.refresh_after.filter(|&age| age < ttl);
        refresh_after.map_or(by_jitter, |age| by_jitter.min(Clock::nanos(ttl - age) / 2))
    }

    /// The cache's weight limit, or its pool's.
    fn most_weight(&self) -> Option<u64> {
        self.weight_limit.or(self.pool_limit)
    }

    pub(crate) fn shard_count(&self) -> usize {
        // Each entry weighs at least 1.
        let by_weight = self.most_weight().and_then(|it| usize::try_from(it).ok());
        let limits = self.limit.into_iter().chain(by_weight);
        let entries = limits.min().unwrap_or(usize::MAX);
        let ample = match self.most_weight() {
            Some(_) => SHARDS_WITH_WEIGHTS,
            None => (cores() * 4).clamp(64, MOST_SHARDS),
        };
        self.shards.unwrap_or(match entries {
            // Other caches of the pool must be able to evict from this one while a shard is locked.
            _ if self.pool_limit.is_some() => (entries / LEAST_ENTRIES_PER_SHARD).clamp(2, ample),
            ..=EXACT_UP_TO if self.policy != Policy::Adaptive => 1,
            _ => (entries / LEAST_ENTRIES_PER_SHARD).clamp(1, ample),
        })
    }
}

pub(crate) fn cores() -> usize {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| thread::available_parallelism().map_or(1, NonZero::get));
    *CORES
}
