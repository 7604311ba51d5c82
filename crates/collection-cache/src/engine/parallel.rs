//! Lending a shard's table to parallel readers, after BRAVO (Dice and Kogan, ATC 2019).
//!
//! Each thread has a *reader*: a lock of its own, which holds a reference to each lent table and the
//! thread's counts. So a hit writes only to memory that no other core uses. Before anything changes a
//! shard, it *recalls* the table by taking the reference out of each reader that has one.

use std::cell::Cell;
use std::num::NonZero;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use crate::shard::{Shard, Table};
use crate::sync::{Mutex, MutexGuard, next_thread_number, thread_local};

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
    pub(super) hits: u64,
    pub(super) misses: u64,
}

/// A reader's view of each shard, up to the last that it has borrowed from.
pub(super) type Views<K, V> = Vec<CachePadded<ShardView<K, V>>>;

pub(super) type Reader<K, V> = Mutex<Views<K, V>>;

/// A table that is lent, and the readers that have it.
pub(super) struct Loan<K, V> {
    table: Arc<dyn SharedTable<K, V>>,
    readers: Vec<usize>,
}

thread_local! {
    /// The number that picks this thread's reader in every cache, or zero before it has needed one.
    static READER: Cell<usize> = const { Cell::new(0) };
}

pub(super) struct Readers<K, V> {
    /// Their number is a power of two.
    readers: Box<[CachePadded<Reader<K, V>>]>,
    share: Share<K, V>,
}

impl<K, V> Readers<K, V> {
    pub(super) fn new(share: Share<K, V>, cores: NonZero<usize>) -> Self {
        let count = (2 * cores.get()).next_power_of_two();
        let reader = |_| CachePadded::new(Mutex::new(Vec::new()));
        Self {
            readers: (0..count).map(reader).collect(),
            share,
        }
    }

    /// Locks this thread's reader, and returns its number too.
    #[inline]
    pub(super) fn lock_own(&self) -> (usize, MutexGuard<'_, Views<K, V>>) {
        let number = READER.try_with(Cell::get).unwrap_or_default();
        let index = number & (self.readers.len() - 1);
        match self.readers[index].try_lock().filter(|_| number != 0) {
            Some(views) => (index, views),
            None => self.lock_another(),
        }
    }

    /// A thread that finds its reader in use moves to a free one, so busy threads end up with one each.
    /// It waits only if all are in use.
    #[cold]
    fn lock_another(&self) -> (usize, MutexGuard<'_, Views<K, V>>) {
        let (count, first) = (self.readers.len(), next_thread_number());
        let mut indices = (0..count).map(|offset| (first % count + offset) % count);
        let free = indices.find_map(|index| Some((index, self.readers[index].try_lock()?)));
        let (index, views) =
            free.unwrap_or_else(|| (first % count, self.readers[first % count].lock()));
        // Adding the count keeps the number above zero.
        _ = READER.try_with(|it| it.set(index + count));
        (index, views)
    }

    pub(super) fn lend(&self, shard: &mut Shard<K, V>) -> Loan<K, V> {
        Loan {
            table: (self.share)(shard.lend_table()),
            readers: Vec::new(),
        }
    }

    /// Gives this thread's reader a lent table. The caller holds that shard's lock.
    pub(super) fn borrow(
        &self,
        loan: &mut Loan<K, V>,
        shard: usize,
    ) -> MutexGuard<'_, Views<K, V>> {
        let (index, mut views) = self.lock_own();
        if views.len() <= shard {
            views.resize_with(shard + 1, Default::default);
        }
        if views[shard].table.replace(loan.table.clone()).is_none() {
            loan.readers.push(index);
        }
        views
    }

    /// Takes a table back from its readers, with their counts. If `lock` gives up on a reader, this
    /// returns what is left of the loan.
    pub(super) fn recall<'a>(
        &'a self,
        mut loan: Loan<K, V>,
        shard: &mut Shard<K, V>,
        lock: impl Fn(&'a Reader<K, V>) -> Option<MutexGuard<'a, Views<K, V>>>,
    ) -> Option<Loan<K, V>> {
        loan.readers.retain(|&reader| {
            let Some(mut views) = lock(&self.readers[reader]) else {
                return true;
            };
            let view = std::mem::take(&mut *views[shard.index()]);
            shard.count_lookups(view.hits, view.misses);
            false
        });
        if !loan.readers.is_empty() {
            return Some(loan);
        }
        shard.return_table(loan.table.into_table());
        None
    }
}

impl<K, V> Default for ShardView<K, V> {
    fn default() -> Self {
        Self {
            table: None,
            hits: 0,
            misses: 0,
        }
    }
}
