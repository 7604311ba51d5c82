//! Values on their way out: gathered under a lock, then reported and dropped outside it.

use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::store::Store;

/// Why a value left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Cause {
    /// Its deadline passed. This wins over the other causes, whatever call came upon it.
    Expired,
    /// A limit left no room for it.
    Evicted,
    /// Another value was written under its key.
    Replaced,
    /// `remove`, `retain` or `clear` took it out, or the cache was dropped.
    Removed,
}

/// A value that has left the cache, as [`send_removals_to`](crate::Builder::send_removals_to)
/// delivers it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Removal<K, V> {
    /// Its key.
    pub key: K,
    /// The value.
    pub value: V,
    /// Why it left.
    pub cause: Cause,
}

pub(crate) type Listener<K, V> = Box<dyn Fn(&K, &V, Cause) + Send + Sync>;
/// Returns whether the channel took the removal.
pub(crate) type Channel<K, V> = Box<dyn Fn(&Removal<K, V>) -> bool + Send + Sync>;

/// Those who hear of removals.
pub(crate) struct Audience<K, V> {
    pub(crate) listener: Option<Listener<K, V>>,
    pub(crate) channel: Option<Channel<K, V>>,
    pub(crate) dropped: AtomicU64,
}

impl<K, V> Audience<K, V> {
    #[inline]
    fn tell(&self, removal: &Removal<K, V>) {
        if self.listener.is_some() || self.channel.is_some() {
            self.tell_each(removal);
        }
    }

    fn tell_each(&self, removal: &Removal<K, V>) {
        if let Some(listener) = &self.listener {
            contain(|| listener(&removal.key, &removal.value, removal.cause));
        }
        if let Some(send) = &self.channel
            && contain(|| send(removal)) != Some(true)
        {
            self.dropped.fetch_add(1, Relaxed);
        }
    }
}

/// A panic over one value must not cost the others their report, nor fail the unrelated call that
/// happened to evict it.
#[inline]
fn contain<T>(user_code: impl FnOnce() -> T) -> Option<T> {
    catch_unwind(AssertUnwindSafe(user_code))
        .inspect_err(|_| log_panic())
        .ok()
}

#[cold]
fn log_panic() {
    tracing::error!("a cache's removal listener, or the `Clone` or `Drop` of a value, panicked");
}

/// What one call has taken out of the cache. Dropping it reports them, so it must be declared
/// before any lock's guard: then even a panic unlocks first.
pub(crate) struct Outbox<'a, K, V> {
    audience: &'a Audience<K, V>,
    /// The live value that the call replaced or removed, which its caller gets back.
    displaced: Option<Removal<K, V>>,
    /// Kept apart from the rest so that the usual single eviction allocates nothing.
    first: Option<Removal<K, V>>,
    /// Dropped by `deliver`, which spares the usual call a visit to its destructor.
    bulk: ManuallyDrop<Option<Box<Bulk<K, V>>>>,
    /// Whether the call left the cache over a limit.
    pub(crate) crowded: bool,
}

struct Bulk<K, V> {
    rest: Vec<Removal<K, V>>,
    /// Memory that would take too long to free under a lock.
    garbage: Vec<Store<K, V>>,
}

impl<'a, K, V> Outbox<'a, K, V> {
    #[inline]
    pub(crate) fn new(audience: &'a Audience<K, V>) -> Self {
        Self {
            audience,
            displaced: None,
            first: None,
            bulk: ManuallyDrop::new(None),
            crowded: false,
        }
    }

    #[inline]
    pub(crate) fn push(&mut self, removal: Removal<K, V>) {
        match self.first {
            None => self.first = Some(removal),
            Some(_) => self.bulk().rest.push(removal),
        }
    }

    #[inline]
    pub(crate) fn push_displaced(&mut self, removal: Removal<K, V>) {
        match removal.cause {
            Cause::Expired => self.push(removal),
            _ => self.displaced = Some(removal),
        }
    }

    pub(crate) fn discard(&mut self, emptied: Store<K, V>) {
        self.bulk().garbage.push(emptied);
    }

    #[inline(never)]
    fn bulk(&mut self) -> &mut Bulk<K, V> {
        self.bulk.get_or_insert_with(|| {
            let (rest, garbage) = Default::default();
            Box::new(Bulk { rest, garbage })
        })
    }

    /// Reports everything, and returns the displaced value.
    #[inline]
    pub(crate) fn deliver(&mut self) -> Option<V> {
        let displaced = self.displaced.take().inspect(|old| self.audience.tell(old));
        if let Some(first) = self.first.take() {
            self.dispose(first);
        }
        if self.bulk.is_some() {
            self.deliver_bulk();
        }
        displaced.map(|old| old.value)
    }

    #[inline(never)]
    fn deliver_bulk(&mut self) {
        for removal in self.bulk.take().into_iter().flat_map(|bulk| bulk.rest) {
            self.dispose(removal);
        }
    }

    #[inline]
    fn dispose(&self, removal: Removal<K, V>) {
        self.audience.tell(&removal);
        contain(|| drop(removal));
    }

    #[cold]
    fn deliver_unclaimed(&mut self) {
        contain(|| drop(self.deliver()));
    }
}

impl<K, V> Drop for Outbox<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if self.first.is_some() || self.displaced.is_some() || self.bulk.is_some() {
            self.deliver_unclaimed();
        }
    }
}
