//! Reading many keys, with one fetch for those that miss or are due for a refresh.
//!
//! A batch ends all the loads that it leads before it waits for any other. So batches that overlap, in
//! whatever order, cannot deadlock.
//!
//! The result's map is built last. Between lookups, which have atomic operations, its work would overlap with nothing.

use std::borrow::Borrow;
use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, Hash};
use std::mem;
use std::sync::Arc;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use super::Cache;
use super::fetch::wait;
use super::fetched::{FetchResult, Shared};
use crate::cache::{CountAs, Leader, Role, Waiter, accept_any};
use crate::flight::cycles::{self, LoadId, Within};
use crate::hash::KeyHash;
use crate::sync::block_on;

/// About this many reads of memory can be under way at once.
const PREFETCHED: usize = 32;

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// The live values of those keys that have one: a [`get`](Self::get) of each distinct key.
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<String, u32>::builder().build().unwrap();
    /// cache.insert("ann".to_owned(), 42);
    /// let found = cache.get_many(["ann", "bob"]);
    /// assert_eq!((found.len(), found["ann"]), (1, 42));
    /// ```
    #[doc(alias = "GetMulti")]
    pub fn get_many<'a, Q>(&self, keys: impl IntoIterator<Item = &'a Q>) -> HashMap<K, V>
    where
        V: Clone,
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized + 'a,
    {
        let keys = distinct(keys.into_iter().map(|key| (self.hash(key), key)));
        let mut found = Vec::with_capacity(keys.len());
        for (hash, key) in self.prefetched(keys) {
            found.extend(
                self.core
                    .get((hash, key), |it| Some((key, it.value.clone()))),
            );
        }
        let owned = |(key, value): (&Q, V)| (key.to_owned().into(), value);
        found.into_iter().map(owned).collect()
    }

    /// Yields the keys, having prefetched for a few at a time.
    pub(crate) fn prefetched<T>(
        &self,
        keys: Vec<(KeyHash, T)>,
    ) -> impl Iterator<Item = (KeyHash, T)> {
        let mut keys = keys.into_iter();
        (0..keys.len()).map_while(move |index| {
            if index % PREFETCHED == 0 {
                self.core
                    .prefetch(keys.as_slice().iter().take(PREFETCHED).map(|it| it.0));
            }
            keys.next()
        })
    }
}

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq + Clone,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// The values of many keys. `fetch` is given, in order, just those that are missing or due for
    /// a [refresh](crate::Builder::refresh_after) and that no other caller is fetching. It is not called
    /// if there are none.
    ///
    /// - A repeated key counts once.
    /// - A key that the fetch leaves out is left out of the result, and has no value in the cache
    ///   afterwards.
    /// - A key that the fetch adds is ignored: nothing has guarded it against writes. If the fetch
    ///   repeats a key, the last value stands.
    /// - `fetch` is called again only to take over keys from a caller that panicked, was cancelled,
    ///   stalled, or failed with another type of error.
    /// - If the fetch fails, the keys that were only due keep their old values. If those are all that
    ///   it was given, the call succeeds.
    ///
    /// In all else it is like [`take`](Self::take).
    ///
    /// # Errors
    ///
    /// The error of its own fetch, or of one that it waited for. What was fetched stays cached.
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<u32, u32>::builder().build().unwrap();
    /// cache.insert(2, 4);
    /// let squares = cache.take_many([1, 2, 3], |missing| {
    ///     assert_eq!(missing, [1, 3]);
    ///     Ok::<_, std::io::Error>(missing.into_iter().map(|n| (n, n * n)).collect())
    /// });
    /// assert_eq!(squares.unwrap(), [(1, 1), (2, 4), (3, 9)].into());
    /// ```
    pub fn take_many<E>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut fetch: impl FnMut(Vec<K>) -> Result<Vec<(K, V)>, E>,
    ) -> Result<HashMap<K, V>, Arc<E>>
    where
        E: Send + Sync + 'static,
    {
        block_on(self.take_many_async(keys, |missing| std::future::ready(fetch(missing))))
    }

    /// As [`take_many`](Self::take_many), on any executor.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// # let cache = collection_cache::Cache::<u32, u32>::builder().build().unwrap();
    /// # async fn query(ids: Vec<u32>) -> std::io::Result<Vec<(u32, u32)>> { Ok(vec![(1, 10)]) }
    /// let found = cache.take_many_async([1, 2], query).await.unwrap();
    /// assert_eq!(found, [(1, 10)].into());
    /// # }
    /// ```
    ///
    /// As the fetch may be called again, its future cannot keep a `&mut` connection. Put the reference
    /// in an async mutex, which each call locks:
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// # let cache = collection_cache::Cache::<u32, u32>::builder().build().unwrap();
    /// # struct Connection;
    /// # async fn query(_: &mut Connection, ids: Vec<u32>) -> std::io::Result<Vec<(u32, u32)>> { Ok(vec![(1, 10)]) }
    /// # let connection = &mut Connection;
    /// let connection = &tokio::sync::Mutex::new(connection);
    /// let fetch = |ids| async move { query(*connection.lock().await, ids).await };
    /// assert_eq!(cache.take_many_async([1, 2], fetch).await.unwrap().len(), 1);
    /// # }
    /// ```
    pub async fn take_many_async<E, F>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut fetch: impl FnMut(Vec<K>) -> F,
    ) -> Result<HashMap<K, V>, Arc<E>>
    where
        E: Send + Sync + 'static,
        F: Future<Output = Result<Vec<(K, V)>, E>>,
    {
        let mut keys = distinct(keys.into_iter().map(|key| (self.hash(&key), key)));
        // After the first round, `unanswered` has the last waiter of each of the `keys`, in their order.
        let (mut found, mut unanswered) = (Vec::with_capacity(keys.len()), VecDeque::new());
        while !keys.is_empty() {
            let (id, mut leaders, mut waiters) = (LoadId::new(), Vec::new(), Vec::new());
            for (hash, key) in self.prefetched(mem::take(&mut keys)) {
                let role = self.core.fresh((hash, &key), accept_any).map_err(|missed| {
                    let earlier: Option<&Waiter<K, V>> = unanswered.front();
                    let mut caller = earlier.map_or(self.core.caller, |it| it.caller);
                    (caller.batch, caller.counts_fetch) = (Some(id), leaders.is_empty());
                    missed.begin((hash, &key), &caller)
                });
                match role {
                    Ok(value) | Err(Role::Hit(value)) => found.push((key, value)),
                    Err(Role::Lead(leader)) => leaders.push((key, leader)),
                    Err(Role::Wait(waiter)) => waiters.push((key, waiter)),
                }
                if let Some(mut earlier) = unanswered.pop_front() {
                    earlier.count_as = CountAs::Nothing;
                }
            }
            if !leaders.is_empty() {
                let missing = Vec::from_iter(leaders.iter().map(|(key, _)| key.clone()));
                let began = self.core.clock.now();
                // The future is boxed, so that the caller's need not have room for it.
                let mut future = Box::pin(cycles::within(id, || fetch(missing)));
                let result = Within(id, future.as_mut()).await;
                // Storing one value can run a listener, which may take a key whose load has yet to end.
                cycles::within(id, || self.finish_all(leaders, result, began, &mut found))?;
            }
            for (key, mut waiter) in waiters {
                if let Some(Shared::<Option<V>, E>(result)) = wait(&mut waiter, accept_any).await {
                    found.extend(result?.map(|value| (key, value)));
                } else {
                    waiter.leave(CountAs::Nothing);
                    keys.push((waiter.hash, key));
                    unanswered.push_back(waiter);
                }
            }
        }
        Ok(HashMap::from_iter(found))
    }

    /// Ends the loads of one fetch. If that has failed, keys that were only due keep their old values, and
    /// the error is returned if some key has none.
    fn finish_all<E: Send + Sync + 'static>(
        &self,
        leaders: Vec<(K, Leader<'_, K, V>)>,
        result: Result<Vec<(K, V)>, E>,
        began: u64,
        found: &mut Vec<(K, V)>,
    ) -> Result<(), Arc<E>> {
        let ended = self.core.clock.now();
        let nanos_each = (ended - began) / leaders.len() as u64;
        let mut fetched = result.map(foldhash::HashMap::from_iter).map_err(Arc::new);
        let mut outcome = Ok(());
        for (key, mut leader) in leaders {
            let value = fetched.as_mut().map(|it| it.remove(&key));
            let result = Shared(value.map_err(|it| it.clone()));
            let old = leader.finish_at(result.answer(), None, ended, nanos_each);
            match old.map_or(result.0, |old| Ok(Some(old))) {
                Ok(value) => found.extend(value.map(|value| (key, value))),
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }
}

/// The first of each key, in order.
fn distinct<T: Eq>(keys: impl Iterator<Item = (KeyHash, T)>) -> Vec<(KeyHash, T)> {
    let mut all: Vec<(KeyHash, T)> = Vec::with_capacity(keys.size_hint().0);
    let mut seen = HashTable::with_capacity(all.capacity());
    for (hash, key) in keys {
        let is_same = |&at: &usize| all[at].1 == key;
        if let Entry::Vacant(place) =
            seen.entry(hash.tag().wide(), is_same, |&at| all[at].0.tag().wide())
        {
            place.insert(all.len());
            all.push((hash, key));
        }
    }
    all
}
