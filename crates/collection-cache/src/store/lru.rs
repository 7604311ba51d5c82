//! Least recently used, on `hashlink`.
//!
//! Each shard's list is in exact order. To compare shards, an entry also carries the [`Epoch`] of its
//! last use.

use std::{mem, ptr};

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

/// Nodes from the least recently used to the most. The whole node is the map's key, because a raw lookup
/// sees nothing else. The map's hasher is unused.
struct Nodes<K, V>(LinkedHashMap<Node<K, V>, (), DefaultHashBuilder>);

/// A node and its place in the map.
type Found<'a, K, V> = RawOccupiedEntryMut<'a, Node<K, V>, (), DefaultHashBuilder>;

impl<K, V> Nodes<K, V> {
    fn with_capacity(capacity: usize) -> Self {
        let hasher = DefaultHashBuilder::default();
        Self(LinkedHashMap::with_capacity_and_hasher(capacity, hasher))
    }

    #[inline(always)]
    fn find(&mut self, tag: Tag, wanted: impl Fn(&Node<K, V>) -> bool) -> Option<Found<'_, K, V>> {
        match self.0.raw_entry_mut().from_hash(tag.wide(), wanted) {
            RawEntryMut::Occupied(found) => Some(found),
            RawEntryMut::Vacant(_) => None,
        }
    }

    /// Adds a node as the newest.
    #[inline(always)]
    fn push(&mut self, node: Node<K, V>) {
        let hash = node.entry.tag.wide();
        match self.0.raw_entry_mut().from_hash(hash, |_| false) {
            RawEntryMut::Vacant(it) => {
                it.insert_with_hasher(hash, node, (), |it| it.entry.tag.wide())
            }
            RawEntryMut::Occupied(_) => unreachable!("no key matches"),
        };
    }

    /// The oldest node, or the next if that one has the spared tag.
    #[inline]
    fn oldest(&self, spare: Option<Tag>) -> Option<&Node<K, V>> {
        self.0.keys().take(2).find(|it| Some(it.entry.tag) != spare)
    }

    /// Takes out the [`oldest`](Self::oldest) node.
    #[inline(always)]
    fn pop_oldest(&mut self, spare: Option<Tag>) -> Option<Node<K, V>> {
        let oldest = self.oldest(spare)?;
        let (tag, address) = (oldest.entry.tag, ptr::from_ref(oldest));
        Some(self.find(tag, |it| ptr::eq(it, address))?.remove_entry().0)
    }
}

pub(crate) struct Lru<K, V> {
    nodes: Nodes<K, V>,
    /// The nodes that an eviction for weight has passed over, as they weigh nothing. The next such eviction
    /// need not pass them again. They are older than all the others.
    weightless: Option<Box<Nodes<K, V>>>,
    deadlines: Deadlines,
    /// The number of inserts left before this shard advances the epoch.
    until_advance: u32,
}

impl<K, V> Lru<K, V> {
    pub(super) fn with_capacity(capacity: usize) -> Self {
        Self {
            nodes: Nodes::with_capacity(capacity),
            weightless: None,
            deadlines: Deadlines::with_capacity(capacity),
            until_advance: 0,
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.nodes.0.len() + self.weightless.as_ref().map_or(0, |it| it.0.len())
    }

    #[inline]
    fn find_node(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Node<K, V>) -> bool,
    ) -> Option<Found<'_, K, V>> {
        let found = self.nodes.find(tag, &wanted);
        found.or_else(|| self.weightless.as_mut()?.find(tag, wanted))
    }

    #[inline]
    pub(super) fn find(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<(u32, &mut Entry<K, V>)> {
        let node = self.find_node(tag, |it| wanted(&it.entry))?.into_key();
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
        let mut found = self.nodes.find(tag, |it| wanted(&it.entry))?;
        found.to_back();
        let node = found.into_key();
        node.entry.set_usage(epoch.stamp(false));
        Some((node.slot, &mut node.entry))
    }

    /// Moves a node from `weightless` to the others, if that is where it is.
    #[cold]
    fn bring_back(&mut self, tag: Tag, wanted: impl Fn(&Entry<K, V>) -> bool) {
        let weightless = self.weightless.as_mut();
        if let Some(found) = weightless.and_then(|it| it.find(tag, |node| wanted(&node.entry))) {
            self.nodes.push(found.remove_entry().0);
        }
    }

    #[inline]
    pub(super) fn insert(&mut self, epoch: &Epoch, entry: Entry<K, V>) -> u32 {
        entry.set_usage(epoch.stamp(self.until_advance == 0));
        // Eight advances a shard while the cache turns over are enough to rank the shards.
        let period = self.nodes.0.len() as u32 / 8;
        self.until_advance = self.until_advance.checked_sub(1).unwrap_or(period);
        self.push(entry)
    }

    #[inline(always)]
    fn push(&mut self, entry: Entry<K, V>) -> u32 {
        let slot = self.deadlines.insert(entry.tag, entry.deadline);
        self.nodes.push(Node { entry, slot });
        slot
    }

    #[inline]
    pub(super) fn remove(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<(u32, Entry<K, V>)> {
        let (node, ()) = self.find_node(tag, |it| wanted(&it.entry))?.remove_entry();
        Some(self.release(node))
    }

    #[inline]
    fn release(&mut self, node: Node<K, V>) -> (u32, Entry<K, V>) {
        self.deadlines.remove(node.slot);
        (node.slot, node.entry)
    }

    #[inline]
    pub(super) fn evict(&mut self, candidates: Candidates<'_>) -> Option<(u32, Entry<K, V>)> {
        let Candidates { spare, weights } = candidates;
        let weightless = match weights {
            Some(weights) => self.pass_weightless(spare, weights).and(None),
            None => self.weightless.as_mut().and_then(|it| it.pop_oldest(spare)),
        };
        let node = weightless.or_else(|| self.nodes.pop_oldest(spare))?;
        Some(self.release(node))
    }

    /// Sets apart the oldest nodes for as long as they weigh nothing, and returns the next one's entry.
    fn pass_weightless(&mut self, spare: Option<Tag>, weights: &[u64]) -> Option<&Entry<K, V>> {
        while weights[self.nodes.oldest(spare)?.slot as usize] == 0 {
            let new = || Box::new(Nodes::with_capacity(0));
            let weightless = self.weightless.get_or_insert_with(new);
            weightless.push(self.nodes.pop_oldest(spare)?);
        }
        Some(&self.nodes.oldest(spare)?.entry)
    }

    #[inline]
    pub(super) fn prepare_eviction(&self) -> Option<u32> {
        let mut oldest = self.nodes.0.keys();
        let next = oldest.next()?;
        oldest.next().into_iter().for_each(prefetch);
        self.deadlines.prefetch(next.slot);
        // The map does not tell where a bucket is, so this looks it up. It waits alongside the insert
        // that has just been made.
        let in_bucket = (self.nodes.0.raw_entry()).from_hash(next.entry.tag.wide(), |_| true);
        in_bucket.inspect(|(node, ())| prefetch(*node));
        Some(next.slot)
    }

    pub(super) fn age_of_oldest(&mut self, epoch: &Epoch, weights: Option<&[u64]>) -> u32 {
        let oldest = match weights {
            Some(weights) => self.pass_weightless(None, weights),
            None => self.iter().next().map(|(_, entry)| entry),
        };
        oldest.map_or(0, |entry| epoch.age(entry.usage()))
    }

    #[inline]
    pub(super) fn note_deadline(&mut self, slot: u32, deadline: u64) {
        self.deadlines.set(slot, deadline);
    }

    pub(super) fn expire_block(
        &mut self,
        block: usize,
        earliest: u64,
        now: u64,
        mut expired: impl FnMut(u32, Entry<K, V>),
    ) -> u64 {
        let mut next = Clock::NEVER;
        for slot in self.deadlines.block(block) {
            let Some((tag, mut deadline)) = self.deadlines.get(slot, earliest) else {
                continue;
            };
            if deadline <= now {
                let found = self.find_node(tag, |it| it.slot == slot);
                let found = found.expect("a full slot has a node");
                deadline = found.key().entry.deadline;
                if deadline <= now {
                    expired(slot, found.remove_entry().0.entry);
                    self.deadlines.remove(slot);
                    continue;
                }
                self.deadlines.set(slot, deadline);
            }
            next = next.min(deadline);
        }
        next
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (u32, &Entry<K, V>)> {
        let weightless = self.weightless.iter().flat_map(|it| it.0.keys());
        (weightless.chain(self.nodes.0.keys())).map(|node| (node.slot, &node.entry))
    }

    pub(super) fn drain(&mut self, mut each: impl FnMut(u32, Entry<K, V>)) {
        let weightless = self.weightless.iter_mut().flat_map(|it| it.0.drain());
        for (node, ()) in weightless.chain(self.nodes.0.drain()) {
            each(node.slot, node.entry);
        }
    }

    pub(super) fn rebuild(&mut self, mut moved: impl FnMut(u32, u64)) -> Self {
        let mut old = mem::replace(self, Self::with_capacity(self.len()));
        old.drain(|slot, entry| {
            moved(slot, entry.deadline);
            self.push(entry);
        });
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
