//! Evicting across shards.
//!
//! A full cache mostly evicts from the shard that it inserts into, under the one lock. If that were
//! all, each shard would keep the size it had when the cache filled, and one could thrash while
//! another held stale entries. So now and then, and whenever its shard has nothing to evict, an insert
//! goes over the limit instead and comes here, where the shard with the highest eviction score evicts.

use super::Engine;
use crate::hash::KeyHash;
use crate::limits::{EXACT_UP_TO, Shortage};
use crate::shard::PendingRemovals;

/// The most evictions under one hold of a shard's lock.
const LARGEST_BATCH: usize = 256;
/// Another shard evicts only if its score is higher by this fraction, so that noise moves no entries.
const MARGIN_DIVISOR: u64 = 32;

/// Why a trim stopped.
#[derive(PartialEq)]
pub(super) enum TrimEnd {
    WithinLimits,
    OutOfBatches,
    /// The value just written is heavier than its cache's share, so the rest of the pool must make room.
    NeedsPool,
}

impl<K, V> Engine<K, V> {
    /// Brings the cache within limits that have just changed, and gives back the memory.
    pub(crate) fn resize(&self, is_lower: bool) {
        self.cx.choose_exactness();
        // The curve starts afresh now, rather than whenever a sampled key next comes along.
        self.hit_curve();
        // No live entry is to go for the room that expired ones hold.
        self.purge_for_totals();
        let (mut out, mut shrunk) = (self.pending_removals(), is_lower);
        while self.trim(None, 1, &mut out) == TrimEnd::OutOfBatches {
            out.discard();
            shrunk = true;
        }
        if shrunk {
            self.write_each(|shard, _| shard.note_lower_limit());
        }
        if let Some(reporter) = &self.reporter {
            reporter.note_change();
        }
    }

    /// Evicts until the limits hold, or for this many batches, and spares the key just `written` if
    /// it can.
    #[cold]
    pub(super) fn trim(
        &self,
        mut written: Option<KeyHash>,
        batches: usize,
        out: &mut PendingRemovals<'_, K, V>,
    ) -> TrimEnd {
        // Callers trim one at a time, or two could each evict for the same excess.
        let mut candidate = self.trimming.lock();
        for _ in 0..batches {
            let (limits, shards) = (&self.cx.limits, self.shards.count());
            let Some((shortage, excess)) = limits.excess() else {
                return TrimEnd::WithinLimits;
            };
            let home = written.map(|hash| hash.shard(shards));
            let is_quick = excess <= shards && !self.cx.epoch.is_exact();
            let quick = is_quick.then(|| match home {
                Some(home) => self.compare(shortage, home, &mut candidate),
                None if limits.len() <= EXACT_UP_TO => None,
                // No shard has grown, as when the cache gives room to its pool. So they take turns.
                None => {
                    *candidate = (*candidate + 1) % shards;
                    Some(*candidate)
                }
            });
            let victim_shard = quick.flatten().or_else(|| self.survey(shortage, home));
            // A batch is half of an even share of the excess, so that no shard evicts too many.
            let batch = match limits.len() {
                ..=EXACT_UP_TO => 1,
                _ => (excess / shards / 2).clamp(1, LARGEST_BATCH),
            };
            let spare = written.map(KeyHash::tag);
            let shard = victim_shard.and_then(|index| self.shards.lock_existing(index));
            let has_evicted = shard.is_some_and(|mut shard| {
                let has_evicted = shard.evict_excess(&self.cx, shortage, batch, spare, out);
                self.unlock_written(shard);
                has_evicted
            });
            if !has_evicted {
                let only_written_is_left = victim_shard.is_none() && written.is_some();
                if only_written_is_left && shortage == Shortage::Weight && self.pool.is_some() {
                    return TrimEnd::NeedsPool;
                }
                written = None;
            }
        }
        TrimEnd::OutOfBatches
    }

    /// Chooses between `home` and one other shard. The shards take turns as that candidate, and each
    /// stays it for as long as it has the higher score: a shard that is short of room must find some
    /// before its next eviction.
    fn compare(&self, shortage: Shortage, home: usize, candidate: &mut usize) -> Option<usize> {
        let theirs = self.eviction_score(shortage, *candidate, Some(home));
        let ours = self.eviction_score(shortage, home, Some(home))?;
        if theirs <= Some(ours + ours / MARGIN_DIVISOR) {
            *candidate = (*candidate + 1) % self.shards.count();
            return Some(home);
        }
        self.shards.lock_existing(home)?.compare_again();
        Some(*candidate)
    }

    /// The shard with the highest score of all.
    fn survey(&self, shortage: Shortage, home: Option<usize>) -> Option<usize> {
        let score = |index| Some((self.eviction_score(shortage, index, home)?, index));
        let highest = (0..self.shards.count()).filter_map(score).max();
        highest.map(|(_, index)| index)
    }

    /// The entry that has just been written to `home` does not count.
    fn eviction_score(&self, shortage: Shortage, index: usize, home: Option<usize>) -> Option<u64> {
        let reserved = usize::from(Some(index) == home);
        let mut shard = self.shards.lock_existing(index)?;
        shard.eviction_score(&self.cx, shortage, reserved)
    }
}
