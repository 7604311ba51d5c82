//! Least recently used, on `hashlink`.
//!
//! Each shard's list is in exact order. To compare shards, an entry also carries the [`Epoch`] of its
//! last use.

use std::{hint, mem, ptr};

use hashlink::LinkedHashMap;
use hashlink::linked_hash_map::{RawEntryMut, RawOccupiedEntryMut};
use timing_wheel::Clock;

use super::deadlines::Deadlines;
use super::entry::{Candidates, Entry, prefetch};
use crate::epoch::Epoch;
use crate::hash::{DefaultHashBuilder, Tag};

struct Node<K, V> {
    entry: Entry<K, V>,
    slot: u32,
}

/// The whole node is the map's key, because a raw lookup sees nothing else. The hasher is unused.
type Map<K, V> = LinkedHashMap<Node<K, V>, (), DefaultHashBuilder>;
type Occupied<'a, K, V> = RawOccupiedEntryMut<'a, Node<K, V>, (), DefaultHashBuilder>;

pub(crate) struct Lru<K, V> {
    map: Map<K, V>,
    /// The entries that an eviction for weight passed over, as they weigh nothing. They are older than
    /// all in `map`, and are kept apart so that the next such eviction need not pass them again.
    weightless: Option<Box<Map<K, V>>>,
    deadlines: Deadlines,
    /// The number of inserts left before this shard advances the epoch.
    until_advance: u32,
}

#[inline]
fn locate<K, V>(
    map: &mut Map<K, V>,
    tag: Tag,
    wanted: impl Fn(&Node<K, V>) -> bool,
) -> Option<Occupied<'_, K, V>> {
    match map.raw_entry_mut().from_hash(tag.wide(), wanted) {
        RawEntryMut::Occupied(found) => Some(found),
        RawEntryMut::Vacant(_) => None,
    }
}

#[inline(always)]
fn push<K, V>(map: &mut Map<K, V>, node: Node<K, V>) {
    let hash = node.entry.tag.wide();
    if let RawEntryMut::Vacant(place) = map.raw_entry_mut().from_hash(hash, |_| false) {
        place.insert_with_hasher(hash, node, (), |node| node.entry.tag.wide());
    }
}

/// The oldest node, or the next if that one has the spared tag.
#[inline]
fn oldest<K, V>(map: &Map<K, V>, spare: Option<Tag>) -> Option<&Node<K, V>> {
    map.keys().take(2).find(|it| Some(it.entry.tag) != spare)
}

/// Takes out the [`oldest`] node.
#[inline]
fn pop<K, V>(map: &mut Map<K, V>, spare: Option<Tag>) -> Option<Node<K, V>> {
    let oldest = oldest(map, spare)?;
    let (tag, address) = (oldest.entry.tag, ptr::from_ref(oldest));
    let found = locate(map, tag, |node| ptr::eq(node, address))?;
    Some(found.remove_entry().0)
}

impl<K, V> Lru<K, V> {
    pub(super) fn new() -> Self {
        Self {
            map: Map::default(),
            weightless: None,
            deadlines: Deadlines::with_capacity(0),
            until_advance: 0,
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.map.len() + self.weightless.as_ref().map_or(0, |map| map.len())
    }

    #[inline]
    fn locate(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Node<K, V>) -> bool,
    ) -> Option<Occupied<'_, K, V>> {
        let found = locate(&mut self.map, tag, &wanted);
        found.or_else(|| locate(self.weightless.as_mut()?, tag, wanted))
    }

    #[inline]
    pub(super) fn find(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<(u32, &mut Entry<K, V>)> {
        let node = self.locate(tag, |it| wanted(&it.entry))?.into_key();
        Some((node.slot, &mut node.entry))
    }

    #[inline(always)]
    pub(super) fn touch(
        &mut self,
        epoch: &Epoch,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<(u32, &mut Entry<K, V>)> {
        if self.weightless.is_some() {
            self.bring_back(tag, &wanted);
        }
        let mut found = locate(&mut self.map, tag, |it| wanted(&it.entry))?;
        found.to_back();
        let node = found.into_key();
        node.entry.set_usage(epoch.stamp(false));
        Some((node.slot, &mut node.entry))
    }

    /// Moves an entry from `weightless` to the main map, if that is where it is.
    #[cold]
    fn bring_back(&mut self, tag: Tag, wanted: impl Fn(&Entry<K, V>) -> bool) {
        let weightless = self.weightless.as_mut();
        if let Some(found) = weightless.and_then(|map| locate(map, tag, |it| wanted(&it.entry))) {
            push(&mut self.map, found.remove_entry().0);
        }
    }

    #[inline]
    pub(super) fn insert(&mut self, epoch: &Epoch, entry: Entry<K, V>) -> u32 {
        entry.set_usage(epoch.stamp(self.until_advance == 0));
        // Eight advances a shard while the cache turns over are enough to rank the shards.
        let period = self.map.len() as u32 / 8;
        self.until_advance = self.until_advance.checked_sub(1).unwrap_or(period);
        let slot = self.deadlines.insert(entry.tag, entry.deadline);
        push(&mut self.map, Node { entry, slot });
        slot
    }

    #[inline]
    pub(super) fn remove(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<(u32, Entry<K, V>)> {
        let (node, ()) = self.locate(tag, |it| wanted(&it.entry))?.remove_entry();
        Some(self.release(node))
    }

    #[inline]
    fn release(&mut self, node: Node<K, V>) -> (u32, Entry<K, V>) {
        self.deadlines.remove(node.slot);
        (node.slot, node.entry)
    }

    #[inline]
    pub(super) fn evict(&mut self, candidates: Candidates<'_>) -> Option<(u32, Entry<K, V>)> {
        let node = pop(self.oldest_map(candidates), candidates.spare)?;
        Some(self.release(node))
    }

    /// The map whose [`oldest`] node is the oldest of the candidates.
    #[inline]
    fn oldest_map(&mut self, Candidates { spare, weights }: Candidates<'_>) -> &mut Map<K, V> {
        if let Some(weights) = weights {
            while oldest(&self.map, spare).is_some_and(|it| weights[it.slot as usize] == 0)
                && let Some(node) = pop(&mut self.map, spare)
            {
                push(self.weightless.get_or_insert_default(), node);
            }
        }
        match &mut self.weightless {
            Some(weightless) if weights.is_none() && !weightless.is_empty() => weightless,
            _ => &mut self.map,
        }
    }

    #[inline]
    pub(super) fn prepare_eviction(&self) -> Option<u32> {
        let mut oldest = self.map.keys();
        let next = oldest.next()?;
        oldest.next().into_iter().for_each(prefetch);
        self.deadlines.prefetch(next.slot);
        // The map does not tell where its buckets are, so look the entry up. That does wait, but
        // alongside the insert that has just been made.
        let hash = next.entry.tag.wide();
        let found = self.map.raw_entry().from_hash(hash, |_| true);
        hint::black_box(found.map(|(node, ())| ptr::from_ref(node)));
        Some(next.slot)
    }

    pub(super) fn age_of_oldest(&mut self, epoch: &Epoch, weights: Option<&[u64]>) -> u32 {
        let spare = None;
        let oldest = self.oldest_map(Candidates { spare, weights }).front();
        oldest.map_or(0, |(node, ())| epoch.age(node.entry.usage()))
    }

    #[inline]
    pub(super) fn note_deadline(&mut self, slot: u32, deadline: u64) {
        self.deadlines.set(slot, deadline);
    }

    pub(super) fn expire_block(
        &mut self,
        block: usize,
        (earliest, now): (u64, u64),
        mut expired: impl FnMut(u32, Entry<K, V>),
    ) -> u64 {
        let mut next = Clock::NEVER;
        for slot in self.deadlines.block(block) {
            let Some((tag, mut deadline)) = self.deadlines.get(slot, earliest) else {
                continue;
            };
            if deadline <= now {
                let found = self.locate(tag, |node| node.slot == slot);
                let found = found.expect("a full slot has an entry");
                deadline = found.key().entry.deadline;
                if deadline <= now {
                    let (node, ()) = found.remove_entry();
                    expired(slot, self.release(node).1);
                    continue;
                }
                self.deadlines.set(slot, deadline);
            }
            next = next.min(deadline);
        }
        next
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (u32, &Entry<K, V>)> {
        let weightless = self.weightless.iter().flat_map(|map| map.keys());
        let nodes = weightless.chain(self.map.keys());
        nodes.map(|node| (node.slot, &node.entry))
    }

    pub(super) fn drain(self, mut each: impl FnMut(u32, Entry<K, V>)) {
        let weightless = self.weightless.into_iter().flat_map(|map| *map);
        for (node, ()) in weightless.chain(self.map) {
            each(node.slot, node.entry);
        }
    }

    /// Returns an empty store that owns all the old nodes' memory.
    pub(super) fn compact(&mut self, mut moved: impl FnMut(u32, u32, u64)) -> Self {
        let tight = Self {
            map: Map::with_capacity_and_hasher(self.len(), DefaultHashBuilder::default()),
            deadlines: Deadlines::with_capacity(self.len()),
            ..Self::new()
        };
        let mut old = mem::replace(self, tight);
        let weightless = old.weightless.iter_mut().flat_map(|map| map.drain());
        for (mut node, ()) in weightless.chain(old.map.drain()) {
            let slot = self.deadlines.insert(node.entry.tag, node.entry.deadline);
            let old_slot = mem::replace(&mut node.slot, slot);
            moved(old_slot, slot, node.entry.deadline);
            push(&mut self.map, node);
        }
        old
    }

    /// Checks that each entry's slot leads to it in time.
    #[cfg(test)]
    pub(super) fn audit(&self, timer_of: impl Fn(u32) -> u64) {
        for (slot, entry) in self.iter() {
            let (tag, at) = self.deadlines.get(slot, timer_of(slot)).unwrap();
            assert!(tag == entry.tag && at <= entry.deadline, "a stale slot");
        }
    }
}
