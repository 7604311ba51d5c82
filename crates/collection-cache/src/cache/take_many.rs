//! Reading many keys, with one fetch for those that miss.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::Cache;
use crate::load;
use crate::sync::block_on;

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
        fetch: impl FnMut(Vec<K>) -> F,
    ) -> Result<HashMap<K, V>, Arc<E>>
    where
        E: Send + Sync + 'static,
        F: Future<Output = Result<Vec<(K, V)>, E>>,
    {
        let keys = Vec::from_iter(keys.into_iter().map(|key| (self.hash(&key), key)));
        load::take_many(&self.engine, keys, fetch).await
    }
}
