//! A share of the cache's keys. One lock guards its table, so an entry, its timer and its load change together.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use foldhash::HashSet;
use timing_wheel::Clock;

use super::Core;
use super::columns::Columns;
use super::counts::Counts;
use super::lifetimes::{Meta, Refresh};
use super::lock::{BiasedLock, WriteGuard};
use super::timers::Timers;
use crate::flight::Loads;
use crate::hash::Tag;
use crate::scope::LockScope;
use crate::store::{Entry, Store};
use crate::sync::AtomicU64;

/// What is read without the lock shares its cache line with the timers, which are seldom written.
#[repr(C, align(128))]
pub(super) struct Shard<K, V> {
    pub(super) lock: BiasedLock<Table<K, V>, Counts>,
    /// For those who choose a shard without locking it: its number of entries, above its oldest one's epoch.
    rank: AtomicU64,
    /// For them too: no entry expires before this time.
    next_timer: AtomicU64,
    pub(super) index: usize,
}

#[repr(C)]
pub(crate) struct Table<K, V> {
    pub(super) loads: Loads<K, V>,
    pub(super) store: Store<K, V>,
    pub(super) columns: Option<Box<Columns>>,
    /// The most entries since the store was built, which is what memory is held for.
    pub(super) peak: usize,
    /// The number of evictions left before one is weighed against another shard's.
    pub(super) until_comparison: usize,
    pub(super) restores: Option<Box<Restores>>,
    pub(crate) timers: Timers,
}

/// The snapshots that are being restored.
#[derive(Default)]
pub(super) struct Restores {
    #[cfg(feature = "snapshot")]
    pub(super) count: usize,
    /// The tags written since the first began. `None` is all keys.
    pub(super) written: HashSet<Option<Tag>>,
}

/// Where a key's entry is, or would go. It holds until the table is changed or unlocked.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub(super) tag: Tag,
    pub(super) slot: Option<u32>,
    /// An entry that was found live stays so for the write, or the caller could be told that it displaced nothing.
    pub(crate) is_live: bool,
}

impl Place {
    #[inline]
    pub(super) fn vacant(tag: Tag) -> Self {
        let (slot, is_live) = (None, false);
        Self { tag, slot, is_live }
    }
}

impl<K, V> Shard<K, V> {
    #[cold]
    pub(super) fn new(core: &Core<K, V>, index: usize) -> Box<Self> {
        let table = Table {
            loads: Loads::new(),
            store: Store::new(core.policy),
            columns: Columns::new(&core.rules),
            peak: 0,
            until_comparison: 0,
            restores: None,
            timers: Timers::new(),
        };
        Box::new(Self {
            lock: BiasedLock::new(table, &core.readers),
            rank: AtomicU64::new(0),
            next_timer: AtomicU64::new(Clock::NEVER),
            index,
        })
    }

    /// The number of entries, and the epoch of the oldest.
    #[inline]
    pub(super) fn rank(&self) -> (usize, u32) {
        let rank = self.rank.load(Relaxed);
        ((rank >> 32) as usize, rank as u32)
    }

    #[inline]
    pub(super) fn publish_rank(&self, table: &Table<K, V>) {
        let rank = (table.store.len() as u64) << 32 | u64::from(table.store.epoch_of_oldest());
        // Most writes leave it as it is, and then need not take its cache line from other cores.
        if rank != self.rank.load(Relaxed) {
            self.rank.store(rank, Relaxed);
        }
    }

    #[inline]
    pub(super) fn next_timer(&self) -> u64 {
        self.next_timer.load(SeqCst)
    }

    /// The time is published before the alarm is set, so the alarm's work cannot overlook it.
    #[inline]
    pub(super) fn publish_timer(&self, core: &Core<K, V>, table: &Table<K, V>) {
        let next = table.timers.next();
        if next != self.next_timer() && next < self.next_timer.swap(next, SeqCst) {
            core.expiry.ring_by(next);
        }
    }
}

impl<K, V> Table<K, V> {
    /// The key's place, and its entry if that is live. It has no effect on order or lifetime.
    #[inline(always)]
    pub(super) fn find(
        &self,
        core: &Core<K, V>,
        tag: Tag,
        wanted: impl Fn(&K) -> bool,
    ) -> (Place, Option<&Entry<K, V>>) {
        let Some((slot, entry)) = self.store.find(&core.epoch, tag, |it| wanted(&it.key)) else {
            return (Place::vacant(tag), None);
        };
        let (slot, is_live) = (Some(slot), !core.clock.has_reached(entry.deadline));
        (Place { tag, slot, is_live }, is_live.then_some(entry))
    }

    #[inline]
    pub(super) fn note_for_restores(&mut self, tag: Option<Tag>) {
        if let Some(restores) = &mut self.restores {
            restores.written.insert(tag);
        }
    }

    #[inline]
    pub(super) fn meta(&self, slot: u32, entry: &Entry<K, V>) -> Meta {
        (self.columns.as_ref()).map_or(Meta::plain(entry.deadline), |it| {
            it.get(slot, entry.deadline)
        })
    }

    /// This is `None` in a cache that does not refresh.
    pub(super) fn refresh_mut(&mut self, place: Place) -> Option<&mut Refresh> {
        self.columns
            .as_mut()?
            .refreshes
            .get_mut(place.slot? as usize)
    }

    #[inline]
    pub(super) fn weight(&self, slot: u32) -> u64 {
        self.columns.as_ref().map_or(1, |it| it.weight(slot))
    }
}

/// A locked shard, for what removes no entry.
pub(crate) struct ShardGuard<'a, K, V> {
    pub(super) table: WriteGuard<'a, Table<K, V>, Counts>,
    pub(super) shard: &'a Shard<K, V>,
    _scope: LockScope,
}

impl<'a, K, V> ShardGuard<'a, K, V> {
    #[inline(always)]
    pub(super) fn new(
        shard: &'a Shard<K, V>,
        table: WriteGuard<'a, Table<K, V>, Counts>,
        _scope: LockScope,
    ) -> Self {
        Self {
            table,
            shard,
            _scope,
        }
    }

    /// Checks that the parts of a shard at rest agree, and returns the weights of its entries.
    #[cfg(test)]
    pub(super) fn audit(&self, core: &Core<K, V>) -> Vec<u64>
    where
        K: Eq,
    {
        assert!(self.loads.is_empty(), "a load is still under way");
        self.timers.audit();
        self.store
            .audit(&core.epoch, |slot| self.timers.time_of(slot));
        assert!(self.peak >= self.store.len());
        let (len, oldest) = self.shard.rank();
        assert_eq!(len, self.store.len());
        assert!(!core.epoch.is_sharded() || oldest == self.store.epoch_of_oldest());
        assert_eq!(self.shard.next_timer(), self.timers.next());
        let weight = |(slot, entry): (u32, &Entry<K, V>)| {
            assert_eq!(entry.deadline, self.meta(slot, entry).deadline());
            self.weight(slot)
        };
        self.store.iter().map(weight).collect()
    }
}

impl<K, V> Deref for ShardGuard<'_, K, V> {
    type Target = Table<K, V>;

    #[inline(always)]
    fn deref(&self) -> &Table<K, V> {
        &self.table
    }
}

impl<K, V> DerefMut for ShardGuard<'_, K, V> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Table<K, V> {
        &mut self.table
    }
}
