//! A share of the cache's keys. One lock guards its table, so an entry, its timer and its load change together.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use foldhash::HashSet;
use timing_wheel::Clock;

use super::Core;
use super::columns::Columns;
use super::counts::Counts;
use super::lock::{BiasedLock, WriteGuard};
use super::removals::Cause;
use super::timers::Timers;
use crate::flight::Loads;
use crate::hash::{Hashed, Tag};
use crate::store::{Entry, Store};
use crate::sync::AtomicU64;

/// A cache with few entries has a shard for each, so these are kept small: 768 bytes with `u64` keys.
///
/// What is read without the lock shares its cache line with the timers, which are seldom written.
#[repr(C, align(128))]
pub(crate) struct Shard<K, V> {
    pub(super) lock: BiasedLock<Table<K, V>, Counts>,
    /// The number of entries in the high half, and the oldest one's epoch in the low. Eviction reads this without the lock.
    rank: AtomicU64,
    /// No entry expires before this time. Expiry reads this without the lock.
    pub(super) next_timer: AtomicU64,
    pub(crate) index: usize,
}

#[repr(C)]
pub(crate) struct Table<K, V> {
    pub(super) loads: Loads<K, V>,
    /// The most entries since the store was built, which is what memory is held for.
    pub(super) peak: u32,
    /// The number of evictions left before one is weighed against another shard's.
    pub(super) until_comparison: u32,
    pub(super) store: Store<K, V>,
    pub(super) columns: Columns,
    pub(super) restores: Option<Box<Restores>>,
    pub(crate) timers: Timers,
}

/// The snapshots that are being restored.
#[derive(Default)]
pub(super) struct Restores {
    #[cfg(feature = "snapshot")]
    pub(super) count: usize,
    /// The tags written since the first began. `None` stands for all keys.
    pub(super) written: HashSet<Option<Tag>>,
}

pub(super) type TableGuard<'a, K, V> = WriteGuard<'a, Table<K, V>, Counts>;

/// Where a key's entry is, or would go. It holds until the table is changed or unlocked.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub(super) tag: Tag,
    pub(super) slot: Option<u32>,
    /// An entry that was found live stays so for the write, or the caller could be told that it displaced nothing.
    pub(crate) is_live: bool,
}

impl Place {
    pub(super) fn vacant(tag: Tag) -> Self {
        let (slot, is_live) = (None, false);
        Self { tag, slot, is_live }
    }

    /// Why the entry leaves: for `cause`, unless it has expired.
    pub(super) fn cause(self, cause: Cause) -> Cause {
        if self.is_live { cause } else { Cause::Expired }
    }
}

impl<K, V> Shard<K, V> {
    #[cold]
    pub(super) fn new(core: &Core<K, V>, index: usize) -> Box<Self> {
        let table = Table {
            loads: Loads::new(),
            peak: 0,
            until_comparison: 0,
            store: Store::new(core.policy, &core.epoch),
            columns: Columns::default(),
            restores: None,
            timers: Timers::default(),
        };
        Box::new(Self {
            lock: BiasedLock::new(table, &core.readers),
            rank: AtomicU64::new(0),
            next_timer: AtomicU64::new(Clock::NEVER),
            index,
        })
    }

    /// The number of entries, and the epoch of the oldest.
    pub(super) fn rank(&self) -> (usize, u32) {
        let rank = self.rank.load(Relaxed);
        ((rank >> 32) as usize, rank as u32)
    }

    #[inline]
    pub(super) fn announce_rank(&self, table: &Table<K, V>) {
        let rank = (table.store.len() as u64) << 32 | u64::from(table.store.epoch_of_oldest());
        // Most writes leave it as it is, and then need not take its cache line from other cores.
        if rank != self.rank.load(Relaxed) {
            self.rank.store(rank, Relaxed);
        }
    }

    pub(super) fn next_timer(&self) -> u64 {
        self.next_timer.load(SeqCst)
    }

    /// Checks that the parts of a shard at rest agree, and returns the weights of its entries.
    #[cfg(test)]
    pub(super) fn audit(&self, core: &Core<K, V>) -> Vec<u64>
    where
        K: Eq,
    {
        let table = self.lock.write(core.enter());
        assert!(table.loads.is_empty(), "a load is still under way");
        table.timers.audit();
        table.store.audit(|slot| table.timers.time_of(slot));
        assert!(table.peak as usize >= table.store.len());
        let (len, oldest) = self.rank();
        assert_eq!(len, table.store.len());
        assert!(!core.epoch.is_sharded || oldest == table.store.epoch_of_oldest());
        assert_eq!(self.next_timer(), table.timers.next);
        let weight = |(slot, entry): (u32, &Entry<K, V>)| {
            let meta = table.columns.get(slot, entry.deadline);
            assert_eq!(entry.deadline, meta.deadline());
            meta.price.weight
        };
        table.store.iter().map(weight).collect()
    }
}

impl<K, V> Table<K, V> {
    /// The key's place, and its entry if that is live. It has no effect on order or lifetime.
    #[inline(always)]
    pub(super) fn find(&self, clock: &Clock, key: impl Hashed<K>) -> (Place, Option<&Entry<K, V>>) {
        let tag = key.tag();
        let Some((slot, entry)) = self.store.find(tag, |it| key.is(&it.key)) else {
            return (Place::vacant(tag), None);
        };
        let (slot, is_live) = (Some(slot), !clock.has_reached(entry.deadline));
        (Place { tag, slot, is_live }, is_live.then_some(entry))
    }

    pub(super) fn note_for_restores(&mut self, tag: Option<Tag>) {
        if let Some(restores) = &mut self.restores {
            restores.written.insert(tag);
        }
    }
}
