//! Numbered slots that are used again once vacant, and can be packed a step at a time.
//!
//! A compaction sweeps the slots from the front, and fills each vacant one that it finds from the back.
//! New entries go only into slots that it has swept, so the slab can be used between any two steps.

use std::mem;
use std::ops::{Deref, DerefMut, Range};

use super::entry::BLOCK;
use crate::list::NONE;

/// Less spare memory than this is left for the end of a compaction.
const SPARE_BYTES: usize = 1 << 20;

pub(super) trait Slot {
    const VACANT: Self;

    fn is_full(&self) -> bool;

    /// Where a vacant slot names the next vacant one.
    fn next_vacant(&mut self) -> &mut u32;
}

pub(super) struct Slab<T> {
    slots: Vec<T>,
    /// The first of the vacant slots that have been swept.
    vacant: u32,
    /// The number of swept slots. Outside a compaction that is all of them.
    swept: u32,
}

/// What one step of a compaction has done.
pub(super) enum Step {
    /// It has only dropped vacant slots from the back.
    Dropped,
    Swept(u32),
    Moved {
        from: u32,
        to: u32,
    },
}

impl<T: Slot> Slab<T> {
    pub(super) fn new() -> Self {
        Self {
            slots: Vec::new(),
            vacant: NONE,
            swept: 0,
        }
    }

    pub(super) fn block(&self, block: usize) -> Range<u32> {
        (block * BLOCK) as u32..self.slots.len().min((block + 1) * BLOCK) as u32
    }

    #[inline]
    pub(super) fn is_swept(&self, slot: u32) -> bool {
        slot < self.swept
    }

    /// If not, [`sweep`](Self::sweep) until it has.
    #[inline]
    pub(super) fn has_vacant(&self) -> bool {
        self.vacant != NONE
    }

    /// Sweeps the next slot, which is a new one if none is left, and returns its number.
    pub(super) fn sweep(&mut self) -> u32 {
        let slot = self.swept;
        if slot as usize == self.slots.len() {
            assert!(slot < NONE, "too many entries a shard");
            self.slots.push(T::VACANT);
        }
        self.swept += 1;
        if !self.slots[slot as usize].is_full() {
            self.release(slot);
        }
        slot
    }

    /// A vacant slot, which the caller must fill.
    #[inline]
    pub(super) fn take_vacant(&mut self) -> (u32, &mut T) {
        let place = &mut self.slots[self.vacant as usize];
        (mem::replace(&mut self.vacant, *place.next_vacant()), place)
    }

    /// Takes back a slot that the caller empties.
    #[inline]
    pub(super) fn release(&mut self, slot: u32) {
        if self.is_swept(slot) {
            *self.slots[slot as usize].next_vacant() = mem::replace(&mut self.vacant, slot);
        }
    }

    pub(super) fn begin_compaction(&mut self) {
        (self.vacant, self.swept) = (NONE, 0);
    }

    /// Returns `None` once all the slots have been swept.
    pub(super) fn compact_step(&mut self) -> Option<Step> {
        for _ in 0..BLOCK {
            if self.slots[self.swept as usize..].last()?.is_full() {
                if !self.has_vacant() {
                    return Some(Step::Swept(self.sweep()));
                }
                let (from, to) = (self.slots.len() as u32 - 1, self.take_vacant().0);
                self.slots.swap_remove(to as usize);
                return Some(Step::Moved { from, to });
            }
            self.slots.pop();
        }
        Some(Step::Dropped)
    }

    /// Gives back the memory of dropped slots, in place. Freeing an eighth at a time keeps each pause
    /// short, and bounds the work if the allocator copies.
    pub(super) fn shrink(&mut self) {
        let spare = self.slots.capacity() - self.slots.len();
        let is_much = spare > (self.slots.len() / 8).max(SPARE_BYTES / size_of::<T>());
        if is_much || self.swept as usize == self.slots.len() {
            self.slots.shrink_to_fit();
        }
    }

    /// A copy with no spare memory.
    pub(super) fn tight(&self) -> Self
    where
        T: Copy,
    {
        let slots = self.slots.clone();
        Self { slots, ..*self }
    }
}

impl<T> Deref for Slab<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &self.slots
    }
}

impl<T> DerefMut for Slab<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.slots
    }
}
