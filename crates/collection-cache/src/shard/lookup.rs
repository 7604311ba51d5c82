//! Looking a key up in a shard's table, and counting that.

use equivalent::Equivalent;
use timing_wheel::Clock;

use super::Shard;
use super::columns::Columns;
use crate::context::Context;
use crate::hash::Tag;
use crate::meta::EntryMeta;
use crate::policy::Policy;
use crate::store::{Entry, Store};

/// A shard's entries and their metadata: all that a lookup needs.
pub(crate) struct Table<K, V> {
    pub(super) columns: Option<Box<Columns>>,
    pub(super) store: Store<K, V>,
}

/// A live value that has been read.
pub(crate) struct Hit<'a, V> {
    pub(crate) value: &'a V,
    pub(crate) deadline: u64,
    pub(crate) refresh_at: u64,
}

/// What a lookup through a shared reference came to.
pub(crate) enum SharedRead<'a, V> {
    /// It has the entry's slot, if the use is yet to be recorded by [`Shard::record_uses`].
    Hit(Hit<'a, V>, Option<u32>),
    Miss,
    /// The lookup has to change something, and so must be made again under the shard's lock.
    NeedsLock,
}

impl<K, V> Shard<K, V> {
    /// A live entry and its metadata, with no effect on order or lifetime.
    #[inline]
    pub(crate) fn peek(
        &mut self,
        cx: &Context<K, V>,
        tag: Tag,
        key: &(impl Equivalent<K> + ?Sized),
    ) -> Option<(&Entry<K, V>, EntryMeta)> {
        let (slot, entry) = self.table.store.find(tag, has(key))?;
        is_live(cx, entry).then(|| (&*entry, meta_of(&self.table.columns, slot, entry)))
    }

    /// Uses a live value. An expired one is left to its timer, so that a read runs no listener.
    #[inline(always)]
    pub(crate) fn read(
        &mut self,
        cx: &Context<K, V>,
        tag: Tag,
        key: &(impl Equivalent<K> + ?Sized),
    ) -> Option<Hit<'_, V>> {
        let (slot, entry) = self.table.store.touch(&cx.epoch, tag, has(key))?;
        let Some(columns) = &mut self.table.columns else {
            return is_live(cx, entry).then(|| hit(entry, Clock::NEVER));
        };
        if let Some((idle, lifetime)) = cx.config.idle.as_ref().zip(columns.lifetime_mut(slot)) {
            let now = idle.now(&cx.clock);
            if has_reached(&cx.clock, now, entry.deadline) {
                return None;
            }
            if let Some(renewed) = idle.renewal(now, lifetime.idles_at) {
                // The deadline only gets later, so the timer can stay as it is.
                lifetime.idles_at = renewed;
                entry.deadline = renewed.min(lifetime.expires_at);
            }
        } else if !is_live(cx, entry) {
            return None;
        }
        Some(hit(entry, columns.refresh_at(slot)))
    }

    pub(crate) fn record_uses(&mut self, slot: u32, times: u64) {
        self.table.store.touch_slot(slot, times);
    }

    #[inline]
    pub(crate) fn count_lookup(&mut self, cx: &Context<K, V>, tag: Tag, hit: bool) {
        match hit {
            true => self.counts.stats.hits += 1,
            false => self.counts.stats.misses += 1,
        }
        if cx.curve.samples(tag) {
            self.sample_lookup(cx, tag, hit);
        }
    }
}

impl<K, V> Table<K, V> {
    pub(super) fn new(cx: &Context<K, V>, will_split: bool) -> Self {
        Self {
            columns: Columns::new(&cx.config, will_split),
            store: Store::new(cx.policy),
        }
    }

    /// A table that stands in for one that has been taken out, and that must not be used.
    pub(super) fn placeholder() -> Self {
        Self {
            columns: None,
            store: Store::new(Policy::Adaptive),
        }
    }

    /// As [`Shard::read`], for many threads at once.
    #[inline(always)]
    pub(crate) fn read_shared(
        &self,
        cx: &Context<K, V>,
        tag: Tag,
        key: &(impl Equivalent<K> + ?Sized),
    ) -> SharedRead<'_, V> {
        let found = self.store.find_shared(tag, has(key));
        let Some((slot, entry)) = found.filter(|(_, entry)| is_live(cx, entry)) else {
            return SharedRead::Miss;
        };
        let unrecorded = (!self.store.touch_shared(entry)).then_some(slot);
        let Some(columns) = &self.columns else {
            return SharedRead::Hit(hit(entry, Clock::NEVER), unrecorded);
        };
        if let Some((idle, lifetime)) = cx.config.idle.as_ref().zip(columns.lifetime(slot))
            && (idle.renewal(idle.now(&cx.clock), lifetime.idles_at)).is_some()
        {
            return SharedRead::NeedsLock;
        }
        SharedRead::Hit(hit(entry, columns.refresh_at(slot)), unrecorded)
    }

    /// As [`Shard::peek`], for many threads at once.
    pub(crate) fn peek_shared(
        &self,
        cx: &Context<K, V>,
        tag: Tag,
        key: &(impl Equivalent<K> + ?Sized),
    ) -> Option<(&Entry<K, V>, EntryMeta)> {
        let (slot, entry) = self.store.find_shared(tag, has(key))?;
        is_live(cx, entry).then(|| (entry, meta_of(&self.columns, slot, entry)))
    }

    /// The entries, live or not, and their metadata, from the next to be evicted to the last.
    pub(super) fn iter(&self) -> impl Iterator<Item = (&Entry<K, V>, EntryMeta)> {
        let with_meta = |(slot, entry)| (entry, meta_of(&self.columns, slot, entry));
        self.store.iter().map(with_meta)
    }
}

#[inline]
pub(super) fn meta_of<K, V>(
    columns: &Option<Box<Columns>>,
    slot: u32,
    entry: &Entry<K, V>,
) -> EntryMeta {
    match columns {
        None => EntryMeta::plain(entry.deadline),
        Some(columns) => columns.get(slot, entry.deadline),
    }
}

#[inline]
fn hit<K, V>(entry: &Entry<K, V>, refresh_at: u64) -> Hit<'_, V> {
    Hit {
        value: &entry.value,
        deadline: entry.deadline,
        refresh_at,
    }
}

#[inline]
pub(super) fn has<K, V>(key: &(impl Equivalent<K> + ?Sized)) -> impl Fn(&Entry<K, V>) -> bool {
    move |entry| key.equivalent(&entry.key)
}

#[inline]
pub(super) fn is_live<K, V>(cx: &Context<K, V>, entry: &Entry<K, V>) -> bool {
    !cx.clock.has_reached(entry.deadline)
}

/// As [`Clock::has_reached`], for a caller that has just read the cheap clock, or the precise one.
#[inline]
fn has_reached(clock: &Clock, recent: u64, time: u64) -> bool {
    time <= recent.saturating_add(clock.lag()) && time <= clock.now()
}
