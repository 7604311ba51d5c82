//! A shard's table of the loads that are under way, which its mutex guards.
//!
//! A load is stored only if it is still here under its key when it ends. A write *revokes* its key's load by
//! taking the key away. One that has no leader just then is left alone, since its next fetch begins later.

pub(crate) mod cycles;
mod waiters;

use std::mem;
use std::time::Duration;

use hashbrown::HashTable;

use self::cycles::LoadId;
pub(crate) use self::waiters::{Crowd, Failure, Reply, SharedError, Ticket};
use crate::hash::{Hashed, Tag, mix};

/// Room for this many is kept when the table empties.
const KEPT_CAPACITY: usize = 16;

pub(crate) struct Load<K, V> {
    pub(crate) id: LoadId,
    pub(crate) tag: Tag,
    /// This is `None` once the load has been revoked. It then stays only for its waiters.
    pub(crate) key: Option<K>,
    /// The fetch of the latest leader. All keys of a batch have the same one.
    pub(crate) fetch: LoadId,
    /// From this time on the load is *open*: the next caller that comes to it takes over.
    pub(crate) opens_at: u64,
    /// The TTL that `set_ttl` has asked for meanwhile, which the fetched value must not outlive.
    pub(crate) longest_life: Option<Duration>,
    /// A load that nobody else comes to allocates nothing for this.
    pub(crate) crowd: Option<Box<Crowd<V>>>,
}

impl<K, V> Load<K, V> {
    fn is_for(&self, key: impl Hashed<K>) -> bool {
        self.tag == key.tag() && self.key.as_ref().is_some_and(|it| key.is(it))
    }

    fn has_leader(&self) -> bool {
        self.crowd.as_ref().is_none_or(|it| it.has_leader())
    }

    /// Revoked loads are hashed by id, since one key can have any number of them.
    fn hash(&self) -> u64 {
        match self.key {
            Some(_) => self.tag.wide(),
            None => mix(self.id.get()),
        }
    }
}

pub(crate) struct Loads<K, V> {
    /// A shard mostly has one load at a time, which then needs no table. It is never a revoked one.
    first: Option<Load<K, V>>,
    rest: HashTable<Load<K, V>>,
}

impl<K, V> Loads<K, V> {
    pub(crate) fn new() -> Self {
        let (first, rest) = (None, HashTable::new());
        Self { first, rest }
    }

    #[cfg(test)]
    pub(crate) fn is_empty(&self) -> bool {
        self.first.is_none() && self.rest.is_empty()
    }

    #[inline]
    pub(crate) fn find(&mut self, key: impl Hashed<K>) -> Option<&mut Load<K, V>> {
        match &mut self.first {
            Some(first) if first.is_for(key) => Some(first),
            _ if self.rest.is_empty() => None,
            _ => self.rest.find_mut(key.tag().wide(), |it| it.is_for(key)),
        }
    }

    #[inline]
    pub(crate) fn insert(&mut self, load: Load<K, V>) {
        match self.first {
            None if load.key.is_some() => _ = self.first.get_or_insert(load),
            _ => _ = self.rest.insert_unique(load.hash(), load, Load::hash),
        }
    }

    /// Takes back a load that a leader or a waiter has left, if it still has another.
    pub(crate) fn put_back(&mut self, load: &mut Option<Load<K, V>>) {
        if let Some(load) = load.take_if(|it| it.crowd.as_ref().is_some_and(|it| it.has_callers()))
        {
            self.insert(load);
        }
    }

    /// Takes out a load, revoked or not.
    #[inline]
    pub(crate) fn remove(&mut self, tag: Tag, id: LoadId) -> Option<Load<K, V>> {
        match self.first.take_if(|it| it.id == id) {
            None => self.remove_from_table(tag, id),
            first => first,
        }
    }

    #[inline(never)]
    fn remove_from_table(&mut self, tag: Tag, id: LoadId) -> Option<Load<K, V>> {
        let remove = |hash| {
            let entry = self.rest.find_entry(hash, |it| it.id == id).ok()?;
            Some(entry.remove().0)
        };
        let load = [tag.wide(), mix(id.get())].into_iter().find_map(remove)?;
        if self.rest.is_empty() {
            self.rest.shrink_to(KEPT_CAPACITY, Load::hash);
        }
        Some(load)
    }

    /// Keeps the key's load, if it has one, from being stored or joined.
    #[inline]
    pub(crate) fn revoke(&mut self, key: impl Hashed<K>) {
        if let Some(id) = self.find(key).map(|it| it.id) {
            self.revoke_by_id(key.tag(), id);
        }
    }

    /// Revokes the load of each key that is `unwanted`.
    pub(crate) fn revoke_if(&mut self, mut unwanted: impl FnMut(&K) -> bool) {
        let loads = self.first.iter().chain(&self.rest);
        let chosen = loads.filter(|it| it.key.as_ref().is_some_and(&mut unwanted));
        for (tag, id) in Vec::from_iter(chosen.map(|it| (it.tag, it.id))) {
            self.revoke_by_id(tag, id);
        }
    }

    #[inline(never)]
    fn revoke_by_id(&mut self, tag: Tag, id: LoadId) {
        if let Some(mut load) = self.remove(tag, id) {
            // The key is dropped last, so that a panic in its `Drop` loses no load.
            let _key = load.has_leader().then(|| mem::take(&mut load.key));
            if load.crowd.is_some() {
                self.insert(load);
            }
        }
    }
}
