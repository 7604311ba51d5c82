//! Values on their way out. They are gathered under a lock, then reported and dropped outside it.

use std::mem::ManuallyDrop;

use crate::removal::{Cause, Listeners, Removal, catch_panic};

/// More removals than one batch of expiry makes.
const LONG: usize = 1024;

/// What one call has taken out of the cache. Dropping it reports them, so it must be declared
/// before any lock's guard: then even a panic unlocks first.
pub(crate) struct PendingRemovals<'a, K, V> {
    listeners: &'a Listeners<K, V>,
    /// The live value that the call replaced or removed, which its caller gets back.
    displaced: Option<Removal<K, V>>,
    /// This is kept apart from the rest so that the usual single eviction allocates nothing.
    first: Option<Removal<K, V>>,
    /// `deliver` drops this, which spares the usual call a visit to its destructor.
    bulk: ManuallyDrop<Option<Box<Bulk<'a, K, V>>>>,
    /// Whether the call left the cache over a limit.
    pub(crate) over_limit: bool,
    /// Whether the call left the cache with too many entries for its single shard.
    pub(crate) should_split: bool,
}

struct Bulk<'a, K, V> {
    rest: Vec<Removal<K, V>>,
    /// Memory that would take too long to free under a lock.
    garbage: Vec<Box<dyn Garbage + 'a>>,
}

/// Anything that is only kept to be dropped.
trait Garbage {}

impl<T> Garbage for T {}

/// Expiry grows no small block in place: see `heap.rs` in `timing-wheel`. A large one is best not copied.
fn push_removal<T>(list: &mut Vec<T>, item: T) {
    if list.len() == list.capacity() && list.len() < LONG {
        let mut longer = Vec::with_capacity((list.len() * 2).max(4));
        longer.append(list);
        *list = longer;
    }
    list.push(item);
}

impl<'a, K, V> PendingRemovals<'a, K, V> {
    #[inline]
    pub(crate) fn new(listeners: &'a Listeners<K, V>) -> Self {
        Self {
            listeners,
            displaced: None,
            first: None,
            bulk: ManuallyDrop::new(None),
            over_limit: false,
            should_split: false,
        }
    }

    #[inline]
    pub(super) fn push(&mut self, removal: Removal<K, V>) {
        match self.first {
            None => self.first = Some(removal),
            Some(_) => push_removal(&mut self.bulk().rest, removal),
        }
    }

    #[inline]
    pub(super) fn push_displaced(&mut self, removal: Removal<K, V>) {
        match removal.cause {
            Cause::Expired => self.push(removal),
            _ => self.displaced = Some(removal),
        }
    }

    pub(super) fn discard(&mut self, emptied: impl Sized + 'a) {
        self.bulk().garbage.push(Box::new(emptied));
    }

    #[inline(never)]
    fn bulk(&mut self) -> &mut Bulk<'a, K, V> {
        self.bulk.get_or_insert_with(|| {
            let (rest, garbage) = Default::default();
            Box::new(Bulk { rest, garbage })
        })
    }

    /// Reports everything, and returns the displaced value.
    #[inline]
    pub(crate) fn deliver(&mut self) -> Option<V> {
        let displaced = self
            .displaced
            .take()
            .inspect(|old| self.listeners.tell(old));
        if let Some(first) = self.first.take() {
            self.listeners.dispose(first);
        }
        if self.bulk.is_some() {
            self.deliver_bulk();
        }
        displaced.map(|old| old.value)
    }

    #[inline(never)]
    fn deliver_bulk(&mut self) {
        if let Some(bulk) = self.bulk.take() {
            // The garbage goes last, so that no report waits for it.
            (bulk.rest.into_iter()).for_each(|removal| self.listeners.dispose(removal));
        }
    }

    #[cold]
    fn deliver_unclaimed(&mut self) {
        catch_panic(|| drop(self.deliver()));
    }
}

impl<K, V> Drop for PendingRemovals<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if self.first.is_some() || self.displaced.is_some() || self.bulk.is_some() {
            self.deliver_unclaimed();
        }
    }
}
