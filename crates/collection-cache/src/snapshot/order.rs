//! One eviction order for the whole cache, out of its shards' own.

use crate::cache::Core;
use crate::policy::Policy;
use crate::store::{Entry, Meta};

/// The lower an entry's rank, the sooner it is evicted.
///
/// Under LRU the epoch of the last use ranks entries among shards. Ties, and all entries under the
/// adaptive policy, go by how far along their own shard's order they stand, as a fraction of 2^32.
type Rank = (i32, u32);

/// Calls `copy` with the shard's index and each live entry, and ranks the results. Each item holds the
/// results of one shard, which is locked only while that item is made.
pub(super) fn survey<K, V, T>(
    core: &Core<K, V>,
    copy: impl Fn(usize, &Entry<K, V>, Meta) -> T,
) -> impl Iterator<Item = Vec<(Rank, T)>> {
    // Epochs wrap around, so they are counted from the first one seen.
    let (mut origin, mut next) = (None, 0);
    std::iter::from_fn(move || {
        // The copies are declared before the guard, so that even after a panic they are dropped unlocked.
        let mut copies = Vec::new();
        let locked = core.lock_from(next)?;
        next = locked.shard.index + 1;
        let (by_epoch, mut epoch) = (core.policy == Policy::Lru, i32::MIN);
        for (entry, meta) in locked.entries() {
            if by_epoch {
                let origin = *origin.get_or_insert(entry.usage());
                epoch = epoch.max(entry.usage().wrapping_sub(origin).cast_signed());
            }
            copies.push(((epoch, 0), copy(locked.shard.index, entry, meta)));
        }
        drop(locked);

        let step = u32::MAX / copies.len().max(1) as u32;
        for (place, (rank, _)) in (0..).zip(&mut copies) {
            rank.1 = place * step + step / 2;
        }
        Some(copies)
    })
}
