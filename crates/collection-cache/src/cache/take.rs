//! Reading one key, and fetching it on a miss.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::{panic, slice};

use super::Cache;
use crate::hash::KeyHash;
use crate::load::nesting::Dependence;
use crate::load::{self, Lead, Reply, Role, Tally};
use crate::sync::block_on;

/// What is left for a caller to do, once it has no more to wait for.
enum Turn<'a, K: Eq, V, E> {
    Served(Result<V, Arc<E>>),
    Fetch(Lead<K, V>),
    Refresh(V, Lead<K, V>, Tally<'a, K, V>),
}

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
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
    /// another type of error runs its own fetch.
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<String, u32>::builder().build().unwrap();
    /// assert!(cache.take("ann", || "forty-two".parse::<u32>()).is_err());
    /// assert_eq!(cache.take("ann", || "42".parse::<u32>()), Ok(42));
    /// assert_eq!(cache.take("ann", || "not run".parse::<u32>()), Ok(42));
    /// ```
    #[doc(alias = "Take", alias = "get_with", alias = "get_or_insert_with")]
    #[inline]
    pub fn take<Q, E>(&self, key: &Q, fetch: impl FnOnce() -> Result<V, E>) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized,
        E: Send + Sync + 'static,
    {
        let hash = self.hash(key);
        match self.hit(hash, key) {
            Some(value) => Ok(value),
            None => out_of_line(|| block_on(self.load_one(hash, key, async { fetch() }))),
        }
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
        let hash = self.hash(key);
        if let Some(value) = self.hit(hash, key) {
            return Ok(value);
        }
        // Boxed, so that a hit does not carry the fetch's whole state around with it.
        Box::pin(self.load_one(hash, key, async { fetch().await })).await
    }

    /// As [`take_async`](Self::take_async), but the fetch runs as a tokio task. It finishes and fills
    /// the cache even if every caller has timed out, and a [refresh](crate::Builder::refresh_after)
    /// runs in the background.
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
        let hash = self.hash(key);
        if let Some(value) = self.hit(hash, key) {
            return Ok(value);
        }
        let spawn = |lead: Lead<K, V>| {
            let meter = self.engine.meter.clone();
            let fetch = meter.prepare(slice::from_ref(lead.flight()), fetch);
            tokio::spawn(async move { lead.run(&meter, fetch).await })
        };
        let (_dependence, task) = match self.turn(hash, key).await {
            Turn::Served(result) => return result,
            Turn::Fetch(lead) => (Dependence::on(lead.flight()), spawn(lead)),
            Turn::Refresh(present, lead, tally) => {
                tally.hit();
                spawn(lead);
                return Ok(present);
            }
        };
        task.await
            .unwrap_or_else(|error| match error.try_into_panic() {
                Ok(payload) => panic::resume_unwind(payload),
                Err(_) => panic!("the tokio runtime shut down during a detached fetch"),
            })
    }

    /// The whole of a `take` that finds a fresh value. Anything else is left uncounted.
    #[inline(always)]
    fn hit<Q>(&self, hash: KeyHash, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let cx = &self.engine.cx;
        let mut shard = self.engine.lock(hash);
        let (value, terms) = shard.read(cx, hash.tag(), key)?;
        if cx.clock.has_reached(terms.refresh_at) {
            return None;
        }
        let value = value.clone();
        shard.count_lookup(cx, hash.tag(), true);
        Some(value)
    }

    async fn load_one<Q, E>(
        &self,
        hash: KeyHash,
        key: &Q,
        fetch: impl Future<Output = Result<V, E>>,
    ) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized,
        E: Send + Sync + 'static,
    {
        match self.turn(hash, key).await {
            Turn::Served(result) => result,
            Turn::Fetch(lead) => lead.run(&self.engine.meter, fetch).await,
            Turn::Refresh(_, lead, tally) => {
                let result = lead.run(&self.engine.meter, fetch).await;
                // Looked up again, as the old value may have expired or been removed meanwhile.
                let result = result.or_else(|error| self.peek(key).ok_or(error));
                result.inspect(|_| tally.hit())
            }
        }
    }

    /// Waits on other callers' flights until one gives an answer, or it falls to this one to fetch.
    async fn turn<Q, E>(&self, hash: KeyHash, key: &Q) -> Turn<'_, K, V, E>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned: Into<K>> + ?Sized,
        E: Send + Sync + 'static,
    {
        let tally = Tally::new(&self.engine, hash);
        loop {
            let wait = match load::begin(&self.engine, hash, key, || key.to_owned().into(), true) {
                Role::Hit(value) => {
                    tally.hit();
                    return Turn::Served(Ok(value));
                }
                Role::Refresh(present, lead) => return Turn::Refresh(present, lead, tally),
                Role::Lead(lead) => {
                    tally.miss();
                    return Turn::Fetch(lead);
                }
                Role::Wait(wait) => wait,
            };
            match wait.reply().await {
                Reply::Value(value) => {
                    tally.shared_load();
                    return Turn::Served(Ok(value));
                }
                Reply::Error(error) => return Turn::Served(Err(error)),
                Reply::Absent | Reply::Retry => {}
            }
        }
    }
}

/// Keeps a miss's code, and the stack that it needs, out of the way of a hit.
#[inline(never)]
fn out_of_line<R>(code: impl FnOnce() -> R) -> R {
    code()
}
