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

use std::mem;

use timing_wheel::Clock;

use super::entry::{Candidates, Entry};
use super::ghosts::{Ghost, GhostClocks, Ghosts};
use super::slots::Slots;
use crate::hash::Tag;
use crate::list::List;

/// An entry's `usage` is these two flags and the time of its last use.
const HOT: u32 = 1 << 31;
const MARKED: u32 = 1 << 30;
const TIME: u32 = MARKED - 1;
/// A cold entry is never marked, so the mark alone stands for the third queue.
const WEIGHTLESS: u32 = MARKED;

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
/// This bounds the time under the lock when nearly every hot entry is marked.
const LONGEST_SWEEP: usize = 1024;

pub(crate) struct Adaptive<K, V> {
    slots: Slots<K, V>,
    now: u32,
    hot: List,
    cold: List,
    /// The entries that an eviction for weight passed over, as they weigh nothing. They are the first to
    /// go for the limit on entries, and have no part in the cold share.
    weightless: List,
    cold_target: u32,
    /// How long the last cold entry to be evicted had waited.
    cold_wait: u32,
    hot_evictions: u32,
    /// This counts recent uses of hot entries. While it lasts, a ghost that returns late does not
    /// lengthen the cold queue.
    hot_credit: u32,
    ghosts: Ghosts,
    /// The size and the cold target at the last [`fit`](Self::fit).
    fitted: (u32, u32),
}

#[inline]
fn since(now: u32, usage: u32) -> u32 {
    now.wrapping_sub(usage) & TIME
}

/// A run of hits on a hot entry writes to it only once.
#[inline(always)]
fn mark<K, V>(entry: &Entry<K, V>, now: u32) {
    if entry.usage() != HOT | MARKED | now {
        entry.set_usage(HOT | MARKED | now);
    }
}

impl<K, V> Adaptive<K, V> {
    pub(super) fn new() -> Self {
        Self {
            slots: Slots::with_capacity(0),
            now: 0,
            hot: List::EMPTY,
            cold: List::EMPTY,
            weightless: List::EMPTY,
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
        (self.size() + self.weightless.len()) as usize
    }

    /// The number of entries that the hot and the cold queue share.
    #[inline]
    fn size(&self) -> u32 {
        self.hot.len() + self.cold.len()
    }

    #[inline]
    pub(super) fn find(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<(u32, &mut Entry<K, V>)> {
        let slot = self.slots.find(tag, wanted)?;
        Some((slot, self.slots.get_mut(slot)))
    }

    #[inline(always)]
    pub(super) fn touch(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<(u32, &mut Entry<K, V>)> {
        let Some(slot) = self.slots.find(tag, wanted) else {
            // An insert usually follows a miss.
            self.ghosts.prefetch(tag);
            return None;
        };
        if self.slots.get_mut(slot).usage_mut() & HOT == 0 {
            self.touch_cold(slot);
            return Some((slot, self.slots.get_mut(slot)));
        }
        let entry = self.slots.get_mut(slot);
        mark(entry, self.now);
        Some((slot, entry))
    }

    #[inline(always)]
    pub(super) fn find_shared(
        &self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<(u32, &Entry<K, V>)> {
        let slot = self.slots.find(tag, wanted)?;
        Some((slot, self.slots.get(slot)))
    }

    /// Records a use of an entry if it is hot, and returns whether it is.
    #[inline(always)]
    pub(super) fn touch_if_hot(&self, entry: &Entry<K, V>) -> bool {
        let is_hot = entry.usage() & HOT != 0;
        if is_hot {
            mark(entry, self.now);
        }
        is_hot
    }

    pub(super) fn touch_slot(&mut self, slot: u32) {
        if !self.touch_if_hot(self.slots.get(slot)) {
            self.touch_cold(slot);
        }
    }

    #[inline(never)]
    fn touch_cold(&mut self, slot: u32) {
        // If only inserts moved the time, it would stand still in a cache that no longer misses, and
        // each use of a cold entry would look like part of its first burst.
        self.now = (self.now + 1) & TIME;
        let usage = self.slots.get(slot).usage();
        let queue = match usage & WEIGHTLESS {
            0 if since(self.now, usage) < self.cold_target / BURST_DIVISOR => return,
            0 => &mut self.cold,
            _ => &mut self.weightless,
        };
        self.slots.unlink(queue, slot);
        self.slots.link(&mut self.hot, slot);
        self.slots.get(slot).set_usage(HOT | self.now);
    }

    #[inline]
    pub(super) fn insert(&mut self, entry: Entry<K, V>, had_room: bool) -> u32 {
        self.now = (self.now + 1) & TIME;
        let clocks = GhostClocks {
            uses: self.now,
            hot_evictions: self.hot_evictions,
        };
        let ghost = self.ghosts.recall(entry.tag, clocks);
        if ghost.is_some_and(|ghost| self.learn_from(ghost)) || had_room {
            entry.set_usage(HOT | self.now);
            self.slots.insert(&mut self.hot, entry)
        } else {
            entry.set_usage(self.now);
            self.slots.insert(&mut self.cold, entry)
        }
    }

    /// Adapts to a ghost's return, and says whether its key has earned a hot place.
    fn learn_from(&mut self, ghost: Ghost) -> bool {
        let near = self.size() / NEAR_MISS_DIVISOR;
        let away = match ghost {
            Ghost::Cold(away) => away,
            Ghost::Hot(evictions) => {
                self.cold_target = self.cold_target.saturating_sub((evictions <= near).into());
                return false;
            }
        };
        self.sweep();
        let oldest = self.hot.front().map(|slot| self.slots.get(slot).usage());
        if oldest.is_some_and(|oldest| away >= since(self.now, oldest)) {
            return false;
        }
        if away <= self.cold_wait + near {
            self.cold_target += 1;
        } else if away < self.size() {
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
            let Some(slot) = self.hot.front() else {
                return;
            };
            let entry = self.slots.get(slot);
            if entry.usage() & MARKED == 0 {
                return;
            }
            entry.set_usage(entry.usage() & !MARKED);
            self.hot_credit = self.hot_credit.saturating_add(1);
            self.slots.unlink(&mut self.hot, slot);
            self.slots.link(&mut self.hot, slot);
        }
    }

    #[inline]
    pub(super) fn remove(
        &mut self,
        tag: Tag,
        wanted: impl Fn(&Entry<K, V>) -> bool,
    ) -> Option<(u32, Entry<K, V>)> {
        let slot = self.slots.find(tag, wanted)?;
        Some((slot, self.take(slot)))
    }

    #[inline(always)]
    fn take(&mut self, slot: u32) -> Entry<K, V> {
        let queue = match self.slots.get_mut(slot).usage_mut() & !TIME {
            0 => &mut self.cold,
            WEIGHTLESS => &mut self.weightless,
            _ => &mut self.hot,
        };
        self.slots.remove(queue, slot)
    }

    #[inline]
    pub(super) fn evict(&mut self, candidates: Candidates<'_>) -> Option<(u32, Entry<K, V>)> {
        if self.fitted != (self.size(), self.cold_target) {
            self.fit();
        }
        let slot = match (candidates.weights, self.weightless.front()) {
            (Some(weights), _) => self.victim_with_weight(candidates.spare, weights)?,
            (None, Some(slot)) => return Some((slot, self.take(slot))),
            (None, None) => self.victim(candidates.spare)?,
        };
        let mut entry = self.take(slot);
        let usage = entry.usage_mut();
        if usage & HOT == 0 {
            self.cold_wait = since(self.now, usage);
            self.ghosts.remember(entry.tag, false, usage);
        } else {
            self.hot_evictions = (self.hot_evictions + 1) & TIME;
            self.ghosts.remember(entry.tag, true, self.hot_evictions);
        }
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
        let slot = self.cold.front()?;
        self.slots.prefetch_removal(slot);
        self.ghosts.prefetch(self.slots.get(slot).tag);
        Some(slot)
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

    /// Sets aside the victims that weigh nothing, until one does weigh something.
    fn victim_with_weight(&mut self, spare: Option<Tag>, weights: &[u64]) -> Option<u32> {
        loop {
            let slot = self.victim(spare)?;
            if weights[slot as usize] != 0 {
                return Some(slot);
            }
            let queue = match self.slots.get(slot).usage() & HOT {
                0 => &mut self.cold,
                _ => &mut self.hot,
            };
            self.slots.unlink(queue, slot);
            self.slots.link(&mut self.weightless, slot);
            self.slots.get(slot).set_usage(WEIGHTLESS);
        }
    }

    /// Where hashes collide, several entries bear the spared tag. The one just written is the newest.
    #[cold]
    fn older_front(&self) -> Option<u32> {
        let fronts = self.hot.front().into_iter().chain(self.cold.front());
        let older = fronts.max_by_key(|&slot| since(self.now, self.slots.get(slot).usage()));
        older.filter(|_| self.size() > 1)
    }

    #[inline]
    fn first_of(&self, queue: &List, spare: Option<Tag>) -> Option<u32> {
        if spare.is_none() {
            return queue.front();
        }
        let may_go = |&slot: &u32| Some(self.slots.get(slot).tag) != spare;
        self.slots.iter(queue).take(2).find(may_go)
    }

    pub(super) fn expire_block(
        &mut self,
        block: usize,
        now: u64,
        mut expired: impl FnMut(u32, Entry<K, V>),
    ) -> u64 {
        let mut next = Clock::NEVER;
        for slot in self.slots.block(block) {
            match self.slots.deadline(slot).unwrap_or(Clock::NEVER) {
                deadline if deadline <= now => expired(slot, self.take(slot)),
                deadline => next = next.min(deadline),
            }
        }
        next
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (u32, &Entry<K, V>)> {
        let entries = |queue| self.slots.iter(queue).map(|it| (it, self.slots.get(it)));
        let hot = |mark| entries(&self.hot).filter(move |it| it.1.usage() & MARKED == mark);
        let unused = entries(&self.weightless).chain(entries(&self.cold));
        unused.chain(hot(0)).chain(hot(MARKED))
    }

    pub(super) fn drain(&mut self, mut each: impl FnMut(u32, Entry<K, V>)) {
        for queue in [&mut self.weightless, &mut self.cold, &mut self.hot] {
            self.slots.drain(queue, &mut each);
        }
    }

    pub(super) fn rebuild(&mut self, mut moved: impl FnMut(u32, u64)) -> Self {
        let mut old = Self::new();
        let tight = Slots::with_capacity(self.len());
        old.slots = mem::replace(&mut self.slots, tight);
        for queue in [&mut self.weightless, &mut self.cold, &mut self.hot] {
            let mut old_queue = mem::replace(queue, List::EMPTY);
            old.slots.drain(&mut old_queue, |slot, entry| {
                moved(slot, entry.deadline);
                self.slots.insert(queue, entry);
            });
        }
        if !self.ghosts.is_unused() {
            self.fit();
        }
        old
    }

    /// Checks that each entry is in the queue that its flags name.
    #[cfg(test)]
    pub(super) fn audit(&self) {
        let queues = [
            (&self.hot, HOT, HOT),
            (&self.cold, !TIME, 0),
            (&self.weightless, !TIME, WEIGHTLESS),
        ];
        for (queue, mask, expected) in queues {
            let usages = self.slots.iter(queue).map(|it| self.slots.get(it).usage());
            let flags = Vec::from_iter(usages.map(|usage| usage & mask));
            assert_eq!(flags, vec![expected; queue.len() as usize]);
        }
    }
}
