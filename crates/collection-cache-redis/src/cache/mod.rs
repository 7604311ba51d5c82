//! The public methods. Each passes its call to the code for the cache's mode.

mod read;
mod write;

use std::fmt;
use std::sync::Arc;

use crate::codec::Codec;
use crate::local_only::LocalOnly;
use crate::remote::{Call, Remote};
use crate::report::TierReporter;
use crate::settings::Settings;
use crate::stats::Counters;
use crate::{Encoding, Error, Json, Stats};

/// A cache of values of any type: in this process, in Redis, or in both.
///
/// Clones share everything, and dropping the last one closes the connections. Every operation is
/// safe to drop half-way. See the [crate documentation](crate) for the guarantees.
pub struct TieredCache<C = Json> {
    shared: Arc<CacheInner<C>>,
    skip_local: bool,
}

struct CacheInner<C> {
    mode: Mode<C>,
    codec: Arc<Codec<C>>,
    settings: Settings,
    counters: Arc<Counters>,
    _reporter: TierReporter,
}

enum Mode<C> {
    LocalOnly(Box<LocalOnly<C>>),
    Remote(Arc<Remote>),
}

/// The code that serves one call.
enum Tiers<'a, C> {
    LocalOnly(&'a LocalOnly<C>),
    Remote(Call<'a, C>),
}

impl<C: Encoding> TieredCache<C> {
    pub(crate) fn new(
        settings: Settings,
        counters: Arc<Counters>,
        remote: Option<Arc<Remote>>,
        encoding: C,
    ) -> Result<Self, Error> {
        let codec = Arc::new(Codec::new(encoding, &settings));
        let mode = match remote {
            Some(remote) => Mode::Remote(remote),
            None => Mode::LocalOnly(Box::new(LocalOnly::new(&settings, &codec, &counters)?)),
        };
        let _reporter = TierReporter::start(&settings.name, &counters);
        let shared = Arc::new(CacheInner {
            mode,
            codec,
            settings,
            counters,
            _reporter,
        });
        Ok(Self {
            shared,
            skip_local: false,
        })
    }

    /// The name that labels this cache's metrics and log lines.
    pub fn name(&self) -> &str {
        &self.shared.settings.name
    }

    /// The counts so far, and the state of the connections.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = collection_cache_redis::TieredCache::builder().connect().await?;
    /// cache.set("motto", &"festina lente".to_owned()).await?;
    /// cache.get::<String>("motto").await?;
    /// assert_eq!(cache.stats().local_hits, 1);
    /// # Ok(()) }
    /// ```
    pub fn stats(&self) -> Stats {
        self.shared.counters.snapshot()
    }

    /// A handle on the same cache whose calls neither read nor keep local copies. Its writes still
    /// drop them. Without Redis the local tier is all there is, and is not skipped.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = collection_cache_redis::TieredCache::builder().connect().await?;
    /// cache.skip_local().set("report", &vec![0_u8; 4096]).await?;
    /// # Ok(()) }
    /// ```
    #[doc(alias = "SkipLocalCache", alias = "GetSkippingLocalCache")]
    #[must_use]
    pub fn skip_local(&self) -> Self {
        Self {
            shared: Arc::clone(&self.shared),
            skip_local: true,
        }
    }

    /// Drops this process's copy of `key`, and leaves Redis as it is.
    #[doc(alias = "DeleteFromLocalCache")]
    pub fn remove_local(&self, key: &str) {
        match &self.shared.mode {
            Mode::LocalOnly(local_only) => local_only.remove(key),
            Mode::Remote(remote) => remote.local_tier.iter().for_each(|it| it.revoke(key)),
        }
    }

    /// Empties the local tier, and leaves Redis as it is.
    pub fn clear_local(&self) {
        match &self.shared.mode {
            Mode::LocalOnly(local_only) => local_only.remove_prefix(""),
            Mode::Remote(remote) => remote.local_tier.iter().for_each(|it| it.revoke_all()),
        }
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.shared.settings
    }

    /// Makes failed invalidations be retried for at least `ttl`, as other processes may store
    /// values for that long.
    pub(crate) fn retry_invalidations_for(&self, ttl: std::time::Duration) {
        if let Mode::Remote(remote) = &self.shared.mode {
            remote.pending.note_ttl(ttl);
        }
    }

    pub(crate) fn counters(&self) -> &Arc<Counters> {
        &self.shared.counters
    }

    /// The local tier, if there is no Redis.
    pub(crate) fn local_only(&self) -> Option<&LocalOnly<C>> {
        match &self.shared.mode {
            Mode::LocalOnly(local_only) => Some(local_only),
            Mode::Remote(_) => None,
        }
    }

    fn tiers(&self) -> Tiers<'_, C> {
        match &self.shared.mode {
            Mode::LocalOnly(local_only) => Tiers::LocalOnly(local_only),
            Mode::Remote(remote) => {
                let mut call = Call::new(remote, &self.shared.codec);
                call.local_tier.take_if(|_| self.skip_local);
                Tiers::Remote(call)
            }
        }
    }
}

impl<C> Clone for TieredCache<C> {
    fn clone(&self) -> Self {
        Self {
            shared: Arc::clone(&self.shared),
            skip_local: self.skip_local,
        }
    }
}

impl<C> fmt::Debug for TieredCache<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TieredCache")
            .field("name", &self.shared.settings.name)
            .field("stats", &self.shared.counters.snapshot())
            .finish_non_exhaustive()
    }
}

/// The distinct keys, in the order in which they first appear.
fn distinct(keys: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<String> {
    let mut seen = foldhash::HashSet::default();
    let owned = keys.into_iter().map(|key| key.as_ref().to_owned());
    owned.filter(|key| seen.insert(key.clone())).collect()
}
