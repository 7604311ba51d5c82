//! The adaptive policy's hash index of its entries' slots.
//!
//! A large cache's time goes in waiting for memory. A general table keeps its hash bytes apart from its
//! values and hides their addresses, so a lookup waits twice. This index has buckets of one cache line,
//! so it waits once, and not at all if the bucket was prefetched.
//!
//! A slot that finds its bucket full goes on to the next, and each bucket counts those that passed
//! it. So a lookup knows when to stop, and a removal leaves no tombstone (as in Folly's F14).

use prefetch_index::prefetch_index;
use wide::u8x16;

use crate::hash::Tag;

const LANES: usize = 12;
/// The most slots a bucket, on average. Above this, lookups too often go on to a second bucket.
const LOAD: usize = 8;

#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
struct Bucket {
    /// A byte of each lane's tag, or zero for a free lane. The last four count the slots that
    /// found this bucket full and went on.
    head: [u8; 16],
    slots: [u32; LANES],
}

impl Bucket {
    #[inline(always)]
    fn lanes_with(&self, byte: u8) -> impl Iterator<Item = usize> + use<> {
        let equal = u8x16::from_array(self.head).simd_eq(u8x16::splat(byte));
        let mut found = equal.to_bitmask() & ((1 << LANES) - 1);
        std::iter::from_fn(move || {
            let lane = (found != 0).then(|| found.trailing_zeros() as usize)?;
            found &= found - 1;
            Some(lane)
        })
    }

    #[inline]
    fn overflows(&self) -> u32 {
        let [.., a, b, c, d] = self.head;
        u32::from_ne_bytes([a, b, c, d])
    }

    #[inline]
    fn set_overflows(&mut self, overflows: u32) {
        self.head[LANES..].copy_from_slice(&overflows.to_ne_bytes());
    }
}

pub(super) struct Index {
    buckets: Box<[Bucket]>,
}

impl Index {
    pub(super) fn with_capacity(capacity: usize) -> Self {
        let buckets = vec![Bucket::default(); capacity.div_ceil(LOAD)].into();
        Self { buckets }
    }

    pub(super) fn capacity(&self) -> usize {
        self.buckets.len() * LOAD
    }

    fn after(&self, at: usize) -> usize {
        let next = at + 1;
        if next < self.buckets.len() { next } else { 0 }
    }

    #[inline]
    pub(super) fn prefetch(&self, tag: Tag) {
        prefetch_index(&self.buckets, tag.bucket(self.buckets.len()));
    }

    #[inline(always)]
    pub(super) fn find(&self, tag: Tag, wanted: impl Fn(u32) -> bool) -> Option<u32> {
        let home = tag.bucket(self.buckets.len());
        let mut at = home;
        loop {
            let bucket = self.buckets.get(at)?;
            for lane in bucket.lanes_with(tag.bits() as u8) {
                if wanted(bucket.slots[lane]) {
                    return Some(bucket.slots[lane]);
                }
            }
            if bucket.overflows() == 0 || self.after(at) == home {
                return None;
            }
            at = self.after(at);
        }
    }

    /// The caller keeps within the [`capacity`](Self::capacity), so there is a free lane.
    #[inline]
    pub(super) fn insert(&mut self, tag: Tag, slot: u32) {
        let mut at = tag.bucket(self.buckets.len());
        loop {
            let bucket = &mut self.buckets[at];
            if let Some(lane) = bucket.lanes_with(0).next() {
                bucket.head[lane] = tag.bits() as u8;
                bucket.slots[lane] = slot;
                return;
            }
            bucket.set_overflows(bucket.overflows() + 1);
            at = self.after(at);
        }
    }

    /// The slot must be in the table, under this tag.
    #[inline]
    pub(super) fn remove(&mut self, tag: Tag, slot: u32) {
        let mut at = tag.bucket(self.buckets.len());
        loop {
            let bucket = &mut self.buckets[at];
            let mut lanes = bucket.lanes_with(tag.bits() as u8);
            if let Some(lane) = lanes.find(|&lane| bucket.slots[lane] == slot) {
                bucket.head[lane] = 0;
                return;
            }
            bucket.set_overflows(bucket.overflows() - 1);
            at = self.after(at);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_index_agrees_with_a_list_however_the_tags_collide() {
        let mut rng = fastrand::Rng::with_seed(1);
        // All bits; one bucket; one byte; two crowded buckets; the last bucket, which wraps.
        for (and, or) in [
            (!0, 0),
            (0xff, 0),
            (!0xff, 7),
            (0x8000_0003, 0),
            (0xf, !0xf),
        ] {
            let (mut index, mut held) = (Index::with_capacity(64), Vec::new());
            for slot in 0..4_000 {
                if held.len() == index.capacity() || (!held.is_empty() && rng.u8(..3) == 0) {
                    let (tag, slot) = held.swap_remove(rng.usize(..held.len()));
                    index.remove(tag, slot);
                    assert_eq!(index.find(tag, |it| it == slot), None);
                }
                let tag = Tag::new(rng.u32(..) & and | or);
                index.insert(tag, slot);
                held.push((tag, slot));
                let (tag, slot) = held[rng.usize(..held.len())];
                assert_eq!(index.find(tag, |it| it == slot), Some(slot));
            }
            held.into_iter()
                .for_each(|(tag, slot)| index.remove(tag, slot));
            assert!(index.buckets.iter().all(|bucket| bucket.head == [0; 16]));
        }
    }
}
