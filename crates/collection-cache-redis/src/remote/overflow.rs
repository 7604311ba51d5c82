//! The failed invalidations that the queue had no room for, in a fixed amount of memory.
//!
//! A Bloom filter cannot list them for a retry, but it can tell a reader that a key may be one.
//! The reader then deletes that key first, so a false match costs what an eviction does.
//!
//! It does not replace the fingerprints, because a scan would delete its false matches among other
//! services' keys. Nor do they replace it: they take sixteen times the memory, and once they are full,
//! every key counts as stale.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use foldhash::quality::RandomState;
use hashlink::LruCache;

use crate::target::Target;

/// The filter takes 1 MiB. With 100,000 keys in it, one other key in 200,000 matches falsely, and
/// with a million, one in 50.
const BITS: usize = 1 << 23;
const PROBES: u64 = 4;
const CLEARED: usize = 100_000;

pub(super) struct Overflow {
    filter: Vec<u64>,
    prefix_lengths: BTreeSet<usize>,
    /// The hashes of targets that match the filter but have been deleted since. A target that is
    /// evicted from here is deleted once more, which is harmless.
    cleared: LruCache<u64, ()>,
    hasher: RandomState,
}

impl Overflow {
    pub fn new() -> Self {
        Self {
            filter: vec![0; BITS / 64],
            prefix_lengths: BTreeSet::new(),
            cleared: LruCache::new(CLEARED),
            hasher: RandomState::default(),
        }
    }

    pub fn add(&mut self, target: &Target) {
        let hash = self.hash(target);
        for (word, bit) in probes(hash) {
            self.filter[word] |= bit;
        }
        match target {
            Target::Key(_) => drop(self.cleared.remove(&hash)),
            Target::Prefix(prefix) => {
                self.prefix_lengths.insert(prefix.len());
                self.cleared.clear();
            }
        }
    }

    /// `target` has been deleted or overwritten since the last [`add`](Self::add).
    pub fn clear(&mut self, target: &Target) {
        if self.holds(target) {
            self.cleared.insert(self.hash(target), ());
        }
    }

    pub fn holds(&mut self, target: &Target) -> bool {
        match target {
            Target::Key(key) => self.covers(key),
            Target::Prefix(prefix) => self.is_open(self.prefix_hash(prefix)),
        }
    }

    /// Whether `key` may have been added, itself or by a prefix, and not been cleared since.
    pub fn covers(&mut self, key: &str) -> bool {
        let hash = self.hasher.hash_one(key);
        if self.cleared.get(&hash).is_some() {
            return false;
        }
        let mut prefixes = self.prefix_lengths.iter().filter_map(|&n| key.get(..n));
        self.is_open(hash) || prefixes.any(|prefix| self.is_open(self.prefix_hash(prefix)))
    }

    fn is_open(&self, hash: u64) -> bool {
        probes(hash).all(|(word, bit)| self.filter[word] & bit != 0)
            && !self.cleared.contains_key(&hash)
    }

    fn hash(&self, target: &Target) -> u64 {
        match target {
            Target::Key(key) => self.hasher.hash_one(key.as_str()),
            Target::Prefix(prefix) => self.prefix_hash(prefix),
        }
    }

    fn prefix_hash(&self, prefix: &str) -> u64 {
        !self.hasher.hash_one(prefix)
    }
}

/// The words and bits of a hash in the filter.
fn probes(hash: u64) -> impl Iterator<Item = (usize, u64)> {
    (0..PROBES).map(move |probe| {
        let position = hash.wrapping_add(probe * (hash >> 32 | 1)) as usize % BITS;
        (position / 64, 1 << (position % 64))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_added_key_is_covered_and_few_others_are() {
        let mut overflow = Overflow::new();
        for n in 0..100_000 {
            overflow.add(&Target::Key(n.to_string()));
        }
        let mut covered = |n: &u32| overflow.covers(&n.to_string());
        assert_eq!((0..100_000).filter(&mut covered).count(), 100_000);
        assert!((100_000..200_000).filter(&mut covered).count() < 20);
    }

    #[test]
    fn a_prefix_covers_its_keys_until_it_is_cleared() {
        let (mut overflow, prefix) = (Overflow::new(), Target::Prefix("a".into()));
        overflow.add(&prefix);
        overflow.clear(&Target::Key("a".into()));
        let covered = ["a", "ab", "é"].map(|key| overflow.covers(key));
        assert_eq!(covered, [false, true, false]);
        overflow.clear(&prefix);
        assert!(!overflow.covers("ab"));
    }
}
