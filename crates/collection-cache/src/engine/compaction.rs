//! Seeing compactions through, while the shards serve their readers and their timers.

use std::sync::Arc;

use super::Engine;
use super::expiry::STEPS_PER_BATCH;
use crate::shard::{PendingRemovals, Shard};

impl<K, V> Engine<K, V> {
    pub(super) fn compact(&self, is_wanted: fn(&Shard<K, V>) -> bool) {
        for index in 0..self.shards.count() {
            self.compact_shard(index, is_wanted);
        }
    }

    /// Compacts for as long as `is_wanted` says, a piece under each hold of the shard's lock. Returns
    /// whether there was anything to do.
    fn compact_shard(&self, index: usize, is_wanted: fn(&Shard<K, V>) -> bool) -> bool {
        let (mut out, mut has_worked) = (self.pending_removals(), false);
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
            has_worked = true;
        }
        has_worked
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
            for index in 0..engine.shards.count() {
                // A compaction of Lru ends by freeing all the shard's old nodes.
                if engine.compact_shard(index, Shard::needs_compaction) {
                    engine.cx.heap.merge();
                }
            }
        };
        (self.upkeep).request("cache-upkeep", Arc::downgrade(self), work);
    }
}
