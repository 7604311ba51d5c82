//! Seeing compactions through, while the shards serve their readers and their timers.

use std::sync::Arc;

use super::Engine;
use super::expiry::STEPS_PER_BATCH;
use crate::shard::{PendingRemovals, Shard};

/// The pieces of a compaction free small blocks too: a few thousand, in this many.
const PIECES_PER_MERGE: usize = 64;

impl<K, V> Engine<K, V> {
    /// Compacts each shard for as long as `is_wanted` says, a piece under each hold of its lock.
    pub(super) fn compact(&self, is_wanted: fn(&Shard<K, V>) -> bool) {
        self.compact_with(is_wanted, || {});
    }

    fn compact_with(&self, is_wanted: fn(&Shard<K, V>) -> bool, mut after_piece: impl FnMut()) {
        let mut out = self.pending_removals();
        for index in 0..self.shards.count() {
            while let Some(mut shard) = self.shards.lock_existing(index)
                && is_wanted(&shard)
            {
                // The timers' thread seldom finds this lock free, so what is due is expired here.
                let now = self.cx.clock.now();
                match shard.next_timer() <= now {
                    true => shard.expire(&self.cx, now, STEPS_PER_BATCH, &mut out),
                    false => shard.compact_some(&self.cx, &mut out),
                }
                shard.unlock_fair();
                out.deliver();
                after_piece();
            }
        }
    }
}

impl<K: Send + 'static, V: Send + 'static> Engine<K, V> {
    /// Compacts a shard for the expiry alarm, which does only quick work on the timers' thread. A
    /// manual clock's `advance` is to finish everything.
    pub(super) fn compact_for_alarm(
        self: &Arc<Self>,
        shard: &mut Shard<K, V>,
        out: &mut PendingRemovals<'_, K, V>,
    ) {
        if shard.is_quick_to_compact() || self.cx.clock.is_manual() {
            while shard.needs_compaction() {
                shard.compact_some(&self.cx, out);
            }
        } else {
            self.request_upkeep();
        }
    }

    /// Has the memory that expiry has left seen to, on a thread of its own.
    pub(super) fn request_upkeep(self: &Arc<Self>) {
        let work = |engine: &Self| {
            engine.cx.heap.merge();
            let mut pieces = 0;
            engine.compact_with(Shard::needs_compaction, || {
                pieces += 1;
                if pieces % PIECES_PER_MERGE == 0 {
                    engine.cx.heap.merge();
                }
            });
        };
        (self.upkeep).request("cache-upkeep", Arc::downgrade(self), work);
    }
}
