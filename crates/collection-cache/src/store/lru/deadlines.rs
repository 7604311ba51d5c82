//! Slots for the entries of a store that keeps them anywhere on the heap.
//!
//! A slot holds its entry's tag, to find it by, and 32 bits of its deadline in units of about a
//! millisecond. So a block's timer can tell which entries to look up without visiting the others.

use std::ops::Range;

use prefetch_index::prefetch_index;

use crate::hash::Tag;
use crate::list::NONE;
use crate::store::{BLOCK, Renumbering};

const UNIT_BITS: u32 = 20;

#[derive(Clone, Copy)]
struct DeadlineSlot {
    tag: Option<Tag>,
    /// In a vacant slot this names the next vacant one.
    deadline: u32,
}

pub(super) struct Deadlines {
    slots: Vec<DeadlineSlot>,
    vacant: u32,
}

impl Deadlines {
    pub(super) fn new() -> Self {
        Self {
            slots: Vec::new(),
            vacant: NONE,
        }
    }

    pub(super) fn renumbering(&self) -> Renumbering {
        Renumbering::new(&self.slots, |slot| slot.tag.is_some())
    }

    pub(super) fn renumbered(&self, renumbering: &Renumbering) -> Self {
        Self {
            slots: renumbering.apply(&self.slots),
            vacant: NONE,
        }
    }

    #[inline]
    pub(super) fn insert(&mut self, tag: Tag, deadline: u64) -> u32 {
        let filled = DeadlineSlot {
            tag: Some(tag),
            deadline: shorten(deadline),
        };
        if let Some(slot) = self.slots.get_mut(self.vacant as usize) {
            let next = std::mem::replace(slot, filled).deadline;
            return std::mem::replace(&mut self.vacant, next);
        }
        assert!(self.slots.len() < NONE as usize, "too many entries a shard");
        self.slots.push(filled);
        self.slots.len() as u32 - 1
    }

    #[inline]
    pub(super) fn remove(&mut self, slot: u32) {
        self.slots[slot as usize] = DeadlineSlot {
            tag: None,
            deadline: std::mem::replace(&mut self.vacant, slot),
        };
    }

    #[inline]
    pub(super) fn set(&mut self, slot: u32, deadline: u64) {
        self.slots[slot as usize].deadline = shorten(deadline);
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: u32) {
        prefetch_index(&self.slots, slot as usize);
    }

    pub(super) fn prefetch_block(&self, block: usize) {
        let slots_per_line = 64 / size_of::<DeadlineSlot>();
        (self.block(block).step_by(slots_per_line)).for_each(|slot| self.prefetch(slot));
    }

    pub(super) fn block(&self, block: usize) -> Range<u32> {
        (block * BLOCK) as u32..self.slots.len().min((block + 1) * BLOCK) as u32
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
