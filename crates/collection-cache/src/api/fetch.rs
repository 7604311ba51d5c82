//! Reading one key, and fetching it on a miss.

use std::borrow::Borrow;
use std::convert::identity;
use std::hash::{BuildHasher, Hash};
use std::panic;
use std::pin::pin;
use std::sync::Arc;

use equivalent::Equivalent;
use tokio::task::JoinError;
use tracing::{Instrument, Span};

use super::Cache;
use super::fetched::{FetchResult, Fetched, Shared};
use crate::cache::{CountAs, Leader, LoadKey, OwnedLeader, Role, Waiter, accept_any};
use crate::flight::Reply;
use crate::flight::cycles::{self, Dependence, Within};
use crate::sync::block_on;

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
    /// An error goes to its own caller alone, and those who were waiting then run their own fetches.
    /// [`take`](Self::take) gives one error to all instead.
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
        self.hit_or_load(self.hashed(key), fetch)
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
        self.hit_or_load_async(self.hashed(key), fetch, identity)
            .await
    }

    /// The key's value, from the cache or else from `fetch`, whose result is then stored.
    ///
    /// - Of all threads and tasks that miss a key at once, one runs its fetch and the others share
    ///   the result. If that one panics, stalls or is cancelled, another takes over with its own fetch.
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
        let fetch = || Shared::new(fetch());
        self.hit_or_load(self.hashed(key), fetch).0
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
        let key = self.hashed(key);
        self.hit_or_load_async(key, fetch, Shared::new).await.0
    }

    /// As [`take_async`](Self::take_async), but the fetch runs as a tokio task. It finishes and fills
    /// the cache even if every caller has timed out, and a [refresh](crate::Builder::refresh_after)
    /// runs in the background. The task has a `tracing` span of its own, which follows from the caller's.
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
        let key = self.hashed(key);
        let role = match self.core.fresh(key, accept_any) {
            Ok(value) => return Ok(value),
            Err(missed) => missed.begin(key, &self.core.caller),
        };
        let mut leader = match Box::pin(settle(role, key, accept_any)).await {
            Settled::Answered(Shared(result)) => return result,
            Settled::Lead(leader) => leader,
        };
        let (id, present) = (leader.fetch_id(), leader.present.take());
        leader.count_lookup(CountAs::StaleHit);
        let mut future = Box::pin(cycles::within(id, fetch));
        let mut leader = OwnedLeader::new(&self.core, leader);
        let task = async move {
            let result = Shared::new(Within(id, future.as_mut()).await);
            leader.end(|it| it.finish(FetchResult::<V>::answer(&result), None));
            result.0
        };
        let _dependence = present.is_none().then(|| Dependence::on(&[id]));
        let task = tokio::spawn(task.instrument(fetch_span(&self.core.name)));
        if let Some(present) = present {
            return Ok(present);
        }
        match task.await.map_err(JoinError::try_into_panic) {
            Ok(result) => result,
            Err(Ok(payload)) => panic::resume_unwind(payload),
            Err(Err(_)) => panic!("the tokio runtime shut down during a detached fetch"),
        }
    }

    #[inline(always)]
    fn hit_or_load<T: FetchResult<V>>(&self, key: impl LoadKey<K>, fetch: impl FnOnce() -> T) -> T {
        let missed = match self.core.fresh(key, accept_any) {
            Ok(value) => return T::from_value(value),
            Err(missed) => missed,
        };
        match missed.begin(key, &self.core.caller) {
            Role::Lead(ref mut leader) => leader.run(fetch),
            role => match block_on(settle(role, key, accept_any)) {
                Settled::Answered(result) => result,
                Settled::Lead(ref mut leader) => leader.run(fetch),
            },
        }
    }

    /// `wrap` makes the caller's result of the future's.
    #[inline]
    async fn hit_or_load_async<F: Future, T: FetchResult<V>>(
        &self,
        key: impl LoadKey<K>,
        fetch: impl FnOnce() -> F,
        wrap: impl FnOnce(F::Output) -> T,
    ) -> T {
        let role = match self.core.fresh(key, accept_any) {
            Ok(value) => return T::from_value(value),
            Err(missed) => missed.begin(key, &self.core.caller),
        };
        // The rest is boxed, so that a hit does not carry the fetch's future around with it, nor a leader the wait's.
        let load = Box::pin(async move {
            let mut leader = match role {
                Role::Lead(leader) => leader,
                role => match Box::pin(settle(role, key, accept_any)).await {
                    Settled::Answered(result) => return result,
                    Settled::Lead(leader) => leader,
                },
            };
            let id = leader.fetch_id();
            let output = Within(id, pin!(cycles::within(id, fetch))).await;
            leader.finish_with(wrap(output))
        });
        load.await
    }
}

/// The span of a fetch that may outlive its caller, and so must not keep the caller's open.
pub(crate) fn fetch_span(cache: &str) -> Span {
    let span = tracing::info_span!(parent: None, "cache_fetch", cache);
    span.follows_from(Span::current());
    span
}

impl<K: Eq, V: Clone + Send + Sync + 'static> Leader<'_, K, V> {
    #[inline(never)]
    fn run<T: FetchResult<V>>(&mut self, fetch: impl FnOnce() -> T) -> T {
        let result = cycles::within(self.fetch_id(), fetch);
        self.finish_with(result)
    }

    /// The caller of a refresh that has failed gets the old value.
    #[inline(always)]
    fn finish_with<T: FetchResult<V>>(&mut self, result: T) -> T {
        let old = self.finish(result.answer(), None);
        old.map_or(result, T::from_value)
    }
}

/// A caller's part once it has no more to wait for.
pub(crate) enum Settled<'a, K: Eq, V, T> {
    Answered(T),
    Lead(Leader<'a, K, V>),
}

/// Waits for other callers' loads until one gives an answer, or it falls to this caller to fetch.
pub(crate) async fn settle<'a, K: Eq, V: Clone + Send + Sync + 'static, T: FetchResult<V>>(
    mut role: Role<'a, K, V>,
    key: impl LoadKey<K>,
    mut usable: impl FnMut(&V) -> bool,
) -> Settled<'a, K, V, T> {
    loop {
        let mut waiter = match role {
            Role::Hit(value) => return Settled::Answered(T::from_value(value)),
            Role::Lead(leader) => return Settled::Lead(leader),
            Role::Wait(waiter) => waiter,
        };
        if let Some(result) = wait(&mut waiter, &mut usable).await {
            return Settled::Answered(result);
        }
        let found = waiter.core.fresh(key, &mut usable);
        role = found.map_or_else(|it| it.begin(key, &waiter.caller), Role::Hit);
        waiter.count_as = CountAs::Nothing;
    }
}

/// The other caller's result. If there is none that suits this caller, it must start over.
pub(super) async fn wait<K, V: Clone, T: FetchResult<V>>(
    waiter: &mut Waiter<'_, K, V>,
    usable: impl FnOnce(&V) -> bool,
) -> Option<T> {
    let result = match waiter.reply().await? {
        Reply::Value(value) if usable(&value) => {
            waiter.count_as = CountAs::SharedLoad;
            Some(T::from_value(Arc::unwrap_or_clone(value)))
        }
        Reply::Value(_) => None,
        Reply::Absent => T::absent(),
        Reply::Error(error) => return T::from_error(error),
    };
    // An answer that is of no use to this caller has failed it too.
    waiter.caller.failures_left = waiter.caller.failures_left.saturating_sub(1);
    result
}
