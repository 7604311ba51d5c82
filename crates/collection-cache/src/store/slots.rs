//! Entries in a slab, found through an [`Index`] and linked into queues.

use std::mem;
use std::ops::Range;

use super::entry::{Entry, prefetch};
use super::index::Index;
use super::slab::{self, Slab, Step};
use crate::hash::Tag;
use crate::list::{Linked, Links, List};

struct Slot<K, V> {
    entry: Option<Entry<K, V>>,
    links: Links,
}

impl<K, V> Slot<K, V> {
    #[inline]
    fn entry(&self) -> &Entry<K, V> {
        self.entry.as_ref().expect("an index names a full slot")
    }
}

impl<K, V> slab::Slot for Slot<K, V> {
    const VACANT: Self = Self {
        entry: None,
        links: Links::UNLINKED,
    };

    #[inline]
    fn is_full(&self) -> bool {
        self.entry.is_some()
    }

    #[inline]
    fn next_vacant(&mut self) -> &mut u32 {
        &mut self.links.next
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
    /// It has the slots that are swept, and room for as many.
    index: Index,
    slots: Slab<Slot<K, V>>,
    len: u32,
    /// The index as a compaction found it. It never changes, and holds good for the full slots that are
    /// not yet swept.
    old_index: Option<Box<Index>>,
}

impl<K, V> Slots<K, V> {
    pub(super) fn new() -> Self {
        Self {
            index: Index::with_capacity(0),
            slots: Slab::new(),
            len: 0,
            old_index: None,
        }
    }

    pub(super) fn slot_count(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    #[inline(always)]
    pub(super) fn find(&self, tag: Tag, wanted: impl Fn(&Entry<K, V>) -> bool) -> Option<u32> {
        match self.index.find(tag, |slot| wanted(self.get(slot))) {
            None if self.old_index.is_some() => self.find_unswept(tag, wanted),
            found => found,
        }
    }

    #[cold]
    #[inline(never)]
    fn find_unswept(&self, tag: Tag, wanted: impl Fn(&Entry<K, V>) -> bool) -> Option<u32> {
        // The caller has seen the swept entries, so it does no harm that they are listed here too.
        let entry = |slot| self.slots.get(slot as usize)?.entry.as_ref();
        (self.old_index.as_ref()?).find(tag, |slot| entry(slot).is_some_and(&wanted))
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
        self.slots.block(block)
    }

    /// The deadline of the slot's entry, if it has an entry.
    #[inline]
    pub(super) fn deadline(&self, slot: u32) -> Option<u64> {
        Some(self.slots[slot as usize].entry.as_ref()?.deadline)
    }

    /// Adds an entry at the back of a queue, and returns its slot.
    #[inline]
    pub(super) fn insert(&mut self, queue: &mut List, entry: Entry<K, V>) -> u32 {
        while !self.slots.has_vacant() {
            self.sweep();
        }
        let ((slot, place), tag) = (self.slots.take_vacant(), entry.tag);
        place.entry.get_or_insert(entry);
        self.link(queue, slot);
        self.index.insert(tag, slot);
        self.len += 1;
        slot
    }

    fn sweep(&mut self) {
        let slot = self.slots.sweep();
        self.index_swept(slot);
    }

    /// Takes the latest slot to be swept into the index. All before it are full.
    fn index_swept(&mut self, slot: u32) {
        let before = &self.slots[..slot as usize];
        if before.len() == self.index.capacity() {
            // Small steps keep the index dense, and so in the processor's cache.
            self.index = Index::with_capacity(before.len() + before.len() / 2 + 1);
            for (number, slot) in (0..).zip(before) {
                self.index.insert(slot.entry().tag, number);
            }
        }
        if let Some(entry) = &self.slots[slot as usize].entry {
            self.index.insert(entry.tag, slot);
        }
    }

    /// Takes an entry out of the slab and of the queue that it is in.
    #[inline]
    pub(super) fn remove(&mut self, queue: &mut List, slot: u32) -> Entry<K, V> {
        self.unlink(queue, slot);
        self.slots.release(slot);
        let entry = self.slots[slot as usize].entry.take();
        let entry = entry.expect("an index names a full slot");
        if self.slots.is_swept(slot) {
            self.index.remove(entry.tag, slot);
        }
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

    /// This must follow each [`Step::Moved`].
    pub(super) fn relink(&mut self, queue: &mut List, slot: u32) {
        queue.relink(&mut self.slots, slot);
    }

    pub(super) fn begin_compaction(&mut self) {
        let tight = Index::with_capacity(self.len());
        self.old_index = Some(Box::new(mem::replace(&mut self.index, tight)));
        self.slots.begin_compaction();
    }

    /// Returns `None` once no step is left.
    pub(super) fn compact_step(&mut self) -> Option<Step> {
        let step = self.slots.compact_step();
        match step {
            Some(Step::Swept(slot)) => self.index_swept(slot),
            Some(Step::Moved { to, .. }) => self.index.insert(self.get(to).tag, to),
            Some(Step::Dropped) | None => {}
        }
        self.slots.shrink();
        step
    }

    /// Returns an empty slab that owns the old index.
    pub(super) fn end_compaction(&mut self) -> Self {
        Self {
            old_index: self.old_index.take(),
            ..Self::new()
        }
    }

    /// The slots in a queue, from its front.
    #[inline]
    pub(super) fn iter(&self, queue: &List) -> impl Iterator<Item = u32> + use<'_, K, V> {
        queue.iter(&self.slots)
    }
}
