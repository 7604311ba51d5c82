//! The public methods. This file has the cache's handle and its operations on one key.

mod atomic;
mod many;
mod reserve;
mod size;
mod take;
mod take_many;
mod weak;

use std::borrow::Borrow;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

use equivalent::Equivalent;
use timing_wheel::Clock;

pub use self::atomic::Op;
pub use self::many::Iter;
pub use self::reserve::{Lookup, Reservation};
pub use self::weak::WeakCache;
use crate::curve::Event;
use crate::engine::SharedEngine;
use crate::hash::{DefaultHashBuilder, HashedKey, KeyHash};
use crate::meta::exact_deadline;
use crate::removal::Cause;
use crate::shard::{NewEntry, Old};

/// A concurrent cache with expiry, limits and singleflight loads, for threads and tasks alike.
///
/// Clones share the entries, and dropping the last one frees them. It needs no async runtime.
///
/// A read returns a clone of the value, so wrap a large one in an [`Arc`]. One that cannot be cloned can
/// still be written, removed and [`read`](Self::read) in place. A value's `Clone`, and a
/// key's `Borrow`, `Eq`, `Equivalent`, `Clone`, `ToOwned` and `Drop`, run under a lock and must not call the cache.
///
/// | to | call |
/// | --- | --- |
/// | read, or fetch on a miss | [`get_or_fetch`](Self::get_or_fetch), [`get_or_fetch_async`](Self::get_or_fetch_async) |
/// | the same, with one error for all who wait | [`take`](Self::take), [`take_async`](Self::take_async), [`take_detached`](Self::take_detached), [`take_many`](Self::take_many) |
/// | the same, without a closure or for a value that has gone bad | [`get_or_reserve`](Self::get_or_reserve), [`get_or_reserve_async`](Self::get_or_reserve_async) |
/// | read | [`get`](Self::get), [`read`](Self::read), [`get_many`](Self::get_many), [`peek`](Self::peek), [`iter`](Self::iter) |
/// | write | [`insert`](Self::insert), [`insert_with_ttl`](Self::insert_with_ttl), [`set_ttl`](Self::set_ttl) |
/// | write atomically | [`add`](Self::add), [`replace`](Self::replace), [`update`](Self::update), [`upsert`](Self::upsert), [`compute`](Self::compute), [`increment`](Self::increment) |
/// | remove | [`remove`](Self::remove), [`remove_if`](Self::remove_if), [`retain`](Self::retain), [`clear`](Self::clear) |
/// | watch and resize | [`stats`](Self::stats), [`len`](Self::len), [`set_limit`](Self::set_limit) |
/// | see what another limit would hit | [`hit_curve`](Self::hit_curve) |
#[cfg_attr(
    feature = "snapshot",
    doc = " | restart warm | [`save`](Self::save), [`load`](Self::load) |"
)]
#[cfg_attr(
    not(feature = "snapshot"),
    doc = " | restart warm | `save` and `load`, with the feature `snapshot` |"
)]
pub struct Cache<K, V, S = DefaultHashBuilder> {
    pub(crate) engine: Arc<SharedEngine<K, V>>,
    pub(crate) hasher: Arc<S>,
}

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq,
    S: BuildHasher,
{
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
        self.engine
            .get(self.hash(key), key, |hit| Some(hit.value.clone()))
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
        self.engine.get(self.hash(key), key, |hit| {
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
        (self.engine).peek(self.hash(key), key, |it| it.value.clone())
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
        self.deadline(key).is_some()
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
        self.time_until(self.deadline(key)?)
    }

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
    /// A refresh that is under way is still stored, unless this shortens the value's life. So calling
    /// it after each `take` gives sliding expiry.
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
        let (cx, hash) = (&self.engine.cx, self.hash(key));
        self.engine.write(hash, |shard, out| {
            // The clock is read under the lock. Otherwise, of two callers with one TTL, the one that
            // read it first could come second, and seem to shorten the value's life.
            let expires_at = exact_deadline(&cx.clock, ttl);
            shard.sample(cx, hash.tag(), || Event::NewDeadline(expires_at));
            let mut keeps_its_life = false;
            let present = shard.amend(cx, hash, key, |meta| {
                keeps_its_life = expires_at >= meta.deadline();
                cx.config.change_expiry(&cx.clock, meta, expires_at);
            });
            if !keeps_its_life {
                shard.revoke_load(hash.tag(), key);
            }
            if ttl.is_zero() {
                shard.remove(cx, hash.tag(), key, Old::Unchecked, Cause::Expired, out);
            }
            present
        })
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
        let (cx, hash) = (&self.engine.cx, self.hash(key));
        self.engine.swap(hash, |shard, out| {
            shard.remove(cx, hash.tag(), key, Old::Unchecked, Cause::Removed, out);
        })
    }

    #[inline]
    fn put(&self, key: K, value: V, ttl: Option<Duration>) -> Option<V> {
        let (cx, hash) = (&self.engine.cx, self.hash(&key));
        let meta = cx.config.meta(&cx.clock, hash, &key, &value, ttl);
        let mut new = NewEntry::offer(hash, key, value, meta);
        (self.engine).swap(hash, |shard, out| {
            shard.put(cx, &mut new, Old::Unchecked, out)
        })
    }

    fn deadline<Q>(&self, key: &Q) -> Option<u64>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.engine.peek(self.hash(key), key, |it| it.deadline)
    }

    fn time_until(&self, deadline: u64) -> Option<Duration> {
        if deadline == Clock::NEVER {
            return Some(Duration::MAX);
        }
        let left = deadline.saturating_sub(self.engine.cx.clock.now());
        (left > 0).then(|| Duration::from_nanos(left))
    }
}

impl<K, V, S: BuildHasher> Cache<K, V, S> {
    #[inline]
    pub(crate) fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash {
        KeyHash::of(&*self.hasher, key)
    }

    #[inline]
    fn hashed<'a, Q: Hash + ?Sized>(&self, key: &'a Q) -> HashedKey<'a, Q> {
        let hash = self.hash(key);
        HashedKey { hash, key }
    }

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
        (self.engine).get(self.hash(key), key, |hit| Some(look.take()?(hit.value)))
    }
}

impl<K, V, S> Clone for Cache<K, V, S> {
    fn clone(&self) -> Self {
        Self {
            engine: self.engine.clone(),
            hasher: self.hasher.clone(),
        }
    }
}

impl<K, V, S> fmt::Debug for Cache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let limits = &self.engine.cx.limits;
        f.debug_struct("Cache")
            .field("name", &self.engine.name)
            .field("entries", &limits.len())
            .field("limit", &limits.limit())
            .finish_non_exhaustive()
    }
}
