//! A share of the cache's keys. It is a plain single-threaded struct, kept under one lock, so that an
//! entry, its timer and its load change together.
//!
//! It drops no value and calls no listener. Whatever leaves goes into the caller's
//! [`PendingRemovals`].

#[cfg(feature = "snapshot")]
mod admit;
mod columns;
mod compaction;
mod counting;
mod listings;
mod loads;
mod maintenance;
mod pending;
mod table;
mod timers;

use std::mem;

use equivalent::Equivalent;
use timing_wheel::Clock;

use self::columns::cell;
use self::listings::Listings;
pub(crate) use self::loads::{JoinResult, LoadTicket, Unlisted};
pub(crate) use self::pending::PendingRemovals;
pub(crate) use self::table::{Hit, SharedRead, Table};
use self::table::{has, is_live, meta_of};
use self::timers::Timers;
use crate::context::Context;
use crate::curve::{Event, LookupCounts};
use crate::hash::{KeyHash, Tag};
use crate::limits::{EXACT_UP_TO, Shortage, SizeChange};
use crate::meta::{ALREADY, EntryMeta};
use crate::removal::{Cause, Removal};
use crate::stats::Counts;
use crate::store::{Candidates, Entry};

/// Of a big shard's evictions, one in this many is weighed against another shard's.
const COMPARE_EVERY: usize = 32;
/// A writer expires this many blocks. That is more than one entry can need, so writers clear expired
/// entries faster than they add new ones, even if they starve the timers' thread.
const HELPING_BLOCKS: usize = 2;

/// What a call writes comes first, next to the lock, so that threads pass few cache lines between them.
#[repr(C)]
pub(crate) struct Shard<K, V> {
    counts: Counts,
    /// The number of evictions left before one is weighed against another shard's.
    until_comparison: u8,
    quick_fetches_recorded: u8,
    index: u32,
    listings: Listings<K>,
    table: Table<K, V>,
    timers: Timers,
    /// The most entries since the last compaction, which is what memory is held for.
    peak: usize,
    /// Whether an earlier peak was too high for the timers' thread to compact the shard ever again.
    has_been_large: bool,
    /// This is not in the table, so that the alarm sees it while that is lent.
    is_compacting: bool,
    /// In a single shard that will be split, the half of each slot's hash that picks a shard.
    shard_bits: Option<Vec<u32>>,
    /// The lookups that the hit curve has been told of.
    told_to_curve: LookupCounts,
}

impl<K, V> Shard<K, V> {
    pub(crate) fn new(cx: &Context<K, V>, index: usize, will_split: bool) -> Self {
        Self {
            counts: Counts::default(),
            until_comparison: 0,
            quick_fetches_recorded: 0,
            index: index as u32,
            listings: Listings::new(),
            table: Table::new(cx),
            timers: Timers::new(),
            peak: 0,
            has_been_large: false,
            is_compacting: false,
            shard_bits: will_split.then(Vec::new),
            told_to_curve: LookupCounts::default(),
        }
    }

    /// A live entry and its metadata, with no effect on order or lifetime.
    #[inline]
    pub(crate) fn peek(
        &mut self,
        cx: &Context<K, V>,
        tag: Tag,
        key: &(impl Equivalent<K> + ?Sized),
    ) -> Option<(&Entry<K, V>, EntryMeta)> {
        self.table.peek(cx, tag, key)
    }

    /// Uses a live value. The caller counts the lookup.
    #[inline(always)]
    pub(crate) fn read(
        &mut self,
        cx: &Context<K, V>,
        tag: Tag,
        key: &(impl Equivalent<K> + ?Sized),
    ) -> Option<Hit<'_, V>> {
        self.table.read(cx, tag, key)
    }

    /// The live entries and their metadata, from the next to be evicted to the last.
    pub(crate) fn iter<'a>(
        &'a self,
        cx: &'a Context<K, V>,
    ) -> impl Iterator<Item = (&'a Entry<K, V>, EntryMeta)> {
        self.table.iter().filter(|(entry, _)| is_live(cx, entry))
    }

    /// Takes the table out, for parallel readers. The shard must get it back before it is used again.
    pub(crate) fn lend_table(&mut self) -> Table<K, V> {
        mem::replace(&mut self.table, Table::placeholder())
    }

    pub(crate) fn return_table(&mut self, table: Table<K, V>) {
        self.table = table;
    }

    /// Changes a live entry's deadlines. Returns whether there was one.
    pub(crate) fn amend(
        &mut self,
        cx: &Context<K, V>,
        tag: Tag,
        key: &(impl Equivalent<K> + ?Sized),
        change: impl FnOnce(&mut EntryMeta),
    ) -> bool {
        let found = self.table.store.find(tag, has(key));
        let Some((slot, entry)) = found.filter(|(_, entry)| is_live(cx, entry)) else {
            return false;
        };
        let mut meta = meta_of(&self.table.columns, slot, entry);
        change(&mut meta);
        let before = mem::replace(&mut entry.deadline, meta.deadline());
        self.change_meta(cx, slot, before, meta);
        true
    }

    /// Keeps an entry that the caller has found live from expiring before the write that follows under
    /// the same lock. Otherwise the caller would be told that the write displaced nothing.
    pub(crate) fn keep_alive(&mut self, tag: Tag, key: &(impl Equivalent<K> + ?Sized)) {
        if let Some((_, entry)) = self.table.store.find(tag, has(key)) {
            entry.deadline = Clock::NEVER;
        }
    }

    /// Writes a value.
    #[inline]
    pub(crate) fn put(
        &mut self,
        cx: &Context<K, V>,
        (hash, key, value): (KeyHash, K, V),
        meta: EntryMeta,
        out: &mut PendingRemovals<'_, K, V>,
    ) where
        K: Eq,
    {
        let tag = hash.tag();
        self.sample(cx, tag, || Event::Write(meta));
        if meta.expires_at == ALREADY || !cx.limits.could_hold(meta.weight) {
            return self.reject(cx, (tag, key, value), meta, out);
        }
        self.listings.revoke(tag, &key);
        let mut change = SizeChange::default();
        change.gain(meta.weight);

        if let Some((slot, entry)) = self.table.store.touch(&cx.epoch, tag, has(&key)) {
            let cause = unless_expired(cx, entry, Cause::Replaced);
            let before = mem::replace(&mut entry.deadline, meta.deadline());
            let old = mem::replace(&mut entry.value, value);
            change.lose(self.change_meta(cx, slot, before, meta));
            out.push_displaced(self.removal(key, old, cause));
        } else {
            let had_room = self.make_room(cx, &mut change, out);
            self.insert_new(cx, (hash, key, value), meta, had_room);
            if had_room {
                out.should_split = self.should_split();
            } else if let Some(next) = self.table.store.prepare_eviction() {
                // The next new entry will take the victim's slot.
                self.timers.prefetch(next);
                if let Some(columns) = &self.table.columns {
                    columns.prefetch_weight(next);
                }
            }
            // A heavy entry can take the place of most of the others.
            if change.entries < 0 {
                self.compact_some_if_needed(cx, out);
            }
        }
        out.over_limit = cx.account(change);
    }

    /// Adds an entry whose key is absent, and leaves the totals to the caller.
    #[inline]
    fn insert_new(
        &mut self,
        cx: &Context<K, V>,
        (hash, key, value): (KeyHash, K, V),
        meta: EntryMeta,
        had_room: bool,
    ) {
        let entry = Entry::new(hash.tag(), key, value, meta.deadline());
        let slot = self.table.store.insert(&cx.epoch, entry, had_room);
        self.timers.register(cx, slot, meta.deadline());
        if let Some(columns) = &mut self.table.columns {
            columns.insert(&cx.config, slot, meta);
            // Only a cache with weights, and so with columns, is ever split.
            if let Some(bits) = &mut self.shard_bits {
                *cell(bits, slot) = hash.shard_bits();
            }
        }
        if self.table.store.len() > self.peak {
            self.peak = self.table.store.len();
            cx.heap.note_peak(self.peak);
        }
    }

    #[inline]
    fn should_split(&self) -> bool {
        self.shard_bits.is_some() && self.table.store.len() > EXACT_UP_TO
    }

    /// Records the new metadata of an entry whose deadline was `before`. Returns its old weight.
    #[inline]
    fn change_meta(&mut self, cx: &Context<K, V>, slot: u32, before: u64, meta: EntryMeta) -> u64 {
        if meta.deadline() < before {
            self.table.store.note_deadline(slot, meta.deadline());
            self.timers.register(cx, slot, meta.deadline());
        }
        self.table.columns.as_mut().map_or(1, |columns| {
            let weight = columns.remove(slot);
            columns.insert(&cx.config, slot, meta);
            weight
        })
    }

    /// Reports a value that cannot stay. The key's old value must not outlast it.
    #[cold]
    fn reject(
        &mut self,
        cx: &Context<K, V>,
        (tag, key, value): (Tag, K, V),
        meta: EntryMeta,
        out: &mut PendingRemovals<'_, K, V>,
    ) where
        K: Eq,
    {
        self.remove(cx, tag, &key, Cause::Replaced, out);
        let cause = match meta.expires_at {
            ALREADY => Cause::Expired,
            _ => Cause::Evicted,
        };
        out.push(self.removal(key, value, cause));
    }

    /// Evicts from this shard to offset `change`, as far as it should. Returns whether there was room
    /// to begin with.
    #[inline]
    fn make_room(
        &mut self,
        cx: &Context<K, V>,
        change: &mut SizeChange,
        out: &mut PendingRemovals<'_, K, V>,
    ) -> bool {
        let mut nothing_expired = true;
        if self.next_timer() != Clock::NEVER {
            let recent = cx.clock.recent();
            if self.next_timer() <= recent {
                self.expire_and_compact_some::<HELPING_BLOCKS>(cx, recent, out);
            }
            nothing_expired = self.next_timer() > recent + cx.clock.lag();
        }
        let mut had_room = true;
        while let Some(shortage) = cx.limits.shortage_for(*change) {
            had_room = false;
            if self.should_compare(cx) {
                break;
            }
            let Some((slot, victim)) = self.evict(shortage, None) else {
                break;
            };
            let cause = match nothing_expired {
                true => Cause::Evicted,
                false => unless_expired(cx, &victim, Cause::Evicted),
            };
            out.push(self.unlink(slot, victim, cause, change));
        }
        had_room
    }

    #[inline]
    fn evict(&mut self, shortage: Shortage, spare: Option<Tag>) -> Option<(u32, Entry<K, V>)> {
        let columns = self.table.columns.as_ref();
        let columns = columns.filter(|_| shortage == Shortage::Weight);
        let weights = columns.and_then(|it| it.weights_if_any_is_zero());
        self.table.store.evict(Candidates { spare, weights })
    }

    #[inline]
    fn should_compare(&mut self, cx: &Context<K, V>) -> bool {
        let due = self.until_comparison == 0;
        self.until_comparison = match due {
            // A small shard drifts from its share sooner.
            true => (self.table.store.len() / 8).min(COMPARE_EVERY) as u8,
            false => self.until_comparison - 1,
        };
        (due || cx.epoch.is_exact()) && cx.is_sharded()
    }

    /// The last comparison found another shard that should evict instead, so the next may well too.
    pub(crate) fn compare_again(&mut self) {
        self.until_comparison = 0;
    }

    pub(crate) fn remove(
        &mut self,
        cx: &Context<K, V>,
        tag: Tag,
        key: &(impl Equivalent<K> + ?Sized),
        cause: Cause,
        out: &mut PendingRemovals<'_, K, V>,
    ) {
        self.listings.revoke(tag, key);
        if cause == Cause::Removed {
            self.sample(cx, tag, || Event::Removal);
        }
        if let Some((slot, entry)) = self.table.store.remove(tag, has(key)) {
            out.push_displaced(self.remove_entry(cx, slot, entry, cause));
            self.compact_some_if_needed(cx, out);
            // Now and then is enough, and spares most removals a counter that all threads share.
            if self.table.store.len() % 64 == 63 {
                cx.heap.note_len::<K, V>(&cx.clock, cx.limits.len());
            }
        }
    }

    /// Frees the slot of an entry that has left the store, and subtracts the entry from `change`.
    #[inline]
    fn unlink(
        &mut self,
        slot: u32,
        entry: Entry<K, V>,
        cause: Cause,
        change: &mut SizeChange,
    ) -> Removal<K, V> {
        change.lose(self.table.columns.as_mut().map_or(1, |it| it.remove(slot)));
        self.removal(entry.key, entry.value, cause)
    }

    /// Unlinks an entry that makes room for no other, and updates the totals at once.
    fn remove_entry(
        &mut self,
        cx: &Context<K, V>,
        slot: u32,
        entry: Entry<K, V>,
        cause: Cause,
    ) -> Removal<K, V> {
        let mut change = SizeChange::default();
        let cause = unless_expired(cx, &entry, cause);
        let removal = self.unlink(slot, entry, cause, &mut change);
        cx.account(change);
        removal
    }

    #[inline]
    fn removal(&mut self, key: K, value: V, cause: Cause) -> Removal<K, V> {
        let stats = &mut self.counts.stats;
        *match cause {
            Cause::Expired => &mut stats.expirations,
            Cause::Evicted => &mut stats.evictions,
            Cause::Replaced => &mut stats.replacements,
            Cause::Removed => &mut stats.removals,
        } += 1;
        Removal { key, value, cause }
    }

    /// Checks that the parts of a shard at rest agree, and returns the weights of its entries.
    #[cfg(test)]
    pub(crate) fn audit(&mut self) -> Vec<u64>
    where
        K: Eq,
    {
        assert!(self.listings.is_empty(), "a load is still listed");
        self.timers.audit();
        self.table.store.audit(|slot| self.timers.time_of(slot));
        assert!(self.peak >= self.table.store.len());
        let mut weights = Vec::new();
        for (entry, meta) in self.table.iter() {
            assert_eq!(entry.deadline, meta.deadline());
            weights.push(meta.weight);
        }
        let weightless = self.table.columns.as_ref().map_or(0, |it| it.weightless());
        assert_eq!(weights.iter().filter(|&&it| it == 0).count(), weightless);
        weights
    }
}

#[inline]
fn unless_expired<K, V>(cx: &Context<K, V>, entry: &Entry<K, V>, cause: Cause) -> Cause {
    if is_live(cx, entry) {
        cause
    } else {
        Cause::Expired
    }
}
