use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::{TieredCache, Tiers, distinct};
use crate::net::pipelined;
use crate::settings::ExactTtl;
use crate::{Cacheable, Encoding, Error, TakeError};

impl<C: Encoding> TieredCache<C> {
    /// The value of `key`. A not-found marker, a load under way and bytes that are not a `T` all
    /// give `None`. A hit in Redis reaches the local tier just after the call returns.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = collection_cache_redis::TieredCache::builder().connect().await?;
    /// cache.set("answer", &42).await?;
    /// assert_eq!(cache.get::<u32>("answer").await?, Some(42));
    /// assert_eq!(cache.get::<String>("answer").await?, None);
    /// # Ok(()) }
    /// ```
    #[doc(alias = "GetCache")]
    pub async fn get<T: Cacheable>(&self, key: &str) -> Result<Option<T>, Error> {
        match self.tiers() {
            Tiers::LocalOnly(local_only) => Ok(local_only.get(key)),
            Tiers::Remote(call) => match call.local_hit(key, false) {
                Some(hit) => Ok(hit),
                // Boxed, so that a local hit does not carry the state of a call to Redis.
                None => Box::pin(call.get(key)).await,
            },
        }
    }

    /// The values of those `keys` that have one. The reads are pipelined.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = collection_cache_redis::TieredCache::builder().connect().await?;
    /// cache.set("a", &1).await?;
    /// let found = cache.get_many::<u32>(["a", "b"]).await?;
    /// assert_eq!(found, [("a".to_owned(), 1)].into());
    /// # Ok(()) }
    /// ```
    #[doc(alias = "GetMulti")]
    pub async fn get_many<T: Cacheable>(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<HashMap<String, T>, Error> {
        let reads = pipelined(distinct(keys), |key| async move {
            Ok(self.get(&key).await?.map(|value| (key, value)))
        });
        reads
            .await
            .into_iter()
            .filter_map(Result::transpose)
            .collect()
    }

    /// Whether `key` holds a value, of any type. Markers and leases are not values.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = collection_cache_redis::TieredCache::builder().connect().await?;
    /// cache.set("a", &1).await?;
    /// assert!(cache.exists("a").await?);
    /// # Ok(()) }
    /// ```
    #[doc(alias = "IsExist")]
    pub async fn exists(&self, key: &str) -> Result<bool, Error> {
        match self.tiers() {
            Tiers::LocalOnly(local_only) => Ok(local_only.exists(key)),
            Tiers::Remote(call) => call.exists(key).await,
        }
    }

    /// The value of `key`, from `fetch` if no tier has it.
    ///
    /// Of all the callers in all processes, one fetches and the rest wait. `Ok(None)` from the
    /// fetch is cached as a not-found marker; an error is not cached. If the key is written or
    /// removed meanwhile, or the result cannot be stored, the caller still gets the result.
    ///
    /// The fetch may take other keys. If fetches take each other's keys, one inner fetch runs and
    /// is not stored: at once within a process, and after [`lease_ttl`](crate::Builder::lease_ttl)
    /// across processes.
    ///
    /// With [`refresh_before`](crate::Builder::refresh_before), `fetch` may also run for a value that
    /// is near its end. If it then fails, the caller gets that value.
    ///
    /// While Redis is unavailable this returns [`TakeError::Cache`] and does not fetch, unless
    /// [`fetch_during_outage`](crate::Builder::fetch_during_outage) is set.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = collection_cache_redis::TieredCache::builder().connect().await?;
    /// # async fn query_name(_: u64) -> std::io::Result<Option<String>> { Ok(Some("Ann".into())) }
    /// let name = cache.take("name:1", || query_name(1)).await?;
    /// assert_eq!(name.as_deref(), Some("Ann"));
    /// # Ok(()) }
    /// ```
    #[doc(alias = "Once")]
    pub async fn take<T, E, Fut>(
        &self,
        key: &str,
        fetch: impl FnOnce() -> Fut,
    ) -> Result<Option<T>, TakeError<E>>
    where
        T: Cacheable,
        E: Send + Sync + 'static,
        Fut: Future<Output = Result<Option<T>, E>>,
    {
        let ttl = |_: Option<&T>| None;
        self.take_for(key, ttl, fetch, &OnceLock::new()).await
    }

    /// As [`take`](Self::take), but a fetched value lives for exactly `ttl`, and a not-found marker
    /// no longer than that. With `Duration::ZERO` nothing is stored.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = collection_cache_redis::TieredCache::builder().connect().await?;
    /// # async fn query_price() -> std::io::Result<Option<u32>> { Ok(Some(250)) }
    /// let ttl = std::time::Duration::from_millis(500);
    /// assert_eq!(cache.take_with_ttl("price", ttl, query_price).await?, Some(250));
    /// # Ok(()) }
    /// ```
    #[doc(alias = "TakeWithExpire")]
    pub async fn take_with_ttl<T, E, Fut>(
        &self,
        key: &str,
        ttl: Duration,
        fetch: impl FnOnce() -> Fut,
    ) -> Result<Option<T>, TakeError<E>>
    where
        T: Cacheable,
        E: Send + Sync + 'static,
        Fut: Future<Output = Result<Option<T>, E>>,
    {
        let ttl = move |_: Option<&T>| Some(ttl);
        self.take_for(key, ttl, fetch, &OnceLock::new()).await
    }

    /// As [`take`](Self::take), but a fetched value lives for exactly the time that `ttl_by` gives
    /// for it. With `Duration::ZERO` the value is not stored. A not-found marker gets the cache's
    /// [`not_found_ttl`](crate::Builder::not_found_ttl).
    ///
    /// ```
    /// # use std::time::Duration;
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = collection_cache_redis::TieredCache::builder().connect().await?;
    /// #[derive(Clone, serde::Serialize, serde::Deserialize)]
    /// struct Token {
    ///     expires_in: u64,
    /// }
    /// # async fn request_token() -> std::io::Result<Option<Token>> { Ok(Some(Token { expires_in: 60 })) }
    ///
    /// let lifetime = |token: &Token| Duration::from_secs(token.expires_in);
    /// let token = cache.take_with_ttl_by("token", lifetime, request_token).await?;
    /// # assert!(token.is_some());
    /// # Ok(()) }
    /// ```
    pub async fn take_with_ttl_by<T, E, Fut>(
        &self,
        key: &str,
        ttl_by: impl Fn(&T) -> Duration,
        fetch: impl FnOnce() -> Fut,
    ) -> Result<Option<T>, TakeError<E>>
    where
        T: Cacheable,
        E: Send + Sync + 'static,
        Fut: Future<Output = Result<Option<T>, E>>,
    {
        let ttl = move |value: Option<&T>| value.map(&ttl_by);
        self.take_for(key, ttl, fetch, &OnceLock::new()).await
    }

    /// If the fetch fails, `failure` gets its error, even if a value that was only due is returned.
    pub(crate) async fn take_for<T, E, Fut>(
        &self,
        key: &str,
        ttl: impl ExactTtl<T>,
        fetch: impl FnOnce() -> Fut,
        failure: &OnceLock<Arc<E>>,
    ) -> Result<Option<T>, TakeError<E>>
    where
        T: Cacheable,
        E: Send + Sync + 'static,
        Fut: Future<Output = Result<Option<T>, E>>,
    {
        let tiers = self.tiers();
        if let Some(hit) = tiers.hit(key) {
            return Ok(hit);
        }
        let mut fetch = Some(fetch);
        // It is called again only after it has failed, and then repeats its error.
        let fetch_one = move |mut keys: Vec<String>| {
            let fetch = fetch.take();
            async move {
                let Some(fetch) = fetch else {
                    let failure = failure.get().expect("a fetch that succeeds ends its load");
                    return Err(Arc::clone(failure));
                };
                let fetched = self.counters().count_fetch(fetch()).await;
                let value = fetched.map_err(|error| Arc::clone(failure.get_or_init(|| error)))?;
                Ok(Vec::from_iter(keys.pop().zip(value)))
            }
        };
        // Boxed, so that a local hit does not carry the state of a load.
        match tiers {
            Tiers::LocalOnly(local_only) => {
                let loaded = Box::pin(local_only.take(key, ttl, fetch_one));
                loaded.await.map_err(TakeError::Fetch)
            }
            Tiers::Remote(call) => Box::pin(call.take(key, ttl, fetch_one)).await,
        }
    }

    /// As [`take`](Self::take) for many keys, with one fetch for all that are missing. A key that
    /// the fetch leaves out is not found.
    ///
    /// Keys that others are loading are waited for. If such a load comes to nothing, `fetch` is
    /// called again for those keys. If more keys are missing than their leases can be renewed for,
    /// which takes many thousands, they are fetched in several parts.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = collection_cache_redis::TieredCache::builder().connect().await?;
    /// cache.set("a", &1).await?;
    /// let found = cache
    ///     .take_many(["a", "b", "c"], |missing| async move {
    ///         assert_eq!(missing, ["b", "c"]);
    ///         Ok::<_, std::io::Error>(vec![("b".to_owned(), 2)])
    ///     })
    ///     .await?;
    /// assert_eq!((found["a"], found["b"], found.get("c")), (1, 2, None));
    /// # Ok(()) }
    /// ```
    pub async fn take_many<T, E, Fut>(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
        fetch: impl FnMut(Vec<String>) -> Fut,
    ) -> Result<HashMap<String, T>, TakeError<E>>
    where
        T: Cacheable,
        E: Send + Sync + 'static,
        Fut: Future<Output = Result<Vec<(String, T)>, E>>,
    {
        self.take_many_for(keys, |_: Option<&T>| None, fetch).await
    }

    /// As [`take_many`](Self::take_many), but `ttl` may give each fetched value an exact TTL.
    pub(crate) async fn take_many_for<T, E, Fut>(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
        ttl: impl ExactTtl<T>,
        mut fetch: impl FnMut(Vec<String>) -> Fut,
    ) -> Result<HashMap<String, T>, TakeError<E>>
    where
        T: Cacheable,
        E: Send + Sync + 'static,
        Fut: Future<Output = Result<Vec<(String, T)>, E>>,
    {
        let (tiers, mut values, mut missing) = (self.tiers(), HashMap::new(), Vec::new());
        for key in distinct(keys) {
            match tiers.hit(&key) {
                Some(hit) => values.extend(hit.map(|value| (key, value))),
                None => missing.push(key),
            }
        }
        let fetch = |keys| self.counters().count_fetch(fetch(keys));
        values.extend(match tiers {
            Tiers::LocalOnly(local_only) => {
                let loaded = local_only.take_many(missing, ttl, fetch);
                loaded.await.map_err(TakeError::Fetch)?
            }
            Tiers::Remote(call) => call.take_many(&missing, ttl, fetch).await?,
        });
        Ok(values)
    }
}

impl<C: Encoding> Tiers<'_, C> {
    /// What the local tier has for a `take`, unless that is to be refreshed.
    #[inline]
    fn hit<T: Cacheable>(&self, key: &str) -> Option<Option<T>> {
        match self {
            Self::LocalOnly(local_only) => local_only.hit(key),
            Self::Remote(call) => call.local_hit(key, true),
        }
    }
}
