//! A cache's shards and their locks.
//!
//! A shard is made when a key first falls into it, so a cache with few entries stays small. Whoever
//! locks a shard gets it ready for any change: its table is back from parallel readers, and a report
//! of its counts is due.

use std::mem;
use std::ops::{Deref, DerefMut};
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossbeam_utils::CachePadded;

use super::parallel::{Loan, ReaderGuard, Readers, Views};
use crate::context::Context;
use crate::hash::KeyHash;
use crate::options::ShardCount;
use crate::report::DueTime;
use crate::shard::Shard;
use crate::stats::Counts;
use crate::sync::{AtomicBool, Mutex, MutexGuard, lock_for_alarm};

/// A shard lends its table after this many lookups with no other use. Lending and recalling cost about
/// as much as twenty lookups, so a shard that is often written loses little by it.
const LOOKUPS_BEFORE_LOAN: u8 = if cfg!(test) { 1 } else { u8::MAX };

/// The fields that every call uses come first, on the lock's cache line.
#[repr(C)]
struct Guarded<K, V> {
    /// Whether the table is at home and a report is due, so that a caller has nothing to prepare.
    is_ready: bool,
    lookups_in_a_row: u8,
    shard: Shard<K, V>,
    loan: Option<Loan<K, V>>,
    /// The counts as the last report found them.
    reported: Counts,
}

/// It is padded so that threads on different shards share no cache line.
type LockedShard<K, V> = Box<CachePadded<Mutex<Guarded<K, V>>>>;

struct ShardCell<K, V> {
    shard: OnceLock<LockedShard<K, V>>,
    /// Whether the table is lent. It is out here so that parallel readers need not touch the lock.
    is_lent: AtomicBool,
}

pub(crate) struct Shards<K, V> {
    cells: Box<[ShardCell<K, V>]>,
    /// How many of the cells are in use. It changes only when a single shard is split, under its lock.
    count: AtomicUsize,
    pub(super) readers: Option<Readers<K, V>>,
    pub(super) report_due: DueTime,
}

/// A locked shard.
pub(crate) struct ShardGuard<'a, K, V>(MutexGuard<'a, Guarded<K, V>>);

impl<K, V> Deref for ShardGuard<'_, K, V> {
    type Target = Shard<K, V>;

    #[inline]
    fn deref(&self) -> &Shard<K, V> {
        &self.0.shard
    }
}

impl<K, V> DerefMut for ShardGuard<'_, K, V> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Shard<K, V> {
        &mut self.0.shard
    }
}

/// A way through all the shards that meets each entry once, even if the cache is split meanwhile.
pub(crate) struct Walk {
    next: usize,
    end: usize,
}

/// An alarm has found a shard in use, and has not waited for it.
pub(crate) struct Busy;

impl<K, V> Shards<K, V> {
    pub(super) fn new(
        count: ShardCount,
        readers: Option<Readers<K, V>>,
        report_due: DueTime,
    ) -> Self {
        let cell = |_| ShardCell {
            shard: OnceLock::new(),
            is_lent: AtomicBool::new(false),
        };
        Self {
            cells: (0..count.most).map(cell).collect(),
            count: AtomicUsize::new(count.first),
            readers,
            report_due,
        }
    }

    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.count.load(Acquire)
    }

    pub(super) fn most(&self) -> usize {
        self.cells.len()
    }

    #[inline]
    pub(super) fn lock(&self, cx: &Context<K, V>, hash: KeyHash) -> ShardGuard<'_, K, V> {
        let mut shard = self.lock_for_lookup(cx, hash);
        shard.0.lookups_in_a_row = 0;
        shard
    }

    /// As [`lock`](Self::lock), for a caller that will [`unlock_after_lookup`](Self::unlock_after_lookup).
    #[inline(always)]
    pub(super) fn lock_for_lookup(
        &self,
        cx: &Context<K, V>,
        hash: KeyHash,
    ) -> ShardGuard<'_, K, V> {
        let count = self.count();
        if let Some(shard) = self.cells[hash.shard(count)].shard.get() {
            let guarded = shard.lock();
            if guarded.is_ready && self.count.load(Relaxed) == count {
                return ShardGuard(guarded);
            }
        }
        self.lock_and_prepare(cx, hash)
    }

    #[cold]
    fn lock_and_prepare(&self, cx: &Context<K, V>, hash: KeyHash) -> ShardGuard<'_, K, V> {
        loop {
            let count = self.count();
            let index = hash.shard(count);
            let new = || locked(Shard::new(cx, index, count == 1 && self.most() > 1));
            let guarded = self.cells[index].shard.get_or_init(new).lock();
            if self.count() == count {
                return self.prepare(guarded);
            }
        }
    }

    /// Locks a shard, if a key has ever fallen into it.
    pub(crate) fn lock_existing(&self, index: usize) -> Option<ShardGuard<'_, K, V>> {
        Some(self.prepare(self.cells[index].shard.get()?.lock()))
    }

    fn prepare<'a>(&self, mut guarded: MutexGuard<'a, Guarded<K, V>>) -> ShardGuard<'a, K, V> {
        self.recall(&mut guarded, |reader| Some(reader.lock()));
        self.make_ready(&mut guarded);
        ShardGuard(guarded)
    }

    fn make_ready(&self, guarded: &mut Guarded<K, V>) {
        if !mem::replace(&mut guarded.is_ready, true) {
            self.report_due.set_now();
        }
    }

    /// Gets a shard's table back if it is lent, unless `lock` gives up on a reader.
    fn recall<'a>(
        &'a self,
        guarded: &mut Guarded<K, V>,
        lock: impl Fn(&'a Mutex<Views<K, V>>) -> Option<MutexGuard<'a, Views<K, V>>>,
    ) {
        if let Some((readers, loan)) = self.readers.as_ref().zip(guarded.loan.take()) {
            guarded.lookups_in_a_row = 0;
            guarded.loan = readers.recall(loan, &mut guarded.shard, lock);
            (self.cells[guarded.shard.index()].is_lent).store(guarded.loan.is_some(), Relaxed);
        }
    }

    /// Unlocks a shard, and lends its table if it has been read for long enough.
    #[inline]
    pub(super) fn unlock_after_lookup(
        &self,
        readers: &Readers<K, V>,
        mut shard: ShardGuard<'_, K, V>,
    ) {
        let guarded = &mut *shard.0;
        guarded.lookups_in_a_row += 1;
        if guarded.lookups_in_a_row == LOOKUPS_BEFORE_LOAN {
            guarded.loan = Some(readers.lend(&mut guarded.shard));
            guarded.is_ready = false;
            (self.cells[guarded.shard.index()].is_lent).store(true, Relaxed);
        }
    }

    /// This thread's reader, locked, and the index of its view that has the table of the key's shard.
    /// Returns `None` if that table is not lent.
    #[inline]
    pub(super) fn borrow(&self, hash: KeyHash) -> Option<(ReaderGuard<'_, K, V>, usize)> {
        let (readers, count) = (self.readers.as_ref()?, self.count());
        let index = hash.shard(count);
        let mut reader = self.cells[index]
            .is_lent
            .load(Relaxed)
            .then(|| readers.lock_own())?;
        if reader
            .views
            .shards
            .get(index)
            .is_none_or(|it| it.table.is_none())
        {
            drop(reader);
            let mut guarded = self.cells[index].shard.get()?.lock();
            reader = readers.borrow(guarded.loan.as_mut()?, index);
        }
        // A split recalls the table, so none can come between this check and the unlock.
        (self.count() == count).then_some((reader, index))
    }

    pub(crate) fn walk(&self) -> Walk {
        let end = self.count();
        Walk { next: 0, end }
    }

    pub(crate) fn lock_next(&self, walk: &mut Walk) -> Option<ShardGuard<'_, K, V>> {
        while walk.next < walk.end {
            walk.next += 1;
            if let Some(shard) = self.lock_existing(walk.next - 1) {
                // A split after the first shard moves only entries that the walk has met.
                if walk.next == 1 {
                    walk.end = self.count();
                }
                return Some(shard);
            }
        }
        None
    }

    /// Locks in turn each shard that can now hold the entries of the one that a walk has just passed.
    pub(crate) fn revisit(&self, walk: &Walk) -> impl Iterator<Item = ShardGuard<'_, K, V>> {
        let (last, end) = (walk.next - 1, walk.end);
        let split_off = (end..).take_while(|&index| index < self.count());
        let indices = [last].into_iter().chain(split_off);
        indices.filter_map(|index| self.lock_existing(index))
    }

    /// Locks each shard in turn. The caller drops one before it asks for the next.
    pub(crate) fn each(&self) -> impl Iterator<Item = ShardGuard<'_, K, V>> {
        let mut walk = self.walk();
        std::iter::from_fn(move || self.lock_next(&mut walk))
    }

    /// Spreads a single shard over `count`, unless that has been done.
    pub(super) fn split(&self, cx: &Context<K, V>, count: usize) {
        let Some(mut first) = self.lock_existing(0) else {
            return;
        };
        let Some(others) = first.split(cx, count) else {
            return;
        };
        for (cell, shard) in self.cells[1..].iter().zip(others) {
            cell.shard.get_or_init(|| locked(shard));
        }
        cx.sharded.store(true, Relaxed);
        cx.choose_exactness();
        self.count.store(count, Release);
    }

    /// The indices of the shards, with those that a split adds meanwhile.
    pub(super) fn indices(&self) -> impl Iterator<Item = usize> {
        (0..).take_while(|&index| index < self.count())
    }

    /// Locks a shard, if it exists, for a caller that must not wait for one that is in use. Before it
    /// touches the table, that caller must [`try_prepare`](Self::try_prepare).
    pub(super) fn try_lock(
        &self,
        cx: &Context<K, V>,
        index: usize,
    ) -> Option<Result<ShardGuard<'_, K, V>, Busy>> {
        let guarded = lock_for_alarm(self.cells[index].shard.get()?, &cx.clock);
        Some(guarded.map(ShardGuard).ok_or(Busy))
    }

    pub(super) fn try_prepare(
        &self,
        cx: &Context<K, V>,
        shard: &mut ShardGuard<'_, K, V>,
    ) -> Result<(), Busy> {
        self.recall(&mut shard.0, |reader| lock_for_alarm(reader, &cx.clock));
        if shard.0.loan.is_some() {
            return Err(Busy);
        }
        self.make_ready(&mut shard.0);
        Ok(())
    }

    /// Locks each shard in turn, for its counts alone. Its table may be lent.
    pub(super) fn each_for_counts(&self) -> impl Iterator<Item = ShardGuard<'_, K, V>> {
        let shards = self
            .indices()
            .filter_map(|index| self.cells[index].shard.get());
        shards.map(|shard| ShardGuard(shard.lock()))
    }

    /// Adds to `counts` what each shard has counted since it was last collected, and shows that shard
    /// to `visit`. If some shard is busy, the others are collected all the same.
    pub(super) fn collect_counts(
        &self,
        cx: &Context<K, V>,
        counts: &mut Counts,
        mut visit: impl FnMut(&mut Shard<K, V>),
    ) -> Result<(), Busy> {
        let collect = |shard: Result<ShardGuard<'_, K, V>, Busy>| {
            let guarded = &mut *shard?.0;
            let latest = guarded.shard.counts_for_report();
            counts.add_between(mem::replace(&mut guarded.reported, latest), latest);
            visit(&mut guarded.shard);
            guarded.is_ready = false;
            Ok(())
        };
        let shards = self.indices().filter_map(|index| self.try_lock(cx, index));
        shards.map(collect).fold(Ok(()), Result::and)
    }
}

fn locked<K, V>(shard: Shard<K, V>) -> LockedShard<K, V> {
    Box::new(CachePadded::new(Mutex::new(Guarded {
        is_ready: false,
        lookups_in_a_row: 0,
        shard,
        loan: None,
        reported: Counts::default(),
    })))
}
