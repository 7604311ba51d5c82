//! Choosing the shard that evicts.
//!
//! A full cache mostly evicts from the shard that it inserts into, under the one lock. If that were all, each shard
//! would keep the size it had when the cache filled, and one could thrash while another held stale entries. So now
//! and then an insert compares its shard with a *rival*. If the rival should evict, or its own shard has nothing to,
//! it goes over the limit, and evicts elsewhere after the unlock.
//!
//! Each caller evicts at most what it has added, so none pays for a resize. Shards are compared without a lock, and
//! one that is in use is passed over while any other can evict.

use std::mem;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use timing_wheel::Clock;

use super::Core;
use super::limits::Size;
use super::removals::{Cause, Removals};
use super::shard::Shard;
use super::write::Locked;
use crate::hash::Tag;
use crate::options::EXACT_UP_TO;
use crate::policy::Policy;
use crate::sync::yield_now;

/// Of a big shard's evictions, one in this many is weighed against a rival's.
const COMPARE_EVERY: u32 = 32;
/// A rival evicts only if its score is higher by this fraction, so that noise moves no entries.
const MARGIN_DIVISOR: u64 = 32;
/// The most evictions under one hold of a shard's lock.
const LARGEST_BATCH: usize = 256;
/// This is far longer than an ordinary call holds a lock.
const WAIT_FOR_SHARD: Duration = Duration::from_micros(50);
/// A writer expires this many blocks. That is more than one entry can need, so writers clear expired
/// entries faster than they add new ones, even if they starve the upkeep.
const HELPING_BLOCKS: usize = 2;
/// Up to this many entries, a cache gains nothing by prefetching.
const FITS_IN_PROCESSOR: usize = 4_096;
/// A pool's shares may move while a writer makes room, and then it must try again.
const MOST_TRIES: usize = 5;
/// If two tries have failed, the caches that should evict are in use. The writer then makes room itself, and only then waits.
const CEDING_TRY: usize = 2;

/// The evictions that a caller owes.
pub(super) struct Debt {
    pub(super) size: Size,
    /// The shard and the tag of the entry just written, which goes last.
    pub(super) written: Option<(usize, Tag)>,
    /// The shard that is known to be the first to evict.
    pub(super) rival: Option<usize>,
}

impl<K, V> Locked<'_, K, V> {
    /// Evicts from this shard to offset `change`, as far as it should. Returns whether there was room to begin with,
    /// and the rival if that is to evict the rest.
    #[inline(always)]
    pub(super) fn make_room(&mut self, change: &mut Size) -> (bool, Option<usize>) {
        let (core, mut may_have_expired, mut had_room) = (self.core, false, true);
        if self.table.timers.next != Clock::NEVER {
            let recent = core.clock.recent();
            may_have_expired = self.table.timers.next <= recent + core.clock.lag();
            if self.table.timers.next <= recent {
                self.expire(recent, HELPING_BLOCKS);
            }
        }
        while core.limits.is_passed_by(*change, *change) {
            had_room = false;
            if let Some(rival) = self.stronger_rival() {
                return (false, Some(rival));
            }
            let Some((slot, victim)) = self.table.store.evict(None, |_| true) else {
                break;
            };
            change.lose(self.table.columns.weight(slot));
            match may_have_expired {
                true => self.discard_unless_expired(victim, Cause::Evicted),
                false => self.discard(victim.key, victim.value, Cause::Evicted),
            }
        }
        (had_room, None)
    }

    #[inline(always)]
    fn stronger_rival(&mut self) -> Option<usize> {
        if self.core.shards.len() == 1 {
            return None;
        }
        match self.table.until_comparison.checked_sub(1) {
            Some(left) if !self.core.epoch.is_exact() => self.table.until_comparison = left,
            _ => return self.compare(),
        }
        None
    }

    /// The shards take turns as the rival, and each stays it for as long as it has the higher score: a shard that is
    /// short of room must find some before its next eviction.
    #[inline(never)]
    fn compare(&mut self) -> Option<usize> {
        let (core, home) = (self.core, self.shard);
        home.announce_rank(&self.table);
        if core.epoch.is_exact() {
            let best = core.best_shard(None, &[])?.index;
            return (best != home.index).then_some(best);
        }
        // Under Adaptive the score is the length, which this shard is about to add one to.
        let ours = core.score(home, None)? + u64::from(core.policy != Policy::Lru);
        let (table, rival) = (&mut *self.table, core.rival.load(Relaxed));
        let theirs = core.shards[rival].get().and_then(|it| core.score(it, None));
        if theirs > Some(ours + ours / MARGIN_DIVISOR) {
            return Some(rival);
        }
        core.rival.store((rival + 1) % core.shards.len(), Relaxed);
        // A small shard drifts from its share sooner.
        table.until_comparison = (table.store.len() as u32 / 8).min(COMPARE_EVERY);
        None
    }

    /// Starts to bring in from memory what the next eviction will need. With many shards, that is a good while off.
    #[inline(always)]
    pub(super) fn prepare_eviction(&self) {
        if self.core.limits.len() > FITS_IN_PROCESSOR
            && let Some(next) = self.table.store.prepare_eviction()
        {
            // The next new entry will take the victim's slot.
            self.table.timers.prefetch(next);
            if let Some(columns) = &self.table.columns.0 {
                prefetch_index::prefetch_index(&columns.weights, next as usize);
            }
        }
    }

    /// Evicts up to `most` entries for the debt. Returns whether it had any to offer.
    fn evict(&mut self, debt: &mut Size, most: usize, spare: Option<Tag>) -> bool {
        let (limits, mut has_offered) = (&self.core.limits, false);
        for _ in 0..most {
            let table = &mut *self.table;
            let approve = |slot| {
                has_offered = true;
                limits.release_if_over(*debt, table.columns.weight(slot))
            };
            let Some((slot, victim)) = table.store.evict(spare, approve) else {
                break;
            };
            debt.lose(self.table.columns.weight(slot));
            self.discard_unless_expired(victim, Cause::Evicted);
        }
        self.prepare_eviction();
        self.note_len(false);
        self.announce();
        has_offered
    }
}

impl<K, V> Core<K, V> {
    /// How ready a shard is to evict, if it has an entry other than the one just `written`.
    #[inline(always)]
    fn score(&self, shard: &Shard<K, V>, written: Option<(usize, Tag)>) -> Option<u64> {
        let (len, oldest) = shard.rank();
        let has_others = len > usize::from(written.is_some_and(|it| it.0 == shard.index));
        has_others.then(|| match self.policy {
            Policy::Lru => self.epoch.age(oldest).into(),
            // Keys spread evenly over the shards, so room should too.
            _ => len as u64,
        })
    }

    fn best_shard(&self, written: Option<(usize, Tag)>, busy: &[usize]) -> Option<&Shard<K, V>> {
        let (mut best, mut highest) = (None, None);
        for shard in self.shards() {
            let score = self.score(shard, written);
            if score > highest && !busy.contains(&shard.index) {
                (best, highest) = (Some(shard), score);
            }
        }
        best
    }

    /// Locks the shard that should evict. It waits for one that is in use only if it `may_wait`, and no other has an entry to give.
    fn lock_victim(&self, debt: &mut Debt, may_wait: bool) -> Option<Locked<'_, K, V>> {
        let (mut busy, mut rival) = (Vec::new(), debt.rival.take().map(|it| self.shard_at(it)));
        while let Some(shard) = (rival.take()).or_else(|| self.best_shard(debt.written, &busy)) {
            if let Some(locked) = self.try_lock(shard, WAIT_FOR_SHARD) {
                return Some(locked);
            }
            // The next writers are not to wait for it too.
            self.rival
                .store((shard.index + 1) % self.shards.len(), Relaxed);
            busy.push(shard.index);
        }
        Some(self.lock(self.shard_at(*busy.first().filter(|_| may_wait)?)))
    }

    /// Evicts from one shard. Returns `false` if it can reach no entry but the one just written.
    fn evict_batch<'a>(
        &'a self,
        debt: &mut Debt,
        removals: &mut Removals<'a, K, V>,
        may_wait: bool,
    ) -> bool {
        let Some(mut locked) = self.lock_victim(debt, may_wait) else {
            return false;
        };
        // A batch is half of an even share of the excess, so that no shard evicts too many.
        let share = match self.limits.len() {
            ..=EXACT_UP_TO => 0,
            _ => self.limits.entries_over(debt.size) / self.shards.len(),
        };
        let most = (share / 2).clamp(1, LARGEST_BATCH);
        let spare = (debt.written.filter(|it| it.0 == locked.shard.index)).map(|it| it.1);
        mem::swap(&mut locked.after.removals, removals);
        if !locked.evict(&mut debt.size, most, spare) && locked.table.store.len() > 1 {
            // The hashes collide, so that the tag spares more than one entry.
            debt.written = None;
        }
        mem::swap(&mut locked.after.removals, removals);
        true
    }

    fn owes(&self, debt: &Debt) -> bool {
        self.limits.is_passed_by(debt.size, Size::default())
    }

    /// Evicts for a write, from this cache and then from the others of its pool.
    pub(super) fn pay<'a>(&'a self, mut debt: Debt, removals: &mut Removals<'a, K, V>) {
        for tries in 0..MOST_TRIES {
            if tries == CEDING_TRY {
                self.limits.cede(debt.size);
            }
            let mut below_shares = false;
            while !below_shares && self.owes(&debt) {
                if !self.evict_batch(&mut debt, removals, true) {
                    // A value that is heavier than its cache's share gets its room from the rest of the pool.
                    below_shares =
                        self.limits.pool.is_some() && self.limits.excess_weight() > Some(0);
                    if !below_shares && debt.written.take().is_none() {
                        yield_now();
                    }
                }
            }
            match &self.limits.pool {
                Some(pool) if self.limits.needs_eviction(debt.size, Size::default()) => {
                    pool.reclaim(self.id(), &mut debt.size, below_shares, tries > CEDING_TRY)
                }
                _ => return,
            }
        }
    }

    /// Evicts until the limits hold or the debt is paid, and notifies after each batch. Returns `false` if it would
    /// have had to wait.
    pub(crate) fn evict(&self, size: &mut Size, may_wait: bool) -> bool {
        let mut debt = Debt {
            size: *size,
            written: None,
            rival: None,
        };
        while self.owes(&debt) {
            // With no entry to be seen, the excess is one that its writer is about to announce.
            match self.evict_batch(&mut debt, &mut Removals::new(&self.listeners), may_wait) {
                true => *size = debt.size,
                false if may_wait => yield_now(),
                false => return false,
            }
        }
        true
    }

    /// Brings the cache within limits that have just changed, and gives back the memory.
    pub(crate) fn resize(&self, is_lower: bool) {
        self.choose_exactness();
        // The curve starts afresh now, rather than whenever a sampled key next comes along.
        self.hit_curve();
        // No live entry is to go for the room that expired ones hold.
        self.purge_for_totals();
        self.evict(&mut { Size::ENDLESS }, true);
        if is_lower {
            // Less spare room than usual is worth a rebuild, as it will not be used again.
            self.lock_each().for_each(|it| it.rebuild_below(7, 8));
        }
        self.metrics_due.set_now();
    }
}
