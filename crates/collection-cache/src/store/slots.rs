//! Entries in a slab, found through an [`Index`] and linked into queues.

use super::index::Index;
use super::{Entry, NONE, prefetch};
use crate::hash::Tag;

struct Slot<K, V> {
    entry: Option<Entry<K, V>>,
    prev: u32,
    /// In a vacant slot: the next vacant one.
    next: u32,
}

/// The two ends of a list of slots.
pub(super) struct Queue {
    front: u32,
    back: u32,
    len: u32,
}

impl Queue {
    pub(super) const EMPTY: Self = Self {
        front: NONE,
        back: NONE,
        len: 0,
    };

    #[inline]
    pub(super) fn len(&self) -> u32 {
        self.len
    }

    #[inline]
    pub(super) fn front(&self) -> Option<u32> {
        Some(self.front).filter(|&index| index != NONE)
    }
}

pub(super) struct Slots<K, V> {
    index: Index,
    slots: Vec<Slot<K, V>>,
    vacant: u32,
    len: u32,
}

impl<K, V> Slot<K, V> {
    #[inline]
    fn entry(&self) -> &Entry<K, V> {
        self.entry.as_ref().expect("an index names a full slot")
    }
}

impl<K, V> Slots<K, V> {
    pub(super) fn with_capacity(capacity: usize) -> Self {
        Self {
            index: Index::with_capacity(capacity),
            slots: Vec::with_capacity(capacity),
            vacant: NONE,
            len: 0,
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    #[inline(always)]
    pub(super) fn find(&self, tag: Tag, wanted: impl Fn(&Entry<K, V>) -> bool) -> Option<u32> {
        self.index.find(tag, |index| wanted(self.get(index)))
    }

    /// Starts to bring in what removing this entry will touch.
    #[inline]
    pub(super) fn prefetch_removal(&self, index: u32) {
        let slot = &self.slots[index as usize];
        self.index.prefetch(slot.entry().tag);
        if let Some(next) = self.slots.get(slot.next as usize) {
            prefetch(next);
        }
    }

    #[inline]
    pub(super) fn get(&self, index: u32) -> &Entry<K, V> {
        self.slots[index as usize].entry()
    }

    #[inline]
    pub(super) fn get_mut(&mut self, index: u32) -> &mut Entry<K, V> {
        let entry = self.slots[index as usize].entry.as_mut();
        entry.expect("an index names a full slot")
    }

    /// Adds an entry at the back of a queue.
    #[inline]
    pub(super) fn insert(&mut self, queue: &mut Queue, entry: Entry<K, V>) {
        if self.vacant == NONE {
            self.grow();
        }
        let (index, tag) = (self.vacant, entry.tag);
        let slot = &mut self.slots[index as usize];
        self.vacant = slot.next;
        slot.entry.get_or_insert(entry);
        self.link(queue, index);
        self.index.insert(tag, index);
        self.len += 1;
    }

    /// Adds a vacant slot.
    fn grow(&mut self) {
        assert!(self.slots.len() < NONE as usize, "too many entries a shard");
        if self.len() == self.index.capacity() {
            // Small steps keep the index dense, and so in the processor's cache.
            self.index = Index::with_capacity(self.len() + self.len() / 2 + 1);
            for (index, slot) in (0..).zip(&self.slots) {
                self.index.insert(slot.entry().tag, index);
            }
        }
        self.vacant = self.slots.len() as u32;
        self.slots.push(Slot {
            entry: None,
            prev: NONE,
            next: NONE,
        });
    }

    /// Takes an entry out of the slab and of the queue that it is in.
    #[inline]
    pub(super) fn remove(&mut self, queue: &mut Queue, index: u32) -> Entry<K, V> {
        self.unlink(queue, index);
        let slot = &mut self.slots[index as usize];
        slot.next = std::mem::replace(&mut self.vacant, index);
        let entry = slot.entry.take().expect("an index names a full slot");
        self.index.remove(entry.tag, index);
        self.len -= 1;
        entry
    }

    #[inline]
    pub(super) fn link(&mut self, queue: &mut Queue, index: u32) {
        let prev = std::mem::replace(&mut queue.back, index);
        match self.slots.get_mut(prev as usize) {
            Some(slot) => slot.next = index,
            None => queue.front = index,
        }
        let slot = &mut self.slots[index as usize];
        (slot.prev, slot.next) = (prev, NONE);
        queue.len += 1;
    }

    #[inline]
    pub(super) fn unlink(&mut self, queue: &mut Queue, index: u32) {
        let Slot { prev, next, .. } = self.slots[index as usize];
        match self.slots.get_mut(prev as usize) {
            Some(slot) => slot.next = next,
            None => queue.front = next,
        }
        match self.slots.get_mut(next as usize) {
            Some(slot) => slot.prev = prev,
            None => queue.back = prev,
        }
        queue.len -= 1;
    }

    /// The indices in a queue, from its front.
    #[inline]
    pub(super) fn iter(&self, queue: &Queue) -> impl Iterator<Item = u32> + use<'_, K, V> {
        let mut next = queue.front;
        std::iter::from_fn(move || {
            let slot = self.slots.get(next as usize)?;
            Some(std::mem::replace(&mut next, slot.next))
        })
    }
}
