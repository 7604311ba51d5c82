//! The cache as a whole: its size, its limits and its counts.

use std::io::Write;
use std::sync::Arc;

use super::Cache;
use crate::curve::{CurvePoint, Subject};
use crate::options::ConfigError;
use crate::record::{Columns, Recording};
use crate::stats::Stats;

impl<K, V, S> Cache<K, V, S> {
    /// The name that labels its metrics and log lines.
    pub fn name(&self) -> &str {
        &self.core.name
    }

    /// The number of live entries. It [purges](Self::purge_expired) first, so the count leaves out what has expired.
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<u32, &str>::builder().build().unwrap();
    /// cache.insert(1, "one");
    /// assert_eq!(cache.len(), 1);
    /// ```
    #[doc(alias = "ItemCount")]
    pub fn len(&self) -> usize {
        self.core.purge_for_totals();
        self.core.limits.len()
    }

    /// Whether it has no live entry.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The total weight of the live entries. Without a [weigher](crate::Builder::weight_limit),
    /// each weighs 1.
    ///
    /// ```
    /// # use collection_cache::Cache;
    /// let cache = Cache::builder().weight_limit(100, |_, text: &&str| text.len() as u64).build()?;
    /// cache.insert(1, "three");
    /// assert_eq!(cache.weight(), 5);
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    pub fn weight(&self) -> u64 {
        self.core.purge_for_totals();
        self.core.limits.usage().weight
    }

    /// The most entries that it may hold, if there is such a limit.
    pub fn limit(&self) -> Option<usize> {
        self.core.limits.usage().limit.map(|it| it as usize)
    }

    /// The most weight that it may hold, if there is such a limit. In a [`Pool`](crate::Pool) this is its
    /// present share, which it may exceed while the pool has room.
    pub fn weight_limit(&self) -> Option<u64> {
        self.core.limits.usage().weight_limit
    }

    /// Changes the limit on entries. A lower one evicts, and frees the memory, before this returns.
    ///
    /// With 0 the cache holds nothing, though callers still share fetches. `usize::MAX` lifts the
    /// limit. The number of shards stays as it is. A cache that was built [switched
    /// off](crate::Builder::enabled) stays off.
    ///
    /// ```
    /// # let mut cache = collection_cache::Cache::<u32, u32>::builder().limit(100).build().unwrap();
    /// cache.extend((0..100).map(|n| (n, n)));
    /// cache.set_limit(10);
    /// assert_eq!(cache.len(), 10);
    /// ```
    pub fn set_limit(&self, limit: usize) {
        self.core.resize(limit < self.core.limits.set_limit(limit));
    }

    /// Changes the limit on weight, as [`set_limit`](Self::set_limit) does that on entries.
    ///
    /// # Errors
    ///
    /// If the cache was built without a [`weight_limit`](crate::Builder::weight_limit), and so has no
    /// weigher, or if it is in a [`Pool`](crate::Pool).
    ///
    /// ```
    /// # use collection_cache::Cache;
    /// let cache = Cache::builder().weight_limit(100, |_, text: &&str| text.len() as u64).build()?;
    /// cache.insert(1, "three");
    /// cache.set_weight_limit(4)?;
    /// assert_eq!((cache.weight_limit(), cache.len()), (Some(4), 0));
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    pub fn set_weight_limit(&self, limit: u64) -> Result<(), ConfigError> {
        let refuse = |why| Err(ConfigError::new("weight_limit", why).of(Some(self.name())));
        if self.core.limits.pool.is_some() {
            return refuse("of this cache is set by its pool: call `Pool::set_limit`");
        }
        let Some(weights) = &self.core.limits.weights else {
            return refuse("was not set when the cache was built: set it there, with a weigher");
        };
        self.core.resize(limit < weights.set_limit(limit));
        Ok(())
    }

    /// Removes every entry. No fetch that is under way will be stored. The stats are kept.
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<u32, &str>::builder().build().unwrap();
    /// cache.insert(1, "one");
    /// cache.clear();
    /// assert!(cache.is_empty());
    /// ```
    #[doc(alias = "Flush", alias = "ClearAll")]
    pub fn clear(&self) {
        self.core.recorder.note_clear(self.core.clock.now());
        self.core.lock_each().for_each(|mut shard| shard.clear());
    }

    /// Removes the expired entries now, on this thread.
    ///
    /// It is seldom needed: they are invisible already, and go by themselves within milliseconds.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let cache = collection_cache::Cache::<u32, &str>::builder().build().unwrap();
    /// cache.insert_with_ttl(1, "one", Duration::from_millis(1));
    /// std::thread::sleep(Duration::from_millis(1));
    /// cache.purge_expired();
    /// assert_eq!(cache.stats().expirations, 1);
    /// ```
    #[doc(alias = "DeleteExpired")]
    pub fn purge_expired(&self) {
        self.core.purge_expired();
    }

    /// The hit ratio that LRU would get on the recent traffic at 1/4, 1/2, 1, 2, 4 and 8 times the
    /// present limit, allowing for expiry and removals. With two limits, both are scaled.
    ///
    /// It is empty without [`estimate_curve`](crate::Builder::estimate_curve). It is also empty until
    /// it has seen enough at the present limit: 1,000 lookups, and four for each entry that fits. A cache
    /// in a [`Pool`](crate::Pool) always has a curve, around its present share, from 1,000 lookups on.
    ///
    /// ```
    /// # use collection_cache::Cache;
    /// let cache: Cache<u32, u32> = Cache::builder().limit(100).estimate_curve().build().unwrap();
    /// assert!(cache.hit_curve().is_empty());
    ///
    /// // A loop over 150 keys never hits in an LRU cache of 100, and nearly always in one of 200.
    /// for key in (0..150).cycle().take(15_000) {
    ///     cache.take(&key, || Ok::<_, ()>(key)).unwrap();
    /// }
    /// let curve = cache.hit_curve();
    /// assert!(curve[2].limit == 100 && curve[2].hit_ratio < 0.01);
    /// assert!(curve[3].limit == 200 && curve[3].hit_ratio > 0.98);
    /// ```
    pub fn hit_curve(&self) -> Vec<CurvePoint> {
        self.core.hit_curve()
    }

    /// Its counts since it was built.
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<u32, &str>::builder().build().unwrap();
    /// cache.get(&1);
    /// assert_eq!(cache.stats().misses, 1);
    /// ```
    pub fn stats(&self) -> Stats {
        self.core.stats()
    }
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static, S> Cache<K, V, S> {
    /// Starts to write a trace of this cache's traffic, from which `cargo replay FILE` tells what another TTL, limit or
    /// policy would hit. It follows about one key in `one_key_in`: choose that so that a thousand or more of those fit
    /// in the cache.
    ///
    /// The trace is CSV, with a salted hash for each key, and no value. A thread of its own writes it in large pieces, so
    /// callers never wait for `writer`, and that needs no buffer.
    ///
    /// # Panics
    ///
    /// If `one_key_in` is zero.
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<u32, u32>::builder().build().unwrap();
    /// # let file = std::io::sink();
    /// let recording = cache.record(file, 1);
    /// cache.get_or_fetch(&7, || 49);
    /// assert_eq!(recording.finish()?.events, 2);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn record(&self, writer: impl Write + Send + 'static, one_key_in: u32) -> Recording {
        assert!(
            one_key_in > 0,
            "`one_key_in` is zero: give 1 to record every key"
        );
        let rules = &self.core.rules;
        let columns = Columns {
            cache: Arc::downgrade(&self.core) as _,
            began: self.core.clock.now(),
            before: self.core.lookups(),
            ttl: (rules.idle.is_none() && rules.hooks.ttl_by.is_none()).then(|| rules.ttl()),
            has_weights: self.core.limits.weights.is_some(),
            one_key_in,
        };
        self.core.recorder.start(writer, columns)
    }
}
