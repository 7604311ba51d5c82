//! Entries in a slab, found through an [`Index`] and linked into queues.

use std::ops::Range;

use super::entry::{BLOCK, Entry, prefetch};
use super::index::Index;
use super::renumbering::Renumbering;
use crate::hash::Tag;
use crate::list::{Linked, Links, List, NONE};

struct Slot<K, V> {
    entry: Option<Entry<K, V>>,
    /// In a vacant slot, `next` names the next vacant one.
    links: Links,
}

impl<K, V> Slot<K, V> {
    #[inline]
    fn entry(&self) -> &Entry<K, V> {
        self.entry.as_ref().expect("an index names a full slot")
    }
}

impl<K, V> Linked for Slot<K, V> {
    #[inline]
    fn links(&self) -> Links {
        self.links
    }

    #[inline]
    fn links_mut(&mut self) -> &mut Links {
        &mut self.links
    }
}

pub(super) struct Slots<K, V> {
    index: Index,
    slots: Vec<Slot<K, V>>,
    vacant: u32,
    len: u32,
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
        self.index.find(tag, |slot| wanted(self.get(slot)))
    }

    /// Starts to bring in from memory what removing this entry will touch.
    #[inline]
    pub(super) fn prefetch_removal(&self, slot: u32) {
        let slot = &self.slots[slot as usize];
        self.index.prefetch(slot.entry().tag);
        for neighbour in [slot.links.prev, slot.links.next] {
            if let Some(neighbour) = self.slots.get(neighbour as usize) {
                prefetch(neighbour);
            }
        }
    }

    #[inline]
    pub(super) fn get(&self, slot: u32) -> &Entry<K, V> {
        self.slots[slot as usize].entry()
    }

    #[inline]
    pub(super) fn get_mut(&mut self, slot: u32) -> &mut Entry<K, V> {
        let entry = self.slots[slot as usize].entry.as_mut();
        entry.expect("an index names a full slot")
    }

    pub(super) fn block(&self, block: usize) -> Range<u32> {
        (block * BLOCK) as u32..self.slots.len().min((block + 1) * BLOCK) as u32
    }

    /// The deadline of the slot's entry, if it has an entry.
    #[inline]
    pub(super) fn deadline(&self, slot: u32) -> Option<u64> {
        Some(self.slots[slot as usize].entry.as_ref()?.deadline)
    }

    /// Adds an entry at the back of a queue, and returns its slot.
    #[inline]
    pub(super) fn insert(&mut self, queue: &mut List, entry: Entry<K, V>) -> u32 {
        if self.vacant == NONE {
            self.grow();
        }
        let (slot, tag) = (self.vacant, entry.tag);
        let place = &mut self.slots[slot as usize];
        self.vacant = place.links.next;
        place.entry.get_or_insert(entry);
        self.link(queue, slot);
        self.index.insert(tag, slot);
        self.len += 1;
        slot
    }

    /// Adds a vacant slot.
    fn grow(&mut self) {
        assert!(self.slots.len() < NONE as usize, "too many entries a shard");
        if self.len() == self.index.capacity() {
            // Small steps keep the index dense, and so in the processor's cache.
            self.index = Index::with_capacity(self.len() + self.len() / 2 + 1);
            for (number, slot) in (0..).zip(&self.slots) {
                self.index.insert(slot.entry().tag, number);
            }
        }
        self.vacant = self.slots.len() as u32;
        self.slots.push(Slot {
            entry: None,
            links: Links::UNLINKED,
        });
    }

    /// Takes an entry out of the slab and of the queue that it is in.
    #[inline]
    pub(super) fn remove(&mut self, queue: &mut List, slot: u32) -> Entry<K, V> {
        self.unlink(queue, slot);
        let place = &mut self.slots[slot as usize];
        place.links.next = std::mem::replace(&mut self.vacant, slot);
        let entry = place.entry.take().expect("an index names a full slot");
        self.index.remove(entry.tag, slot);
        self.len -= 1;
        entry
    }

    #[inline]
    pub(super) fn link(&mut self, queue: &mut List, slot: u32) {
        queue.push_back(&mut self.slots, slot);
    }

    #[inline]
    pub(super) fn unlink(&mut self, queue: &mut List, slot: u32) {
        queue.unlink(&mut self.slots, slot);
    }

    pub(super) fn renumbering(&self) -> Renumbering {
        Renumbering::new(&self.slots, |slot| slot.entry.is_some())
    }

    /// Moves the entries to their new slots, in place, which spares the page faults of a new slab.
    /// Returns an empty slab that owns the old index.
    pub(super) fn compact(&mut self, renumbering: &Renumbering) -> Self {
        let tight = Index::with_capacity(self.len());
        let index = std::mem::replace(&mut self.index, tight);
        for (new, old) in (0..).zip(renumbering.old_slots()) {
            self.slots.swap(new as usize, old as usize);
            let slot = &mut self.slots[new as usize];
            slot.links = slot.links.renumbered(|it| renumbering.new_slot(it));
            self.index.insert(slot.entry().tag, new);
        }
        self.slots.truncate(self.len());
        self.slots.shrink_to_fit();
        self.vacant = NONE;
        Self {
            index,
            ..Self::with_capacity(0)
        }
    }

    /// The slots in a queue, from its front.
    #[inline]
    pub(super) fn iter(&self, queue: &List) -> impl Iterator<Item = u32> + use<'_, K, V> {
        queue.iter(&self.slots)
    }
}
