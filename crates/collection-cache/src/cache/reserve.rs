//! Reading one key, and reserving it on a miss for a caller that fetches by itself.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use equivalent::Equivalent;

use super::Cache;
use crate::load::{OwnedLeader, Role, Settled};
use crate::shard::Caller;
use crate::sync::block_on;

/// What [`Cache::get_or_reserve`] found.
#[derive(Debug)]
#[must_use]
pub enum Lookup<K: Eq, V> {
    /// A usable value, from the cache or from another caller's fetch.
    Hit(V),
    /// It falls to this caller to fetch the value. Others who want the key wait meanwhile.
    Miss(Reservation<K, V>),
}

/// The turn to fetch a key's value, from [`Cache::get_or_reserve`].
///
/// It counts as a load. A write to the key revokes it: its value then goes to those who were waiting, and is
/// not stored. Dropping it hands the key to one waiter. That is a failed wait for
/// [`max_failed_waits`](crate::Builder::max_failed_waits), and no failure in the stats.
///
/// It can be held across an `await` or sent to another thread, and does not keep the cache alive. Since it
/// belongs to no thread or task, **the cache cannot find a circle through it**. If its holder takes the same key,
/// or two holders take each other's, they wait until [`load_patience`](crate::Builder::load_patience), or
/// for ever.
#[must_use = "dropping it hands the key to a waiter"]
pub struct Reservation<K: Eq, V>(OwnedLeader<K, V>);

impl<K: Eq, V: Clone + Send + Sync + 'static> Reservation<K, V> {
    /// Stores the value with the usual TTL, and gives it to the waiters.
    pub fn insert(self, value: V) {
        self.0.store(&value, None);
    }

    /// As [`insert`](Self::insert), with an exact TTL. With zero, only the waiters get the value.
    pub fn insert_with_ttl(self, value: V, ttl: Duration) {
        self.0.store(&value, Some(ttl));
    }
}

impl<K: Eq, V> fmt::Debug for Reservation<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reservation").finish_non_exhaustive()
    }
}

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// The key's value if it is `usable`, and otherwise the turn to fetch one.
    ///
    /// It is for a fetch that does not fit in a closure, for knowing whether you fetched, and for replacing a
    /// value that has gone bad. It shares loads with [`take`](Self::take) and
    /// [`get_or_fetch`](Self::get_or_fetch), and the key may be borrowed as for the latter.
    ///
    /// - A value that `usable` rejects is removed in the same step. So of all callers that reject it, one gets
    ///   the reservation and the others wait.
    /// - A waiter asks `usable` about the value that it would get, and starts over if it rejects that. If
    ///   a crowd keeps rejecting each new value, all are woken each time.
    ///   [`max_failed_waits`](crate::Builder::max_failed_waits) bounds that.
    /// - `usable` runs **under a lock** and must not call the cache. It may be asked twice about one value.
    /// - When a value is due for a [refresh](crate::Builder::refresh_after), one caller gets a `Miss` while the
    ///   others get that value.
    ///
    /// This blocks the thread while another caller fetches, so async code calls
    /// [`get_or_reserve_async`](Self::get_or_reserve_async).
    ///
    /// ```
    /// use collection_cache::{Cache, Lookup};
    ///
    /// # fn mint() -> std::io::Result<u64> { Ok(2) }
    /// fn token(tokens: &Cache<String, u64>, refused: Option<u64>) -> std::io::Result<u64> {
    ///     match tokens.get_or_reserve("api", |&token| Some(token) != refused) {
    ///         Lookup::Hit(token) => Ok(token),
    ///         Lookup::Miss(reservation) => {
    ///             let token = mint()?; // An error drops the reservation, and one waiter gets its own.
    ///             reservation.insert(token);
    ///             Ok(token)
    ///         }
    ///     }
    /// }
    ///
    /// let tokens = Cache::builder().build()?;
    /// tokens.insert("api".to_owned(), 1);
    /// assert_eq!((token(&tokens, None)?, token(&tokens, Some(1))?), (1, 2));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[doc(
        alias = "get_value_or_guard",
        alias = "get_with_if",
        alias = "or_insert_with_if"
    )]
    pub fn get_or_reserve<Q>(&self, key: &Q, mut usable: impl FnMut(&V) -> bool) -> Lookup<K, V>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        let key = self.hashed(key);
        match Role::new(&self.engine, key, Caller::default(), &mut usable) {
            Role::Hit(value) => Lookup::Hit(value),
            other => self.lookup_of(block_on(other.settle(&self.engine, key, usable))),
        }
    }

    /// As [`get_or_reserve`](Self::get_or_reserve), on any executor.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use collection_cache::{Cache, Lookup};
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> std::io::Result<()> {
    /// # let pages = Cache::<String, String>::builder().build().unwrap();
    /// # async fn download(_: &str) -> std::io::Result<(String, Duration)> { Ok(("<p>".to_owned(), Duration::MAX)) }
    /// let (page, status) = match pages.get_or_reserve_async("/", |_| true).await {
    ///     Lookup::Hit(page) => (page, "HIT"),
    ///     Lookup::Miss(reservation) => {
    ///         let (page, max_age) = download("/").await?;
    ///         reservation.insert_with_ttl(page.clone(), max_age);
    ///         (page, "MISS")
    ///     }
    /// };
    /// assert_eq!((page.as_str(), status), ("<p>", "MISS"));
    /// # Ok(()) }
    /// ```
    pub async fn get_or_reserve_async<Q>(
        &self,
        key: &Q,
        mut usable: impl FnMut(&V) -> bool,
    ) -> Lookup<K, V>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        let key = self.hashed(key);
        let settling = match Role::new(&self.engine, key, Caller::default(), &mut usable) {
            Role::Hit(value) => return Lookup::Hit(value),
            other => Box::pin(other.settle(&self.engine, key, usable)),
        };
        self.lookup_of(settling.await)
    }

    fn lookup_of(&self, settled: Settled<'_, K, V, V>) -> Lookup<K, V> {
        match settled {
            Settled::Answered(value) => Lookup::Hit(value),
            Settled::Fetch(fetcher) => {
                Lookup::Miss(Reservation(OwnedLeader::reserving(&self.engine, fetcher)))
            }
        }
    }
}
