//! Least recently used, on `hashlink`.
//!
//! Each shard has a list. To compare shards, an entry also carries the [`Epoch`] of its last move.
//!
//! A hit on the newest entry changes nothing. Where the order is not promised to be exact, neither does a hit
//! on an entry that is new enough: within a quarter of what its list holds when full, and half of what it holds now.
//! Most hits then need no mutex.
//!
//! Nodes lie anywhere on the heap. So a slot holds its entry's tag, to find it by, and 32 bits of its deadline in units of
//! about a millisecond. A block's timer can then tell which entries to look up without visiting the others.

use std::mem;
use std::sync::Arc;

use hashlink::LinkedHashMap;
use hashlink::linked_hash_map::{RawEntryMut, RawOccupiedEntryMut};
use prefetch_index::prefetch_index;
use timing_wheel::Clock;

use super::entry::{Entry, prefetch};
use super::epoch::Epoch;
use super::slab::{Slab, Slot};
use super::{Price, Read, Wanted};
use crate::hash::{DefaultHashBuilder, Tag};

const UNIT_BITS: u32 = 20;

struct Node<K, V> {
    entry: Entry<K, V>,
    slot: u32,
    /// The shard's count of moves when this node last went to the newest end.
    moved_at: u32,
}

impl<K, V> Node<K, V> {
    /// Whether a use moves the node, in a list of `len` nodes that has seen so many `moves`.
    #[inline(always)]
    fn is_moved_by_use(&self, epoch: &Epoch, moves: u32, len: usize) -> bool {
        let moves_since = moves.wrapping_sub(self.moved_at) as usize;
        match (epoch.is_sharded, epoch.is_exact()) {
            (false, _) => moves_since > 0,
            (true, true) => moves_since > 0 || epoch.age(self.entry.usage()) != 1,
            (true, false) => moves_since > epoch.newest(len),
        }
    }
}

/// From the least recently used to the most. The whole node is the map's key, because a raw lookup sees nothing
/// else. The map's hasher is unused.
type Nodes<K, V> = LinkedHashMap<Node<K, V>, (), DefaultHashBuilder>;
/// A node and its place in the map.
type Found<'a, K, V> = RawOccupiedEntryMut<'a, Node<K, V>, (), DefaultHashBuilder>;

#[inline(always)]
fn node<K, V>(nodes: &mut Nodes<K, V>, tag: Tag, slot: u32) -> Found<'_, K, V> {
    match (nodes.raw_entry_mut()).from_hash(tag.wide(), |it| it.slot == slot) {
        RawEntryMut::Occupied(found) => found,
        RawEntryMut::Vacant(_) => unreachable!("a full slot has a node"),
    }
}

#[inline(always)]
fn to_newest<'a, K, V>(
    mut found: Found<'a, K, V>,
    epoch: &Epoch,
    moves: &mut u32,
) -> &'a mut Entry<K, V> {
    *moves = moves.wrapping_add(1);
    found.to_back();
    let node = found.into_key();
    node.moved_at = *moves;
    node.entry.set_usage(epoch.stamp(false));
    &mut node.entry
}

pub(crate) struct Lru<K, V> {
    nodes: Nodes<K, V>,
    /// Each entry's tag, and as its one word the 32 bits of its deadline.
    slots: Slab<Tag, 1>,
    epoch: Arc<Epoch>,
    /// How many times a node has gone to the newest end.
    moves: u32,
    /// The number of inserts left before this shard advances the epoch.
    until_advance: u32,
}

impl<K, V> Lru<K, V> {
    pub(super) fn new(epoch: &Arc<Epoch>, capacity: usize) -> Self {
        Self {
            nodes: LinkedHashMap::with_capacity_and_hasher(capacity, DefaultHashBuilder::default()),
            slots: Slab::with_capacity(capacity),
            epoch: epoch.clone(),
            moves: 0,
            until_advance: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.nodes.len()
    }

    #[inline(always)]
    pub(super) fn find(&self, tag: Tag, wanted: impl Wanted<K, V>) -> Option<(u32, &Entry<K, V>)> {
        self.read(tag, wanted).map(|it| (it.0, it.1))
    }

    #[inline(always)]
    pub(super) fn read(&self, tag: Tag, wanted: impl Wanted<K, V>) -> Read<&Entry<K, V>> {
        let (node, ()) = (self.nodes.raw_entry()).from_hash(tag.wide(), |it| wanted(&it.entry))?;
        let moves = node.is_moved_by_use(&self.epoch, self.moves, self.len());
        Some((node.slot, &node.entry, moves))
    }

    #[inline(always)]
    pub(super) fn read_mut(
        &mut self,
        tag: Tag,
        wanted: impl Wanted<K, V>,
        is_live: impl FnOnce(u32, &Entry<K, V>) -> bool,
    ) -> Read<&mut Entry<K, V>> {
        let (len, nodes) = (self.len(), self.nodes.raw_entry_mut());
        let found = match nodes.from_hash(tag.wide(), |it| wanted(&it.entry)) {
            RawEntryMut::Occupied(it) if is_live(it.key().slot, &it.key().entry) => it,
            _ => return None,
        };
        let slot = found.key().slot;
        match found.key().is_moved_by_use(&self.epoch, self.moves, len) {
            true => Some((slot, to_newest(found, &self.epoch, &mut self.moves), true)),
            false => Some((slot, &mut found.into_key().entry, false)),
        }
    }

    pub(super) fn get_mut(&mut self, tag: Tag, slot: u32) -> &mut Entry<K, V> {
        &mut node(&mut self.nodes, tag, slot).into_key().entry
    }

    #[inline(always)]
    pub(super) fn touch(&mut self, tag: Tag, slot: u32) -> &mut Entry<K, V> {
        let found = node(&mut self.nodes, tag, slot);
        to_newest(found, &self.epoch, &mut self.moves)
    }

    #[inline]
    pub(super) fn insert(&mut self, entry: Entry<K, V>, _: Price, _: bool) -> u32 {
        entry.set_usage(self.epoch.stamp(self.until_advance == 0));
        // Eight advances a shard while the cache turns over are enough to rank the shards.
        let period = self.len() as u32 / 8;
        self.until_advance = self.until_advance.checked_sub(1).unwrap_or(period);
        self.push(entry)
    }

    #[inline(always)]
    fn push(&mut self, entry: Entry<K, V>) -> u32 {
        self.moves = self.moves.wrapping_add(1);
        let (hash, slot) = (entry.tag.wide(), self.slots.insert(entry.tag));
        let node = Node {
            entry,
            slot,
            moved_at: self.moves,
        };
        match self.nodes.raw_entry_mut().from_hash(hash, |_| false) {
            RawEntryMut::Vacant(it) => {
                it.insert_with_hasher(hash, node, (), |it| it.entry.tag.wide())
            }
            RawEntryMut::Occupied(_) => unreachable!("no key matches"),
        };
        slot
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, tag: Tag, slot: u32) -> Entry<K, V> {
        self.slots.remove(slot);
        node(&mut self.nodes, tag, slot).remove_entry().0.entry
    }

    #[inline]
    pub(super) fn evict(
        &mut self,
        spare: Option<Tag>,
        approve: impl FnOnce(u32) -> bool,
    ) -> Option<(u32, Entry<K, V>)> {
        let mut candidates = self.nodes.keys().take(2);
        let oldest = candidates.find(|it| Some(it.entry.tag) != spare)?;
        let (tag, slot) = (oldest.entry.tag, oldest.slot);
        approve(slot).then(|| (slot, self.remove(tag, slot)))
    }

    #[inline]
    pub(super) fn prepare_eviction(&self) -> Option<u32> {
        let mut oldest = self.nodes.keys();
        let next = oldest.next()?;
        oldest.next().into_iter().for_each(prefetch);
        prefetch_index(&self.slots.slots, next.slot as usize);
        // The map does not tell where a bucket is, so this looks it up. It waits alongside the insert
        // that has just been made.
        let in_bucket = (self.nodes.raw_entry()).from_hash(next.entry.tag.wide(), |_| true);
        in_bucket.inspect(|(node, ())| prefetch(*node));
        Some(next.slot)
    }

    pub(super) fn epoch_of_oldest(&self) -> u32 {
        self.nodes.front().map_or(0, |(it, ())| it.entry.usage())
    }

    pub(super) fn note_deadline(&mut self, slot: u32, deadline: u64) {
        self.slots.slots[slot as usize].words = [(deadline >> UNIT_BITS) as u32];
    }

    /// A full slot's tag, and a time that is no later than its deadline.
    ///
    /// The 32 bits repeat every 52 days. This takes the first time from `earliest` on that has them,
    /// so `earliest` must be no later than the deadline that was last noted.
    fn deadline(&self, slot: u32, earliest: u64) -> Option<(Tag, u64)> {
        let Slot { item, words } = &self.slots.slots[slot as usize];
        let from = earliest >> UNIT_BITS;
        let ahead = u64::from(words[0].wrapping_sub(from as u32));
        item.map(|tag| (tag, (from + ahead) << UNIT_BITS))
    }

    pub(super) fn expire_block(
        &mut self,
        (block, earliest): (usize, u64),
        now: u64,
        mut expired: impl FnMut(u32, Entry<K, V>),
    ) -> u64 {
        let mut next = Clock::NEVER;
        for slot in self.slots.block(block) {
            let Some((tag, mut deadline)) = self.deadline(slot, earliest) else {
                continue;
            };
            if deadline <= now {
                let found = node(&mut self.nodes, tag, slot);
                deadline = found.key().entry.deadline;
                if deadline <= now {
                    expired(slot, found.remove_entry().0.entry);
                    self.slots.remove(slot);
                    continue;
                }
                self.note_deadline(slot, deadline);
            }
            next = next.min(deadline);
        }
        next
    }

    pub(super) fn iter(&self) -> Box<dyn Iterator<Item = (u32, &Entry<K, V>)> + '_> {
        Box::new(self.nodes.keys().map(|node| (node.slot, &node.entry)))
    }

    pub(super) fn for_each(&mut self, mut visit: impl FnMut(u32, &Entry<K, V>)) {
        // `retain` alone goes through the map's table, and so knows where a node is without waiting for the last.
        self.nodes.retain(|node, ()| (prefetch(node), true).1);
        self.nodes
            .retain(|node, ()| (visit(node.slot, &node.entry), true).1);
    }

    pub(super) fn drain(&mut self, mut each: impl FnMut(u32, Entry<K, V>)) {
        for (node, ()) in self.nodes.drain() {
            each(node.slot, node.entry);
        }
    }

    pub(super) fn rebuild(&mut self, mut moved: impl FnMut(u32, u64)) -> Self {
        let mut old = mem::replace(self, Self::new(&self.epoch, self.len()));
        old.drain(|slot, entry| {
            moved(slot, entry.deadline);
            let (deadline, slot) = (entry.deadline, self.push(entry));
            self.note_deadline(slot, deadline);
        });
        old
    }

    /// Checks that each entry's slot leads to it in time.
    #[cfg(test)]
    pub(super) fn audit(&self, timer_of: impl Fn(u32) -> u64) {
        for (slot, entry) in self.iter() {
            let (tag, at) = self.deadline(slot, timer_of(slot)).unwrap();
            assert!(tag == entry.tag && at <= entry.deadline, "a stale slot");
        }
    }
}
