//! Numbered slots that are used again once vacant.

use std::mem;
use std::ops::Range;

use super::entry::BLOCK;

/// In place of a slot's number, this says that there is no such slot.
pub(super) const NONE: u32 = u32::MAX;
const FULL: &str = "only full slots are asked for";

pub(super) struct Slot<T, const N: usize> {
    pub(super) item: Option<T>,
    /// The owner's numbers. In a vacant slot the first names the next vacant one, so that takes no more memory.
    pub(super) words: [u32; N],
}

pub(super) struct Slab<T, const N: usize> {
    pub(super) slots: Vec<Slot<T, N>>,
    vacant: u32,
}

impl<T, const N: usize> Slab<T, N> {
    pub(super) fn with_capacity(capacity: usize) -> Self {
        Self {
            slots: Vec::with_capacity(capacity),
            vacant: NONE,
        }
    }

    pub(super) fn block(&self, block: usize) -> Range<u32> {
        (block * BLOCK) as u32..self.slots.len().min((block + 1) * BLOCK) as u32
    }

    pub(super) fn get(&self, slot: u32) -> &T {
        self.slots[slot as usize].item.as_ref().expect(FULL)
    }

    pub(super) fn get_mut(&mut self, slot: u32) -> &mut T {
        self.slots[slot as usize].item.as_mut().expect(FULL)
    }

    /// Returns the item's slot, which is a new one only if all the others are full.
    #[inline]
    pub(super) fn insert(&mut self, item: T) -> u32 {
        if self.vacant == NONE {
            self.grow();
        }
        let place = &mut self.slots[self.vacant as usize];
        place.item.get_or_insert(item);
        mem::replace(&mut self.vacant, place.words[0])
    }

    #[cold]
    fn grow(&mut self) {
        self.vacant = self.slots.len() as u32;
        assert!(self.vacant < NONE, "too many entries a shard");
        let (item, words) = (None, [NONE; N]);
        self.slots.push(Slot { item, words });
    }

    pub(super) fn remove(&mut self, slot: u32) -> T {
        let place = &mut self.slots[slot as usize];
        place.words[0] = mem::replace(&mut self.vacant, slot);
        place.item.take().expect(FULL)
    }
}

/// Writes to a column that is kept by slot. A new slot is always the next after its end.
pub(crate) fn put_in_slot<T>(column: &mut Vec<T>, slot: u32, item: T) {
    match column.get_mut(slot as usize) {
        Some(place) => *place = item,
        None => column.push(item),
    }
}
