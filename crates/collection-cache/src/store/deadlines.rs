//! Slots for the entries of a store that keeps them anywhere on the heap.
//!
//! A slot holds its entry's tag, to find it by, and 32 bits of its deadline in units of about a
//! millisecond. So a block's timer can tell which entries to look up without visiting the others.

use std::ops::Range;

use prefetch_index::prefetch_index;

use super::list::NONE;
use super::slab::{Slab, Slot};
use crate::hash::Tag;

const UNIT_BITS: u32 = 20;

#[derive(Clone, Copy)]
struct DeadlineSlot {
    tag: Option<Tag>,
    deadline: u32,
}

impl Slot for DeadlineSlot {
    const VACANT: Self = Self {
        tag: None,
        deadline: NONE,
    };

    #[inline]
    fn next_vacant(&mut self) -> &mut u32 {
        &mut self.deadline
    }
}

pub(super) struct Deadlines {
    slots: Slab<DeadlineSlot>,
}

impl Deadlines {
    pub(super) fn with_capacity(capacity: usize) -> Self {
        let slots = Slab::with_capacity(capacity);
        Self { slots }
    }

    #[inline]
    pub(super) fn insert(&mut self, tag: Tag, deadline: u64) -> u32 {
        let (slot, place) = self.slots.take_vacant();
        (place.tag, place.deadline) = (Some(tag), shorten(deadline));
        slot
    }

    #[inline]
    pub(super) fn remove(&mut self, slot: u32) {
        self.slots.release(slot).tag = None;
    }

    #[inline]
    pub(super) fn set(&mut self, slot: u32, deadline: u64) {
        self.slots[slot as usize].deadline = shorten(deadline);
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: u32) {
        prefetch_index(&*self.slots, slot as usize);
    }

    pub(super) fn block(&self, block: usize) -> Range<u32> {
        self.slots.block(block)
    }

    /// A full slot's tag, and a time that is no later than its deadline.
    ///
    /// The 32 bits repeat every 52 days. This takes the first time from `earliest` on that has them,
    /// so `earliest` must be no later than the deadline that was last set.
    #[inline]
    pub(super) fn get(&self, slot: u32, earliest: u64) -> Option<(Tag, u64)> {
        let DeadlineSlot { tag, deadline } = self.slots[slot as usize];
        let ahead = u64::from(deadline.wrapping_sub(shorten(earliest)));
        tag.map(|tag| (tag, ((earliest >> UNIT_BITS) + ahead) << UNIT_BITS))
    }
}

#[inline]
fn shorten(time: u64) -> u32 {
    (time >> UNIT_BITS) as u32
}
