//! A shard's work on many entries at once: expiring, evicting, clearing and splitting.

use std::{array, mem, ptr};

use super::table::{Table, meta_of};
use super::timers::Timers;
use super::{PendingRemovals, Shard, unless_expired};
use crate::context::Context;
use crate::hash::{KeyHash, Tag};
use crate::limits::{Shortage, SizeChange};
use crate::removal::{Cause, Removal};

impl<K, V> Shard<K, V> {
    #[inline]
    pub(crate) fn next_timer(&self) -> u64 {
        self.timers.next()
    }

    /// Removes the entries whose deadline is `now` or earlier from up to `BLOCKS` blocks.
    pub(crate) fn expire<const BLOCKS: usize>(
        &mut self,
        cx: &Context<K, V>,
        now: u64,
        out: &mut PendingRemovals<'_, K, V>,
    ) {
        if now < self.next_timer() {
            return;
        }
        let due: [_; BLOCKS] = array::from_fn(|_| self.timers.take_due(now));
        self.table.store.prepare_expiry(due, now);
        let mut change = SizeChange::default();
        for (block, at) in due.into_iter().flatten() {
            self.expire_block(block, (at, now), &mut change, out);
        }
        cx.account(change);
    }

    /// As [`expire`](Self::expire), and then sees to the spare memory if no more is due.
    pub(crate) fn expire_and_compact_some<const BLOCKS: usize>(
        &mut self,
        cx: &Context<K, V>,
        now: u64,
        out: &mut PendingRemovals<'_, K, V>,
    ) {
        self.expire::<BLOCKS>(cx, now, out);
        if now < self.next_timer() {
            self.compact_some_if_needed(cx, out);
        }
    }

    fn expire_block(
        &mut self,
        block: usize,
        times: (u64, u64),
        change: &mut SizeChange,
        out: &mut PendingRemovals<'_, K, V>,
    ) {
        let Table { store, columns } = &mut self.table;
        let next = store.expire_block(block, times, |slot, entry| {
            change.lose(columns.as_mut().map_or(1, |it| it.remove(slot)));
            self.counts.stats.expirations += 1;
            let (key, value, cause) = (entry.key, entry.value, Cause::Expired);
            out.push(Removal { key, value, cause });
        });
        self.timers.fire_by(block, next);
    }

    /// How ready the shard is to evict for a shortage. It is `None` if the shard has no more than
    /// `reserved` entries whose eviction would help.
    pub(crate) fn eviction_score(
        &mut self,
        cx: &Context<K, V>,
        shortage: Shortage,
        reserved: usize,
    ) -> Option<u64> {
        let Table { store, columns } = &mut self.table;
        let columns = columns.as_ref().filter(|_| shortage == Shortage::Weight);
        let count = store.len() - columns.map_or(0, |it| it.weightless());
        let weights = columns.and_then(|it| it.weights_if_any_is_zero());
        (count > reserved).then(|| store.eviction_score(&cx.epoch, weights, count))
    }

    /// Evicts up to `batch` entries while the cache is over a limit. Returns whether it evicted any.
    pub(crate) fn evict_excess(
        &mut self,
        cx: &Context<K, V>,
        (shortage, batch): (Shortage, usize),
        spare: Option<Tag>,
        out: &mut PendingRemovals<'_, K, V>,
    ) -> bool {
        let mut evicted = 0;
        while evicted < batch
            && cx.limits.excess().is_some_and(|(it, _)| it == shortage)
            && let Some((slot, victim)) = self.evict(shortage, spare)
        {
            out.push(self.remove_entry(cx, slot, victim, Cause::Evicted));
            evicted += 1;
        }
        self.compact_some_if_needed(cx, out);
        evicted > 0
    }

    pub(crate) fn retain(
        &mut self,
        cx: &Context<K, V>,
        mut keep: impl FnMut(&K, &V) -> bool,
        out: &mut PendingRemovals<'_, K, V>,
    ) {
        self.listings.revoke_all();
        // All of the user's code runs before anything changes. A removal moves no other entry, so
        // its address names each one.
        let unwanted: Vec<_> = self
            .iter(cx)
            .filter(|(entry, _)| !keep(&entry.key, &entry.value))
            .map(|(entry, _)| (entry.tag, ptr::from_ref(entry)))
            .collect();
        for (tag, address) in unwanted {
            let store = &mut self.table.store;
            if let Some((slot, entry)) = store.remove(tag, |entry| ptr::eq(entry, address)) {
                out.push(self.remove_entry(cx, slot, entry, Cause::Removed));
            }
        }
        self.forget_absent_samples(cx);
    }

    pub(crate) fn clear(&mut self, cx: &Context<K, V>, out: &mut PendingRemovals<'_, K, V>) {
        let Table { store, mut columns } = self.take_table(cx);
        let mut change = SizeChange::default();
        store.drain(|slot, entry| {
            change.lose(columns.as_mut().map_or(1, |it| it.remove(slot)));
            let cause = unless_expired(cx, &entry, Cause::Removed);
            out.push(self.removal(entry.key, entry.value, cause));
        });
        cx.account(change);
        self.listings.revoke_all();
        self.forget_absent_samples(cx);
    }

    /// Leaves the shard with no entries and no timers.
    fn take_table(&mut self, cx: &Context<K, V>) -> Table<K, V> {
        self.timers = Timers::new();
        self.reset_peak(0);
        self.is_compacting = false;
        mem::replace(&mut self.table, Table::new(cx))
    }

    /// Spreads the entries and the loads of a cache's single shard over `count` shards, of which this
    /// stays the first. Returns the others, or `None` if it has been split already.
    pub(crate) fn split(&mut self, cx: &Context<K, V>, count: usize) -> Option<Vec<Self>> {
        let bits = self.shard_bits.take()?;
        let mut others = Vec::from_iter((1..count).map(|index| Self::new(cx, index, false)));
        let (Table { store, columns }, listings) = (self.take_table(cx), self.listings.take_all());
        let mut shards = Vec::from_iter([&mut *self].into_iter().chain(&mut others));

        // With an exact epoch, the entries keep their order among the shards.
        cx.epoch.set_exact(true);
        store.drain(|slot, entry| {
            let hash = KeyHash::from_halves(bits[slot as usize], entry.tag);
            cx.curve.move_sample(entry.tag, hash.shard(count) as u32);
            let meta = meta_of(&columns, slot, &entry);
            shards[hash.shard(count)].insert_new(cx, (hash, entry.key, entry.value), meta, true);
        });
        for listing in listings {
            shards[listing.hash.shard(count)].listings.insert(listing);
        }
        Some(others)
    }
}
