//! Evicting across shards.
//!
//! A full cache mostly evicts from the shard that it inserts into, under the one lock. If that were
//! all, each shard would keep the size it had when the cache filled, and one could thrash while
//! another held stale entries. So now and then, and whenever its shard has too little to give, an
//! insert goes over the limit instead and comes here, where the shard with the most slack pays.

use super::{EXACT_UP_TO, Engine};
use crate::hash::KeyHash;
use crate::removal::Outbox;

/// Evictions under one hold of a shard's lock.
const LARGEST_BATCH: usize = 256;
/// A rival pays only if its slack is greater by this fraction, so that noise moves no entries.
const MARGIN_DIVISOR: u64 = 32;

impl<K, V> Engine<K, V> {
    /// Brings the cache within limits that have just changed, and gives back the memory.
    pub(crate) fn resize(&self) {
        self.cx.choose_exactness();
        // The curve starts afresh now, rather than whenever a sampled key next comes along.
        self.hit_curve();
        // No live entry is to go for the room that expired ones hold.
        self.catch_up();
        let (mut out, mut shrunk) = (self.outbox(), false);
        while self.trim(None, 1, &mut out) {
            out.deliver();
            shrunk = true;
        }
        if shrunk {
            self.write_each(|shard, out| shard.compact(&self.cx, out));
        }
    }

    /// Evicts until the limits hold, or for this many batches, and spares the key just `written` if
    /// it can. Returns whether it used all the batches.
    #[cold]
    pub(super) fn trim(
        &self,
        mut written: Option<KeyHash>,
        batches: usize,
        out: &mut Outbox<'_, K, V>,
    ) -> bool {
        let (budget, shards) = (&self.cx.budget, self.shards.len());
        // One at a time, or two callers could each evict for the same excess.
        let mut rival = self.trimming.lock();
        for _ in 0..batches {
            let excess = budget.excess();
            if excess == 0 {
                return false;
            }
            let home = written.map(|hash| hash.shard(shards));
            let quick = home.filter(|_| excess <= shards && !self.cx.epoch.is_exact());
            let donor = quick
                .and_then(|home| self.compare(home, &mut rival))
                .or_else(|| self.survey(home));
            // Half of an even share of the excess, so that no shard overpays.
            let batch = match budget.len() {
                ..=EXACT_UP_TO => 1,
                _ => (excess / shards / 2).clamp(1, LARGEST_BATCH),
            };
            let spare = written.map(KeyHash::tag);
            let evicted = donor.is_some_and(|donor| {
                let mut shard = self.lock_shard(donor);
                shard.evict_excess(&self.cx, batch, spare, out)
            });
            if !evicted {
                written = None;
            }
        }
        true
    }

    /// Chooses between `home` and a rival. Rivals take turns, and each pays for as long as it has more
    /// slack: a shard that is short of room must find it before its next eviction.
    fn compare(&self, home: usize, rival: &mut usize) -> Option<usize> {
        let theirs = self.slack(*rival, Some(home));
        let ours = self.slack(home, Some(home))?;
        if theirs <= Some(ours + ours / MARGIN_DIVISOR) {
            *rival = (*rival + 1) % self.shards.len();
            return Some(home);
        }
        self.lock_shard(home).compare_again();
        Some(*rival)
    }

    fn survey(&self, home: Option<usize>) -> Option<usize> {
        let slacks = (0..self.shards.len()).filter_map(|i| Some((self.slack(i, home)?, i)));
        slacks.max().map(|(_, index)| index)
    }

    /// The entry just written to `home` is not on offer.
    fn slack(&self, index: usize, home: Option<usize>) -> Option<u64> {
        let reserved = usize::from(Some(index) == home);
        self.lock_shard(index).slack(&self.cx, reserved)
    }
}
