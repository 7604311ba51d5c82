use std::time::Duration;

use super::{TieredCache, Tiers, distinct};
use crate::remote::Invalidation;
use crate::target::Target;
use crate::{Cacheable, Encoding, Error};

impl<C: Encoding> TieredCache<C> {
    /// Stores `value` for the cache's TTL, in place of any value, marker or load under way.
    ///
    /// If the write fails or is dropped half-way, the key is invalidated as by
    /// [`remove`](Self::remove). So it is if the value is too large or cannot be encoded.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = collection_cache_redis::TieredCache::builder().connect().await?;
    /// cache.set("primes", &vec![2, 3, 5]).await?;
    /// assert_eq!(cache.get("primes").await?, Some(vec![2, 3, 5]));
    /// # Ok(()) }
    /// ```
    #[doc(alias = "SetCache")]
    pub async fn set<T: Cacheable>(&self, key: &str, value: &T) -> Result<(), Error> {
        self.set_with_ttl(key, value, self.shared.settings.value_ttl(None))
            .await
    }

    /// As [`set`](Self::set), for exactly `ttl`. `Duration::ZERO` removes the key, and
    /// `Duration::MAX` never expires.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = collection_cache_redis::TieredCache::builder().connect().await?;
    /// cache.set_with_ttl("code", &1234, std::time::Duration::from_secs(30)).await?;
    /// # Ok(()) }
    /// ```
    #[doc(alias = "SetWithExpire")]
    pub async fn set_with_ttl<T: Cacheable>(
        &self,
        key: &str,
        value: &T,
        ttl: Duration,
    ) -> Result<(), Error> {
        match ttl.is_zero() {
            true => self.remove(key).await,
            false => self.store(key, value, None, Some(ttl)).await.map(drop),
        }
    }

    /// Stores `value` only if `key` has none, and says whether it did. Markers and leases are not
    /// values. `ttl` is exact, or `None` for the cache's. While a failed
    /// [`remove_prefix`](Self::remove_prefix) of the key is pending, it gives [`Error::Unavailable`].
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = collection_cache_redis::TieredCache::builder().connect().await?;
    /// assert!(cache.set_if_absent("winner", &1, None).await?);
    /// assert!(!cache.set_if_absent("winner", &2, None).await?);
    /// # Ok(()) }
    /// ```
    #[doc(alias = "SetNX", alias = "add")]
    pub async fn set_if_absent<T: Cacheable>(
        &self,
        key: &str,
        value: &T,
        ttl: Option<Duration>,
    ) -> Result<bool, Error> {
        self.store(key, value, Some(false), ttl).await
    }

    /// Stores `value` only if `key` has one, and says whether it did. Either way, a load under way
    /// is not stored. `ttl` is exact, or `None` for the cache's.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = collection_cache_redis::TieredCache::builder().connect().await?;
    /// assert!(!cache.set_if_present("score", &1, None).await?);
    /// # Ok(()) }
    /// ```
    #[doc(alias = "SetXX", alias = "replace")]
    pub async fn set_if_present<T: Cacheable>(
        &self,
        key: &str,
        value: &T,
        ttl: Option<Duration>,
    ) -> Result<bool, Error> {
        self.store(key, value, Some(true), ttl).await
    }

    /// Writes only if the key has a value (`Some(true)`), only if it has none (`Some(false)`), or
    /// always (`None`). Returns whether it wrote.
    async fn store<T: Cacheable>(
        &self,
        key: &str,
        value: &T,
        present: Option<bool>,
        ttl: Option<Duration>,
    ) -> Result<bool, Error> {
        let ttl = self.shared.settings.value_ttl(ttl);
        let written = match (self.tiers(), present) {
            (Tiers::LocalOnly(local_only), _) => local_only.set(key, value, present, ttl),
            (Tiers::Remote(call), None) => call.set(key, value, ttl).await,
            (Tiers::Remote(call), Some(present)) => call.set_if(key, value, present, ttl).await,
        };
        let is_unfit = matches!(written, Err(Error::Encoding(_) | Error::TooLarge { .. }));
        if is_unfit && present != Some(false) {
            self.remove(key).await?;
        }
        written
    }

    /// Adds `delta` atomically, and returns the sum. The key keeps its deadline; one without a
    /// value starts from 0, with the cache's TTL.
    ///
    /// After [`Error::Unavailable`] it is unknown whether `delta` was added. The cache never
    /// repeats the addition. It also gives that error, and adds nothing, while a failed
    /// [`remove_prefix`](Self::remove_prefix) of the key is pending.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = collection_cache_redis::TieredCache::builder().connect().await?;
    /// assert_eq!(cache.increment("visits", 5).await?, 5);
    /// assert_eq!(cache.increment("visits", -2).await?, 3);
    /// # Ok(()) }
    /// ```
    #[doc(alias = "Incr", alias = "Decr", alias = "decrement")]
    pub async fn increment(&self, key: &str, delta: i64) -> Result<i64, Error> {
        let ttl = self.shared.settings.value_ttl(None);
        match self.tiers() {
            Tiers::LocalOnly(local_only) => local_only.increment(key, delta, ttl),
            Tiers::Remote(call) => call.increment(key, delta, ttl).await,
        }
    }

    /// Removes `key` from every tier and process. A fetch that is under way is not stored.
    ///
    /// If Redis does not confirm it, the error is [`Error::InvalidationPending`]: the cache keeps
    /// trying, and meanwhile this process does not serve the key from cache. The same holds if the
    /// future is dropped after its first poll.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = collection_cache_redis::TieredCache::builder().connect().await?;
    /// cache.set("a", &1).await?;
    /// cache.remove("a").await?;
    /// assert!(!cache.exists("a").await?);
    /// # Ok(()) }
    /// ```
    #[doc(alias = "Del", alias = "Delete", alias = "DelCache")]
    pub async fn remove(&self, key: &str) -> Result<(), Error> {
        self.remove_many([key]).await
    }

    /// As [`remove`](Self::remove) for many keys, pipelined. Each key that fails is retried.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = collection_cache_redis::TieredCache::builder().connect().await?;
    /// cache.remove_many(["user:1", "user:email:ann@example.com"]).await?;
    /// # Ok(()) }
    /// ```
    pub async fn remove_many(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<(), Error> {
        match self.start_invalidation(keys) {
            Some(invalidation) => invalidation.run().await,
            None => Ok(()),
        }
    }

    /// As [`remove_many`](Self::remove_many), for code that cannot wait, such as a `Drop`. When it
    /// returns, this process no longer serves the keys; a task deletes them from Redis.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = collection_cache_redis::TieredCache::builder().connect().await?;
    /// cache.set("a", &1).await?;
    /// cache.remove_in_background(["a"]);
    /// assert!(!cache.exists("a").await?);
    /// # Ok(()) }
    /// ```
    pub fn remove_in_background(&self, keys: impl IntoIterator<Item = impl AsRef<str>>) {
        drop(self.start_invalidation(keys));
    }

    /// Removes the keys from this process, and returns what is left to do in Redis.
    pub(crate) fn start_invalidation(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Option<Invalidation> {
        match self.tiers() {
            Tiers::LocalOnly(local_only) => {
                (keys.into_iter()).for_each(|key| local_only.remove(key.as_ref()));
                None
            }
            Tiers::Remote(call) => Some(Invalidation::new(
                call.remote,
                distinct(keys).into_iter().map(Target::Key).collect(),
            )),
        }
    }

    /// Removes every key that starts with `prefix`, which is text and not a pattern. A failure is
    /// retried as for [`remove`](Self::remove).
    ///
    /// It scans all of Redis, so it takes time in proportion to the number of keys there, and keys
    /// written meanwhile may stay. An empty `prefix` with no
    /// [`key_prefix`](crate::Builder::key_prefix) would empty the database, and is [`Error::Config`].
    ///
    /// A server or proxy that does not allow `SCAN`, or in a Cluster `CLUSTER NODES`, gives
    /// [`Error::Refused`]. The keys may then stay cached, and nothing is retried.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = collection_cache_redis::TieredCache::builder().connect().await?;
    /// cache.set("user:1", &1).await?;
    /// cache.remove_prefix("user:").await?;
    /// assert!(!cache.exists("user:1").await?);
    /// # Ok(()) }
    /// ```
    #[doc(alias = "ClearAll", alias = "clear")]
    pub async fn remove_prefix(&self, prefix: &str) -> Result<(), Error> {
        match self.tiers() {
            Tiers::LocalOnly(local_only) => {
                local_only.remove_prefix(prefix);
                Ok(())
            }
            Tiers::Remote(_) if prefix.is_empty() && self.settings().key_prefix.is_empty() => {
                let cause = "with no `key_prefix`, `remove_prefix(\"\")` would empty the database";
                Err(Error::Config(cause.into()))
            }
            Tiers::Remote(call) => {
                Invalidation::new(call.remote, vec![Target::Prefix(prefix.to_owned())])
                    .run()
                    .await
            }
        }
    }

    /// For a shutdown: retries every pending invalidation now, and waits until Redis has confirmed
    /// them all, for at most `timeout`. The cache stays usable.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidationPending`] if some are left. Its message counts them and gives the hashes of a few,
    /// and [`Stats::pending_invalidations`](crate::Stats::pending_invalidations) has the count.
    /// [`Error::InvalidationDropped`] if none are left, but some went past
    /// [`pending_limit`](crate::Builder::pending_limit) and their values may not have expired yet.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = collection_cache_redis::TieredCache::builder().connect().await?;
    /// cache.remove_in_background(["user:1"]);
    /// cache.flush_invalidations(std::time::Duration::from_secs(5)).await?;
    /// # Ok(()) }
    /// ```
    pub async fn flush_invalidations(&self, timeout: Duration) -> Result<(), Error> {
        match self.tiers() {
            Tiers::LocalOnly(_) => Ok(()),
            Tiers::Remote(call) => call.remote.flush(timeout).await,
        }
    }
}
