//! The one guard for a write.
//!
//! A writer first [finds](Locked::find) its key and [revokes](Locked::revoke) its load. Those compare keys, which is
//! the user's code and may panic. Only then does it hand over its value, and nothing after that can fail.

use std::mem;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::Core;
use super::evict::Debt;
use super::lifetimes::ALREADY;
use super::limits::Size;
use super::removals::{Cause, Removal, Removals};
use super::shard::{Place, Shard, TableGuard};
use super::timers::Timers;
use crate::curve::Event;
use crate::hash::{Hashed, Tag};
use crate::store::{Entry, Meta, Refresh, Store};

/// Room for fewer entries than this is not worth giving back. The unit tests have few entries.
const SMALL: usize = if cfg!(test) { 4 } else { 64 };

/// A live entry and its metadata.
type Live<'a, K, V> = (&'a Entry<K, V>, Meta);

/// A locked shard. Dropping it unlocks, evicts from other shards what this one could not, and then notifies of
/// and drops what has left. That is the order of its fields, so it holds in a panic too.
pub(crate) struct Locked<'a, K, V> {
    pub(crate) table: TableGuard<'a, K, V>,
    pub(crate) after: AfterUnlock<'a, K, V>,
    pub(super) core: &'a Core<K, V>,
    pub(crate) shard: &'a Shard<K, V>,
}

/// The work that a write leaves for when no lock is held. Dropping this does it.
pub(crate) struct AfterUnlock<'a, K, V> {
    core: &'a Core<K, V>,
    debt: Option<Debt>,
    /// A shard that is mostly spare room.
    pub(super) sparse: Option<&'a Shard<K, V>>,
    pub(super) removals: Removals<'a, K, V>,
}

impl<K, V> AfterUnlock<'_, K, V> {
    /// Unlocks, and returns the live value that was replaced or removed. It takes the parts of a [`Locked`], since
    /// moving the whole would copy it.
    #[inline(always)]
    pub(crate) fn displaced(&mut self, table: TableGuard<'_, K, V>) -> Option<V> {
        drop(table);
        self.tidy();
        let displaced = self.removals.take_displaced()?;
        if self.core.listeners.are_present() {
            self.core.listeners.notify(&displaced);
        }
        Some(displaced.value)
    }

    #[inline(always)]
    fn tidy(&mut self) {
        if self.debt.is_some() || self.sparse.is_some() {
            self.evict_and_rebuild();
        }
    }

    #[cold]
    fn evict_and_rebuild(&mut self) {
        if let Some(debt) = self.debt.take() {
            self.core.pay(debt, &mut self.removals);
        }
        if let Some(shard) = self.sparse.take() {
            self.core.lock(shard).rebuild_below(1, 4);
        }
    }
}

impl<K, V> Drop for AfterUnlock<'_, K, V> {
    #[inline(always)]
    fn drop(&mut self) {
        self.tidy();
    }
}

impl<'a, K, V> Locked<'a, K, V> {
    #[inline(always)]
    pub(super) fn new(
        core: &'a Core<K, V>,
        shard: &'a Shard<K, V>,
        table: TableGuard<'a, K, V>,
    ) -> Self {
        let after = AfterUnlock {
            core,
            debt: None,
            sparse: None,
            removals: Removals::new(&core.listeners),
        };
        Self {
            table,
            after,
            core,
            shard,
        }
    }

    /// The key's place, and its entry if that is live.
    #[inline(always)]
    pub(crate) fn find(&self, key: impl Hashed<K>) -> (Place, Option<&Entry<K, V>>) {
        self.table.find(&self.core.clock, key)
    }

    /// The key's place, and its live entry and metadata, for a write that depends on them. That is demand for the key,
    /// so a policy that has evicted it learns so.
    #[inline]
    pub(crate) fn read(&mut self, key: impl Hashed<K>) -> (Place, Option<Live<'_, K, V>>) {
        self.table.store.learn_from_miss(key.tag());
        let (place, entry) = self.find(key);
        let meta = self.meta(place, entry);
        self.observe(place.tag, || Event::ReadByWrite(meta));
        (place, entry.zip(meta))
    }

    fn meta(&self, place: Place, entry: Option<&Entry<K, V>>) -> Option<Meta> {
        Some(self.table.columns.get(place.slot?, entry?.deadline))
    }

    /// This is `None` in a cache that does not refresh.
    pub(super) fn refresh_mut(&mut self, place: Place) -> Option<&mut Refresh> {
        (self.table.columns.0.as_mut()?.refreshes).get_mut(place.slot? as usize)
    }

    /// Keeps a fetch or a snapshot that is under way from storing the key.
    #[inline(always)]
    pub(crate) fn revoke(&mut self, key: impl Hashed<K>) {
        self.table.loads.revoke(key);
        self.table.note_for_restores(Some(key.tag()));
    }

    #[inline(always)]
    pub(crate) fn put(&mut self, place: Place, key: K, value: V, meta: &Meta) {
        let core = self.core;
        self.observe(place.tag, || Event::Write(*meta));
        if meta.expires_at == ALREADY || !core.limits.could_hold(meta.price.weight) {
            return self.refuse(place, key, value, meta);
        }
        let (mut change, mut rival) = (Size::default().gain(meta.price.weight), None);
        if let Some(slot) = place.slot {
            let old_weight = self.table.columns.weight(slot);
            let entry = self.table.store.touch(place.tag, slot);
            let value = mem::replace(&mut entry.value, value);
            let before = mem::replace(&mut entry.deadline, meta.deadline());
            self.table.store.set_cost(slot, meta.price, old_weight);
            self.set_meta(slot, Some(before), meta);
            change.lose(old_weight);
            self.discard(key, value, place.cause(Cause::Replaced));
        } else {
            let had_room;
            (had_room, rival) = self.make_room(&mut change);
            self.add(place.tag, key, value, meta, had_room);
        }
        if change.entries != 0 || change.weight != 0 {
            self.account(change);
            if core.limits.needs_eviction(change, Size::default()) {
                let written = Some((self.shard.index, place.tag));
                self.after.debt = Some(Debt {
                    size: change,
                    written,
                    rival,
                });
            }
        }
        self.announce();
    }

    /// Notifies of a value that cannot stay. The key's old value must not outlast it.
    #[cold]
    fn refuse(&mut self, place: Place, key: K, value: V, meta: &Meta) {
        self.remove(place, Cause::Replaced);
        match meta.expires_at {
            ALREADY => self.discard(key, value, Cause::Expired),
            _ => self.discard(key, value, Cause::Evicted),
        }
        self.announce();
    }

    /// Adds an entry whose key is absent, and leaves the totals to the caller.
    #[inline(always)]
    pub(super) fn add(&mut self, tag: Tag, key: K, value: V, meta: &Meta, had_room: bool) {
        let entry = Entry::new(tag, key, value, meta.deadline());
        let slot = self.table.store.insert(entry, meta.price, had_room);
        self.set_meta(slot, None, meta);
        if !had_room {
            self.prepare_eviction();
        }
    }

    /// Records the new metadata of an entry whose deadline was `before`, unless it is new.
    #[inline(always)]
    fn set_meta(&mut self, slot: u32, before: Option<u64>, meta: &Meta) {
        if before.is_none_or(|it| meta.deadline() < it) {
            self.table.store.note_deadline(slot, meta.deadline());
            self.table.timers.register(slot, meta.deadline());
        }
        if !self.core.rules.is_plain {
            self.table.columns.set(&self.core.rules, slot, meta);
        }
    }

    /// Makes the key's value expire `ttl` from now, and returns whether it has a live one.
    ///
    /// Shortening a life is a write. With no value it is not, or readers that slide their deadlines would revoke fetch
    /// after fetch. So the value of a fetch that is under way then lives no longer than `ttl` instead.
    pub(crate) fn set_ttl(&mut self, key: impl Hashed<K>, ttl: Duration) -> bool {
        // The clock is read under the lock. Otherwise, of two callers with one TTL, the one that
        // read it first could come second, and seem to shorten the value's life.
        let (rules, (place, entry)) = (&self.core.rules, self.find(key));
        let expires_at = rules.exact_expiry(ttl);
        let live = place.slot.zip(self.meta(place, entry));
        self.observe(place.tag, || Event::NewDeadline(expires_at));
        if ttl.is_zero() || live.is_some_and(|(_, meta)| expires_at < meta.deadline()) {
            self.revoke(key);
        } else if live.is_none() {
            if let Some(load) = self.table.loads.find(key) {
                load.longest_life = Some(load.longest_life.map_or(ttl, |it| it.min(ttl)));
            }
            self.table.note_for_restores(Some(key.tag()));
        }
        if ttl.is_zero() {
            self.remove(place, Cause::Expired);
        } else if let Some((slot, mut meta)) = live {
            rules.set_expiry(&mut meta, expires_at);
            let entry = self.table.store.get_mut(place.tag, slot);
            let before = mem::replace(&mut entry.deadline, meta.deadline());
            self.set_meta(slot, Some(before), &meta);
            self.announce();
        }
        place.is_live
    }

    #[inline]
    pub(crate) fn remove(&mut self, place: Place, cause: Cause) {
        if cause == Cause::Removed {
            self.observe(place.tag, || Event::Removal);
            self.table.note_for_restores(Some(place.tag));
        }
        if let Some(slot) = place.slot {
            let entry = self.table.store.remove(place.tag, slot);
            self.discard(entry.key, entry.value, place.cause(cause));
            self.account(Size::default().lose(self.table.columns.weight(slot)));
            self.announce();
        } else if cause == Cause::Removed {
            // A value that is read just once is often read by removing it.
            self.table.store.learn_from_miss(place.tag);
        }
    }

    /// The live entries and their metadata, from the next to be evicted to the last.
    #[cfg(feature = "snapshot")]
    pub(crate) fn entries(&self) -> impl Iterator<Item = Live<'_, K, V>> {
        let clock = &self.core.clock;
        let live = (self.table.store.iter()).filter(|it| !clock.has_reached(it.1.deadline));
        live.map(|(slot, entry)| (entry, self.table.columns.get(slot, entry.deadline)))
    }

    /// Adds what `copy` makes of each entry to `copies`, in no set order. It leaves out those that had expired at first.
    pub(crate) fn copy_to<T>(&mut self, copies: &mut Vec<T>, copy: impl Fn(&Entry<K, V>) -> T) {
        let now = self.core.clock.now();
        copies.reserve(self.table.store.len());
        (self.table.store).for_each(|_, it| copies.extend((it.deadline > now).then(|| copy(it))));
    }

    /// Removes the entries that `keep` rejects, and revokes the loads that it rejects when it is shown no value.
    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&K, Option<&V>) -> bool) {
        self.revoke_all(|key| !keep(key, None));
        let clock = &self.core.clock;
        let mut unwanted = Vec::new();
        self.table.store.for_each(|slot, entry| {
            if !clock.has_reached(entry.deadline) && !keep(&entry.key, Some(&entry.value)) {
                unwanted.push((entry.tag, slot));
            }
        });
        let mut change = Size::default();
        for (tag, slot) in unwanted {
            self.observe(tag, || Event::Removal);
            change.lose(self.table.columns.weight(slot));
            let entry = self.table.store.remove(tag, slot);
            self.discard_unless_expired(entry, Cause::Removed);
        }
        self.end_sweep(change);
    }

    pub(crate) fn clear(&mut self) {
        let (core, table, mut change) = (self.core, &mut *self.table, Size::default());
        (table.timers, table.peak) = (Timers::default(), 0);
        let columns = mem::take(&mut table.columns);
        let mut store = mem::replace(&mut table.store, Store::new(core.policy, &core.epoch));
        store.drain(|slot, entry| {
            change.lose(columns.weight(slot));
            self.discard_unless_expired(entry, Cause::Removed);
        });
        self.end_sweep(change);
        self.revoke_all(|_| true);
    }

    fn revoke_all(&mut self, unwanted: impl FnMut(&K) -> bool) {
        self.table.note_for_restores(None);
        self.table.loads.revoke_if(unwanted);
    }

    /// It is not known whether the keys that only a larger cache holds would have stayed. The curve assumes that they
    /// would not, and promises no hits of them.
    fn end_sweep(&mut self, change: Size) {
        self.account(change);
        self.announce();
        let kept = self.table.store.iter().map(|(_, entry)| entry.tag);
        self.core.curve.retain(self.shard.index, kept);
    }

    #[inline(always)]
    pub(super) fn discard(&mut self, key: K, value: V, cause: Cause) {
        self.table.counts().removals[cause as usize].add(1);
        self.after.removals.push(Removal { key, value, cause });
    }

    pub(super) fn discard_unless_expired(&mut self, entry: Entry<K, V>, cause: Cause) {
        let has_expired = self.core.clock.has_reached(entry.deadline);
        let cause = if has_expired { Cause::Expired } else { cause };
        self.discard(entry.key, entry.value, cause);
    }

    /// Applies a change to the cache's totals.
    pub(super) fn account(&mut self, change: Size) {
        self.core.limits.apply(change);
        self.note_len(change.entries > 0);
    }

    /// A rebuild waits until three quarters of the entries have gone, which makes its cost a constant for each removal.
    #[inline]
    pub(super) fn note_len(&mut self, has_grown: bool) {
        let (core, len) = (self.core, self.table.store.len());
        if has_grown {
            self.table.peak = self.table.peak.max(len as u32);
            core.listeners.note_growth(|| core.limits.len());
        }
        self.after.sparse = self.is_below(1, 4).then_some(self.shard);
        if core.limits.weights.is_some() {
            core.choose_exactness();
        }
    }

    /// Updates what is read without the lock: the shard's rank, its next timer, and that the metrics are due. The timer
    /// is stored before the alarm is set, so the alarm's work cannot overlook it.
    #[inline(always)]
    pub(super) fn announce(&self) {
        self.shard.announce_rank(&self.table);
        let next = self.table.timers.next;
        if next != self.shard.next_timer() && next < self.shard.next_timer.swap(next, SeqCst) {
            self.core.expiry.ring_by(next);
        }
        self.core.metrics_due.set_now();
    }

    fn is_below(&self, parts: usize, of: usize) -> bool {
        let peak = self.table.peak as usize;
        peak >= SMALL && self.table.store.len() * of <= peak * parts
    }

    /// Moves the entries to a store with no spare room, if they are at most so many `parts` of their peak. The old one
    /// is freed after the unlock.
    pub(super) fn rebuild_below(mut self, parts: usize, of: usize) {
        if self.is_below(parts, of) {
            let table = &mut *self.table;
            let mut old_slots = Vec::with_capacity(table.store.len());
            (table.timers, table.peak) = (Timers::default(), table.store.len() as u32);
            let _old = table.store.rebuild(|slot, deadline| {
                table.timers.register(old_slots.len() as u32, deadline);
                old_slots.push(slot);
            });
            table.columns.renumber(&old_slots);
            self.announce();
            drop(self);
        }
    }

    #[inline(always)]
    pub(super) fn observe(&self, tag: Tag, event: impl Fn() -> Event) {
        if self.core.samples(tag) {
            self.core.observe(self.shard.index, tag, event());
        }
    }
}
