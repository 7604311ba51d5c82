//! Reading one key.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use equivalent::Equivalent;
use timing_wheel::Clock;

use super::Cache;

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// The key's value, if it has a live one. This counts as a use, and as a hit or a miss.
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<String, u32>::builder().build().unwrap();
    /// cache.insert("ann".to_owned(), 42);
    /// assert_eq!(cache.get("ann"), Some(42));
    /// assert_eq!(cache.get("bob"), None);
    /// ```
    #[doc(alias = "Get")]
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        V: Clone,
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.core.get(self.hashed(key), |it| Some(it.value.clone()))
    }

    /// As [`get`](Self::get), with the time that the value has left: `Duration::MAX` if it never
    /// expires.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let cache = collection_cache::Cache::<u32, &str>::builder().build().unwrap();
    /// cache.insert_with_ttl(7, "token", Duration::from_secs(60));
    /// let (token, left) = cache.get_with_ttl(&7).unwrap();
    /// assert!(token == "token" && left <= Duration::from_secs(60));
    /// ```
    #[doc(alias = "GetWithExpiration")]
    pub fn get_with_ttl<Q>(&self, key: &Q) -> Option<(V, Duration)>
    where
        V: Clone,
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.core.get(self.hashed(key), |hit| {
            let left = self.time_until(hit.deadline)?;
            Some((hit.value.clone(), left))
        })
    }

    /// As [`get`](Self::get), with no effect on eviction order, idle time or stats.
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<u32, &str>::builder().build().unwrap();
    /// cache.insert(1, "one");
    /// assert_eq!(cache.peek(&1), Some("one"));
    /// assert_eq!(cache.stats().hits, 0);
    /// ```
    pub fn peek<Q>(&self, key: &Q) -> Option<V>
    where
        V: Clone,
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.core.peek(self.hashed(key), |it| it.value.clone())
    }

    /// Whether the key has a live value. It has no effect on eviction order, idle time or stats.
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<u32, &str>::builder().build().unwrap();
    /// cache.insert(1, "one");
    /// assert!(cache.contains_key(&1));
    /// ```
    #[doc(alias = "IsExist")]
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.core.peek(self.hashed(key), |_| ()).is_some()
    }

    /// The time that the key's value has left: `None` if it has none, and `Duration::MAX` if it never
    /// expires. It has no effect on eviction order, idle time or stats.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let cache = collection_cache::Cache::<u32, &str>::builder().build().unwrap();
    /// cache.insert(1, "one");
    /// assert_eq!(cache.expires_in(&1), Some(Duration::MAX));
    /// assert_eq!(cache.expires_in(&2), None);
    /// ```
    pub fn expires_in<Q>(&self, key: &Q) -> Option<Duration>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.time_until(self.core.peek(self.hashed(key), |it| it.deadline)?)
    }

    fn time_until(&self, deadline: u64) -> Option<Duration> {
        if deadline == Clock::NEVER {
            return Some(Duration::MAX);
        }
        let left = deadline.saturating_sub(self.core.clock.now());
        (left > 0).then(|| Duration::from_nanos(left))
    }
}

impl<K, V, S: BuildHasher> Cache<K, V, S> {
    /// As [`get`](Self::get), but `look` is shown the value, which is not cloned.
    ///
    /// `look` runs **under a lock**: keep it short, and do not call the cache from it.
    ///
    /// The key may be of any type that is [`Equivalent`] to `K` and hashes like it. So a struct of
    /// references can stand for a composite key, and the lookup allocates nothing:
    ///
    /// ```
    /// use collection_cache::{Cache, Equivalent};
    ///
    /// #[derive(Hash)]
    /// struct PageKey<'a>(&'a str, u32);
    ///
    /// impl Equivalent<(String, u32)> for PageKey<'_> {
    ///     fn equivalent(&self, (site, page): &(String, u32)) -> bool {
    ///         self.0 == site && self.1 == *page
    ///     }
    /// }
    ///
    /// let pages: Cache<(String, u32), Vec<u8>> = Cache::builder().build()?;
    /// pages.insert(("shop".to_owned(), 1), vec![0; 600]);
    /// assert_eq!(pages.read(&PageKey("shop", 1), |bytes| bytes.len()), Some(600));
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    #[inline]
    pub fn read<Q, R>(&self, key: &Q, look: impl FnOnce(&V) -> R) -> Option<R>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        // The closure is held out here, so that an unused one is dropped after the unlock.
        let mut look = Some(look);
        self.core
            .get(self.hashed(key), |hit| Some(look.take()?(hit.value)))
    }
}
