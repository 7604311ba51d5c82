//! Finds timers by the hashes of their keys.

use std::num::NonZeroU32;

use hashbrown::HashTable;

/// No timer fires while a table grows, which for millions of them would take a tenth of a second. So
/// there are many tables, and each grows and shrinks by itself.
const TABLES: usize = 96;
/// A table of this many buckets is not worth shrinking.
const SMALL: usize = 32;

/// Half of a key's hash. Many timers wait mostly for memory, so their records are kept small.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct ShortHash(NonZeroU32);

impl ShortHash {
    #[inline]
    pub(crate) fn new(hash: u64) -> Self {
        Self(NonZeroU32::new((hash ^ hash >> 32) as u32).unwrap_or(NonZeroU32::MIN))
    }

    /// hashbrown reads a hash's lowest and highest bits.
    #[inline]
    fn wide(self) -> u64 {
        u64::from(self.0.get()) * (1 << 32 | 1)
    }

    /// The last table gets twice the share of the first. With equal shares all would grow or shrink at
    /// the same moment, which makes timers as late as one large table does.
    #[inline]
    fn table(self) -> usize {
        // This mixes all the bits, so that the hashes in one table share none.
        let x = u64::from(self.0.get().wrapping_mul(0x9e37_79b9) >> 16);
        // With x as a fraction of 1, this is x(4 - x) / 3, whose slope halves on its way from 0 to 1.
        ((x * ((4 << 16) - x) * (TABLES as u64 / 3)) >> 32) as usize
    }
}

pub(crate) struct KeyIndex {
    /// With each hash beside its timer's index, a table grows without a visit to the wheel.
    tables: Box<[HashTable<(ShortHash, u32)>; TABLES]>,
}

impl KeyIndex {
    pub(crate) fn new() -> Self {
        let tables = Box::new([const { HashTable::new() }; _]);
        Self { tables }
    }

    /// The indices of the timers whose keys have this hash.
    #[inline]
    pub(crate) fn find(&self, hash: ShortHash) -> impl Iterator<Item = u32> {
        let candidates = self.tables[hash.table()].iter_hash(hash.wide());
        candidates.filter_map(move |&(other, index)| (other == hash).then_some(index))
    }

    #[inline]
    pub(crate) fn insert(&mut self, hash: ShortHash, index: u32) {
        self.tables[hash.table()].insert_unique(hash.wide(), (hash, index), |it| it.0.wide());
    }

    #[inline]
    pub(crate) fn remove(&mut self, hash: ShortHash, index: u32) {
        let table = &mut self.tables[hash.table()];
        if let Ok(entry) = table.find_entry(hash.wide(), |it| it.1 == index) {
            entry.remove();
        }
        if table.num_buckets() > SMALL.max(table.len() * 16) {
            table.shrink_to_fit(|it| it.0.wide());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tables_neither_grow_nor_shrink_together() {
        let mut rng = fastrand::Rng::with_seed(1);
        let hashes = Vec::from_iter((0..400_000).map(|_| ShortHash::new(rng.u64(..))));
        let mut index = KeyIndex::new();
        for change in [KeyIndex::insert, KeyIndex::remove] {
            // How many timers there were at each change in the size of a table.
            let mut lens = Vec::new();
            for (number, &hash) in (0..).zip(&hashes) {
                let buckets = index.tables[hash.table()].num_buckets();
                change(&mut index, hash, number);
                if index.tables[hash.table()].num_buckets() != buckets {
                    lens.push(index.tables.iter().map(HashTable::len).sum::<usize>());
                }
            }
            lens.retain(|&len| len > 20_000);
            let quarter = index.tables.len() / 4;
            assert!(lens.len() > quarter);
            let is_burst = |it: &&[usize]| it[0].abs_diff(it[quarter - 1]) < it[0] / 20;
            assert_eq!(lens.windows(quarter).find(is_burst), None);
        }
    }
}
