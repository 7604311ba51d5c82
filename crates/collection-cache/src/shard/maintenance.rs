//! A shard's work on many entries at once: expiring, evicting, clearing, rebuilding and splitting.

use std::{mem, ptr};

use foldhash::HashMap;
use timing_wheel::Clock;

use super::lookup::{Table, meta_of};
use super::timers::Timers;
use super::{NewEntry, Old, PendingRemovals, Shard};
use crate::context::Context;
use crate::hash::Tag;
use crate::limits::{EXACT_UP_TO, Shortage, SizeChange};
use crate::meta::EntryMeta;
use crate::removal::{Cause, Removal};

/// Room for fewer entries than this is not worth giving back. The unit tests have few entries.
const SMALL: usize = if cfg!(test) { 4 } else { 64 };

impl<K, V> Shard<K, V> {
    /// No entry expires before this time.
    #[inline]
    pub(crate) fn next_timer(&self) -> u64 {
        self.timers.next()
    }

    /// Removes the entries whose deadline is `now` or earlier from up to this many blocks.
    pub(crate) fn expire(
        &mut self,
        cx: &Context<K, V>,
        now: u64,
        blocks: usize,
        out: &mut PendingRemovals<'_, K, V>,
    ) {
        let mut change = SizeChange::default();
        let Table { store, columns } = &mut self.table;
        for _ in 0..blocks {
            let Some((block, at)) = self.timers.take_due(now) else {
                break;
            };
            let next = store.expire_block(block, at, now, |slot, entry| {
                change.lose(columns.as_mut().map_or(1, |it| it.remove(slot)));
                self.counts.stats.expirations += 1;
                let (key, value, cause) = (entry.key, entry.value, Cause::Expired);
                out.push(Removal { key, value, cause });
            });
            if next != Clock::NEVER {
                self.timers.set(block, next);
            }
        }
        self.account(cx, change);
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
        shortage: Shortage,
        batch: usize,
        spare: Option<Tag>,
        out: &mut PendingRemovals<'_, K, V>,
    ) -> bool {
        let mut evicted = 0;
        while evicted < batch
            && cx.limits.excess().is_some_and(|(it, _)| it == shortage)
            && let Some((slot, victim)) = self.evict(shortage, spare)
        {
            let cause = Old::Unchecked.cause(cx, &victim, Cause::Evicted);
            out.push(self.remove_entry(cx, slot, victim, cause));
            evicted += 1;
        }
        evicted > 0
    }

    pub(crate) fn retain(
        &mut self,
        cx: &Context<K, V>,
        mut keep: impl FnMut(&K, &V) -> bool,
        out: &mut PendingRemovals<'_, K, V>,
    ) {
        self.loads.revoke_all();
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
                let cause = Old::Unchecked.cause(cx, &entry, Cause::Removed);
                out.push(self.remove_entry(cx, slot, entry, cause));
            }
        }
        self.forget_absent_samples(cx);
    }

    pub(crate) fn clear(&mut self, cx: &Context<K, V>, out: &mut PendingRemovals<'_, K, V>) {
        let Table { store, mut columns } = self.take_table(cx, self.will_split());
        let mut change = SizeChange::default();
        store.drain(|slot, entry| {
            change.lose(columns.as_mut().map_or(1, |it| it.remove(slot)));
            let cause = Old::Unchecked.cause(cx, &entry, Cause::Removed);
            out.push(self.removal(entry.key, entry.value, cause));
        });
        self.account(cx, change);
        self.loads.revoke_all();
        self.forget_absent_samples(cx);
    }

    /// Leaves the shard with no entries and no timers.
    fn take_table(&mut self, cx: &Context<K, V>, will_split: bool) -> Table<K, V> {
        (self.timers, self.peak) = (Timers::new(), 0);
        mem::replace(&mut self.table, Table::new(cx, will_split))
    }

    fn will_split(&self) -> bool {
        (self.table.columns.as_ref()).is_some_and(|it| it.will_split())
    }

    /// This follows each change in the number of entries. A rebuild waits until three quarters of them have
    /// gone, which makes its cost a constant for each removal.
    pub(super) fn note_len(&mut self) {
        let len = self.table.store.len();
        self.peak = self.peak.max(len);
        self.follow_up.rebuild = self.peak >= SMALL && len <= self.peak / 4;
        self.follow_up.split = len > EXACT_UP_TO && self.will_split();
    }

    /// After a lower limit, less spare room is worth a rebuild, as it will not be used again.
    pub(crate) fn note_lower_limit(&mut self) {
        self.follow_up.rebuild = self.peak >= SMALL && self.table.store.len() <= self.peak * 7 / 8;
    }

    /// Moves the entries to a table with no spare room. Returns the old one, to be dropped after the unlock.
    pub(crate) fn rebuild(&mut self, cx: &Context<K, V>) -> impl Sized + use<K, V> {
        let mut old_slots = Vec::with_capacity(self.table.store.len());
        self.timers = Timers::new();
        let old = self.table.store.rebuild(|slot, deadline| {
            (self.timers).register(&cx.expiry, old_slots.len() as u32, deadline);
            old_slots.push(slot);
        });
        if let Some(columns) = &mut self.table.columns {
            columns.renumber(&old_slots);
        }
        self.peak = 0;
        self.note_len();
        old
    }

    /// Spreads the entries and the loads of a cache's single shard over `count` shards, of which this
    /// stays the first. Returns the others, or `None` if it has been split already.
    pub(crate) fn split(&mut self, cx: &Context<K, V>, count: usize) -> Option<Vec<Self>> {
        let Table { store, columns } = self.will_split().then(|| self.take_table(cx, false))?;
        let mut others = Vec::from_iter((1..count).map(|index| Self::new(cx, index, false)));
        let loads = self.loads.take_all();
        let mut shards = Vec::from_iter([&mut *self].into_iter().chain(&mut others));

        // With an exact epoch, the entries keep their order among the shards.
        cx.epoch.set_exact(true);
        let costs = HashMap::from_iter(store.iter().map(|(slot, _)| (slot, store.cost_of(slot))));
        store.drain(|slot, entry| {
            let hash = columns.as_ref().and_then(|it| it.hash(slot, entry.tag));
            let hash = hash.expect("a shard that will be split keeps its hashes");
            cx.curve.move_sample(entry.tag, hash.shard(count) as u32);
            let meta = EntryMeta {
                cost: costs[&slot],
                ..meta_of(&columns, slot, &entry)
            };
            let (key, value) = (entry.key, entry.value);
            shards[hash.shard(count)].insert_new(
                cx,
                NewEntry {
                    hash,
                    key,
                    value,
                    meta,
                },
                true,
            );
        });
        for load in loads {
            shards[load.hash.shard(count)].loads.insert(load);
        }
        shards.into_iter().for_each(Self::note_len);
        Some(others)
    }
}
