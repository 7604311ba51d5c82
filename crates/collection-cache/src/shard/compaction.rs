//! Giving back a shard's spare memory, without keeping its lock for long.
//!
//! The work goes a piece at a time, and the shard can be used in between. Lru's nodes lie all over the heap,
//! so first they are moved and their old memory is freed. Then the entries in the last slots move to the
//! vacant ones. Old tables are freed after the unlock, as one can make an allocator tidy up its heap. Only
//! Adaptive's slab shrinks under the lock, which takes less time than copying it would.

use std::mem;

use super::columns::{first_cells, move_cell};
use super::table::Table;
use super::{PendingRemovals, Shard};
use crate::context::Context;
use crate::policy::Policy;
use crate::store::BLOCK;

/// Room for fewer entries than this is not worth giving back. The unit tests have few entries, and
/// must still meet every stage of a compaction.
const SMALL: usize = if cfg!(test) { 4 } else { 64 };
/// A shard whose peak is no higher than this is compacted in one go, in under a millisecond.
const QUICK: usize = if cfg!(test) { 4 } else { 512 };
/// Once a shard has held more entries than this, its tables may lie in a large heap of which most is
/// free. Freeing one, however small, can then make the allocator give all that back.
const LARGE: usize = if cfg!(test) { 8 } else { 16_384 };
/// How many nodes of a larger shard move under one hold of its lock.
const NODES_PER_PIECE: usize = if cfg!(test) { 1 } else { 64 };
/// Packing its slots takes about as long for this many steps.
const STEPS_PER_PIECE: usize = if cfg!(test) { 1 } else { 256 };

impl<K, V> Shard<K, V> {
    #[inline]
    pub(crate) fn is_compacting(&self) -> bool {
        self.is_compacting
    }

    /// Waiting until most entries are gone makes the cost a constant for each removal. Each shard waits
    /// for another share, from a half to three quarters, so that they do not all compact at once.
    #[inline]
    pub(crate) fn needs_compaction(&self) -> bool {
        self.can_shrink_to(self.peak * (64 + self.index as usize % 64) / 256)
    }

    /// After a lower limit, less spare room is worth a compaction, as it will not be used again.
    pub(crate) fn has_spare_room(&self) -> bool {
        self.can_shrink_to(self.peak * 7 / 8)
    }

    #[inline]
    fn can_shrink_to(&self, entries: usize) -> bool {
        (self.peak >= SMALL && self.table.store.len() <= entries) || self.is_compacting()
    }

    pub(crate) fn is_quick_to_compact(&self) -> bool {
        self.peak <= QUICK && !self.has_been_large && !self.is_compacting()
    }

    pub(super) fn reset_peak(&mut self, entries: usize) {
        self.has_been_large |= mem::replace(&mut self.peak, entries) > LARGE;
    }

    #[inline]
    pub(crate) fn compact_some_if_needed(
        &mut self,
        cx: &Context<K, V>,
        out: &mut PendingRemovals<'_, K, V>,
    ) {
        if self.needs_compaction() {
            self.compact_some(cx, out);
        }
    }

    /// Begins a compaction, or goes on with one. The expiry alarm sees to what callers leave undone.
    #[cold]
    pub(crate) fn compact_some(&mut self, cx: &Context<K, V>, out: &mut PendingRemovals<'_, K, V>) {
        let (nodes, steps) = match self.is_quick_to_compact() {
            true => (usize::MAX, usize::MAX),
            false => (NODES_PER_PIECE, STEPS_PER_PIECE),
        };
        let is_new = !mem::replace(&mut self.is_compacting, true);
        if is_new {
            self.table.store.begin_compaction(self.peak);
            self.reset_peak(self.table.store.len());
        }
        if self.table.store.move_nodes(nodes) && self.pack_slots(steps) {
            self.end_compaction(out);
            // The new tables are too large if most entries have gone since they were made.
            return self.compact_some_if_needed(cx, out);
        }
        if cx.policy == Policy::Lru {
            cx.heap.note_move();
        }
        if is_new {
            cx.expiry.ring_by(0);
        }
    }

    fn pack_slots(&mut self, steps: usize) -> bool {
        let Table { store, columns } = &mut self.table;
        store.pack_slots(steps, |moved| {
            // The alarm already rings by this deadline.
            self.timers
                .fire_by(moved.to as usize / BLOCK, moved.deadline);
            if let Some(columns) = columns {
                columns.follow(moved);
            }
            if let Some(bits) = &mut self.shard_bits {
                move_cell(bits, moved);
            }
        })
    }

    fn end_compaction(&mut self, out: &mut PendingRemovals<'_, K, V>) {
        let slots = self.table.store.slot_count();
        let timers = self.timers.truncated(slots);
        let columns = self.table.columns.as_ref().map(|it| it.truncated(slots));
        let shard_bits = self.shard_bits.as_ref().map(|it| first_cells(it, slots));
        self.is_compacting = false;
        out.discard((
            mem::replace(&mut self.timers, timers),
            mem::replace(&mut self.table.columns, columns),
            mem::replace(&mut self.shard_bits, shard_bits),
            self.table.store.end_compaction(),
        ));
    }
}
