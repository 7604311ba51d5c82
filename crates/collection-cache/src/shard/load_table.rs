//! The loads that are under way in a shard.
//!
//! A load is stored only if it is still here under its key when it ends. A write *revokes* its key's load by
//! taking the key away. One that has no leader just then is left alone, since its next fetch begins later.

use std::sync::Arc;

use equivalent::Equivalent;
use hashbrown::HashTable;

use crate::hash::{KeyHash, Tag, mix};
use crate::nesting::LoadId;
use crate::waiters::Waiters;

/// Room for this many is kept when the table empties.
const KEPT_CAPACITY: usize = 16;

pub(super) struct Load<K> {
    pub(super) id: LoadId,
    pub(super) hash: KeyHash,
    /// This is `None` once the load has been revoked. It then stays only for its waiters.
    pub(super) key: Option<K>,
    /// The fetch that the first leader runs. All keys of a batch have the same one.
    pub(super) fetch: LoadId,
    pub(super) stalls_at: u64,
    pub(super) waiters: Option<Arc<Waiters>>,
}

impl<K> Load<K> {
    #[inline]
    fn is_for(&self, tag: Tag, key: &(impl Equivalent<K> + ?Sized)) -> bool {
        self.hash.tag() == tag && self.key.as_ref().is_some_and(|it| key.equivalent(it))
    }

    fn has_leader(&self) -> bool {
        self.waiters.as_ref().is_none_or(|it| it.has_leader())
    }

    /// Revoked loads are placed by id, since one key can have any number of them.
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

pub(super) struct LoadTable<K> {
    /// A shard mostly has one load at a time, which then needs no table. It is never a revoked one.
    first: Option<Load<K>>,
    rest: HashTable<Load<K>>,
}

impl<K> LoadTable<K> {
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
    ) -> Option<&mut Load<K>> {
        match &mut self.first {
            Some(first) if first.is_for(tag, key) => Some(first),
            _ if self.rest.is_empty() => None,
            _ => self.rest.find_mut(tag.wide(), |it| it.is_for(tag, key)),
        }
    }

    /// The key of a load that has not been revoked.
    pub(super) fn key_of(&self, tag: Tag, id: LoadId) -> Option<&K> {
        let first = self.first.as_ref().filter(|it| it.id == id);
        let load = first.or_else(|| self.rest.find(tag.wide(), |it| it.id == id));
        load?.key.as_ref()
    }

    #[inline]
    pub(super) fn insert(&mut self, load: Load<K>) {
        match self.first {
            None if load.key.is_some() => _ = self.first.get_or_insert(load),
            _ => self.insert_in_table(load),
        }
    }

    #[inline(never)]
    fn insert_in_table(&mut self, load: Load<K>) {
        self.rest.insert_unique(load.place(), load, Load::place);
    }

    /// Takes out a load that is ending, revoked or not.
    #[inline]
    pub(super) fn remove(&mut self, tag: Tag, id: LoadId) -> Option<Load<K>> {
        if let Some(first) = self.first.take_if(|it| it.id == id) {
            return Some(first);
        }
        let found = self.remove_from_table(tag.wide(), |it| it.id == id);
        found.or_else(|| self.remove_from_table(place_of_revoked(id), |it| it.id == id))
    }

    #[inline(never)]
    fn remove_from_table(
        &mut self,
        place: u64,
        wanted: impl Fn(&Load<K>) -> bool,
    ) -> Option<Load<K>> {
        let (load, _) = self.rest.find_entry(place, wanted).ok()?.remove();
        if self.rest.is_empty() {
            self.rest.shrink_to(KEPT_CAPACITY, Load::place);
        }
        Some(load)
    }

    #[inline]
    pub(super) fn revoke(&mut self, tag: Tag, key: &(impl Equivalent<K> + ?Sized)) {
        if !self.is_empty() {
            self.revoke_among_some(tag, key);
        }
    }

    #[inline(never)]
    fn revoke_among_some(&mut self, tag: Tag, key: &(impl Equivalent<K> + ?Sized)) {
        let wanted = |load: &Load<K>| load.is_for(tag, key) && load.has_leader();
        let load = self.first.take_if(|it| wanted(it));
        let in_table = || self.remove_from_table(tag.wide(), wanted);
        if let Some(load) = load.or_else(in_table) {
            self.keep_for_waiters(load);
        }
    }

    pub(super) fn revoke_all(&mut self) {
        // The keys are dropped last, so that a panic in one's `Drop` loses no load.
        let mut keys = Vec::new();
        for mut load in self.take_all() {
            if load.has_leader() {
                keys.push(load.key.take());
                self.keep_for_waiters(load);
            } else {
                self.insert(load);
            }
        }
    }

    fn keep_for_waiters(&mut self, mut load: Load<K>) {
        let _key = load.key.take();
        if load.waiters.is_some() {
            self.insert_in_table(load);
        }
    }

    pub(super) fn take_all(&mut self) -> impl Iterator<Item = Load<K>> + use<K> {
        let Self { first, rest } = std::mem::replace(self, Self::new());
        first.into_iter().chain(rest)
    }
}
