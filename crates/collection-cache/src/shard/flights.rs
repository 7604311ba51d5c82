//! The flights whose results a shard will store. A write *revokes* its key's by taking it out of here.

#[cfg(test)]
mod audit;

use std::borrow::Borrow;
use std::sync::Arc;

use hashbrown::HashTable;

use crate::hash::Tag;
use crate::load::Flight;

/// Room for this many is kept when the table empties.
const KEPT_CAPACITY: usize = 16;

struct Listed<K> {
    tag: Tag,
    key: K,
    flight: Arc<Flight>,
}

pub(crate) struct Flights<K>(HashTable<Listed<K>>);

impl<K> Flights<K> {
    pub(super) fn new() -> Self {
        Self(HashTable::new())
    }

    pub(crate) fn get<Q>(&self, tag: Tag, key: &Q) -> Option<&Arc<Flight>>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let listed = self.0.find(tag.wide(), |it| it.key.borrow() == key)?;
        Some(&listed.flight)
    }

    pub(crate) fn insert(&mut self, tag: Tag, key: K, flight: Arc<Flight>) {
        let listed = Listed { tag, key, flight };
        self.0.insert_unique(tag.wide(), listed, |it| it.tag.wide());
    }

    /// Takes out a flight that is ending. Returns `false` if it had been revoked.
    pub(crate) fn remove(&mut self, tag: Tag, flight: &Arc<Flight>) -> bool {
        self.remove_where(tag, |it| Arc::ptr_eq(&it.flight, flight))
    }

    #[inline]
    pub(crate) fn revoke<Q>(&mut self, tag: Tag, key: &Q)
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        if !self.0.is_empty() {
            self.remove_where(tag, |it| it.key.borrow() == key);
        }
    }

    pub(super) fn revoke_all(&mut self) {
        *self = Self::new();
    }

    fn remove_where(&mut self, tag: Tag, wanted: impl Fn(&Listed<K>) -> bool) -> bool {
        let Ok(found) = self.0.find_entry(tag.wide(), wanted) else {
            return false;
        };
        found.remove();
        if self.0.is_empty() {
            self.0.shrink_to(KEPT_CAPACITY, |it| it.tag.wide());
        }
        true
    }
}
