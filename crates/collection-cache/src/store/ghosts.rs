//! What the adaptive policy remembers of evicted keys, in four bytes each.
//!
//! It is a fixed table of small buckets, each of which forgets its oldest. That costs one cache line
//! a lookup, no list, and a few ghosts forgotten early.

use prefetch_index::prefetch_index;

use super::entry::HOT;
use crate::hash::Tag;

const WAYS: usize = 4;

/// A ghost is 15 bits of its tag, then two flags, then a time. The first flag is set until the policy has
/// adapted to the key's return.
const IS_NEW: u32 = 1 << 16;
const WAS_HOT: u32 = 1 << 15;
const TIME: u32 = WAS_HOT - 1;
/// The unit of time grows with the table, so that the times repeat only after at least eight times as
/// many ticks as there are ghosts. Next to none is remembered for that long.
const GHOSTS_PER_UNIT: usize = 2048;

/// What is known of a key that has come back.
pub(super) enum Ghost {
    /// It was cold, and its last use was this long ago.
    Cold(u32),
    /// It was hot, and this many hot entries have been evicted since.
    Hot(u32),
}

/// The newest ghost comes first, and zero marks a free place.
#[derive(Clone, Copy, Default)]
#[repr(align(16))]
struct Bucket([u32; WAYS]);

#[derive(Default)]
pub(super) struct Ghosts {
    buckets: Box<[Bucket]>,
    /// Times are kept without this many of their lowest bits.
    unit_bits: u32,
    /// The clock of the hot ghosts. Cold ones have the policy's.
    hot_evictions: u32,
}

impl Ghosts {
    /// Makes room for about `capacity` ghosts, unless there already is about that much. A ghost has too
    /// little of its tag to be moved, so a table of another size starts empty.
    pub(super) fn fit(&mut self, capacity: usize) {
        let wanted = capacity.div_ceil(WAYS).max(1);
        if self.buckets.len().abs_diff(wanted) > wanted / 4 {
            self.buckets = vec![Bucket::default(); wanted].into();
            // The policy's clock has 30 bits, and the times must repeat with it.
            self.unit_bits = (capacity / GHOSTS_PER_UNIT).max(1).ilog2().min(15);
        }
    }

    #[inline]
    pub(super) fn remember(&mut self, tag: Tag, usage: u32) {
        let (mut flag, mut time) = (0, usage);
        if usage & HOT != 0 {
            self.hot_evictions = self.hot_evictions.wrapping_add(1);
            (flag, time) = (WAS_HOT, self.hot_evictions);
        }
        let ghost = fingerprint(tag) << 17 | IS_NEW | flag | (time >> self.unit_bits & TIME);
        if let Some(Bucket(ways)) = self.buckets.get_mut(tag.bucket(self.buckets.len())) {
            *ways = [ghost, ways[0], ways[1], ways[2]];
        }
    }

    /// Whether the key has a ghost that has not been [recalled](Self::recall).
    #[inline]
    pub(super) fn has_new(&self, tag: Tag) -> bool {
        let wanted = fingerprint(tag) << 1 | 1;
        let bucket = self.buckets.get(tag.bucket(self.buckets.len()));
        bucket.is_some_and(|it| it.0.map(|ghost| ghost >> 16).contains(&wanted))
    }

    /// What is known of a key, and whether this is the first time that it is asked for. The ghost is
    /// forgotten if the key `is_back` in the cache.
    #[inline]
    pub(super) fn recall(&mut self, tag: Tag, now: u32, is_back: bool) -> Option<(Ghost, bool)> {
        let Bucket(ways) = self.buckets.get_mut(tag.bucket(self.buckets.len()))?;
        let way = ways.iter().position(|it| it >> 17 == fingerprint(tag))?;
        let ghost = ways[way];
        ways[way] &= !IS_NEW;
        if is_back {
            for way in way..WAYS - 1 {
                ways[way] = ways[way + 1];
            }
            ways[WAYS - 1] = 0;
        }

        let age = |now: u32| ((now >> self.unit_bits).wrapping_sub(ghost) & TIME) << self.unit_bits;
        let known = match ghost & WAS_HOT {
            0 => Ghost::Cold(age(now)),
            _ => Ghost::Hot(age(self.hot_evictions)),
        };
        Some((known, ghost & IS_NEW != 0))
    }

    #[inline]
    pub(super) fn prefetch(&self, tag: Tag) {
        prefetch_index(&self.buckets, tag.bucket(self.buckets.len()));
    }
}

/// The tag's low bits, since the high ones pick the bucket. It is never zero, which marks a free place.
#[inline]
fn fingerprint(tag: Tag) -> u32 {
    (tag.bits() >> 1 & 0x7fff).max(1)
}
