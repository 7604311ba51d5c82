//! Values on their way out. They are gathered under a lock, then reported and dropped outside it.

use std::mem::{self, ManuallyDrop};
use std::sync::Arc;

use crate::removal::{Cause, Listeners, Removal};

/// What one call has taken out of the cache. Dropping it reports them, so it must be declared
/// before any lock's guard: then even a panic unlocks first.
pub(crate) struct PendingRemovals<'a, K, V> {
    listeners: &'a Arc<Listeners<K, V>>,
    /// The live value that the call replaced or removed, which its caller gets back.
    displaced: Option<Removal<K, V>>,
    /// This is kept apart from the rest so that the usual single eviction allocates nothing.
    first: Option<Removal<K, V>>,
    /// Delivery drops this, which spares the usual call a visit to its destructor.
    rest: ManuallyDrop<Vec<Removal<K, V>>>,
}

impl<'a, K, V> PendingRemovals<'a, K, V> {
    #[inline]
    pub(crate) fn new(listeners: &'a Arc<Listeners<K, V>>) -> Self {
        Self {
            listeners,
            displaced: None,
            first: None,
            rest: ManuallyDrop::new(Vec::new()),
        }
    }

    #[inline]
    pub(super) fn push(&mut self, removal: Removal<K, V>) {
        match self.first {
            None => self.first = Some(removal),
            Some(_) => self.rest.push(removal),
        }
    }

    #[inline]
    pub(super) fn push_displaced(&mut self, removal: Removal<K, V>) {
        match removal.cause {
            Cause::Expired => self.push(removal),
            _ => self.displaced = Some(removal),
        }
    }

    /// Reports everything, and returns the displaced value.
    #[inline]
    pub(crate) fn deliver(&mut self) -> Option<V> {
        let displaced = self.displaced.take();
        displaced.as_ref().inspect(|old| self.listeners.tell(old));
        self.deliver_others();
        displaced.map(|old| old.value)
    }

    /// Reports and drops everything.
    #[inline]
    pub(crate) fn discard(&mut self) {
        if let Some(displaced) = self.displaced.take() {
            self.listeners.dispose(displaced);
        }
        self.deliver_others();
    }

    #[inline]
    fn deliver_others(&mut self) {
        if let Some(first) = self.first.take() {
            self.listeners.dispose(first);
            if !self.rest.is_empty() {
                self.deliver_rest();
            }
        }
    }

    #[inline(never)]
    fn deliver_rest(&mut self) {
        let rest = mem::take(&mut *self.rest);
        rest.into_iter().for_each(|it| self.listeners.dispose(it));
    }

    #[cold]
    fn deliver_unclaimed(&mut self) {
        self.discard();
    }
}

impl<K, V> Drop for PendingRemovals<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if self.first.is_some() || self.displaced.is_some() {
            self.deliver_unclaimed();
        }
    }
}
