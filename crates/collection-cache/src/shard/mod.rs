//! A share of the cache's keys. It is a plain single-threaded struct, kept under one lock, so that an
//! entry, its timer and its load change together.
//!
//! It drops no value and calls no listener. Whatever leaves goes into the caller's
//! [`PendingRemovals`]. This file has the struct and its writes to one key.

#[cfg(feature = "snapshot")]
mod admit;
mod columns;
mod counting;
mod load_table;
mod loads;
mod lookup;
mod maintenance;
mod pending;
mod timers;

use std::mem;

use equivalent::Equivalent;
use timing_wheel::Clock;

use self::load_table::LoadTable;
pub(crate) use self::loads::{Attempt, Caller, Joined, Resigned};
pub(crate) use self::lookup::{Hit, SharedRead, Table};
use self::lookup::{has, is_live, meta_of};
pub(crate) use self::pending::PendingRemovals;
use self::timers::Timers;
use crate::context::Context;
use crate::curve::{Event, LookupCounts};
use crate::hash::{KeyHash, Tag};
use crate::limits::{Shortage, SizeChange};
use crate::meta::{ALREADY, EntryMeta};
use crate::removal::{Cause, Removal};
use crate::stats::Counts;
use crate::store::{Candidates, Entry};

/// Of a big shard's evictions, one in this many is weighed against another shard's.
const COMPARE_EVERY: usize = 32;
/// A writer expires this many blocks. That is more than one entry can need, so writers clear expired
/// entries faster than they add new ones, even if they starve the timers' thread.
const HELPING_BLOCKS: usize = 2;

/// Up to this many entries, a cache gains nothing by prefetching.
const FITS_IN_PROCESSOR: usize = 4_096;

const OFFERED: &str = "the caller has offered a value";

/// What a call writes comes first, next to the lock, so that threads pass few cache lines between them.
#[repr(C)]
pub(crate) struct Shard<K, V> {
    /// Their `load_time` is kept apart, in a form that is quicker to add to.
    counts: Counts,
    load_nanos: u128,
    /// The number of evictions left before one is weighed against another shard's.
    until_comparison: u8,
    quick_fetches_recorded: u8,
    pub(crate) follow_up: FollowUp,
    /// Whether the upkeep has been asked to rebuild the table, and has yet to come.
    pub(crate) awaits_rebuild: bool,
    index: u32,
    loads: LoadTable<K>,
    table: Table<K, V>,
    /// The most entries since the table was built, which is what memory is held for.
    peak: usize,
    /// The lookups that the hit curve has been told of.
    told_to_curve: LookupCounts,
    timers: Timers,
}

/// The work that changes to a shard have left for the engine.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct FollowUp {
    /// The cache is over a limit.
    pub(crate) trim: bool,
    /// The cache has too many entries for its single shard.
    pub(crate) split: bool,
    /// Most of the table is spare room.
    pub(crate) rebuild: bool,
}

/// A value to be written.
pub(crate) struct NewEntry<K, V> {
    pub(crate) hash: KeyHash,
    pub(crate) key: K,
    pub(crate) value: V,
    pub(crate) meta: EntryMeta,
}

impl<K, V> NewEntry<K, V> {
    /// The caller keeps this outside the scope of the lock, so that even a panic drops the value unlocked.
    #[inline]
    pub(crate) fn offer(hash: KeyHash, key: K, value: V, meta: EntryMeta) -> Option<Self> {
        Some(Self {
            hash,
            key,
            value,
            meta,
        })
    }
}

/// What a write knows of its key's present value.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Old {
    Unchecked,
    /// The caller has found it live under this hold of the lock. It stays so for the write, or the caller
    /// could be told that the write displaced nothing.
    Live,
}

impl<K, V> Shard<K, V> {
    pub(crate) fn new(cx: &Context<K, V>, index: usize, will_split: bool) -> Self {
        Self {
            counts: Counts::default(),
            load_nanos: 0,
            until_comparison: 0,
            quick_fetches_recorded: 0,
            follow_up: FollowUp::default(),
            awaits_rebuild: false,
            index: index as u32,
            loads: LoadTable::new(),
            table: Table::new(cx, will_split),
            peak: 0,
            told_to_curve: LookupCounts::default(),
            timers: Timers::new(),
        }
    }

    pub(crate) fn index(&self) -> usize {
        self.index as usize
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
        hash: KeyHash,
        key: &(impl Equivalent<K> + ?Sized),
        change: impl FnOnce(&mut EntryMeta),
    ) -> bool {
        let found = self.table.store.find(hash.tag(), has(key));
        let Some((slot, entry)) = found.filter(|(_, entry)| is_live(cx, entry)) else {
            return false;
        };
        let mut meta = meta_of(&self.table.columns, slot, entry);
        change(&mut meta);
        let before = mem::replace(&mut entry.deadline, meta.deadline());
        self.change_meta(cx, hash, slot, before, meta);
        true
    }

    /// Takes the offered value. All comparing of keys, which may panic, comes before that and before the first
    /// change to an entry.
    #[inline]
    pub(crate) fn put(
        &mut self,
        cx: &Context<K, V>,
        offer: &mut Option<NewEntry<K, V>>,
        old: Old,
        out: &mut PendingRemovals<'_, K, V>,
    ) where
        K: Eq,
    {
        match self.table.columns {
            None => self.put_as::<false>(cx, offer, old, out),
            Some(_) => self.put_with_columns(cx, offer, old, out),
        }
    }

    #[inline(never)]
    fn put_with_columns(
        &mut self,
        cx: &Context<K, V>,
        offer: &mut Option<NewEntry<K, V>>,
        old: Old,
        out: &mut PendingRemovals<'_, K, V>,
    ) where
        K: Eq,
    {
        self.put_as::<true>(cx, offer, old, out);
    }

    /// It is compiled twice, so that a cache without `COLUMNS` does no work for weights.
    #[inline(always)]
    fn put_as<const COLUMNS: bool>(
        &mut self,
        cx: &Context<K, V>,
        offer: &mut Option<NewEntry<K, V>>,
        old: Old,
        out: &mut PendingRemovals<'_, K, V>,
    ) where
        K: Eq,
    {
        let new = offer.as_ref().expect(OFFERED);
        let (hash, tag, key, meta) = (new.hash, new.hash.tag(), &new.key, &new.meta);
        self.sample(cx, tag, || Event::Write(*meta));
        if meta.expires_at == ALREADY || !cx.limits.could_hold(COLUMNS.then_some(meta.weight)) {
            // The key's old value must not outlast one that cannot stay.
            self.remove(cx, tag, key, old, Cause::Replaced, out);
            return self.reject(offer.take().expect(OFFERED), out);
        }
        self.loads.revoke(tag, key);
        let found = self.table.store.touch(&cx.epoch, tag, has(key));
        let new = offer.take().expect(OFFERED);
        let (mut change, meta) = (SizeChange::default(), new.meta);
        change.gain(if COLUMNS { meta.weight } else { 0 });

        if let Some((slot, entry)) = found {
            let cause = old.cause(cx, entry, Cause::Replaced);
            let before = mem::replace(&mut entry.deadline, meta.deadline());
            let value = mem::replace(&mut entry.value, new.value);
            let weight = self.change_meta(cx, hash, slot, before, meta);
            self.table.store.set_cost(slot, &meta, weight);
            change.lose(if COLUMNS { weight } else { 0 });
            out.push_displaced(self.removal(new.key, value, cause));
        } else {
            let had_room = self.make_room::<COLUMNS>(cx, &mut change, out);
            self.insert_new(cx, new, had_room);
            if !had_room
                && cx.limits.len() > FITS_IN_PROCESSOR
                && let Some(next) = self.table.store.prepare_eviction()
            {
                // The next new entry will take the victim's slot.
                self.timers.prefetch(next);
                if let Some(columns) = &self.table.columns {
                    columns.prefetch_weight(next);
                }
            }
        }
        self.follow_up.trim = self.account(cx, change);
    }

    /// Adds an entry whose key is absent, and leaves the totals to the caller.
    #[inline(always)]
    fn insert_new(&mut self, cx: &Context<K, V>, new: NewEntry<K, V>, had_room: bool) {
        let deadline = new.meta.deadline();
        let entry = Entry::new(new.hash.tag(), new.key, new.value, deadline);
        let slot = self
            .table
            .store
            .insert(&cx.epoch, entry, &new.meta, had_room);
        self.timers.register(&cx.expiry, slot, deadline);
        if let Some(columns) = &mut self.table.columns {
            columns.insert(&cx.config, slot, new.hash, new.meta);
        }
    }

    /// Applies a change to the cache's totals. Returns whether it has left the cache over a limit.
    #[inline]
    fn account(&mut self, cx: &Context<K, V>, change: SizeChange) -> bool {
        if change.entries != 0 {
            self.note_len();
        }
        cx.account(change)
    }

    /// Records the new metadata of an entry whose deadline was `before`. Returns its old weight.
    #[inline]
    fn change_meta(
        &mut self,
        cx: &Context<K, V>,
        hash: KeyHash,
        slot: u32,
        before: u64,
        meta: EntryMeta,
    ) -> u64 {
        if meta.deadline() < before {
            self.table.store.note_deadline(slot, meta.deadline());
            self.timers.register(&cx.expiry, slot, meta.deadline());
        }
        self.table.columns.as_mut().map_or(1, |columns| {
            let weight = columns.remove(slot);
            columns.insert(&cx.config, slot, hash, meta);
            weight
        })
    }

    /// Reports a value that cannot stay.
    #[cold]
    fn reject(&mut self, new: NewEntry<K, V>, out: &mut PendingRemovals<'_, K, V>) {
        let cause = match new.meta.expires_at {
            ALREADY => Cause::Expired,
            _ => Cause::Evicted,
        };
        out.push(self.removal(new.key, new.value, cause));
    }

    /// Evicts from this shard to offset `change`, as far as it should. Returns whether there was room
    /// to begin with.
    #[inline(always)]
    fn make_room<const COLUMNS: bool>(
        &mut self,
        cx: &Context<K, V>,
        change: &mut SizeChange,
        out: &mut PendingRemovals<'_, K, V>,
    ) -> bool {
        let mut victims = Old::Live;
        if self.next_timer() != Clock::NEVER {
            let recent = cx.clock.recent();
            if self.next_timer() <= recent {
                self.expire(cx, recent, HELPING_BLOCKS, out);
            }
            if self.next_timer() <= recent + cx.clock.lag() {
                victims = Old::Unchecked;
            }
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
            let cause = victims.cause(cx, &victim, Cause::Evicted);
            if COLUMNS {
                out.push(self.unlink(slot, victim, cause, change));
            } else {
                change.lose(0);
                out.push(self.removal(victim.key, victim.value, cause));
                break;
            }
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
        old: Old,
        cause: Cause,
        out: &mut PendingRemovals<'_, K, V>,
    ) {
        self.loads.revoke(tag, key);
        self.remove_value(cx, tag, key, old, cause, out);
    }

    /// As [`remove`](Self::remove), but the key's load goes on.
    #[inline]
    pub(crate) fn remove_value(
        &mut self,
        cx: &Context<K, V>,
        tag: Tag,
        key: &(impl Equivalent<K> + ?Sized),
        old: Old,
        cause: Cause,
        out: &mut PendingRemovals<'_, K, V>,
    ) {
        if cause == Cause::Removed {
            self.sample(cx, tag, || Event::Removal);
        }
        if let Some((slot, entry)) = self.table.store.remove(tag, has(key)) {
            let cause = old.cause(cx, &entry, cause);
            out.push_displaced(self.remove_entry(cx, slot, entry, cause));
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
        let removal = self.unlink(slot, entry, cause, &mut change);
        self.account(cx, change);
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
        assert!(self.loads.is_empty(), "a load is still under way");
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

    #[cfg(test)]
    pub(crate) fn wheel(&mut self) -> &mut timing_wheel::Wheel<u32> {
        self.timers.wheel()
    }
}

impl Old {
    /// Why an entry leaves: for `cause`, unless it has expired.
    #[inline]
    fn cause<K, V>(self, cx: &Context<K, V>, entry: &Entry<K, V>, cause: Cause) -> Cause {
        match self == Self::Live || is_live(cx, entry) {
            true => cause,
            false => Cause::Expired,
        }
    }
}
