//! What the adaptive policy remembers of evicted keys: a tag and one word each.
//!
//! It is a fixed table of small buckets, each of which forgets its oldest. That costs one cache line
//! a lookup, no list, and a few ghosts forgotten early.

use prefetch_index::prefetch_index;

use crate::hash::Tag;

const WAYS: usize = 4;

/// The newest ghost comes first. No tag is zero, so zero marks a free place.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct GhostBucket {
    tags: [u32; WAYS],
    notes: [u32; WAYS],
}

#[derive(Default)]
pub(super) struct Ghosts {
    buckets: Box<[GhostBucket]>,
}

impl Ghosts {
    /// Makes room for about `capacity` ghosts, unless there already is about that much.
    #[inline]
    pub(super) fn fit(&mut self, capacity: usize) {
        let wanted = capacity.div_ceil(WAYS).max(1);
        if self.buckets.len().abs_diff(wanted) > wanted / 4 {
            self.resize(wanted);
        }
    }

    #[cold]
    fn resize(&mut self, buckets: usize) {
        let old = std::mem::replace(
            &mut self.buckets,
            vec![GhostBucket::default(); buckets].into(),
        );
        for way in (0..WAYS).rev() {
            for bucket in old.iter().filter(|bucket| bucket.tags[way] != 0) {
                self.push(bucket.tags[way], bucket.notes[way]);
            }
        }
    }

    pub(super) fn is_unused(&self) -> bool {
        self.buckets.is_empty()
    }

    #[inline]
    pub(super) fn remember(&mut self, tag: Tag, note: u32) {
        self.push(tag.bits(), note);
    }

    /// Forgets a ghost, and returns its note.
    #[inline]
    pub(super) fn recall(&mut self, tag: Tag) -> Option<u32> {
        let GhostBucket { tags, notes } = self.bucket(tag.bits())?;
        let way = tags.iter().position(|&bits| bits == tag.bits())?;
        let note = notes[way];
        for way in way..WAYS - 1 {
            (tags[way], notes[way]) = (tags[way + 1], notes[way + 1]);
        }
        tags[WAYS - 1] = 0;
        Some(note)
    }

    #[inline]
    fn push(&mut self, bits: u32, note: u32) {
        if let Some(GhostBucket { tags, notes }) = self.bucket(bits) {
            *tags = [bits, tags[0], tags[1], tags[2]];
            *notes = [note, notes[0], notes[1], notes[2]];
        }
    }

    #[inline]
    pub(super) fn prefetch(&self, tag: Tag) {
        prefetch_index(&self.buckets, self.home(tag.bits()));
    }

    #[inline]
    fn bucket(&mut self, bits: u32) -> Option<&mut GhostBucket> {
        self.buckets.get_mut(self.home(bits))
    }

    #[inline]
    fn home(&self, bits: u32) -> usize {
        ((u64::from(bits) * self.buckets.len() as u64) >> 32) as usize
    }
}
