//! Reading, writing and removing many keys.

use std::borrow::Borrow;
use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, Hash};
use std::iter::FusedIterator;
use std::{fmt, vec};

use super::Cache;
use crate::engine::{Engine, Walk};
use crate::hash::Tag;

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq,
    S: BuildHasher,
{
    /// The live values of those keys that have one: a [`get`](Self::get) of each distinct key.
    ///
    /// ```
    /// # let cache = collection_cache::Cache::<String, u32>::builder().build().unwrap();
    /// cache.insert("ann".to_owned(), 42);
    /// let found = cache.get_many(["ann", "bob"]);
    /// assert_eq!((found.len(), found["ann"]), (1, 42));
    /// ```
    #[doc(alias = "GetMulti")]
    pub fn get_many<'a, Q>(&self, keys: impl IntoIterator<Item = &'a Q>) -> HashMap<K, V>
    where
        V: Clone,
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized + 'a,
    {
        let mut seen = HashSet::new();
        keys.into_iter()
            .filter(|&key| seen.insert(key))
            .filter_map(|key| self.get(key).map(|value| (key.to_owned().into(), value)))
            .collect()
    }

    /// Removes the entries for which `keep` returns `false`.
    ///
    /// No fetch that is under way will be stored, whatever its key, since `keep` cannot judge a value
    /// that has yet to arrive. `keep` runs **under a lock**, one shard at a time, and must not call
    /// the cache.
    ///
    /// ```
    /// # let mut cache = collection_cache::Cache::<&str, u32>::builder().build().unwrap();
    /// cache.extend([("user:1", 1), ("user:2", 2), ("order:1", 3)]);
    /// cache.retain(|key, _| !key.starts_with("user:"));
    /// assert_eq!(cache.len(), 1);
    /// ```
    pub fn retain(&self, keep: impl FnMut(&K, &V) -> bool) {
        self.engine.retain(keep);
    }

    /// Clones of the live entries, in no set order, with no effect on eviction order or stats.
    ///
    /// It copies one shard at a time and holds no lock between items, so the loop may use the cache.
    /// An entry that stays throughout appears once. One that is written or removed meanwhile may
    /// appear as it was before.
    ///
    /// ```
    /// # let mut cache = collection_cache::Cache::<&str, u32>::builder().build().unwrap();
    /// cache.extend([("ann", 1), ("bob", 2)]);
    /// assert_eq!(cache.iter().map(|(_, n)| n).sum::<u32>(), 3);
    /// ```
    #[doc(alias = "Items")]
    pub fn iter(&self) -> Iter<'_, K, V>
    where
        V: Clone,
        K: Clone,
    {
        Iter {
            engine: &self.engine,
            walk: self.engine.shards.walk(),
            copied: Vec::new().into_iter(),
        }
    }
}

/// A cache's live entries, from [`Cache::iter`].
pub struct Iter<'a, K, V> {
    engine: &'a Engine<K, V>,
    walk: Walk,
    /// The entries of the last shard, each with its deadline, which may pass before its turn.
    copied: vec::IntoIter<(Tag, K, V, u64)>,
}

impl<K: Eq + Clone, V: Clone> Iterator for Iter<'_, K, V> {
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        let cx = &self.engine.cx;
        loop {
            for (tag, key, value, deadline) in &mut self.copied {
                if !cx.clock.has_reached(deadline) {
                    return Some((key, value));
                }
                // A read or a write may have put the deadline off since.
                for mut shard in self.engine.shards.revisit(&self.walk) {
                    if let Some((entry, _)) = shard.peek(cx, tag, &key) {
                        return Some((key, entry.value.clone()));
                    }
                }
            }
            let mut copies = Vec::new();
            let shard = self.engine.shards.lock_next(&mut self.walk)?;
            let entries = shard.iter(cx).map(|(entry, _)| entry);
            copies
                .extend(entries.map(|it| (it.tag, it.key.clone(), it.value.clone(), it.deadline)));
            self.copied = copies.into_iter();
        }
    }
}

impl<K: Eq + Clone, V: Clone> FusedIterator for Iter<'_, K, V> {}

impl<K, V> fmt::Debug for Iter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}

impl<'a, K: Hash + Eq + Clone, V: Clone, S: BuildHasher> IntoIterator for &'a Cache<K, V, S> {
    type Item = (K, V);
    type IntoIter = Iter<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

/// An [`insert`](Cache::insert) of each pair, through a shared reference: `(&cache).extend(pairs)`.
impl<K: Hash + Eq, V, S: BuildHasher> Extend<(K, V)> for &Cache<K, V, S> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, pairs: I) {
        for (key, value) in pairs {
            self.insert(key, value);
        }
    }
}

/// An [`insert`](Cache::insert) of each pair.
impl<K: Hash + Eq, V, S: BuildHasher> Extend<(K, V)> for Cache<K, V, S> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, pairs: I) {
        (&*self).extend(pairs);
    }
}
