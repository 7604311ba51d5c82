//! The public methods, each a few lines over [`Core`].

// The order of these is that of the methods on `Cache`'s page.
mod builder;

mod fetch;

mod read;
mod write;

mod batch;
mod conditional;
mod many;
mod reserve;
mod size;
mod weak;

#[cfg(feature = "serde")]
mod config;
mod fetched;
mod number;

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

pub use self::builder::Builder;
pub use self::conditional::Op;
#[cfg(feature = "serde")]
pub use self::config::Config;
pub use self::fetched::Fetched;
pub use self::many::Iter;
pub use self::number::{Number, OverflowError};
pub use self::reserve::{Lookup, Reservation};
pub use self::weak::WeakCache;
#[cfg(feature = "loading")]
pub(crate) use self::{
    fetch::{Settled, fetch_span, settle},
    fetched::{FetchResult, Shared},
};
use crate::cache::Core;
use crate::hash::{DefaultHashBuilder, KeyHash};

/// A concurrent cache with expiry, limits and singleflight loads, for threads and tasks alike.
///
/// Clones share the entries, and dropping the last one frees them. It needs no async runtime.
///
/// A read returns a clone of the value, so wrap a large one in an [`Arc`]. One that cannot be cloned can
/// still be written, removed and [`read`](Self::read) in place. A value's `Clone`, and a
/// key's `Borrow`, `Eq`, `Equivalent`, `Clone`, `ToOwned` and `Drop`, run under a lock, and panic if they call the cache.
///
/// | to | call |
/// | --- | --- |
/// | serve requests from a source that may be slow or down | `LoadingCache`, with the feature `loading` |
/// | read, or fetch on a miss | [`get_or_fetch`](Self::get_or_fetch), [`get_or_fetch_async`](Self::get_or_fetch_async) |
/// | the same, with one error for all who wait | [`take`](Self::take), [`take_async`](Self::take_async), [`take_detached`](Self::take_detached), [`take_many`](Self::take_many) |
/// | the same, without a closure or for a value that has gone bad | [`get_or_reserve`](Self::get_or_reserve), [`get_or_reserve_async`](Self::get_or_reserve_async) |
/// | read | [`get`](Self::get), [`read`](Self::read), [`get_many`](Self::get_many), [`peek`](Self::peek), [`iter`](Self::iter) |
/// | write | [`insert`](Self::insert), [`insert_with_ttl`](Self::insert_with_ttl), [`set_ttl`](Self::set_ttl) |
/// | write atomically | [`add`](Self::add), [`replace`](Self::replace), [`update`](Self::update), [`upsert`](Self::upsert), [`compute`](Self::compute), [`increment`](Self::increment) |
/// | remove | [`remove`](Self::remove), [`remove_if`](Self::remove_if), [`retain`](Self::retain), [`retain_keys`](Self::retain_keys), [`clear`](Self::clear) |
/// | watch and resize | [`stats`](Self::stats), [`len`](Self::len), [`set_limit`](Self::set_limit) |
/// | see what other options would hit | [`hit_curve`](Self::hit_curve), [`record`](Self::record) |
/// | restart warm | [`save`](#method.save) and [`load`](#method.load), with the feature `snapshot` |
pub struct Cache<K, V, S = DefaultHashBuilder> {
    pub(crate) core: Arc<Core<K, V>>,
    pub(crate) hasher: Arc<S>,
}

impl<K, V, S: BuildHasher> Cache<K, V, S> {
    #[inline]
    pub(crate) fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash {
        KeyHash::of(&*self.hasher, key)
    }

    #[inline]
    pub(crate) fn hashed<'a, Q: Hash + ?Sized>(&self, key: &'a Q) -> (KeyHash, &'a Q) {
        (self.hash(key), key)
    }
}

impl<K, V, S> Clone for Cache<K, V, S> {
    fn clone(&self) -> Self {
        Self {
            core: self.core.clone(),
            hasher: self.hasher.clone(),
        }
    }
}

impl<K, V, S> fmt::Debug for Cache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let usage = self.core.limits.usage();
        f.debug_struct("Cache")
            .field("name", &self.core.name)
            .field("entries", &usage.len)
            .field("limit", &usage.limit)
            .finish_non_exhaustive()
    }
}
