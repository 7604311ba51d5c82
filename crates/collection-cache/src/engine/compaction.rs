//! Seeing compactions through, while the shards serve their readers and their timers.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use super::Engine;
use super::shards::{Busy, ShardGuard};
use crate::shard::{PendingRemovals, Shard};

/// The timers' thread seldom finds a compacting shard unlocked. So a compaction stops once the shard's
/// next timer is this many nanoseconds late, and the upkeep goes on with it when that has fired.
const MOST_DELAY: u64 = 2_000_000;
/// The upkeep rests after each pass, for long enough that the timers' thread tries each shard again.
const REST: Duration = Duration::from_millis(1);

fn is_late(timer: u64, now: u64) -> bool {
    timer.saturating_add(MOST_DELAY) < now
}

impl<K, V> Engine<K, V> {
    /// Compacts each shard for as long as `is_wanted` says, or until its timers need it.
    pub(super) fn compact(&self, is_wanted: fn(&Shard<K, V>) -> bool) {
        for index in 0..self.shards.count() {
            while let Some(shard) = self.shards.lock_existing(index).filter(|it| is_wanted(it)) {
                let has_late_timer = self.has_late_timer(&shard);
                self.compact_piece(shard);
                if has_late_timer {
                    break;
                }
            }
        }
    }

    fn has_late_timer(&self, shard: &Shard<K, V>) -> bool {
        is_late(shard.next_timer(), self.cx.clock.now())
    }

    /// For the expiry alarm, whose earliest work after the round of `now` is at `next`.
    pub(super) fn note_backlog(&self, next: u64, now: u64) {
        let is_behind = is_late(next, now);
        // Every call reads the engine's other fields, so a needless store would slow it.
        if self.is_behind.load(Relaxed) != is_behind {
            self.is_behind.store(is_behind, Relaxed);
        }
    }

    fn compact_piece(&self, mut shard: ShardGuard<'_, K, V>) {
        let mut garbage = self.pending_removals();
        shard.compact_some(&self.cx, &mut garbage);
        shard.unlock_fair();
        drop(garbage);
        self.cx.heap.note_piece();
    }

    /// Compacts a shard if it needs that, unless it is in use or its timers need it. Another shard's late
    /// timers stop it too, as the timers' thread may need the core.
    pub(crate) fn keep_up(&self, index: usize) -> Result<(), Busy> {
        while let Some(shard) = self.shards.try_lock_existing(&self.cx, index)?
            && shard.needs_compaction()
        {
            if self.has_late_timer(&shard) || self.is_behind.load(Relaxed) {
                return Err(Busy);
            }
            self.compact_piece(shard);
        }
        Ok(())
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

    /// Has the shards compacted on a thread of their own.
    fn request_upkeep(self: &Arc<Self>) {
        let engine = Arc::downgrade(self);
        (self.upkeep).request("cache-upkeep", move || Self::upkeep_pass(&engine));
    }

    /// It holds the engine for one shard at a time, so that a dropped cache ends at once.
    fn upkeep_pass(weak: &Weak<Self>) {
        for index in 0.. {
            let Some(engine) = weak.upgrade().filter(|it| index < it.shards.count()) else {
                break;
            };
            if engine.keep_up(index).is_err() {
                engine.request_upkeep();
            }
        }
        thread::sleep(REST);
    }
}
