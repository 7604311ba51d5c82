//! LIRS (Jiang and Zhang, SIGMETRICS 2002), with a cold share that adapts.
//!
//! Most entries are *hot*. A new key is *cold*: it waits in a short queue and is evicted from its
//! front, leaving a ghost. It turns hot if it is used again while it waits, or if its ghost shows a
//! use more recent than the oldest hot entry's. So a scan or an oversized loop passes through the cold
//! queue and leaves the hot entries alone.
//!
//! The cold queue's length follows the policy's own near misses. When a key comes back just after
//! its eviction, the side that evicted it gets one more place. It also grows when keys come back within
//! LRU's reach more often than hot entries are used. With a long queue this is much like LRU.
//!
//! A hit on a hot entry only marks it, and it moves when it comes up for eviction, as in CLOCK.
//! Time counts the shard's inserts and cold hits, so a run of hot hits writes nothing after the first.

#[cfg(test)]
mod audit;

use std::mem;

use super::Entry;
use super::ghosts::Ghosts;
use super::slots::{Queue, Slots};
use crate::hash::Tag;

/// An entry's `usage` is these two flags and the time of its last use. So is a ghost's note, except
/// that a hot ghost's time counts hot evictions.
const HOT: u32 = 1 << 31;
const MARKED: u32 = 1 << 30;
const TIME: u32 = MARKED - 1;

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
/// Bounds the time under the lock when nearly every hot entry is marked.
const LONGEST_SWEEP: usize = 1024;

pub(crate) struct Adaptive<K, V> {
    slots: Slots<K, V>,
    now: u32,
    hot: Queue,
    cold: Queue,
    cold_target: u32,
    /// How long the last cold entry to be evicted had waited.
    cold_wait: u32,
    hot_evictions: u32,
    /// Recent signs that hot entries are in use, each of which excuses one distant miss.
    hot_credit: u32,
    ghosts: Ghosts,
    /// The number of entries and the cold target at the last [`fit`](Self::fit).
    fitted: (usize, u32),
}

#[inline]
fn since(now: u32, usage: u32) -> u32 {
    now.wrapping_sub(usage) & TIME
}

impl<K, V> Adaptive<K, V> {
    pub(super) fn new() -> Self {
        Self {
            slots: Slots::with_capacity(0),
            now: 0,
            hot: Queue::EMPTY,
            cold: Queue::EMPTY,
            cold_target: 0,
            cold_wait: 0,
            hot_evictions: 0,
            hot_credit: 0,
            ghosts: Ghosts::default(),
            fitted: (0, 0),
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub(super) fn find(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<&mut Entry<K, V>> {
        let index = self.slots.find(tag, wanted)?;
        Some(self.slots.get_mut(index))
    }

    #[inline(always)]
    pub(super) fn touch(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<&mut Entry<K, V>> {
        let Some(index) = self.slots.find(tag, wanted) else {
            // An insert usually follows a miss.
            self.ghosts.prefetch(tag);
            return None;
        };
        let used = HOT | MARKED | self.now;
        let usage = &mut self.slots.get_mut(index).usage;
        if *usage & HOT == 0 {
            self.touch_cold(index);
        } else if *usage != used {
            *usage = used;
        }
        Some(self.slots.get_mut(index))
    }

    #[inline(never)]
    fn touch_cold(&mut self, index: u32) {
        // Or a cache that has stopped missing would take every use for part of a burst.
        self.now = (self.now + 1) & TIME;
        let usage = &mut self.slots.get_mut(index).usage;
        if since(self.now, *usage) >= self.cold_target / BURST_DIVISOR {
            *usage = HOT | self.now;
            self.slots.unlink(&mut self.cold, index);
            self.slots.link(&mut self.hot, index);
        }
    }

    #[inline]
    pub(super) fn insert(&mut self, mut entry: Entry<K, V>, had_room: bool) {
        self.now = (self.now + 1) & TIME;
        let ghost = self.ghosts.recall(entry.tag);
        if ghost.is_some_and(|note| self.learn_from(note)) || had_room {
            entry.usage = HOT | self.now;
            self.slots.insert(&mut self.hot, entry);
        } else {
            entry.usage = self.now;
            self.slots.insert(&mut self.cold, entry);
        }
    }

    /// Adapts to a ghost's return, and says whether its key has earned a hot place.
    fn learn_from(&mut self, note: u32) -> bool {
        let near = self.len() as u32 / NEAR_MISS_DIVISOR;
        if note & HOT != 0 {
            if since(self.hot_evictions, note) <= near {
                self.cold_target = self.cold_target.saturating_sub(1);
            }
            return false;
        }
        let away = since(self.now, note);
        self.sweep();
        let oldest = self.hot.front().map(|index| self.slots.get(index).usage);
        if oldest.is_some_and(|oldest| away >= since(self.now, oldest)) {
            return false;
        }
        if away <= self.cold_wait + near {
            self.cold_target += 1;
        } else if away < self.len() as u32 {
            match self.hot_credit.min(near).checked_sub(1) {
                Some(left) => self.hot_credit = left,
                None => self.cold_target += 1,
            }
        }
        true
    }

    /// Moves marked entries from the front of the hot queue to its back.
    fn sweep(&mut self) {
        for _ in 0..LONGEST_SWEEP {
            let Some(index) = self.hot.front() else {
                return;
            };
            let usage = &mut self.slots.get_mut(index).usage;
            if *usage & MARKED == 0 {
                return;
            }
            *usage &= !MARKED;
            self.hot_credit = self.hot_credit.saturating_add(1);
            self.slots.unlink(&mut self.hot, index);
            self.slots.link(&mut self.hot, index);
        }
    }

    #[inline]
    pub(super) fn remove(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<Entry<K, V>> {
        let index = self.slots.find(tag, wanted)?;
        Some(self.take(index))
    }

    #[inline]
    fn take(&mut self, index: u32) -> Entry<K, V> {
        let queue = match self.slots.get(index).usage & HOT {
            0 => &mut self.cold,
            _ => &mut self.hot,
        };
        self.slots.remove(queue, index)
    }

    #[inline]
    pub(super) fn evict(&mut self, spare: Option<Tag>) -> Option<Entry<K, V>> {
        if self.fitted != (self.len(), self.cold_target) {
            self.fit();
        }
        let index = self.victim(spare)?;
        let entry = self.take(index);
        let note = if entry.usage & HOT == 0 {
            self.cold_wait = since(self.now, entry.usage);
            entry.usage
        } else {
            self.hot_evictions = (self.hot_evictions + 1) & TIME;
            HOT | self.hot_evictions
        };
        self.ghosts.remember(entry.tag, note);
        Some(entry)
    }

    /// Keeps the cold share and the ghosts in proportion to the number of entries.
    fn fit(&mut self) {
        let share = |percent: u64| (self.len() as u64 * percent / 100).max(1) as u32;
        let (least, most) = (share(LEAST_COLD_PERCENT), share(MOST_COLD_PERCENT));
        self.cold_target = self.cold_target.clamp(least, most);
        self.ghosts.fit(self.len() * GHOSTS_PER_ENTRY);
        self.fitted = (self.len(), self.cold_target);
    }

    #[inline]
    pub(super) fn prepare_eviction(&self) -> Option<&Entry<K, V>> {
        let index = self.cold.front()?;
        self.slots.prefetch_removal(index);
        let next = self.slots.get(index);
        self.ghosts.prefetch(next.tag);
        Some(next)
    }

    #[inline]
    fn victim(&mut self, spare: Option<Tag>) -> Option<u32> {
        let cold = self.first_of(&self.cold, spare);
        if cold.is_some() && self.cold.len() >= self.cold_target {
            return cold;
        }
        self.sweep();
        let victim = self.first_of(&self.hot, spare).or(cold);
        victim.or_else(|| self.older_front())
    }

    /// Where hashes collide, several entries bear the spared tag. The one just written is the newest.
    #[cold]
    fn older_front(&self) -> Option<u32> {
        let fronts = self.hot.front().into_iter().chain(self.cold.front());
        let older = fronts.max_by_key(|&index| since(self.now, self.slots.get(index).usage));
        older.filter(|_| self.len() > 1)
    }

    #[inline]
    fn first_of(&self, queue: &Queue, spare: Option<Tag>) -> Option<u32> {
        let may_go = |&index: &u32| Some(self.slots.get(index).tag) != spare;
        self.slots.iter(queue).take(2).find(may_go)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Entry<K, V>> {
        let entries = |queue| self.slots.iter(queue).map(|index| self.slots.get(index));
        let hot = |mark| entries(&self.hot).filter(move |entry| entry.usage & MARKED == mark);
        entries(&self.cold).chain(hot(0)).chain(hot(MARKED))
    }

    pub(super) fn drain(mut self, mut each: impl FnMut(Entry<K, V>)) {
        while let Some(index) = self.cold.front().or(self.hot.front()) {
            each(self.take(index));
        }
    }

    pub(super) fn compact(&mut self, mut each: impl FnMut(&mut Entry<K, V>)) {
        let tight = Slots::with_capacity(self.len());
        let mut old = mem::replace(&mut self.slots, tight);
        for queue in [&mut self.cold, &mut self.hot] {
            let mut old_queue = mem::replace(queue, Queue::EMPTY);
            while let Some(index) = old_queue.front() {
                let mut entry = old.remove(&mut old_queue, index);
                each(&mut entry);
                self.slots.insert(queue, entry);
            }
        }
        if !self.ghosts.is_unused() {
            self.fit();
        }
    }
}
