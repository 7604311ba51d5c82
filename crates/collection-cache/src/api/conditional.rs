//! Writes that depend on the key's present value, with no gap between the look and the write.

use std::borrow::Borrow;
use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use equivalent::Equivalent;

use super::Cache;
use super::number::{Number, OverflowError};
use crate::cache::Cause;

/// What [`Cache::compute`] is to do with its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Op<V> {
    /// Change nothing.
    Keep,
    /// Store this value with a new lifetime, as [`Cache::insert`] does.
    Insert(V),
    /// Remove the value, as [`Cache::remove`] does.
    Remove,
}

/// These count as neither hits nor misses, and an expired entry is absent to all of them.
impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// Inserts only if the key has no live value. Returns whether it had none.
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<&str, &str>::builder().build().unwrap();
    /// assert!(cache.add("owner", "ann"));
    /// assert!(!cache.add("owner", "bob"));
    /// ```
    #[doc(alias = "Add")]
    pub fn add(&self, key: K, value: V) -> bool {
        self.put_if(false, key, value, None).0
    }

    /// As [`add`](Self::add), for exactly `ttl`.
    pub fn add_with_ttl(&self, key: K, value: V, ttl: Duration) -> bool {
        self.put_if(false, key, value, Some(ttl)).0
    }

    /// Inserts, with a fresh lifetime, only if the key has a live value. Returns that value.
    ///
    /// Either way, a fetch of the key that is under way will not be stored, as it may have read what
    /// the caller means to replace. The same goes for [`update`](Self::update).
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<&str, &str>::builder().build().unwrap();
    /// assert_eq!(cache.replace("owner", "ann"), None);
    /// assert!(!cache.contains_key("owner"));
    /// ```
    #[doc(alias = "Replace")]
    pub fn replace(&self, key: K, value: V) -> Option<V> {
        self.put_if(true, key, value, None).1
    }

    /// As [`replace`](Self::replace), for exactly `ttl`.
    pub fn replace_with_ttl(&self, key: K, value: V, ttl: Duration) -> Option<V> {
        self.put_if(true, key, value, Some(ttl)).1
    }

    /// Replaces the key's live value with one made from it, and returns the new one. It keeps its
    /// deadline, unless [`ttl_by`](crate::Builder::ttl_by) gives an earlier one, and counts as a use.
    ///
    /// `change`, the weigher and `ttl_by` run **under a lock**: keep them short. A call to the cache from
    /// one of them panics. If one panics, the value is unchanged.
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<&str, String>::builder().build().unwrap();
    /// cache.insert("name", "ann".to_owned());
    /// assert_eq!(cache.update("name", |name| name.to_uppercase()).unwrap(), "ANN");
    /// ```
    pub fn update<Q>(&self, key: &Q, change: impl FnOnce(&V) -> V) -> Option<V>
    where
        V: Clone,
        K: Borrow<Q> + Clone,
        Q: Hash + Eq + ?Sized,
    {
        let Ok(updated) = self.try_update(key, |old| Ok::<_, Infallible>(change(old)));
        updated
    }

    /// As [`update`](Self::update) if the key has a live value. Otherwise `make` is given `None`, and
    /// what it returns is inserted. Returns the new value.
    ///
    /// `make`, the weigher and `ttl_by` run **under a lock**, and must not call the cache.
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<&str, u32>::builder().build().unwrap();
    /// let count = |seen: Option<&u32>| seen.map_or(1, |seen| seen + 1);
    /// assert_eq!(cache.upsert("visits", count), 1);
    /// assert_eq!(cache.upsert("visits", count), 2);
    /// ```
    pub fn upsert(&self, key: K, make: impl FnOnce(Option<&V>) -> V) -> V
    where
        V: Clone,
    {
        // The value is declared before the guard, so that even a panic drops it after the unlock.
        let (rules, hash) = (&self.core.rules, self.hash(&key));
        let value;
        let mut shard = self.core.write(hash);
        let (place, old) = shard.read((hash, &key));
        value = make(old.map(|it| &it.0.value));
        let meta = match old {
            Some((_, meta)) => rules.inherit(&key, &value, meta),
            None => rules.meta(hash, Some((&key, &value)), None, None),
        };
        shard.revoke((hash, &key));
        shard.put(place, key, value.clone(), &meta);
        value
    }

    /// Adds to the key's live number and returns the result, or `None` if it has none. It keeps its
    /// TTL's deadline. To start from zero instead, see [`upsert`](Self::upsert).
    ///
    /// # Errors
    ///
    /// If the result is out of range. The number is then unchanged.
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<&str, u8>::builder().build().unwrap();
    /// cache.insert("tries", 250);
    /// assert_eq!(cache.increment("tries", 5), Ok(Some(255)));
    /// assert!(cache.increment("tries", 1).is_err());
    /// assert_eq!(cache.decrement("tries", 55), Ok(Some(200)));
    /// ```
    #[doc(alias = "Increment", alias = "Incr")]
    pub fn increment<Q>(&self, key: &Q, by: V) -> Result<Option<V>, OverflowError>
    where
        K: Borrow<Q> + Clone,
        V: Number,
        Q: Hash + Eq + ?Sized,
    {
        self.try_update(key, |old| V::PLUS(*old, by).ok_or(OverflowError))
    }

    /// As [`increment`](Self::increment), subtracting.
    #[doc(alias = "Decrement", alias = "Decr")]
    pub fn decrement<Q>(&self, key: &Q, by: V) -> Result<Option<V>, OverflowError>
    where
        K: Borrow<Q> + Clone,
        V: Number,
        Q: Hash + Eq + ?Sized,
    {
        self.try_update(key, |old| V::MINUS(*old, by).ok_or(OverflowError))
    }

    /// Writes if the key's presence is as wanted. Returns whether it did, and the value replaced.
    fn put_if(&self, present: bool, key: K, value: V, ttl: Option<Duration>) -> (bool, Option<V>) {
        let hash = self.hash(&key);
        let meta = self.core.rules.meta(hash, Some((&key, &value)), ttl, None);
        let mut shard = self.core.write(hash);
        let (place, _) = shard.read((hash, &key));
        if present || !place.is_live {
            shard.revoke((hash, &key));
        }
        if place.is_live == present {
            shard.put(place, key, value, &meta);
        }
        (place.is_live == present, shard.after.displaced(shard.table))
    }

    fn try_update<Q, E>(
        &self,
        key: &Q,
        change: impl FnOnce(&V) -> Result<V, E>,
    ) -> Result<Option<V>, E>
    where
        V: Clone,
        K: Borrow<Q> + Clone,
        Q: Hash + Eq + ?Sized,
    {
        let hash = self.hash(key);
        let value;
        let mut shard = self.core.write(hash);
        let (place, Some((entry, old))) = shard.read((hash, key)) else {
            shard.revoke((hash, key));
            return Ok(None);
        };
        value = change(&entry.value)?;
        let key = entry.key.clone();
        let meta = self.core.rules.inherit(&key, &value, old);
        shard.revoke((hash, &key));
        shard.put(place, key, value.clone(), &meta);
        Ok(Some(value))
    }

    /// Shows `decide` the key's live value, and does what it says in the same step. Returns the value
    /// that was replaced or removed.
    ///
    /// `decide`, the weigher and `ttl_by` run **under a lock**, and must not call the cache. If one
    /// panics, nothing changes. [`Op::Keep`] is no write and no use, so it leaves a fetch of the key alone.
    ///
    /// ```
    /// # use collection_cache::{Cache, Op};
    /// let versions: Cache<&str, u32> = Cache::builder().build()?;
    /// let offer = |new| {
    ///     versions.compute("config", |old| match old {
    ///         Some(&old) if old >= new => Op::Keep,
    ///         _ => Op::Insert(new),
    ///     })
    /// };
    /// assert_eq!([offer(2), offer(1), offer(3)], [None, None, Some(2)]);
    /// # Ok::<(), collection_cache::ConfigError>(())
    /// ```
    #[doc(alias = "and_compute_with")]
    pub fn compute(&self, key: K, decide: impl FnOnce(Option<&V>) -> Op<V>) -> Option<V> {
        let hash = self.hash(&key);
        let op;
        let mut shard = self.core.write(hash);
        let (place, old) = shard.read((hash, &key));
        op = decide(old.map(|it| &it.0.value));
        if !matches!(op, Op::Keep) {
            shard.revoke((hash, &key));
        }
        match op {
            Op::Keep => {}
            Op::Remove => shard.remove(place, Cause::Removed),
            Op::Insert(ref value) => {
                let meta = self.core.rules.meta(hash, Some((&key, value)), None, None);
                if let Op::Insert(value) = op {
                    shard.put(place, key, value, &meta);
                }
            }
        }
        shard.after.displaced(shard.table)
    }

    /// Removes the key's live value if `unwanted` says so, and returns it.
    ///
    /// If the key has no live value, a fetch of it that is under way will not be stored, since
    /// `unwanted` cannot judge a value that has yet to arrive. `unwanted` runs **under a lock**, and
    /// must not call the cache. The key may be borrowed as for [`read`](Self::read).
    ///
    /// So **do not call it before each fetch**: every caller would revoke the fetch under way, and a busy key would
    /// never be filled. [`get_or_reserve`](Self::get_or_reserve) replaces a bad value with one fetch.
    ///
    /// ```
    /// # let owners = collection_cache::Cache::<u32, &str>::builder().build().unwrap();
    /// owners.insert(7, "bob");
    /// // Ann's claim is to go, and not one that has replaced it.
    /// assert_eq!(owners.remove_if(&7, |owner| *owner == "ann"), None);
    /// assert!(owners.contains_key(&7));
    /// ```
    pub fn remove_if<Q>(&self, key: &Q, unwanted: impl FnOnce(&V) -> bool) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let hash = self.hash(key);
        let mut shard = self.core.write(hash);
        let (place, entry) = shard.find((hash, key));
        if let Some(entry) = entry
            && !unwanted(&entry.value)
        {
            return None;
        }
        shard.revoke((hash, key));
        shard.remove(place, Cause::Removed);
        shard.after.displaced(shard.table)
    }
}
