//! Reading one key, and reserving it on a miss for a caller that fetches by itself.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use equivalent::Equivalent;

use super::Cache;
use super::fetch::{Settled, settle};
use crate::cache::{Answer, CountAs, OwnedLeader, Role};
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
/// not stored. Dropping it is like [`fail`](Self::fail), but is no failure in the stats.
///
/// It can be held across an `await` or sent to another thread, and does not keep the cache alive. Since it
/// belongs to no thread or task, **the cache cannot find a cycle through it**. If its holder takes the same key,
/// or two holders take each other's, they wait until [`load_patience`](crate::Builder::load_patience).
#[must_use = "dropping it hands the key to the waiters"]
pub struct Reservation<K: Eq, V> {
    leader: OwnedLeader<K, V>,
    present: Option<V>,
}

impl<K: Eq, V: Clone + Send + Sync + 'static> Reservation<K, V> {
    /// In a [refresh](crate::Builder::refresh_after), the value that was due, which other callers get meanwhile.
    pub fn present(&self) -> Option<&V> {
        self.present.as_ref()
    }

    /// Stores the value with the usual TTL, and gives it to the waiters.
    pub fn insert(mut self, value: V) {
        self.leader.end(|it| it.finish(Answer::Value(&value), None));
    }

    /// As [`insert`](Self::insert), with an exact TTL. With zero, only the waiters get the value.
    pub fn insert_with_ttl(mut self, value: V, ttl: Duration) {
        self.leader
            .end(|it| it.finish(Answer::Value(&value), Some(ttl)));
    }

    /// Ends it as a failed fetch, and leaves the waiters to fetch for themselves. In a refresh it returns the
    /// present value, unless that has expired or been removed meanwhile.
    pub fn fail(mut self) -> Option<V> {
        self.leader
            .end(|it| it.finish(Answer::Failure(None), None))?
    }
}

impl<K: Eq, V> Drop for Reservation<K, V> {
    fn drop(&mut self) {
        self.leader.decline();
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
    /// - A waiter asks `usable` about the value that it would get, and fetches for itself if it rejects that.
    /// - `usable` runs **under a lock** and must not call the cache. It may be asked twice about one value.
    /// - When a value is due for a [refresh](crate::Builder::refresh_after), one caller gets a `Miss` while the
    ///   others get that value. Its reservation [offers](Reservation::present) it too.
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
    ///         Lookup::Miss(reservation) => match mint() {
    ///             Ok(token) => {
    ///                 reservation.insert(token);
    ///                 Ok(token)
    ///             }
    ///             // If this was only a refresh, the present token is still good.
    ///             Err(error) => reservation.fail().ok_or(error),
    ///         },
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
        let found = self.core.fresh(key, &mut usable);
        match found.map_err(|missed| missed.begin(key, &self.core.caller)) {
            Ok(value) => Lookup::Hit(value),
            Err(Role::Lead(leader)) => self.lookup_of(Settled::Lead(leader)),
            Err(role) => self.lookup_of(block_on(settle(role, key, usable))),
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
        let role = match self.core.fresh(key, &mut usable) {
            Ok(value) => return Lookup::Hit(value),
            Err(missed) => missed.begin(key, &self.core.caller),
        };
        self.lookup_of(Box::pin(settle(role, key, usable)).await)
    }

    fn lookup_of(&self, settled: Settled<K, V, V>) -> Lookup<K, V> {
        match settled {
            Settled::Answered(value) => Lookup::Hit(value),
            Settled::Lead(mut leader) => {
                // The lookup is a miss even in a refresh, since the caller is told so.
                leader.count_lookup(CountAs::Miss);
                let present = leader.present.take();
                let leader = OwnedLeader::new(&self.core, leader);
                Lookup::Miss(Reservation { leader, present })
            }
        }
    }
}
