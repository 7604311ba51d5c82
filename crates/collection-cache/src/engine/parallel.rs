//! Lending a shard's table to parallel readers, after BRAVO (Dice and Kogan, ATC 2019).
//!
//! Each thread has a *reader*: a lock of its own, which holds a reference to each lent table, and counts of
//! its own. So a hit writes only to memory that no other core uses. Before anything changes a
//! shard, it *recalls* the table by taking the reference out of each reader that has one.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_utils::CachePadded;

use crate::curve::{LookupCounts, Skipped};
use crate::shard::{Shard, Table};
use crate::sync::{Mutex, MutexGuard, next_thread_number, thread_local};

/// When all readers are in use, a thread waits this long for one before it looks at them all again.
const WAIT_FOR_ONE_READER: Duration = Duration::from_micros(100);

/// A table that threads may share. This hides that its keys and values are `Sync`, which the cache's
/// type does not ask of them.
pub(crate) trait SharedTable<K, V>: Send + Sync {
    fn table(&self) -> &Table<K, V>;
    fn into_table(self: Arc<Self>) -> Table<K, V>;
}

impl<K: Send + Sync, V: Send + Sync> SharedTable<K, V> for CachePadded<Table<K, V>> {
    #[inline]
    fn table(&self) -> &Table<K, V> {
        self
    }

    fn into_table(self: Arc<Self>) -> Table<K, V> {
        let padded = Arc::into_inner(self).expect("every reader has given the table back");
        padded.into_inner()
    }
}

/// The function [`share`], for a cache's own types.
pub(crate) type Share<K, V> = fn(Table<K, V>) -> Arc<dyn SharedTable<K, V>>;

pub(crate) fn share<K, V>(table: Table<K, V>) -> Arc<dyn SharedTable<K, V>>
where
    K: Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    Arc::new(CachePadded::new(table))
}

/// What one reader has of one shard.
pub(super) struct ShardView<K, V> {
    pub(super) table: Option<Arc<dyn SharedTable<K, V>>>,
    /// By slot, the number of hits that change the order, and so are recorded when the table is back.
    deferred_uses: BTreeMap<u32, u64>,
}

impl<K, V> ShardView<K, V> {
    pub(super) fn defer_use(&mut self, slot: u32) {
        *self.deferred_uses.entry(slot).or_default() += 1;
    }
}

/// What a reader's lock guards.
pub(super) struct Views<K, V> {
    /// Its view of each shard, up to the last that it has borrowed from.
    pub(super) shards: Vec<CachePadded<ShardView<K, V>>>,
    pub(super) skipped_samples: Skipped,
}

pub(super) struct Reader<K, V> {
    pub(super) views: Mutex<Views<K, V>>,
    /// These are written under that lock and read without it, so counting never waits for a slow reader.
    hits: AtomicU64,
    misses: AtomicU64,
}

/// A reader and its locked views.
pub(super) struct ReaderGuard<'a, K, V> {
    index: usize,
    reader: &'a Reader<K, V>,
    pub(super) views: MutexGuard<'a, Views<K, V>>,
}

impl<K, V> ReaderGuard<'_, K, V> {
    #[inline]
    pub(super) fn count_lookup(&mut self, is_hit: bool) {
        let count = if is_hit {
            &self.reader.hits
        } else {
            &self.reader.misses
        };
        count.store(count.load(Relaxed) + 1, Relaxed);
    }
}

/// A table that is lent, and the readers that have it.
pub(super) struct Loan<K, V> {
    table: Arc<dyn SharedTable<K, V>>,
    readers: Vec<usize>,
    /// Those of the readers that have given it back.
    deferred_uses: Vec<(u32, u64)>,
}

thread_local! {
    /// The number that picks this thread's reader in every cache, or zero before it has needed one.
    static READER: Cell<usize> = const { Cell::new(0) };
}

pub(super) struct Readers<K, V> {
    /// Their number is a power of two.
    readers: Box<[CachePadded<Reader<K, V>>]>,
    share: Share<K, V>,
    /// The lookups that have been reported, and those that the hit curve has been told of.
    pub(super) reported: parking_lot::Mutex<LookupCounts>,
    pub(super) told_to_curve: parking_lot::Mutex<LookupCounts>,
}

impl<K, V> Readers<K, V> {
    pub(super) fn new(share: Share<K, V>, cores: NonZero<usize>) -> Self {
        let count = (2 * cores.get()).next_power_of_two();
        let reader = |_| {
            CachePadded::new(Reader {
                views: Mutex::new(Views {
                    shards: Vec::new(),
                    skipped_samples: Skipped::default(),
                }),
                hits: AtomicU64::new(0),
                misses: AtomicU64::new(0),
            })
        };
        Self {
            readers: (0..count).map(reader).collect(),
            share,
            reported: Default::default(),
            told_to_curve: Default::default(),
        }
    }

    /// All the lookups that have been made in lent tables.
    pub(super) fn lookups(&self) -> LookupCounts {
        let mut all = LookupCounts::default();
        for reader in &self.readers {
            let misses = reader.misses.load(Relaxed);
            all += LookupCounts {
                lookups: reader.hits.load(Relaxed) + misses,
                misses,
            };
        }
        all
    }

    /// The lookups since the last call with this `mark`.
    pub(super) fn lookups_since(&self, mark: &parking_lot::Mutex<LookupCounts>) -> LookupCounts {
        let mut mark = mark.lock();
        mark.advance_to(self.lookups())
    }

    #[inline]
    fn try_lock(&self, index: usize) -> Option<ReaderGuard<'_, K, V>> {
        let reader = &*self.readers[index];
        let views = reader.views.try_lock()?;
        Some(ReaderGuard {
            index,
            reader,
            views,
        })
    }

    /// Locks this thread's reader.
    #[inline]
    pub(super) fn lock_own(&self) -> ReaderGuard<'_, K, V> {
        let number = READER.try_with(Cell::get).unwrap_or_default();
        let own = self.try_lock(number & (self.readers.len() - 1));
        own.filter(|_| number != 0)
            .unwrap_or_else(|| self.lock_another())
    }

    /// A thread that finds its reader in use moves to a free one, so busy threads end up with one each.
    /// It waits only if all are in use, and not for any one of them, which may be in a slow `read`.
    #[cold]
    fn lock_another(&self) -> ReaderGuard<'_, K, V> {
        let count = self.readers.len();
        let guard = loop {
            let index = next_thread_number() % count;
            if let Some(free) =
                (0..count).find_map(|offset| self.try_lock((index + offset) % count))
            {
                break free;
            }
            let reader = &*self.readers[index];
            if let Some(views) = reader.views.try_lock_for(WAIT_FOR_ONE_READER) {
                break ReaderGuard {
                    index,
                    reader,
                    views,
                };
            }
        };
        // Adding the count keeps the number above zero.
        _ = READER.try_with(|it| it.set(guard.index + count));
        guard
    }

    pub(super) fn lend(&self, shard: &mut Shard<K, V>) -> Loan<K, V> {
        Loan {
            table: (self.share)(shard.lend_table()),
            readers: Vec::new(),
            deferred_uses: Vec::new(),
        }
    }

    /// Gives this thread's reader a lent table. The caller holds that shard's lock.
    pub(super) fn borrow(&self, loan: &mut Loan<K, V>, shard: usize) -> ReaderGuard<'_, K, V> {
        let mut guard = self.lock_own();
        let views = &mut guard.views.shards;
        if views.len() <= shard {
            views.resize_with(shard + 1, Default::default);
        }
        if views[shard].table.replace(loan.table.clone()).is_none() {
            loan.readers.push(guard.index);
        }
        guard
    }

    /// Takes a table back from its readers. If `lock` gives up on a reader, this
    /// returns what is left of the loan.
    pub(super) fn recall<'a>(
        &'a self,
        mut loan: Loan<K, V>,
        shard: &mut Shard<K, V>,
        lock: impl Fn(&'a Mutex<Views<K, V>>) -> Option<MutexGuard<'a, Views<K, V>>>,
    ) -> Option<Loan<K, V>> {
        loan.readers.retain(|&reader| {
            let Some(mut views) = lock(&self.readers[reader].views) else {
                return true;
            };
            let view = std::mem::take(&mut *views.shards[shard.index()]);
            loan.deferred_uses.extend(view.deferred_uses);
            false
        });
        if !loan.readers.is_empty() {
            return Some(loan);
        }
        shard.return_table(loan.table.into_table());
        (loan.deferred_uses.into_iter()).for_each(|(slot, times)| shard.record_uses(slot, times));
        None
    }
}

impl<K, V> Default for ShardView<K, V> {
    fn default() -> Self {
        Self {
            table: None,
            deferred_uses: BTreeMap::new(),
        }
    }
}
