//! Reading one key, and fetching it on a miss.

use std::borrow::Borrow;
use std::convert::identity;
use std::hash::{BuildHasher, Hash};
use std::pin::Pin;
use std::sync::Arc;

use equivalent::Equivalent;

use super::Cache;
use crate::engine::Probe;
use crate::load::{self, FetchResult, Fetched, LoadKey, Role, SharedResult, any};
use crate::shard::Caller;

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// The key's value, from the cache or else from `fetch`, in the shape that `fetch` returns: a
    /// value, an `Option`, or a `Result` of either, with any type of error.
    ///
    /// Only a value is stored. `None` also reaches the callers that were waiting, and is no failure.
    /// An error goes to its own caller alone, and one waiter then runs its own fetch. So **failures queue**: 20
    /// callers of a fetch that fails after 5 s are answered in turn, the last after 100 s. That spares the source.
    /// [`max_failed_waits`](crate::Builder::max_failed_waits) bounds the wait, and [`take`](Self::take) gives one
    /// error to all.
    ///
    /// In all else this is a [`take`](Self::take), and the two share their loads. A
    /// [refresh](crate::Builder::refresh_after) that finds `None` removes the old value.
    ///
    /// ```
    /// # let ports = collection_cache::Cache::<String, u16>::builder().build().unwrap();
    /// assert_eq!(ports.get_or_fetch("http", || 80), 80);
    /// assert_eq!(ports.get_or_fetch("gopher", || None), None);
    /// assert_eq!(ports.get_or_fetch("https", || "443".parse::<u16>())?, 443);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// The key may be borrowed as for [`read`](Self::read). To be stored it must also convert to a `K`:
    ///
    /// ```
    /// use collection_cache::{Cache, Equivalent};
    ///
    /// #[derive(Clone, Hash)]
    /// struct PageKey<'a>(&'a str, u32);
    ///
    /// impl Equivalent<(String, u32)> for PageKey<'_> {
    ///     fn equivalent(&self, (site, page): &(String, u32)) -> bool {
    ///         self.0 == site && self.1 == *page
    ///     }
    /// }
    ///
    /// impl From<PageKey<'_>> for (String, u32) {
    ///     fn from(PageKey(site, page): PageKey<'_>) -> Self {
    ///         (site.to_owned(), page)
    ///     }
    /// }
    ///
    /// let sizes: Cache<(String, u32), usize> = Cache::builder().build()?;
    /// assert_eq!(sizes.get_or_fetch(&PageKey("shop", 1), || 600), 600);
    /// assert_eq!(sizes.get(&("shop".to_owned(), 1)), Some(600));
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    #[doc(
        alias = "get_with",
        alias = "optionally_get_with",
        alias = "get_or_insert_with"
    )]
    #[inline]
    pub fn get_or_fetch<Q, T>(&self, key: &Q, fetch: impl FnOnce() -> T) -> T
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        T: Fetched<V>,
    {
        self.hit_or_load(key, fetch)
    }

    /// As [`get_or_fetch`](Self::get_or_fetch), on any executor. The fetch runs inside the caller's
    /// future, so it may borrow, and dropping the future cancels it.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> std::io::Result<()> {
    /// # let names = collection_cache::Cache::<u64, String>::builder().build().unwrap();
    /// # async fn query(id: u64) -> std::io::Result<Option<String>> { Ok(Some("ann".to_owned())) }
    /// let name = names.get_or_fetch_async(&7, || query(7)).await?;
    /// assert_eq!(name.as_deref(), Some("ann"));
    /// # Ok(()) }
    /// ```
    #[inline]
    pub async fn get_or_fetch_async<Q, T, F>(&self, key: &Q, fetch: impl FnOnce() -> F) -> T
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        T: Fetched<V>,
        F: Future<Output = T>,
    {
        match self.hit_or_load_async(key, fetch, identity) {
            Started::Hit(value) => T::from_value(value),
            Started::Load(load) => load.await,
        }
    }

    /// The key's value, from the cache or else from `fetch`, whose result is then stored.
    ///
    /// - Of all threads and tasks that miss a key at once, one runs its fetch and the others share
    ///   the result. If that one panics or is cancelled, another takes over with its own fetch.
    /// - A write to the key during the fetch wins: the result goes to those who had asked, and is not
    ///   stored.
    /// - `fetch` runs with no lock held, and may use the cache. If it takes its own key, or fetches
    ///   take each other's, the inner fetch runs and is not stored. Work that it spawns and waits
    ///   for is not recognised as its own; [`load_patience`](crate::Builder::load_patience) frees
    ///   that.
    ///
    /// This blocks the thread while another caller fetches, so async code calls
    /// [`take_async`](Self::take_async).
    ///
    /// # Errors
    ///
    /// The fetch's error, which every waiter gets and which is not cached. A waiter that expects
    /// another type of error runs its own fetch. To get the error as it is, and not in an `Arc`, call
    /// [`get_or_fetch`](Self::get_or_fetch).
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<String, u32>::builder().build().unwrap();
    /// assert!(cache.take("ann", || "forty-two".parse::<u32>()).is_err());
    /// assert_eq!(cache.take("ann", || "42".parse::<u32>()), Ok(42));
    /// assert_eq!(cache.take("ann", || "not run".parse::<u32>()), Ok(42));
    /// ```
    #[doc(alias = "Take", alias = "try_get_with")]
    #[inline]
    pub fn take<Q, E>(&self, key: &Q, fetch: impl FnOnce() -> Result<V, E>) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized,
        E: Send + Sync + 'static,
    {
        let fetch = || SharedResult::new(fetch());
        self.hit_or_load(key, fetch).0
    }

    /// As [`take`](Self::take), on any executor. The fetch runs inside the caller's future, so it
    /// may borrow, and dropping the future cancels it.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// # let cache = collection_cache::Cache::<u64, String>::builder().build().unwrap();
    /// # async fn query(id: u64) -> std::io::Result<String> { Ok("ann".to_owned()) }
    /// let name = cache.take_async(&7, || query(7)).await.unwrap();
    /// assert_eq!(name, "ann");
    /// # }
    /// ```
    #[inline]
    pub async fn take_async<Q, E, F>(&self, key: &Q, fetch: impl FnOnce() -> F) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized,
        E: Send + Sync + 'static,
        F: Future<Output = Result<V, E>>,
    {
        match self.hit_or_load_async(key, fetch, SharedResult::new) {
            Started::Hit(value) => Ok(value),
            Started::Load(load) => load.await.0,
        }
    }

    /// As [`take_async`](Self::take_async), but the fetch runs as a tokio task. It finishes and fills
    /// the cache even if every caller has timed out, and a [refresh](crate::Builder::refresh_after)
    /// runs in the background. The task runs in the caller's `tracing` span.
    ///
    /// # Panics
    ///
    /// If it has to fetch outside a tokio runtime, if that runtime shuts down first, or if its own
    /// fetch panics.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// # use std::time::Duration;
    /// # let cache = collection_cache::Cache::<u64, String>::builder().build().unwrap();
    /// # async fn query(id: u64) -> std::io::Result<String> { Ok("ann".to_owned()) }
    /// let take = cache.take_detached(&7, || query(7));
    /// let name = tokio::time::timeout(Duration::from_secs(60), take).await;
    /// assert_eq!(name.unwrap().unwrap(), "ann");
    /// # }
    /// ```
    pub async fn take_detached<Q, E, F>(
        &self,
        key: &Q,
        fetch: impl FnOnce() -> F,
    ) -> Result<V, Arc<E>>
    where
        K: Borrow<Q> + Send + Sync + 'static,
        Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized,
        E: Send + Sync + 'static,
        F: Future<Output = Result<V, E>> + Send + 'static,
    {
        load::take_detached(&self.engine, self.hashed(key), fetch).await
    }

    #[inline(always)]
    fn hit_or_load<Q, T>(&self, key: &Q, fetch: impl FnOnce() -> T) -> T
    where
        Q: Hash + LoadKey<K> + ?Sized,
        T: FetchResult<V>,
    {
        let (engine, key) = (&**self.engine, self.hashed(key));
        match engine.look_up_fresh(key, any) {
            Probe::Answered(value) => T::from_value(value),
            Probe::Unanswered(shard) => load::load(engine, key, shard, fetch),
        }
    }

    /// It is not async, so that in a debug build its locals have left the stack before a recursive fetch.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn hit_or_load_async<Q, F, T>(
        &self,
        key: &Q,
        fetch: impl FnOnce() -> F,
        wrap: impl FnOnce(F::Output) -> T,
    ) -> Started<V, impl Future<Output = T>>
    where
        Q: Hash + LoadKey<K> + ?Sized,
        F: Future,
        T: FetchResult<V>,
    {
        let (engine, key) = (&**self.engine, self.hashed(key));
        let role = match engine.look_up_fresh(key, any) {
            Probe::Answered(value) => return Started::Hit(value),
            Probe::Unanswered(shard) => Role::after_miss(engine, key, shard, Caller::default()),
        };
        Started::Load(Box::pin(load::load_async(engine, key, role, fetch, wrap)))
    }
}

enum Started<V, F> {
    Hit(V),
    /// It is boxed, so that a hit does not carry the fetch's future around with it.
    Load(Pin<Box<F>>),
}
