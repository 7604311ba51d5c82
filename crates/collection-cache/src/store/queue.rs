//! The adaptive policy's queues: doubly linked lists through the slots of its entries.

use std::{iter, mem};

use super::entry::Entry;
use super::slab::{NONE, Slab};
use crate::hash::Tag;

/// Each entry is in one queue, and its words name the slots before and after it there.
pub(super) type Entries<K, V> = Slab<Entry<K, V>, 2>;
const BEFORE: usize = 0;
const AFTER: usize = 1;

pub(super) struct Queue {
    front: u32,
    back: u32,
    pub(super) len: u32,
}

impl Queue {
    pub(super) const EMPTY: Self = Self {
        front: NONE,
        back: NONE,
        len: 0,
    };

    #[inline]
    pub(super) fn push_back<K, V>(&mut self, entries: &mut Entries<K, V>, slot: u32) {
        let before = mem::replace(&mut self.back, slot);
        match entries.slots.get_mut(before as usize) {
            Some(it) => it.words[AFTER] = slot,
            None => self.front = slot,
        }
        entries.slots[slot as usize].words = [before, NONE];
        self.len += 1;
    }

    #[inline]
    pub(super) fn unlink<K, V>(&mut self, entries: &mut Entries<K, V>, slot: u32) {
        let [before, after] = entries.slots[slot as usize].words;
        self.len -= 1;
        match entries.slots.get_mut(before as usize) {
            Some(it) => it.words[AFTER] = after,
            None => self.front = after,
        }
        match entries.slots.get_mut(after as usize) {
            Some(it) => it.words[BEFORE] = before,
            None => self.back = before,
        }
    }

    /// The slots, from the front.
    pub(super) fn iter<K, V>(&self, entries: &Entries<K, V>) -> impl Iterator<Item = u32> {
        let mut next = self.front;
        iter::from_fn(move || {
            let after = entries.slots.get(next as usize)?.words[AFTER];
            Some(mem::replace(&mut next, after))
        })
    }

    /// The front, or the next if that one has the spared tag.
    #[inline]
    pub(super) fn first<K, V>(&self, entries: &Entries<K, V>, spare: Option<Tag>) -> Option<u32> {
        if spare.is_none() {
            return Some(self.front).filter(|&slot| slot != NONE);
        }
        (self.iter(entries).take(2)).find(|&slot| Some(entries.get(slot).tag) != spare)
    }
}
