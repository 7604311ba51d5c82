//! The local tier with no Redis behind it.
//!
//! It behaves as the other modes do: a value must fit the encoding, and reading it as another type
//! gives what decoding its bytes would.

use std::any::Any;
use std::cell::Cell;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use collection_cache::Cache;
use parking_lot::{ReentrantMutex, ReentrantMutexGuard};

use crate::codec::Codec;
use crate::settings::{ExactTtl, Settings};
use crate::stats::Counters;
use crate::{Cacheable, Encoding, Error};

pub(crate) struct LocalOnly<C> {
    entries: Cache<String, LocalEntry<C>>,
    /// Counts the writes. Every write holds the lock, because some take several steps on `entries`.
    /// The lock is reentrant, because a value that a write drops may itself write.
    writing: ReentrantMutex<Cell<u64>>,
    codec: Arc<Codec<C>>,
    settings: Settings,
    counters: Arc<Counters>,
}

struct LocalEntry<C> {
    /// `None` is a not-found marker.
    value: Option<Arc<dyn AnyValue<C>>>,
    ttl: Duration,
}

impl<C> Clone for LocalEntry<C> {
    fn clone(&self) -> Self {
        Self {
            value: self.value.clone(),
            ttl: self.ttl,
        }
    }
}

impl<C: Encoding> LocalEntry<C> {
    fn new<T: Cacheable>(value: Option<T>, ttl: Duration) -> Self {
        Self {
            value: value.map(|value| Arc::new(value) as _),
            ttl,
        }
    }
}

trait AnyValue<C>: Any + Send + Sync {
    fn encode(&self, codec: &Codec<C>) -> Result<Vec<u8>, Error>;
}

impl<T: Cacheable, C: Encoding> AnyValue<C> for T {
    fn encode(&self, codec: &Codec<C>) -> Result<Vec<u8>, Error> {
        codec.encode(self)
    }
}

impl<C: Encoding> LocalOnly<C> {
    pub fn new(
        settings: Settings,
        codec: &Arc<Codec<C>>,
        counters: &Arc<Counters>,
    ) -> Result<Self, Error> {
        let mut entries = settings
            .local_tier()
            .ttl_by(|_, entry: &LocalEntry<C>| Some(entry.ttl));
        if let Some(patience) = settings.load_patience {
            entries = entries.load_patience(patience);
        }
        Ok(Self {
            entries: entries
                .build()
                .map_err(|error| Error::Config(error.to_string()))?,
            writing: ReentrantMutex::default(),
            codec: Arc::clone(codec),
            settings,
            counters: Arc::clone(counters),
        })
    }

    pub fn get<T: Cacheable>(&self, key: &str) -> Option<T> {
        let hit = self.entries.get(key).and_then(|entry| self.read(&entry));
        match hit {
            Some(_) => self.counters.local_hits.add(1),
            None => self.counters.misses.add(1),
        }
        hit?
    }

    pub fn exists(&self, key: &str) -> bool {
        self.entries
            .peek(key)
            .is_some_and(|entry| entry.value.is_some())
    }

    /// Writes only if the key has a value (`Some(true)`), only if it has none (`Some(false)`), or
    /// always (`None`). Returns whether it wrote.
    pub fn set<T: Cacheable>(
        &self,
        key: &str,
        value: &T,
        present: Option<bool>,
        ttl: Duration,
    ) -> Result<bool, Error> {
        self.codec.encode(value)?;
        let entry = LocalEntry::new(Some(value.clone()), ttl);
        let _writing = self.begin_write();
        Ok(loop {
            // A fill or an expiry may come between `peek` and the write, so `add` and `replace` check
            // the condition again.
            match (
                present,
                self.entries.peek(key).map(|old| old.value.is_some()),
            ) {
                (None, _) | (Some(false), Some(false)) => {
                    self.entries.insert(key.to_owned(), entry);
                    break true;
                }
                (Some(false), None) if self.entries.add(key.to_owned(), entry.clone()) => {
                    break true;
                }
                (Some(false), None) => {}
                (Some(true), Some(true)) => {
                    break self.entries.replace(key.to_owned(), entry).is_some();
                }
                (Some(true), None) => {
                    // This revokes a load under way, whose fetch may have read the old row.
                    self.entries.remove(key);
                    break false;
                }
                (Some(_), Some(_)) => break false,
            }
        })
    }

    pub fn increment(&self, key: &str, delta: i64, ttl: Duration) -> Result<i64, Error> {
        let _writing = self.begin_write();
        loop {
            let first = LocalEntry::new(Some(delta), ttl);
            match self.entries.peek(key) {
                None if self.entries.add(key.to_owned(), first.clone()) => return Ok(delta),
                None => {}
                Some(LocalEntry { value: None, .. }) => {
                    self.entries.insert(key.to_owned(), first);
                    return Ok(delta);
                }
                Some(old) => {
                    let sum = self
                        .read::<i64>(&old)
                        .flatten()
                        .and_then(|n| n.checked_add(delta));
                    let sum = sum.ok_or(Error::NotAnInteger)?;
                    if self
                        .entries
                        .update(key, |_| LocalEntry::new(Some(sum), old.ttl))
                        .is_some()
                    {
                        return Ok(sum);
                    }
                }
            }
        }
    }

    pub fn remove(&self, key: &str) {
        let _writing = self.begin_write();
        self.entries.remove(key);
    }

    pub fn remove_prefix(&self, prefix: &str) {
        let _writing = self.begin_write();
        self.entries.retain(|key, _| !key.starts_with(prefix));
    }

    fn begin_write(&self) -> ReentrantMutexGuard<'_, Cell<u64>> {
        let writing = self.writing.lock();
        writing.set(writing.get() + 1);
        writing
    }

    /// How many writes there have been, to any key.
    pub fn writes(&self) -> u64 {
        self.writing.lock().get()
    }

    /// Stores a value whose key was unknown when its fetch began. `writes` is the count from that
    /// moment, and nothing is stored if any key has been written since.
    pub fn fill_unless_written<T: Cacheable>(
        &self,
        writes: u64,
        key: &str,
        value: T,
        ttl: Duration,
    ) {
        let entry = self.fetched(Some(value), Some(ttl));
        let writing = self.writing.lock();
        if writing.get() == writes {
            self.entries.insert(key.to_owned(), entry);
        }
    }

    /// The first step of a `take`. It checks for the key before it reads, so that `entries` counts a
    /// miss only once, in the load that follows.
    pub fn hit<T: Cacheable>(&self, key: &str) -> Option<Option<T>> {
        let entry = self
            .entries
            .contains_key(key)
            .then(|| self.entries.get(key))??;
        self.read(&entry)
            .inspect(|_| self.counters.local_hits.add(1))
    }

    /// Loads a key that [`hit`](Self::hit) did not find.
    pub async fn take<T, E, Fut>(
        &self,
        key: &str,
        ttl: impl ExactTtl<T>,
        fetch: impl FnOnce() -> Fut,
    ) -> Result<Option<T>, Arc<E>>
    where
        T: Cacheable,
        E: Send + Sync + 'static,
        Fut: Future<Output = Result<Option<T>, E>>,
    {
        let mut fetch = Some(fetch);
        loop {
            let (unused, ttl) = (&mut fetch, &ttl);
            let fetch_entry = move || async move {
                let fetch = unused
                    .take()
                    .expect("a fetch that has run gives a value of its type");
                let value = self.count_fetch(1, fetch()).await?;
                let ttl = ttl(value.as_ref());
                Ok(self.fetched(value, ttl))
            };
            let loaded = self.entries.take_async(key, fetch_entry).await;
            match (loaded.map(|entry| self.read(&entry)), fetch.is_some()) {
                (Ok(None), _) => {
                    self.remove(key);
                    continue;
                }
                (Ok(Some(value)), true) => {
                    self.counters.shared_loads.add(1);
                    return Ok(value);
                }
                (Ok(Some(value)), false) => return Ok(value),
                (Err(error), waited) => {
                    self.counters.misses.add(waited.into());
                    return Err(error);
                }
            }
        }
    }

    /// The caller has removed duplicates from `keys`.
    pub async fn take_many<T, E, Fut>(
        &self,
        mut keys: Vec<String>,
        ttl: impl ExactTtl<T>,
        mut fetch: impl FnMut(Vec<String>) -> Fut,
    ) -> Result<HashMap<String, T>, Arc<E>>
    where
        T: Cacheable,
        E: Send + Sync + 'static,
        Fut: Future<Output = Result<Vec<(String, T)>, E>>,
    {
        let (mut values, ttl) = (HashMap::new(), &ttl);
        while !keys.is_empty() {
            let mut answered = keys.len();
            let fetch_entry = |missing: Vec<String>| {
                answered -= missing.len();
                let fetched = self.count_fetch(missing.len(), fetch(missing.clone()));
                async move {
                    let mut fetched: HashMap<_, _> = fetched.await?.into_iter().collect();
                    let entry = |key: String| {
                        let value = fetched.remove(&key);
                        let ttl = ttl(value.as_ref());
                        let entry = self.fetched(value, ttl);
                        (key, entry)
                    };
                    Ok(missing.into_iter().map(entry).collect::<Vec<_>>())
                }
            };
            let loaded = self
                .entries
                .take_many_async(std::mem::take(&mut keys), fetch_entry)
                .await;
            for (key, entry) in loaded.inspect_err(|_| self.counters.misses.add(answered))? {
                match self.read(&entry) {
                    Some(value) => values.extend(value.map(|value| (key, value))),
                    None => {
                        self.remove(&key);
                        keys.push(key);
                    }
                }
            }
            self.counters.local_hits.add(answered - keys.len());
        }
        Ok(values)
    }

    async fn count_fetch<V, E>(
        &self,
        keys: usize,
        fetch: impl Future<Output = Result<V, E>>,
    ) -> Result<V, E> {
        self.counters.misses.add(keys);
        self.counters.fetches.add(1);
        fetch
            .await
            .inspect_err(|_| self.counters.fetch_failures.add(1))
    }

    /// With a TTL of zero, an entry reaches its waiters but is not kept.
    fn fetched<T: Cacheable>(&self, value: Option<T>, ttl: Option<Duration>) -> LocalEntry<C> {
        let ttl = match value.as_ref().map(|value| self.codec.encode(value)) {
            Some(Err(error)) => {
                self.counters.failed_fills.add(1);
                tracing::warn!(cache = ?self.settings.name, %error, "a fetched value was not stored");
                Duration::ZERO
            }
            _ => self.settings.fetched_ttl(value.is_some(), ttl),
        };
        LocalEntry::new(value, ttl)
    }

    /// Returns `Some(None)` for a not-found marker, and `None` if the value cannot be read as a `T`.
    fn read<T: Cacheable>(&self, entry: &LocalEntry<C>) -> Option<Option<T>> {
        let Some(held) = entry.value.as_deref() else {
            return Some(None);
        };
        if let Some(value) = (held as &dyn Any).downcast_ref::<T>() {
            return Some(Some(value.clone()));
        }
        let value = held
            .encode(&self.codec)
            .and_then(|bytes| self.codec.decode(&bytes));
        value
            .inspect_err(|_| self.counters.bad_values.add(1))
            .ok()
            .map(Some)
    }
}
