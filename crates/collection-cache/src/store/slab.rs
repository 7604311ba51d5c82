//! Numbered slots that are used again once vacant.

use std::mem;
use std::ops::{Deref, DerefMut, Range};

use super::entry::BLOCK;
use super::list::NONE;

pub(super) trait Slot {
    const VACANT: Self;

    /// Where a vacant slot names the next vacant one, or [`NONE`].
    fn next_vacant(&mut self) -> &mut u32;
}

pub(super) struct Slab<T> {
    slots: Vec<T>,
    vacant: u32,
}

impl<T: Slot> Slab<T> {
    pub(super) fn with_capacity(capacity: usize) -> Self {
        Self {
            slots: Vec::with_capacity(capacity),
            vacant: NONE,
        }
    }

    pub(super) fn block(&self, block: usize) -> Range<u32> {
        (block * BLOCK) as u32..self.slots.len().min((block + 1) * BLOCK) as u32
    }

    /// A vacant slot, which the caller must fill. It is a new one only if all the others are full.
    #[inline]
    pub(super) fn take_vacant(&mut self) -> (u32, &mut T) {
        if self.vacant == NONE {
            self.grow();
        }
        let place = &mut self.slots[self.vacant as usize];
        (mem::replace(&mut self.vacant, *place.next_vacant()), place)
    }

    #[cold]
    fn grow(&mut self) {
        self.vacant = self.slots.len() as u32;
        assert!(self.vacant < NONE, "too many entries a shard");
        self.slots.push(T::VACANT);
    }

    /// Takes back a slot, which the caller must empty.
    #[inline]
    pub(super) fn release(&mut self, slot: u32) -> &mut T {
        let place = &mut self.slots[slot as usize];
        *place.next_vacant() = mem::replace(&mut self.vacant, slot);
        place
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
