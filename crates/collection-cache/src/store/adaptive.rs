//! LIRS (Jiang and Zhang, SIGMETRICS 2002), with a cold share that adapts.
//!
//! Most entries are *hot*. A new key is *cold*: it waits in a short queue and is evicted from its
//! front, leaving a ghost. It turns hot if it is used again while it waits, or if its ghost shows a
//! use more recent than the oldest hot entry's. So a scan or an oversized loop passes through the cold
//! queue and leaves the hot entries alone.
//!
//! The cold queue's length follows the policy's own near misses. When a key is looked up or written just after
//! its eviction, the side that evicted it gets one more place. It also grows when keys come back within
//! LRU's reach more often than hot entries are used. With a long queue this is much like LRU.
//!
//! A hit on a hot entry only marks it, and it moves when it comes up for eviction, as in CLOCK.
//! Time counts the shard's inserts and cold hits, so a run of hot hits writes nothing after the first.
//!
//! `Policy::CostAware` is the same, but for the order in which [`HotQueues`] gives up its entries, and for expensive
//! keys, which turn hot at once.

use std::mem;

use prefetch_index::prefetch_index;
use timing_wheel::Clock;

use super::cost::{CostClass, Price};
use super::entry::{Entry, HOT, MARKED, TIME, prefetch, since};
use super::ghosts::{Ghost, Ghosts};
use super::hot::{HotQueues, Moment};
use super::index::Index;
use super::queue::{Entries, Queue};
use super::{Read, Wanted};
use crate::hash::Tag;

/// The cold share starts at its least, which suits loops. Neither side may vanish, or it could never
/// show that it deserves more.
const LEAST_COLD_PERCENT: u64 = 2;
const MOST_COLD_PERCENT: u64 = 90;
/// A ghost is a near miss if its side would have kept it with a fifth of the shard more.
const NEAR_MISS_DIVISOR: u32 = 5;
/// Uses in the first quarter of the wait are one burst, and say nothing of later use.
const BURST_DIVISOR: u32 = 4;
/// Keys that stay away for longer than this many times the shard's size seldom earn a hot place.
const GHOSTS_PER_ENTRY: usize = 2;

pub(crate) struct Adaptive<K, V> {
    index: Index,
    entries: Entries<K, V>,
    now: u32,
    is_cost_aware: bool,
    cold: Queue,
    cold_target: u32,
    /// How long the last cold entry to be evicted had waited.
    cold_wait: u32,
    pub(super) ghosts: Ghosts,
    /// The size and the cold target at the last [`fit`](Self::fit).
    fitted: (u32, u32),
    hot: HotQueues,
}

impl<K, V> Adaptive<K, V> {
    pub(super) fn new(is_cost_aware: bool, capacity: usize) -> Self {
        Self {
            index: Index::with_capacity(capacity),
            entries: Entries::with_capacity(capacity),
            now: 0,
            is_cost_aware,
            cold: Queue::EMPTY,
            cold_target: 0,
            cold_wait: 0,
            ghosts: Ghosts::default(),
            fitted: (0, 0),
            hot: HotQueues::default(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.size() as usize
    }

    fn size(&self) -> u32 {
        self.hot.len + self.cold.len
    }

    #[inline(always)]
    pub(super) fn find(&self, tag: Tag, wanted: impl Wanted<K, V>) -> Option<(u32, &Entry<K, V>)> {
        let slot = self.index.find(tag, |it| wanted(self.entries.get(it)))?;
        Some((slot, self.entries.get(slot)))
    }

    #[inline(always)]
    pub(super) fn read(&self, tag: Tag, wanted: impl Wanted<K, V>) -> Read<&Entry<K, V>> {
        let (slot, entry) = self.find(tag, wanted)?;
        Some((slot, entry, !self.touch_if_hot(entry)))
    }

    #[inline(always)]
    pub(super) fn read_mut(
        &mut self,
        tag: Tag,
        wanted: impl Wanted<K, V>,
        is_live: impl FnOnce(u32, &Entry<K, V>) -> bool,
    ) -> Read<&mut Entry<K, V>> {
        let (slot, entry) = self.find(tag, wanted)?;
        let is_cold = is_live(slot, entry).then(|| !self.touch_if_hot(entry))?;
        if is_cold {
            self.touch_cold(slot);
        }
        Some((slot, self.entries.get_mut(slot), is_cold))
    }

    pub(super) fn get_mut(&mut self, _: Tag, slot: u32) -> &mut Entry<K, V> {
        self.entries.get_mut(slot)
    }

    /// Records a use of an entry if it is hot, and returns whether it is. A run of hits writes to it only once.
    #[inline(always)]
    fn touch_if_hot(&self, entry: &Entry<K, V>) -> bool {
        let (usage, marked) = (entry.usage(), HOT | MARKED | self.now);
        if usage != marked && usage & HOT != 0 {
            entry.set_usage(marked);
        }
        usage & HOT != 0
    }

    #[inline]
    pub(super) fn touch(&mut self, _: Tag, slot: u32) -> &mut Entry<K, V> {
        if !self.touch_if_hot(self.entries.get(slot)) {
            self.touch_cold(slot);
        }
        self.entries.get_mut(slot)
    }

    #[inline(never)]
    fn touch_cold(&mut self, slot: u32) {
        // If only inserts moved the time, it would stand still in a cache that no longer misses, and
        // each use of a cold entry would look like part of its first burst.
        self.now = (self.now + 1) & TIME;
        if since(self.now, self.entries.get(slot).usage()) >= self.cold_target / BURST_DIVISOR {
            self.unlink(slot);
            self.link(slot, HOT | self.now);
        }
    }

    /// Sets an entry's usage, and puts it at the back of the queue that this names.
    #[inline(always)]
    fn link(&mut self, slot: u32, usage: u32) {
        self.entries.get(slot).set_usage(usage);
        match usage & HOT {
            0 => self.cold.push_back(&mut self.entries, slot),
            _ => self.hot.link(&mut self.entries, slot),
        }
    }

    #[inline(always)]
    fn unlink(&mut self, slot: u32) {
        match self.entries.get_mut(slot).usage_mut() & HOT {
            0 => self.cold.unlink(&mut self.entries, slot),
            _ => self.hot.unlink(&mut self.entries, slot),
        }
    }

    fn moment(&self) -> Moment {
        let (now, size) = (self.now, self.size());
        Moment { now, size }
    }

    #[inline(always)]
    pub(super) fn insert(&mut self, entry: Entry<K, V>, price: Price, had_room: bool) -> u32 {
        self.now = (self.now + 1) & TIME;
        let ghost = self.ghosts.recall(entry.tag, self.now, true);
        let (slot, at) = (self.add(entry), self.moment());
        if self.is_cost_aware {
            self.hot.set_class(slot, price.cost);
            self.hot.typical.learn(price);
        }
        let is_hot = ghost.is_some_and(|it| self.learn_from(it, self.hot.class_of(slot)))
            || had_room
            || (self.is_cost_aware && self.hot.admits(&mut self.entries, at, price.cost));
        self.link(slot, self.now | if is_hot { HOT } else { 0 });
        slot
    }

    /// Gives an entry a slot, in no queue yet.
    #[inline(always)]
    fn add(&mut self, entry: Entry<K, V>) -> u32 {
        let (tag, slot) = (entry.tag, self.entries.insert(entry));
        if slot as usize == self.index.capacity() {
            self.grow_index(slot);
        }
        self.index.insert(tag, slot);
        slot
    }

    /// Small steps keep the index dense, and so in the processor's cache.
    #[cold]
    fn grow_index(&mut self, full: u32) {
        self.index = Index::with_capacity(full as usize * 3 / 2 + 1);
        (0..full).for_each(|slot| self.index.insert(self.entries.get(slot).tag, slot));
    }

    /// Gives an entry the cost of its new value. One that no fetch brought says nothing new of the key's cost.
    #[inline]
    pub(super) fn set_cost(&mut self, slot: u32, price: Price, old_weight: u64) {
        if self.is_cost_aware {
            let old = self.hot.class_of(slot);
            let class = match price.cost.is_typical() {
                true => old.reweighed(old_weight, price.weight),
                false => price.cost,
            };
            if class != old {
                self.unlink(slot);
                self.hot.set_class(slot, class);
                self.hot.typical.learn(price);
                self.link(slot, self.entries.get(slot).usage());
            }
        }
    }

    /// No insert may follow a miss, as where each value is written once and read once.
    pub(super) fn learn_from_miss(&mut self, tag: Tag) {
        if let Some(ghost) = self.ghosts.recall(tag, self.now, false) {
            self.learn_from(ghost, CostClass::TYPICAL);
        }
    }

    /// Says whether a key that has come back has earned a hot place, and adapts to it the first time.
    fn learn_from(&mut self, (ghost, is_new): (Ghost, bool), cost: CostClass) -> bool {
        let (near, step) = (self.size() / NEAR_MISS_DIVISOR, u32::from(is_new));
        let away = match ghost {
            Ghost::Cold(away) => away,
            Ghost::Hot(evictions) => {
                if evictions <= near {
                    self.cold_target = self.cold_target.saturating_sub(step);
                }
                return false;
            }
        };
        let (at, power) = (self.moment(), self.hot.typical.power_of(cost));
        let victim = self.hot.victim(&mut self.entries, at, None);
        if victim.is_some_and(|it| !it.yields_to(away, power)) {
            return false;
        }
        if away <= self.cold_wait + near {
            self.cold_target += step;
        } else if away < self.size() {
            match self.hot.credit.min(near).checked_sub(step) {
                Some(left) => self.hot.credit = left,
                None => self.cold_target += step,
            }
        }
        true
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, tag: Tag, slot: u32) -> Entry<K, V> {
        self.unlink(slot);
        self.index.remove(tag, slot);
        self.entries.remove(slot)
    }

    #[inline(always)]
    pub(super) fn evict(
        &mut self,
        spare: Option<Tag>,
        approve: impl FnOnce(u32) -> bool,
    ) -> Option<(u32, Entry<K, V>)> {
        if self.fitted != (self.size(), self.cold_target) {
            self.fit();
        }
        let slot = self.victim(spare).filter(|&slot| approve(slot))?;
        let mut entry = self.remove(self.entries.get(slot).tag, slot);
        let usage = entry.usage_mut();
        if usage & HOT == 0 {
            self.cold_wait = since(self.now, usage);
        }
        self.ghosts.remember(entry.tag, usage);
        Some((slot, entry))
    }

    /// Keeps the cold share and the ghosts in proportion to the number of entries.
    fn fit(&mut self) {
        let share = |percent: u64| (u64::from(self.size()) * percent / 100).max(1) as u32;
        let (least, most) = (share(LEAST_COLD_PERCENT), share(MOST_COLD_PERCENT));
        self.cold_target = self.cold_target.clamp(least, most);
        self.fitted = (self.size(), self.cold_target);
        self.ghosts.fit(self.size() as usize * GHOSTS_PER_ENTRY);
    }

    #[inline]
    pub(super) fn prepare_eviction(&self) -> Option<u32> {
        let slot = self.cold.first(&self.entries, None)?;
        let tag = self.entries.get(slot).tag;
        self.index.prefetch(tag);
        self.ghosts.prefetch(tag);
        if self.is_cost_aware {
            prefetch_index(&self.hot.classes, slot as usize);
        }
        for neighbour in self.entries.slots[slot as usize].words {
            self.entries.slots.get(neighbour as usize).map(prefetch);
        }
        Some(slot)
    }

    #[inline]
    fn victim(&mut self, spare: Option<Tag>) -> Option<u32> {
        let (cold, at) = (self.cold.first(&self.entries, spare), self.moment());
        if cold.is_some() && self.cold.len >= self.cold_target {
            return cold;
        }
        let hot = self.hot.victim(&mut self.entries, at, spare);
        let victim = hot.map(|it| it.slot).or(cold);
        victim.or_else(|| self.older_front())
    }

    /// Where hashes collide, several entries bear the spared tag. The one just written is the newest.
    #[cold]
    fn older_front(&self) -> Option<u32> {
        let queues = self.hot.queues().chain([&self.cold]);
        let fronts = queues.filter_map(|it| it.first(&self.entries, None));
        let older = fronts.max_by_key(|&slot| since(self.now, self.entries.get(slot).usage()));
        older.filter(|_| self.size() > 1)
    }

    pub(super) fn expire_block(
        &mut self,
        (block, _): (usize, u64),
        now: u64,
        mut expired: impl FnMut(u32, Entry<K, V>),
    ) -> u64 {
        let mut next = Clock::NEVER;
        for slot in self.entries.block(block) {
            match &self.entries.slots[slot as usize].item {
                Some(it) if it.deadline <= now => expired(slot, self.remove(it.tag, slot)),
                Some(it) => next = next.min(it.deadline),
                None => {}
            }
        }
        next
    }

    pub(super) fn for_each(&self, mut visit: impl FnMut(u32, &Entry<K, V>)) {
        for (slot, place) in (0..).zip(&self.entries.slots) {
            place.item.as_ref().inspect(|entry| visit(slot, entry));
        }
    }

    /// Starts to bring in from memory the tag's bucket, or if that is there, the slots that it names.
    #[inline]
    pub(super) fn prefetch(&self, tag: Tag, has_bucket: bool) {
        let slots = &self.entries.slots;
        match has_bucket {
            false => self.index.prefetch(tag),
            true => _ = (self.index).find(tag, |it| slots.get(it as usize).map(prefetch).is_none()),
        }
    }

    /// The slots of each queue in turn, from its front.
    fn slots(&self) -> impl Iterator<Item = u32> {
        let queues = [&self.cold].into_iter().chain(self.hot.queues());
        queues.flat_map(|queue| queue.iter(&self.entries))
    }

    pub(super) fn iter(&self) -> Box<dyn Iterator<Item = (u32, &Entry<K, V>)> + '_> {
        let entries = || self.slots().map(|slot| (slot, self.entries.get(slot)));
        let with_mark = |mark| entries().filter(move |it| it.1.usage() & MARKED == mark);
        Box::new(with_mark(0).chain(with_mark(MARKED)))
    }

    pub(super) fn drain(&mut self, mut each: impl FnMut(u32, Entry<K, V>)) {
        for slot in Vec::from_iter(self.slots()) {
            each(slot, self.entries.remove(slot));
        }
    }

    /// The ghosts are forgotten, as they would be when the next eviction fits their table to the new size.
    pub(super) fn rebuild(&mut self, mut moved: impl FnMut(u32, u64)) -> Self {
        let mut old = mem::replace(self, Self::new(self.is_cost_aware, self.len()));
        (self.now, self.cold_target, self.cold_wait) = (old.now, old.cold_target, old.cold_wait);
        (self.hot.credit, self.hot.typical) = (old.hot.credit, old.hot.typical);
        for old_slot in Vec::from_iter(old.slots()) {
            let entry = old.entries.remove(old_slot);
            moved(old_slot, entry.deadline);
            let (usage, slot) = (entry.usage(), self.add(entry));
            if self.is_cost_aware {
                self.hot.set_class(slot, old.hot.class_of(old_slot));
            }
            self.link(slot, usage);
        }
        old
    }

    /// Checks that each entry is in the queue that its flags name.
    #[cfg(test)]
    pub(super) fn audit(&self) {
        assert_eq!(
            self.hot.queues().map(|it| it.len).sum::<u32>(),
            self.hot.len
        );
        let others = [(&self.cold, !TIME, 0)];
        let queues = self.hot.queues().map(|it| (it, HOT, HOT)).chain(others);
        for (queue, mask, expected) in queues {
            let usages = (queue.iter(&self.entries)).map(|it| self.entries.get(it).usage());
            let flags = Vec::from_iter(usages.map(|usage| usage & mask));
            assert_eq!(flags, vec![expected; queue.len as usize]);
        }
    }
}
