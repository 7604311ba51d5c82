//! A cache's plain options: their checks, and the defaults that follow from them.

use std::num::NonZero;
use std::sync::LazyLock;
use std::time::Duration;

use timing_wheel::Clock;

use crate::engine::EXACT_UP_TO;
use crate::store::Policy;

const MOST_SHARDS: usize = 4096;
/// With fewer entries than this in a shard, the hit ratio starts to suffer.
const LEAST_ENTRIES_PER_SHARD: usize = 128;

/// An option has a value that cannot work. The message says which, and how to mend it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{option}` {problem}")]
pub struct ConfigError {
    option: &'static str,
    problem: String,
}

impl ConfigError {
    pub(crate) fn new(option: &'static str, problem: impl Into<String>) -> Self {
        let problem = problem.into();
        Self { option, problem }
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

#[derive(Debug, Default)]
pub(crate) struct Options {
    pub(crate) name: Option<String>,
    pub(crate) unreported: bool,
    pub(crate) estimates_curve: bool,
    pub(crate) limit: Option<usize>,
    pub(crate) weight_limit: Option<u64>,
    pub(crate) ttl: Option<Duration>,
    pub(crate) jitter: Option<f64>,
    pub(crate) idle: Option<Duration>,
    pub(crate) refresh_after: Option<Duration>,
    pub(crate) load_patience: Option<Duration>,
    pub(crate) policy: Policy,
    pub(crate) shards: Option<usize>,
    pub(crate) clock: Clock,
}

impl Options {
    pub(crate) fn check(&self) -> Result<(), ConfigError> {
        let zero = Some(Duration::ZERO);
        let zeros = [
            ("limit", self.limit == Some(0), "for no limit"),
            ("weight_limit", self.weight_limit == Some(0), "for no limit"),
            ("ttl", self.ttl == zero, "for values that do not expire"),
            ("idle", self.idle == zero, "to keep unread values"),
            (
                "refresh_after",
                self.refresh_after == zero,
                "never to refresh",
            ),
            (
                "load_patience",
                self.load_patience == zero,
                "to wait for any fetch",
            ),
        ];
        if let Some((option, _, without)) = zeros.into_iter().find(|&(_, is_zero, _)| is_zero) {
            let problem = format!("is zero: give more, or leave it out {without}");
            return Err(ConfigError::new(option, problem));
        }
        if let Some(jitter) = self.jitter.filter(|it| !(0.0..1.0).contains(it)) {
            let problem = format!("is {jitter}: give a fraction from 0 to below 1, such as 0.05");
            return Err(ConfigError::new("jitter", problem));
        }
        if let Some(shards) = self.shards.filter(|it| !(1..=MOST_SHARDS).contains(it)) {
            let problem = format!("is {shards}: give 1 to {MOST_SHARDS}, or leave it out");
            return Err(ConfigError::new("shards", problem));
        }
        if self.estimates_curve && self.limit.is_none() && self.weight_limit.is_none() {
            let problem = "has no limit to compare with: set `limit` or `weight_limit`";
            return Err(ConfigError::new("estimate_curve", problem));
        }
        if self.name.as_deref() == Some("") {
            let problem = "is empty, which Prometheus reads as no label: give one, or leave it out";
            return Err(ConfigError::new("name", problem));
        }
        Ok(())
    }

    pub(crate) fn default_shards(&self) -> usize {
        static AMPLE: LazyLock<usize> = LazyLock::new(|| {
            let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
            (cores * 4).clamp(64, MOST_SHARDS)
        });
        match self.limit.unwrap_or(usize::MAX) {
            ..=EXACT_UP_TO => 1,
            limit => AMPLE.min(limit / LEAST_ENTRIES_PER_SHARD),
        }
    }
}
