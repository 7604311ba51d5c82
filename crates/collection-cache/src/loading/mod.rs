//! A cache that owns its fetch. A caller that becomes a load's leader hands that part to a task.

mod builder;
mod error;
mod queue;
mod runner;

use std::borrow::Borrow;
use std::fmt::{self, Display};
use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{join_all, poll_fn};
use tokio::sync::watch;
use tokio::time::timeout;

pub use self::builder::LoadingBuilder;
pub use self::error::LoadError;
use self::queue::Answer;
use self::runner::Runner;
use crate::api::{Cache, Settled, Shared, settle};
use crate::cache::{CountAs, Leader, LoadKey, Role, accept_any};
use crate::flight::cycles::{self, Dependence, LoadId};
use crate::hash::DefaultHashBuilder;

type Loaded<V, E> = Result<Option<V>, LoadError<E>>;

/// A [`Cache`] that owns its fetch, and keeps a service answering while the source is slow or down. Needs the feature
/// `loading`, and a tokio runtime with timers.
///
/// - A fetch runs as a task, so callers that time out still fill the cache.
/// - A value that is [due](crate::Builder::refresh_after) is returned at once, and refreshed in the background. If that
///   fails, it is served until its `ttl`. It goes when the source says `None`.
/// - Loads have a [time limit](LoadingBuilder::timeout), and fetches a [bound](LoadingBuilder::concurrency) on their number.
/// - With [`fetch_many`](LoadingBuilder::fetch_many), the misses and refreshes of many callers go in one query.
///
/// Clones share everything, and dropping the last one ends the tasks. Each fetch has the `tracing` span `cache_fetch`,
/// which follows from those of the callers that began it.
///
/// ```
/// use std::time::Duration;
/// use collection_cache::{Cache, LoadingCache};
///
/// async fn query_name(id: u64) -> anyhow::Result<Option<String>> {
///     Ok((id == 7).then(|| "ann".to_owned()))
/// }
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> anyhow::Result<()> {
/// let cache = Cache::builder()
///     .limit(10_000)
///     .refresh_after(Duration::from_secs(60))
///     .ttl(Duration::from_secs(3_600))
///     .build()?;
/// let names = LoadingCache::builder(cache).fetch(query_name);
///
/// assert_eq!(names.get(&7).await?.as_deref(), Some("ann"));
/// assert_eq!(names.get(&8).await?, None);
/// # Ok(()) }
/// ```
pub struct LoadingCache<K: Eq, V, E, S = DefaultHashBuilder> {
    cache: Cache<K, V, S>,
    runner: Arc<Runner<K, V, E>>,
    handle: watch::Sender<()>,
}

impl<K, V, E, S> LoadingCache<K, V, E, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Display + Send + Sync + 'static,
    S: BuildHasher,
{
    /// The key's value, from the cache or else from the source. `None` is not cached.
    ///
    /// # Errors
    ///
    /// If the cache has no value, and the load has failed or timed out. No error is cached.
    #[inline]
    pub async fn get<Q>(&self, key: &Q) -> Result<Option<V>, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized,
    {
        let key = self.cache.hashed(key);
        // A miss looks twice, which keeps the hit's code short.
        if let Ok(value) = self.cache.core.fresh(key, accept_any) {
            return Ok(Some(value));
        }
        Box::pin(async move {
            let found = self.cache.core.fresh(key, accept_any);
            let role = found.map_or_else(|it| it.begin(key, &self.runner.caller), Role::Hit);
            self.load(role, key).await
        })
        .await
    }

    /// A [`get`](Self::get) of each key, all at once. Each has its own result, in their order, so one failure hides no
    /// other key's value.
    pub async fn get_many(&self, keys: impl IntoIterator<Item = K>) -> Vec<Loaded<V, E>> {
        let (mut results, mut loads) = (Vec::new(), Vec::new());
        let keys = Vec::from_iter(keys.into_iter().map(|key| (self.cache.hash(&key), key)));
        for (at, (hash, key)) in self.cache.prefetched(keys).enumerate() {
            match self.cache.core.fresh((hash, &key), accept_any) {
                Ok(value) => results.push(Ok(Some(value))),
                Err(missed) => {
                    let role = missed.begin((hash, &key), &self.runner.caller);
                    results.push(Ok(None));
                    loads.push(async move { (at, self.load(role, (hash, &key)).await) });
                }
            }
        }
        for (at, result) in join_all(loads).await {
            results[at] = result;
        }
        results
    }

    /// Starts to load the key now, and keeps its value meanwhile. It is for when the source has changed, so a fetch that
    /// begins after this call follows. If that fails, the value stays, and is due in a cache that refreshes.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime, unless the cache was built in one.
    pub fn refresh<Q>(&self, key: &Q)
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized,
    {
        let _runtime = self.cache.core.listeners.enter_runtime();
        let hash = self.cache.hash(key);
        self.runner.refresh(hash, key.to_owned().into());
    }

    /// The cache, for its other operations. Call its `remove` or `insert` after a write to the source.
    pub fn cache(&self) -> &Cache<K, V, S> {
        &self.cache
    }

    /// Bounds the wait for an answer: by `refresh_wait` while there is a value to fall back on, and by `timeout`.
    async fn load(&self, role: Role<'_, K, V>, key: impl LoadKey<K>) -> Loaded<V, E> {
        let (settings, mut answer) = (self.runner.settings, pin!(self.answer(role, key)));
        let present = || self.cache.core.peek(key, |it| it.value.clone());
        if !settings.refresh_wait.is_zero() && present().is_some() {
            match (timeout(settings.refresh_wait, &mut answer).await, present()) {
                (Ok(Err(_)) | Err(_), Some(old)) => return Ok(Some(old)),
                (Ok(result), _) => return result,
                (Err(_), None) => {}
            }
        }
        (timeout(settings.timeout, answer).await).unwrap_or(Err(LoadError::TimedOut))
    }

    async fn answer(&self, role: Role<'_, K, V>, key: impl LoadKey<K>) -> Loaded<V, E> {
        let mut settling = pin!(settle(role, key, accept_any));
        let settled = poll_fn(|context| {
            let poll = settling.poll_unpin(context);
            // A caller that waits inside a fetch may hold the turn that the load needs.
            if poll.is_pending() && cycles::is_inside_fetch() {
                self.runner.pass_turn(None);
            }
            poll
        });
        let Shared(result): Answer<V, E> = match settled.await {
            Settled::Answered(answer) => answer,
            Settled::Lead(leader) => self.lead(leader, key).await?,
        };
        result.map_err(Arc::unwrap_or_clone)
    }

    async fn lead(
        &self,
        mut leader: Leader<'_, K, V>,
        key: impl LoadKey<K>,
    ) -> Result<Answer<V, E>, LoadError<E>> {
        leader.count_lookup(CountAs::StaleHit);
        let (present, is_in_cycle) = (leader.present.clone(), leader.is_in_cycle);
        let (job, reply) = self.runner.job(leader, key.owned());
        let _dependence = Dependence::on(&[job.id]);
        if is_in_cycle {
            // The key's load waits for this caller, as when a batch asks for one of its own keys. So it is fetched
            // right here, within an id that stands for the key. If that comes up again, it would never end.
            let id = LoadId::from_number(key.hash().random(self.cache.core.id()) | 1 << 63);
            if cycles::is_inside(|it| it == id) {
                return Err(LoadError::Cycle);
            }
            self.runner.fetch(vec![job], id).await;
        } else {
            self.runner.push(job);
        }
        if present.is_some() && self.runner.settings.refresh_wait.is_zero() {
            return Ok(Shared(Ok(present)));
        }
        reply.await.map_err(|_| LoadError::Cancelled)
    }
}

impl<K: Eq, V, E, S> Clone for LoadingCache<K, V, E, S> {
    fn clone(&self) -> Self {
        Self {
            cache: self.cache.clone(),
            runner: self.runner.clone(),
            handle: self.handle.clone(),
        }
    }
}

impl<K: Eq, V, E, S> fmt::Debug for LoadingCache<K, V, E, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("LoadingCache").field(&self.cache).finish()
    }
}
