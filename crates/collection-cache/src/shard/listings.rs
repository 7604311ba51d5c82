//! The loads that are under way in a shard.
//!
//! A load is stored only if it is still listed under its key when it ends. A write *revokes* its key's
//! load by taking the key away. A listing has no allocation of its own until a second caller comes.

use std::sync::Arc;

use equivalent::Equivalent;
use hashbrown::HashTable;

use crate::flight::{Flight, LoadId};
use crate::hash::{KeyHash, Tag, mix};

/// Room for this many is kept when the table empties.
const KEPT_CAPACITY: usize = 16;

pub(super) struct Listing<K> {
    pub(super) id: LoadId,
    pub(super) hash: KeyHash,
    /// This is `None` once the load has been revoked. The listing then stays only for its waiters.
    pub(super) key: Option<K>,
    /// The fetch that the first leader runs. All keys of a batch have the same one.
    pub(super) fetch: LoadId,
    pub(super) stalls_at: u64,
    pub(super) flight: Option<Arc<Flight>>,
}

impl<K> Listing<K> {
    #[inline]
    fn is_for(&self, tag: Tag, key: &(impl Equivalent<K> + ?Sized)) -> bool {
        self.hash.tag() == tag && self.key.as_ref().is_some_and(|it| key.equivalent(it))
    }

    /// Revoked listings are placed by id, since one key can have any number of them.
    fn place(&self) -> u64 {
        match self.key {
            Some(_) => self.hash.tag().wide(),
            None => place_of_revoked(self.id),
        }
    }
}

fn place_of_revoked(id: LoadId) -> u64 {
    mix(id.get())
}

pub(super) struct Listings<K> {
    /// A shard mostly has one load at a time, which then needs no table. It is never a revoked one.
    first: Option<Listing<K>>,
    rest: HashTable<Listing<K>>,
}

impl<K> Listings<K> {
    pub(super) fn new() -> Self {
        Self {
            first: None,
            rest: HashTable::new(),
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.first.is_none() && self.rest.is_empty()
    }

    #[inline]
    pub(super) fn find(
        &mut self,
        tag: Tag,
        key: &(impl Equivalent<K> + ?Sized),
    ) -> Option<&mut Listing<K>> {
        match &mut self.first {
            Some(first) if first.is_for(tag, key) => Some(first),
            _ if self.rest.is_empty() => None,
            _ => self.rest.find_mut(tag.wide(), |it| it.is_for(tag, key)),
        }
    }

    /// The key of a load that has not been revoked.
    pub(super) fn key_of(&self, tag: Tag, id: LoadId) -> Option<&K> {
        let first = self.first.as_ref().filter(|it| it.id == id);
        let listing = first.or_else(|| self.rest.find(tag.wide(), |it| it.id == id));
        listing?.key.as_ref()
    }

    #[inline]
    pub(super) fn insert(&mut self, listing: Listing<K>) {
        match self.first {
            None if listing.key.is_some() => _ = self.first.get_or_insert(listing),
            _ => self.insert_in_table(listing),
        }
    }

    #[inline(never)]
    fn insert_in_table(&mut self, listing: Listing<K>) {
        self.rest
            .insert_unique(listing.place(), listing, Listing::place);
    }

    /// Takes out the listing of a load that is ending, revoked or not.
    #[inline]
    pub(super) fn remove(&mut self, tag: Tag, id: LoadId) -> Option<Listing<K>> {
        if let Some(first) = self.first.take_if(|it| it.id == id) {
            return Some(first);
        }
        let listed = self.remove_from_table(tag.wide(), |it| it.id == id);
        listed.or_else(|| self.remove_from_table(place_of_revoked(id), |it| it.id == id))
    }

    #[inline(never)]
    fn remove_from_table(
        &mut self,
        place: u64,
        wanted: impl Fn(&Listing<K>) -> bool,
    ) -> Option<Listing<K>> {
        let (listing, _) = self.rest.find_entry(place, wanted).ok()?.remove();
        if self.rest.is_empty() {
            self.rest.shrink_to(KEPT_CAPACITY, Listing::place);
        }
        Some(listing)
    }

    #[inline]
    pub(super) fn revoke(&mut self, tag: Tag, key: &(impl Equivalent<K> + ?Sized)) {
        if !self.is_empty() {
            self.revoke_among_some(tag, key);
        }
    }

    #[inline(never)]
    fn revoke_among_some(&mut self, tag: Tag, key: &(impl Equivalent<K> + ?Sized)) {
        let listing = self.first.take_if(|it| it.is_for(tag, key));
        let in_table = || self.remove_from_table(tag.wide(), |it| it.is_for(tag, key));
        if let Some(listing) = listing.or_else(in_table) {
            self.keep_for_waiters(listing);
        }
    }

    pub(super) fn revoke_all(&mut self) {
        // The keys are dropped last, so that a panic in one's `Drop` loses no listing.
        let mut keys = Vec::new();
        for mut listing in self.take_all() {
            keys.push(listing.key.take());
            self.keep_for_waiters(listing);
        }
    }

    fn keep_for_waiters(&mut self, mut listing: Listing<K>) {
        let _key = listing.key.take();
        if listing.flight.is_some() {
            self.insert_in_table(listing);
        }
    }

    pub(super) fn take_all(&mut self) -> impl Iterator<Item = Listing<K>> + use<K> {
        let Self { first, rest } = std::mem::replace(self, Self::new());
        first.into_iter().chain(rest)
    }
}
