//! The local tier with no Redis behind it.
//!
//! It behaves as the other modes do: a value must fit the encoding, and reading it as another type
//! gives what decoding its bytes would. But it keeps the value itself, so one that decoding would
//! change, such as a NaN in JSON, is stored too.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use collection_cache::{Cache, Op};
use futures_util::TryFutureExt;
use timing_wheel::Clock;

use crate::codec::Codec;
use crate::fetch::Fetch;
use crate::settings::{ExactTtl, Settings};
use crate::stats::Counters;
use crate::{Cacheable, Encoding, Error};

pub(crate) struct LocalOnly<C> {
    entries: Cache<String, LocalEntry<C>>,
    /// Counts the writes. It is raised and compared under the lock of the key at hand, so a fill either
    /// sees a write to its key or comes before it.
    writes: AtomicU64,
    clock: Clock,
    codec: Arc<Codec<C>>,
    settings: Settings,
    counters: Arc<Counters>,
}

type LocalEntry<C> = Entry<Arc<dyn AnyValue<C>>>;

#[derive(Clone)]
struct Entry<V> {
    /// `None` is a not-found marker.
    value: Option<V>,
    /// The time on the clock at which it expires. Each write gives an entry of a `Cache` a new
    /// lifetime, and with this an increment can give it what was left of the old one.
    deadline: u64,
    /// The time from which a `take` has to ask `entries` whether to refresh it.
    due: u64,
}

trait AnyValue<C>: Any + Send + Sync {
    fn encode(&self, codec: &Codec<C>) -> Result<Vec<u8>, Error>;
}

impl<T: Cacheable, C: Encoding> AnyValue<C> for T {
    fn encode(&self, codec: &Codec<C>) -> Result<Vec<u8>, Error> {
        codec.encode_unchecked(self)
    }
}

impl<C: Encoding> LocalOnly<C> {
    pub fn new(
        settings: &Settings,
        codec: &Arc<Codec<C>>,
        counters: &Arc<Counters>,
    ) -> Result<Self, Error> {
        let clock = settings.clock();
        let time_left = move |_: &String, entry: &LocalEntry<C>| match entry.deadline {
            Clock::NEVER => Some(Duration::MAX),
            deadline => Some(Duration::from_nanos(deadline.saturating_sub(clock.now()))),
        };
        let mut entries = settings.local_tier().ttl_by(time_left);
        if let Some(left) = settings.refresh_before {
            entries = entries.refresh_before(left);
        }
        let entries = entries.load_patience(settings.load_patience).build();
        Ok(Self {
            entries: entries.map_err(Error::config)?,
            writes: AtomicU64::new(0),
            clock: settings.clock(),
            codec: Arc::clone(codec),
            settings: settings.clone(),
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
        self.codec.encode_unchecked(value)?;
        let entry = self.entry(Some(value.clone()), ttl);
        let mut wrote = false;
        self.write(key, |old| {
            let has_value = old.is_some_and(|old| old.value.is_some());
            wrote = present.is_none_or(|wanted| wanted == has_value);
            match old {
                // The entry is cloned so that a refused value is not dropped under the lock.
                _ if wrote => Op::Insert(entry.clone()),
                // This revokes a load under way, whose fetch may have read the old row.
                None => Op::Remove,
                Some(_) => Op::Keep,
            }
        });
        Ok(wrote)
    }

    pub fn increment(&self, key: &str, delta: i64, ttl: Duration) -> Result<i64, Error> {
        let mut sum = Some(delta);
        self.write(key, |old| {
            let Some(old) = old.filter(|old| old.value.is_some()) else {
                return Op::Insert(self.entry(sum, ttl));
            };
            let number = self.read::<i64>(old).flatten();
            sum = number.and_then(|number| number.checked_add(delta));
            match sum {
                Some(sum) => Op::Insert(LocalEntry {
                    value: Some(Arc::new(sum)),
                    ..*old
                }),
                None => Op::Keep,
            }
        });
        sum.ok_or(Error::NotAnInteger)
    }

    pub fn remove(&self, key: &str) {
        self.write(key, |_| Op::Remove);
    }

    /// No one lock covers all the keys. So this counts twice: for the fetches that began before it, and
    /// for those that begin while it runs.
    pub fn remove_prefix(&self, prefix: &str) {
        self.writes.fetch_add(1, SeqCst);
        self.entries.retain_keys(|key| !key.starts_with(prefix));
        self.writes.fetch_add(1, SeqCst);
    }

    fn write(&self, key: &str, decide: impl FnOnce(Option<&LocalEntry<C>>) -> Op<LocalEntry<C>>) {
        self.entries.compute(key.to_owned(), |old| {
            self.writes.fetch_add(1, SeqCst);
            decide(old)
        });
    }

    /// How many writes there have been, to any key.
    pub fn writes(&self) -> u64 {
        self.writes.load(SeqCst)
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
        let entry = self.fetched(key, Some(value), &|_: Option<&T>| Some(ttl));
        let decide = |_: Option<&_>| match self.writes() == writes {
            true => Op::Insert(entry.clone()),
            false => Op::Keep,
        };
        self.entries.compute(key.to_owned(), decide);
    }

    /// The first step of a `take`. It checks for the key before it reads, so that `entries` counts a
    /// miss only once, in the load that follows.
    pub fn hit<T: Cacheable>(&self, key: &str) -> Option<Option<T>> {
        let entry = (self.entries.contains_key(key)).then(|| self.entries.get(key))??;
        if self.clock.has_reached(entry.due) {
            return None;
        }
        (self.read(&entry)).inspect(|_| self.counters.local_hits.add(1))
    }

    /// Loads or refreshes a key that [`hit`](Self::hit) did not answer. A batch of one would take twice
    /// the instructions.
    pub async fn take<T: Cacheable, E: Send + Sync + 'static>(
        &self,
        key: &str,
        ttl: impl ExactTtl<T>,
        mut fetch: impl Fetch<T, E>,
    ) -> Result<Option<T>, Arc<E>> {
        let (ttl, counters) = (&ttl, &self.counters);
        loop {
            let (is_due, mut has_missed) = (self.entries.contains_key(key), false);
            let fetch_entry = || {
                has_missed = !is_due;
                counters.misses.add(has_missed.into());
                let found = fetch(vec![key.to_owned()]);
                found.map_ok(|mut found| self.fetched(key, found.pop().map(|it| it.1), ttl))
            };
            let loaded = self.entries.take_async(key, fetch_entry).await;
            let entry = loaded.inspect_err(|_| counters.misses.add((!has_missed).into()));
            let Some(value) = self.read(&entry.map_err(Arc::unwrap_or_clone)?) else {
                self.remove(key);
                continue;
            };
            counters.local_hits.add(is_due.into());
            counters.shared_loads.add((!is_due && !has_missed).into());
            return Ok(value);
        }
    }

    /// Loads or refreshes the distinct `keys` that [`hit`](Self::hit) did not answer.
    pub async fn take_many<T: Cacheable, E: Send + Sync + 'static>(
        &self,
        mut keys: Vec<String>,
        ttl: impl ExactTtl<T>,
        mut fetch: impl Fetch<T, E>,
    ) -> Result<HashMap<String, T>, Arc<E>> {
        let (mut values, ttl, counters) = (HashMap::new(), &ttl, &self.counters);
        while !keys.is_empty() {
            // A key that is only due is a hit, even if it is fetched.
            let mut hits = keys.len();
            let fetch_entries = |missing: Vec<String>| {
                let misses = missing.iter().filter(|it| !self.entries.contains_key(*it));
                let misses = misses.count();
                counters.misses.add(misses);
                hits -= misses;
                fetch(missing.clone()).map_ok(|fetched| {
                    let mut fetched = HashMap::<_, _>::from_iter(fetched);
                    let entry = |key: String| {
                        let entry = self.fetched(&key, fetched.remove(&key), ttl);
                        (key, entry)
                    };
                    missing.into_iter().map(entry).collect()
                })
            };
            let loaded = (self.entries).take_many_async(std::mem::take(&mut keys), fetch_entries);
            let loaded = loaded.await.map_err(Arc::unwrap_or_clone);
            for (key, entry) in loaded.inspect_err(|_| counters.misses.add(hits))? {
                match self.read(&entry) {
                    Some(value) => values.extend(value.map(|value| (key, value))),
                    None => {
                        self.remove(&key);
                        keys.push(key);
                    }
                }
            }
            // A key whose value is of another type counts in the next round.
            counters.local_hits.add(hits.saturating_sub(keys.len()));
        }
        Ok(values)
    }

    fn entry<T: Cacheable>(&self, value: Option<T>, ttl: Duration) -> LocalEntry<C> {
        LocalEntry {
            due: match value {
                Some(_) => self.clock.after(self.settings.due_in(ttl).max(ttl / 2)),
                None => Clock::NEVER,
            },
            deadline: self.clock.after(ttl),
            value: value.map(|value| Arc::new(value) as _),
        }
    }

    /// With a TTL of zero, an entry reaches its waiters but is not kept.
    fn fetched<T: Cacheable>(
        &self,
        key: &str,
        value: Option<T>,
        ttl: &impl ExactTtl<T>,
    ) -> LocalEntry<C> {
        let ttl = match value.as_ref().map(|it| self.codec.encode_unchecked(it)) {
            Some(Err(error)) => {
                self.counters.count_failed_fill(key, &error);
                Duration::ZERO
            }
            _ => self
                .settings
                .fetched_ttl(value.is_some(), ttl(value.as_ref())),
        };
        self.entry(value, ttl)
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
