//! Writing and removing one key.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use super::Cache;

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// Stores a value for the cache's usual lifetime, and returns the live value that it replaced.
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<u32, &str>::builder().build().unwrap();
    /// assert_eq!(cache.insert(1, "one"), None);
    /// assert_eq!(cache.insert(1, "uno"), Some("one"));
    /// ```
    #[doc(alias = "Set", alias = "SetDefault", alias = "Put")]
    #[inline]
    pub fn insert(&self, key: K, value: V) -> Option<V> {
        self.put(key, value, None)
    }

    /// As [`insert`](Self::insert), for exactly `ttl`, with no jitter. With `Duration::ZERO` the
    /// value is expired at once, and with `Duration::MAX` it has no TTL.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use collection_cache::{Cache, ManualClock};
    /// let clock = ManualClock::new();
    /// let cache = Cache::builder().clock(clock.clone()).build().unwrap();
    /// cache.insert_with_ttl("code", 1234, Duration::from_secs(30));
    /// clock.advance(Duration::from_secs(30));
    /// assert_eq!(cache.get("code"), None);
    /// ```
    #[doc(alias = "SetWithExpire")]
    pub fn insert_with_ttl(&self, key: K, value: V, ttl: Duration) -> Option<V> {
        self.put(key, value, Some(ttl))
    }

    /// Makes the key's value expire exactly `ttl` from now, unless it falls
    /// [idle](crate::Builder::idle) first. Returns whether it has a live one.
    ///
    /// A fetch that is under way is still stored, unless this shortens the value's life. So calling it after each
    /// `take` gives sliding expiry. If the key has no value yet, the fetched one lives for `ttl` at most.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let cache = collection_cache::Cache::<u32, &str>::builder().build().unwrap();
    /// cache.insert(1, "one");
    /// assert!(cache.set_ttl(&1, Duration::ZERO));
    /// assert_eq!(cache.get(&1), None);
    /// ```
    pub fn set_ttl<Q>(&self, key: &Q, ttl: Duration) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hash = self.hash(key);
        self.core.write(hash).set_ttl((hash, key), ttl)
    }

    /// Removes the key's value and returns it, if it was live. A fetch of the key that is under way
    /// will not be stored.
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<u32, &str>::builder().build().unwrap();
    /// cache.insert(1, "one");
    /// assert_eq!(cache.remove(&1), Some("one"));
    /// assert_eq!(cache.remove(&1), None);
    /// ```
    #[doc(alias = "Del", alias = "Delete")]
    pub fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.remove_if(key, |_| true)
    }

    #[inline]
    fn put(&self, key: K, value: V, ttl: Option<Duration>) -> Option<V> {
        let hash = self.hash(&key);
        let meta = self.core.rules.meta(hash, Some((&key, &value)), ttl, None);
        let mut shard = self.core.write(hash);
        let (place, _) = shard.find((hash, &key));
        shard.revoke((hash, &key));
        shard.put(place, key, value, &meta);
        shard.after.displaced(shard.table)
    }
}
