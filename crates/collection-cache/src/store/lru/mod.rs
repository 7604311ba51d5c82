//! Least recently used, on `hashlink`.
//!
//! Each shard's list is in exact order. To compare shards, an entry also carries the [`Epoch`] of its
//! last use.

mod deadlines;
mod nodes;
mod older;

use std::{iter, mem};

use timing_wheel::Clock;

use self::deadlines::Deadlines;
use self::nodes::{Found, Node, Nodes};
use self::older::Older;
use super::entry::{Candidates, Entry, Move, prefetch};
use super::slab::Step;
use crate::epoch::Epoch;
use crate::hash::Tag;

const HAS_NODE: &str = "a full slot has a node";

pub(crate) struct Lru<K, V> {
    map: Nodes<K, V>,
    older: Option<Box<Older<K, V>>>,
    deadlines: Deadlines,
    /// The number of inserts left before this shard advances the epoch.
    until_advance: u32,
}

impl<K, V> Lru<K, V> {
    pub(super) fn new() -> Self {
        Self {
            map: Nodes::default(),
            older: None,
            deadlines: Deadlines::new(),
            until_advance: 0,
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.map.len() + self.older.as_ref().map_or(0, |it| it.len())
    }

    #[inline]
    fn locate(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Node<K, V>) -> bool,
    ) -> Option<Found<'_, K, V>> {
        match self.map.locate(tag, &wanted) {
            Some(found) => Some(found),
            None => self.older.as_mut()?.locate(tag, wanted),
        }
    }

    #[inline]
    pub(super) fn find(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<(u32, &mut Entry<K, V>)> {
        let node = self.locate(tag, |it| wanted(&it.entry))?.into_node();
        Some((node.slot, &mut node.entry))
    }

    #[inline(always)]
    pub(super) fn touch(
        &mut self,
        epoch: &Epoch,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<(u32, &mut Entry<K, V>)> {
        if self.older.is_some() {
            self.bring_back(tag, &wanted);
        }
        let mut found = self.map.locate(tag, |it| wanted(&it.entry))?;
        found.make_newest();
        let node = found.into_node();
        node.entry.set_usage(epoch.stamp(false));
        Some((node.slot, &mut node.entry))
    }

    /// Moves an entry from `older` to the main map, if that is where it is.
    #[cold]
    fn bring_back(&mut self, tag: Tag, wanted: impl Fn(&Entry<K, V>) -> bool) {
        let older = self.older.as_mut();
        if let Some(found) = older.and_then(|it| it.locate(tag, |node| wanted(&node.entry))) {
            self.map.push(found.remove());
        }
    }

    #[inline]
    pub(super) fn insert(&mut self, epoch: &Epoch, entry: Entry<K, V>) -> u32 {
        entry.set_usage(epoch.stamp(self.until_advance == 0));
        // Eight advances a shard while the cache turns over are enough to rank the shards.
        let period = self.map.len() as u32 / 8;
        self.until_advance = self.until_advance.checked_sub(1).unwrap_or(period);
        let slot = self.deadlines.insert(entry.tag, entry.deadline);
        self.map.push(Node { entry, slot });
        slot
    }

    #[inline]
    pub(super) fn remove(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<(u32, Entry<K, V>)> {
        let node = self.locate(tag, |it| wanted(&it.entry))?.remove();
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
        if let Some(weights) = weights {
            self.pass_weightless(spare, weights);
        }
        let older = self.older.as_mut().and_then(|it| match weights {
            Some(_) => it.pop_oldest_of_main(spare),
            None => it.pop_oldest(spare),
        });
        let node = older.or_else(|| self.map.pop_oldest(spare))?;
        Some(self.release(node))
    }

    /// Sets apart the oldest nodes for as long as they weigh nothing. Returns the next one's usage.
    fn pass_weightless(&mut self, spare: Option<Tag>, weights: &[u64]) -> Option<u32> {
        let older = self.older.as_mut();
        if let Some(entry) = older.and_then(|it| it.oldest_with_weight(spare, weights)) {
            return Some(entry.usage());
        }
        while weights[self.map.oldest(spare)?.slot as usize] == 0 {
            let node = self.map.pop_oldest(spare)?;
            self.older.get_or_insert_default().push_weightless(node);
        }
        self.map.oldest(spare).map(|node| node.entry.usage())
    }

    #[inline]
    pub(super) fn prepare_eviction(&self) -> Option<u32> {
        let mut oldest = self.map.iter();
        let next = oldest.next()?;
        oldest.next().into_iter().for_each(prefetch);
        self.deadlines.prefetch(next.slot);
        // This waits alongside the insert that has just been made.
        self.map.prefetch(next.entry.tag);
        Some(next.slot)
    }

    pub(super) fn age_of_oldest(&mut self, epoch: &Epoch, weights: Option<&[u64]>) -> u32 {
        let usage = match weights {
            Some(weights) => self.pass_weightless(None, weights),
            None => self.iter().next().map(|(_, entry)| entry.usage()),
        };
        usage.map_or(0, |usage| epoch.age(usage))
    }

    #[inline]
    pub(super) fn note_deadline(&mut self, slot: u32, deadline: u64) {
        self.deadlines.set(slot, deadline);
    }

    pub(super) fn prepare_expiry<const N: usize>(&self, due: [Option<(usize, u64)>; N], now: u64) {
        for (block, _) in due.into_iter().flatten() {
            self.deadlines.prefetch_block(block);
        }
        let first_due = |(block, earliest)| {
            let slots = self.deadlines.block(block);
            let mut full = slots.filter_map(|slot| self.deadlines.get(slot, earliest));
            full.find(|&(_, deadline)| deadline <= now)
        };
        // The processor overlaps the lookups only if no scan lies between them.
        let entries = due.map(|it| it.and_then(first_due));
        for (tag, _) in entries.into_iter().flatten() {
            self.map.prefetch(tag);
        }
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
                let found = self.locate(tag, |it| it.slot == slot).expect(HAS_NODE);
                deadline = found.node().entry.deadline;
                if deadline <= now {
                    expired(slot, found.remove().entry);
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
        let older = self.older.iter().flat_map(|it| it.iter());
        (older.chain(self.map.iter())).map(|node| (node.slot, &node.entry))
    }

    pub(super) fn drain(mut self, mut each: impl FnMut(u32, Entry<K, V>)) {
        let older = iter::from_fn(|| self.older.as_mut()?.pop_oldest(None));
        for node in older.chain(self.map.into_iter()) {
            each(node.slot, node.entry);
        }
    }

    pub(super) fn slot_count(&self) -> usize {
        self.deadlines.slot_count()
    }

    pub(super) fn begin_compaction(&mut self, peak: usize) {
        let tight = Nodes::with_capacity(self.len());
        let older = self.older.get_or_insert_default();
        older.begin_compaction(mem::replace(&mut self.map, tight), peak);
        self.deadlines.begin_compaction();
    }

    pub(super) fn move_nodes(&mut self, most: usize) -> bool {
        (self.older.as_mut()).is_none_or(|it| it.move_nodes(&mut self.map, most))
    }

    pub(super) fn pack_slots(&mut self, steps: usize, mut moved: impl FnMut(Move)) -> bool {
        for _ in 0..steps {
            match self.deadlines.compact_step() {
                Some(Step::Moved { from, to }) => {
                    let tag = self.deadlines.tag(to);
                    let found = tag.and_then(|tag| self.locate(tag, |it| it.slot == from));
                    let node = found.expect(HAS_NODE).into_node();
                    node.slot = to;
                    let deadline = node.entry.deadline;
                    self.deadlines.set(to, deadline);
                    moved(Move { from, to, deadline });
                }
                Some(_) => {}
                None => return true,
            }
        }
        false
    }

    pub(super) fn end_compaction(&mut self) -> Self {
        let older = self.older.as_mut().map(|it| Box::new(it.end_compaction()));
        self.older.take_if(|it| it.len() == 0);
        Self {
            older,
            deadlines: self.deadlines.end_compaction(),
            ..Self::new()
        }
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
