//! Going through all the entries, and writing many.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::iter::FusedIterator;

use super::Cache;
use crate::cache::Core;
use crate::hash::Tag;

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// Removes the entries for which `keep` returns `false`.
    ///
    /// No fetch that is under way will be stored, whatever its key, since `keep` cannot judge a value
    /// that has yet to arrive: where the key decides, call [`retain_keys`](Self::retain_keys). `keep` runs **under a lock**, one shard at a time, and must not call
    /// the cache.
    ///
    /// ```
    /// # let mut cache = collection_cache::Cache::<&str, u32>::builder().build().unwrap();
    /// cache.extend([("ann", 1), ("bob", 2), ("cyd", 3)]);
    /// cache.retain(|_, &tries| tries > 2);
    /// assert_eq!(cache.len(), 1);
    /// ```
    pub fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool) {
        for mut shard in self.core.lock_each() {
            shard.retain(|key, value| value.is_some_and(|it| keep(key, it)));
        }
    }

    /// Removes the entries whose key `keep` rejects. Of the fetches that are under way, only those of such keys
    /// will not be stored. `keep` runs **under a lock**, as in [`retain`](Self::retain).
    ///
    /// ```
    /// # let mut cache = collection_cache::Cache::<&str, u32>::builder().build().unwrap();
    /// cache.extend([("user:1", 1), ("user:2", 2), ("order:1", 3)]);
    /// cache.retain_keys(|key| !key.starts_with("user:"));
    /// assert_eq!(cache.len(), 1);
    /// ```
    pub fn retain_keys(&self, mut keep: impl FnMut(&K) -> bool) {
        for mut shard in self.core.lock_each() {
            shard.retain(|key, _| keep(key));
        }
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
            core: &self.core,
            next_shard: 0,
            copied: Vec::new(),
        }
    }
}

/// A cache's live entries, from [`Cache::iter`].
pub struct Iter<'a, K, V> {
    core: &'a Core<K, V>,
    next_shard: usize,
    /// The entries of the last shard, each with its deadline, which may pass before its turn.
    copied: Vec<(Tag, K, V, u64)>,
}

impl<K: Eq + Clone, V: Clone> Iterator for Iter<'_, K, V> {
    type Item = (K, V);

    #[inline]
    fn next(&mut self) -> Option<(K, V)> {
        loop {
            while let Some((tag, key, value, deadline)) = self.copied.pop() {
                if !self.core.clock.has_reached(deadline) {
                    return Some((key, value));
                }
                // A read or a write may have put the deadline off since.
                let shard = self.core.lock_from(self.next_shard - 1)?;
                if let Some(entry) = shard.find((tag.as_hash(), &key)).1 {
                    return Some((key, entry.value.clone()));
                }
            }
            let mut locked = self.core.lock_from(self.next_shard)?;
            self.next_shard = locked.shard.index + 1;
            locked.copy_to(&mut self.copied, |it| {
                (it.tag, it.key.clone(), it.value.clone(), it.deadline)
            });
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
