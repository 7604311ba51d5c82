//! A cache's plain options, as a configuration file has them.

use std::time::Duration;

use serde::Deserialize;

use crate::options::Options;
use crate::policy::Policy;

/// The options of a [`Builder`](super::Builder) that are no code, for [`config`](super::Builder::config). Needs the
/// feature `serde`.
///
/// Each field is the method of its name, and may be left out. Times are written as `"500ms"`, `"10m"` or `"1h 30m"`.
/// A field of any other name is an error.
///
/// ```
/// use collection_cache::{Cache, Config};
///
/// let config: Config = toml::from_str("limit = 50\nttl = \"10m\"\npolicy = \"adaptive\"")?;
/// let users: Cache<u64, String> = Cache::builder().name("users").limit(1_000).config(&config).build()?;
/// assert_eq!(users.limit(), Some(50));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each field is the builder's method")]
pub struct Config {
    pub name: Option<String>,
    pub enabled: Option<bool>,
    pub limit: Option<usize>,
    /// The weigher must come from the builder's own `weight_limit`.
    pub weight_limit: Option<u64>,
    #[serde(with = "humantime_serde")]
    pub ttl: Option<Duration>,
    pub jitter: Option<f64>,
    #[serde(with = "humantime_serde")]
    pub idle: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub refresh_after: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub refresh_before: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub load_patience: Option<Duration>,
    pub max_failed_waits: Option<u32>,
    pub policy: Option<Policy>,
    pub shards: Option<usize>,
    pub estimate_curve: Option<bool>,
}

impl Config {
    pub(super) fn apply(&self, options: &mut Options) {
        options.name = self.name.clone().or(options.name.take());
        options.disabled = self.enabled.map_or(options.disabled, |it| !it);
        options.limit = self.limit.or(options.limit);
        options.weight_limit = self.weight_limit.or(options.weight_limit);
        options.ttl = self.ttl.or(options.ttl);
        options.jitter = self.jitter.or(options.jitter);
        options.idle = self.idle.or(options.idle);
        options.refresh_after = self.refresh_after.or(options.refresh_after);
        options.refresh_before = self.refresh_before.or(options.refresh_before);
        options.load_patience = self.load_patience.or(options.load_patience);
        options.max_failed_waits = self.max_failed_waits.or(options.max_failed_waits);
        options.policy = self.policy.unwrap_or(options.policy);
        options.shards = self.shards.or(options.shards);
        options.estimates_curve = self.estimate_curve.unwrap_or(options.estimates_curve);
    }
}
