//! Reading many keys, with one fetch for those that miss.
//!
//! A batch lands all the flights that it leads before it waits for any other. So batches that
//! overlap, in whatever order, cannot deadlock.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::Cache;
use crate::load::{self, Lead, Outcome, Reply, Role, Tally, nesting};
use crate::sync::block_on;

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq + Clone,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// The values of many keys. `fetch` is given, in order, just those that are neither cached nor
    /// being fetched by another caller, and is not called if there are none.
    ///
    /// - A repeated key counts once.
    /// - A key that the fetch leaves out is left out of the result, and nothing is cached for it.
    /// - A key that the fetch adds is ignored: nothing has guarded it against writes. If the fetch
    ///   repeats a key, the last value stands.
    /// - `fetch` is called again only to take over keys from a caller that panicked, was cancelled,
    ///   stalled, or failed with another type of error.
    /// - Values that are due for a [refresh](crate::Builder::refresh_after) are served as they are.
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
    pub async fn take_many_async<E, F>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut fetch: impl FnMut(Vec<K>) -> F,
    ) -> Result<HashMap<K, V>, Arc<E>>
    where
        E: Send + Sync + 'static,
        F: Future<Output = Result<Vec<(K, V)>, E>>,
    {
        let mut seen = HashSet::new();
        let mut wanted = Vec::new();
        for key in keys.into_iter().filter(|key| seen.insert(key.clone())) {
            let hash = self.hash(&key);
            wanted.push((key, hash, Tally::new(&self.engine, hash)));
        }

        let mut found = HashMap::with_capacity(wanted.len());
        while !wanted.is_empty() {
            let (mut leads, mut waits) = (Vec::new(), Vec::new());
            for (key, hash, tally) in std::mem::take(&mut wanted) {
                match load::begin(&self.engine, hash, &key, || key.clone(), false) {
                    Role::Hit(value) | Role::Refresh(value, _) => {
                        tally.hit();
                        found.insert(key, value);
                    }
                    Role::Lead(lead) => {
                        tally.miss();
                        leads.push((key, lead));
                    }
                    Role::Wait(wait) => waits.push((key, hash, tally, wait)),
                }
            }
            if !leads.is_empty() {
                self.fetch_batch(leads, &mut fetch, &mut found).await?;
            }
            for (key, hash, tally, wait) in waits {
                match wait.reply().await {
                    Reply::Value(value) => {
                        tally.shared_load();
                        found.insert(key, value);
                    }
                    Reply::Error(error) => return Err(error),
                    Reply::Absent => tally.miss(),
                    Reply::Retry => wanted.push((key, hash, tally)),
                }
            }
        }
        Ok(found)
    }

    async fn fetch_batch<E, F>(
        &self,
        leads: Vec<(K, Lead<K, V>)>,
        fetch: impl FnOnce(Vec<K>) -> F,
        found: &mut HashMap<K, V>,
    ) -> Result<(), Arc<E>>
    where
        E: Send + Sync + 'static,
        F: Future<Output = Result<Vec<(K, V)>, E>>,
    {
        let flights: Vec<_> = leads.iter().map(|(_, it)| it.flight().clone()).collect();
        let missing = leads.iter().map(|(key, _)| key.clone()).collect();
        let fetch = async { fetch(missing).await };
        let result = self.engine.meter.run(&flights, fetch).await;

        // Storing one value can run a listener, which may take a key that has yet to land.
        nesting::within(&flights, || {
            let mut fetched = result.map(HashMap::<K, V>::from_iter);
            for (key, lead) in leads {
                match fetched.as_mut().map(|values| values.remove(&key)) {
                    Ok(Some(value)) => {
                        lead.succeed(&value);
                        found.insert(key, value);
                    }
                    Ok(None) => lead.give_up(Outcome::Absent),
                    Err(error) => lead.give_up(Outcome::Error(error.clone())),
                }
            }
            fetched.map(drop)
        })
    }
}
