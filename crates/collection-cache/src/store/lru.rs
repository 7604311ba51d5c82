//! Least recently used, on `hashlink`.
//!
//! Each shard has a list. To compare shards, an entry also carries the [`Epoch`] of its last move.
//!
//! A hit on the newest entry changes nothing. Where the order is not promised to be exact, neither does a hit
//! on an entry that is new enough: within a quarter of what its list holds when full, and half of what it holds now.
//! Most hits then need no mutex.

use std::mem;

use hashlink::LinkedHashMap;
use hashlink::linked_hash_map::{RawEntryMut, RawOccupiedEntryMut};
use timing_wheel::Clock;

use super::deadlines::Deadlines;
use super::entry::{Entry, prefetch};
use super::epoch::Epoch;
use crate::hash::{DefaultHashBuilder, Tag};

struct Node<K, V> {
    entry: Entry<K, V>,
    slot: u32,
    /// The shard's count of moves when this node last went to the newest end.
    moved_at: u32,
}

impl<K, V> Node<K, V> {
    /// Whether a use leaves the node where it is, in a list of `len` nodes that has seen so many `moves`.
    #[inline(always)]
    fn stays(&self, epoch: &Epoch, moves: u32, len: usize) -> bool {
        let moves_since = moves.wrapping_sub(self.moved_at) as usize;
        match (epoch.is_sharded(), epoch.is_exact()) {
            (false, _) => moves_since == 0,
            (true, true) => moves_since == 0 && epoch.age(self.entry.usage()) == 1,
            (true, false) => moves_since <= epoch.newest(len),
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
    deadlines: Deadlines,
    /// How many times a node has gone to the newest end.
    moves: u32,
    /// The number of inserts left before this shard advances the epoch.
    until_advance: u32,
}

impl<K, V> Lru<K, V> {
    pub(super) fn with_capacity(capacity: usize) -> Self {
        Self {
            nodes: LinkedHashMap::with_capacity_and_hasher(capacity, DefaultHashBuilder::default()),
            deadlines: Deadlines::with_capacity(capacity),
            moves: 0,
            until_advance: 0,
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.nodes.len()
    }

    /// Also returns whether a use would leave the entry where it is.
    #[inline(always)]
    pub(super) fn find(
        &self,
        epoch: &Epoch,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<(u32, &Entry<K, V>, bool)> {
        let (node, ()) = (self.nodes.raw_entry()).from_hash(tag.wide(), |it| wanted(&it.entry))?;
        Some((
            node.slot,
            &node.entry,
            node.stays(epoch, self.moves, self.len()),
        ))
    }

    #[inline(always)]
    pub(super) fn read_mut(
        &mut self,
        epoch: &Epoch,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
        is_live: impl FnOnce(u32, &Entry<K, V>) -> bool,
    ) -> (Option<&mut Entry<K, V>>, bool) {
        let len = self.len();
        match (self.nodes.raw_entry_mut()).from_hash(tag.wide(), |it| wanted(&it.entry)) {
            RawEntryMut::Occupied(found) if is_live(found.key().slot, &found.key().entry) => {
                match found.key().stays(epoch, self.moves, len) {
                    true => (Some(&mut found.into_key().entry), false),
                    false => (Some(to_newest(found, epoch, &mut self.moves)), true),
                }
            }
            _ => (None, false),
        }
    }

    #[inline]
    pub(super) fn get_mut(&mut self, tag: Tag, slot: u32) -> &mut Entry<K, V> {
        &mut node(&mut self.nodes, tag, slot).into_key().entry
    }

    #[inline(always)]
    pub(super) fn touch(&mut self, epoch: &Epoch, tag: Tag, slot: u32) -> &mut Entry<K, V> {
        to_newest(node(&mut self.nodes, tag, slot), epoch, &mut self.moves)
    }

    #[inline]
    pub(super) fn insert(&mut self, epoch: &Epoch, entry: Entry<K, V>) -> u32 {
        entry.set_usage(epoch.stamp(self.until_advance == 0));
        // Eight advances a shard while the cache turns over are enough to rank the shards.
        let period = self.len() as u32 / 8;
        self.until_advance = self.until_advance.checked_sub(1).unwrap_or(period);
        self.push(entry)
    }

    #[inline(always)]
    fn push(&mut self, entry: Entry<K, V>) -> u32 {
        self.moves = self.moves.wrapping_add(1);
        let hash = entry.tag.wide();
        let slot = self.deadlines.insert(entry.tag, entry.deadline);
        let moved_at = self.moves;
        let node = Node {
            entry,
            slot,
            moved_at,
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
        self.deadlines.remove(slot);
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
        self.deadlines.prefetch(next.slot);
        // The map does not tell where a bucket is, so this looks it up. It waits alongside the insert
        // that has just been made.
        let in_bucket = (self.nodes.raw_entry()).from_hash(next.entry.tag.wide(), |_| true);
        in_bucket.inspect(|(node, ())| prefetch(*node));
        Some(next.slot)
    }

    #[inline]
    pub(super) fn epoch_of_oldest(&self) -> u32 {
        self.nodes.front().map_or(0, |(it, ())| it.entry.usage())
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
                let found = node(&mut self.nodes, tag, slot);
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
        self.nodes.keys().map(|node| (node.slot, &node.entry))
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
