//! A shard's lock: a mutex that readers pass by while nobody writes, after BRAVO (Dice and Kogan, ATC 2019).
//!
//! After a run of reads with no write, the lock turns *biased*. A reader then claims a *cell*, which is on a cache
//! line that no other core writes, and names the lock in it. A writer takes the mutex, ends the bias, and then
//! waits for the cells that name the lock. A reader that finds no free cell holds the mutex in place of one, and
//! a reader that finds no bias locks as a writer does.
//!
//! A reader claims its cell and then loads the flag. A writer clears the flag and then loads the cells. All four
//! steps are sequentially consistent, so the reader sees the cleared flag or the writer sees the claim. The flag's
//! load acquires the store that set it. A claim ends with a release, which the writer acquires directly or through
//! later claims. No test guards these orderings: shuttle takes them all for sequentially consistent.
//!
//! Cells belong to no thread. A thread only remembers the one that it last found free, so busy threads end up with
//! one each, and nothing has to happen when a thread ends.

#![allow(unsafe_code)]

use std::cell::{Cell, UnsafeCell};
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::time::Duration;
use std::{hint, ptr};

use crossbeam_utils::CachePadded;

use crate::scope::LockScope;
use crate::sync::{AtomicBool, AtomicUsize, Mutex, MutexGuard, sleep, thread_local};

/// A writer spins this many times for a reader, which is some microseconds, and then sleeps.
const SPINS: u32 = if cfg!(test) { 1 } else { 200 };
const FIRST_SLEEP: Duration = Duration::from_micros(20);
const LONGEST_SLEEP: Duration = Duration::from_millis(1);
/// A writer keeps the bias off for this many reads for each microsecond that it has slept. So readers that are often
/// slow or descheduled seldom hold up a write.
const READS_PER_MICRO: i32 = 64;
/// A writer scans every cell, so the bias pays only after a run of this many reads for each.
const READS_PER_CELL: usize = if cfg!(test) { 0 } else { 2 };
const MOST_READS_BEFORE_BIAS: i32 = if cfg!(test) { 2 } else { 1 << 20 };

thread_local!(static OWN_CELL: Cell<usize> = const { Cell::new(0) });

#[derive(Default)]
struct ReaderCell<C> {
    /// The address of the lock that is being read, or zero.
    reading: AtomicUsize,
    counts: C,
}

/// The cells that a cache's locks share. Their number is a power of two.
pub(super) struct Readers<C>(Arc<[CachePadded<ReaderCell<C>>]>);

impl<C: Default> Readers<C> {
    pub(super) fn new(cores: usize) -> Self {
        let (least, most) = if cfg!(test) { (2, 2) } else { (8, 128) };
        let cells = (2 * cores).next_power_of_two().clamp(least, most);
        Self((0..cells).map(|_| CachePadded::default()).collect())
    }

    pub(super) fn counts(&self) -> impl Iterator<Item = &C> {
        self.0.iter().map(|cell| &cell.counts)
    }
}

struct Bias<C> {
    is_on: AtomicBool,
    readers: Readers<C>,
}

const GAP: usize = 128_usize.saturating_sub(size_of::<Bias<()>>());

#[derive(Default)]
struct State {
    /// Whether the bias has been on since the cells were last seen clear of this lock. The bias too changes only
    /// under the mutex, so this is set whenever that is.
    may_have_readers: bool,
    /// The reads since the last write. A writer that has slept leaves this negative, which puts the bias off.
    reads: i32,
}

type Held<'a> = MutexGuard<'a, State>;

/// `C` is for counts. The mutex and each cell have their own, which only their holder writes.
#[repr(C)]
pub(super) struct BiasedLock<T, C> {
    bias: Bias<C>,
    /// Every reader loads the bias, so this keeps it off the cache lines that calls under the mutex write.
    gap: [u8; GAP],
    mutex: Mutex<State>,
    /// Those of the calls that took the mutex.
    pub(super) counts: C,
    value: UnsafeCell<T>,
}

// SAFETY: as with `RwLock`, threads get either one `&mut T` or any number of `&T`. `C` is only ever shared.
unsafe impl<T: Send + Sync, C: Send + Sync> Sync for BiasedLock<T, C> {}

impl<T, C: Default> BiasedLock<T, C> {
    pub(super) fn new(value: T, readers: &Readers<C>) -> Self {
        Self {
            bias: Bias {
                is_on: AtomicBool::new(false),
                readers: Readers(readers.0.clone()),
            },
            gap: [0; GAP],
            mutex: Mutex::new(State::default()),
            counts: C::default(),
            value: UnsafeCell::new(value),
        }
    }

    /// Reads beside other readers, if the lock is biased. The result has a reading of `time` from after any wait.
    ///
    /// That reading is taken before the claim where it can be, since no work overlaps with an atomic operation. It then
    /// runs alongside the hashing of the key.
    #[inline(always)]
    pub(super) fn try_read<N>(&self, time: impl Fn() -> N) -> Option<(ReadGuard<'_, T, C>, N)> {
        if !self.bias.is_on.load(Relaxed) {
            return None;
        }
        let now = time();
        let own = self.claim(OWN_CELL.with(Cell::get)).map(|hold| (hold, now));
        let (hold, now) = own.unwrap_or_else(|| (self.claim_another(), time()));
        (self.bias.is_on.load(SeqCst)).then_some((ReadGuard { lock: self, hold }, now))
    }

    #[inline(always)]
    fn claim(&self, number: usize) -> Option<Hold<'_, C>> {
        let cell = self.bias.readers.0.get(number)?;
        let claimed = (cell.reading).compare_exchange(0, self.address(), SeqCst, Relaxed);
        claimed.ok().map(|_| Hold::Cell(Claim(cell)))
    }

    #[cold]
    fn claim_another(&self) -> Hold<'_, C> {
        let (own, cells) = (OWN_CELL.with(Cell::get), self.bias.readers.0.len());
        for number in (1..cells).map(|step| (own + step) % cells) {
            if let Some(hold) = self.claim(number) {
                OWN_CELL.with(|it| it.set(number));
                return hold;
            }
        }
        Hold::Mutex {
            _state: self.mutex.lock(),
        }
    }

    /// The guard keeps the `scope` until it has unlocked.
    #[inline(always)]
    pub(super) fn write(&self, scope: LockScope) -> WriteGuard<'_, T, C> {
        self.guard(self.mutex.lock(), scope)
    }

    /// Waits about this long for the mutex, and as long again for the readers.
    pub(super) fn try_write(
        &self,
        scope: LockScope,
        wait: Duration,
    ) -> Option<WriteGuard<'_, T, C>> {
        let mut state = self.mutex.try_lock_for(wait)?;
        if state.may_have_readers {
            self.wait_for_readers(&mut state, wait);
        }
        (!state.may_have_readers).then(|| self.guard(state, scope))
    }

    #[inline(always)]
    fn guard<'a>(&'a self, mut state: Held<'a>, _scope: LockScope) -> WriteGuard<'a, T, C> {
        while state.may_have_readers {
            self.wait_for_readers(&mut state, Duration::MAX);
        }
        let (lock, reads) = (self, state.reads);
        state.reads = reads.min(0);
        WriteGuard {
            lock,
            state,
            reads,
            _scope,
        }
    }

    /// Ends the bias, and clears `may_have_readers` unless the patience runs out first.
    #[inline(never)]
    fn wait_for_readers(&self, state: &mut State, patience: Duration) {
        self.bias.is_on.store(false, SeqCst);
        let (mut spins, mut slept) = (0, Duration::ZERO);
        for cell in &*self.bias.readers.0 {
            while cell.reading.load(SeqCst) == self.address() {
                if spins < SPINS {
                    spins += 1;
                    hint::spin_loop();
                    continue;
                }
                if slept >= patience {
                    return;
                }
                let nap = slept.clamp(FIRST_SLEEP, LONGEST_SLEEP);
                sleep(nap);
                slept += nap;
                let reads = nap.as_micros() as i32 * READS_PER_MICRO;
                state.reads = (state.reads - reads).max(-MOST_READS_BEFORE_BIAS);
            }
        }
        state.may_have_readers = false;
    }

    fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }
}

struct Claim<'a, C>(&'a ReaderCell<C>);

impl<C> Drop for Claim<'_, C> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.reading.store(0, Release);
    }
}

/// What keeps writers away from a reader.
enum Hold<'a, C> {
    Cell(Claim<'a, C>),
    Mutex { _state: Held<'a> },
}

pub(super) struct ReadGuard<'a, T, C> {
    lock: &'a BiasedLock<T, C>,
    hold: Hold<'a, C>,
}

impl<T, C> ReadGuard<'_, T, C> {
    pub(super) fn counts(&self) -> &C {
        match &self.hold {
            Hold::Cell(claim) => &claim.0.counts,
            Hold::Mutex { .. } => &self.lock.counts,
        }
    }
}

impl<T, C> Deref for ReadGuard<'_, T, C> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: a guard that holds the mutex excludes any `WriteGuard`. One that holds a cell leaves `try_read`
        // only if the bias was on after the claim. The `WriteGuard` that set the bias was done with the value, and
        // the next is made only after the cell has been released.
        unsafe { &*self.lock.value.get() }
    }
}

/// Dropping this ends the run of reads.
pub(crate) struct WriteGuard<'a, T, C> {
    lock: &'a BiasedLock<T, C>,
    state: Held<'a>,
    /// The run of reads before this guard.
    reads: i32,
    _scope: LockScope,
}

impl<'a, T, C: Default> WriteGuard<'a, T, C> {
    pub(super) fn counts(&self) -> &'a C {
        &self.lock.counts
    }

    /// Unlocks after what a reader could have done, and turns the bias on if the run of those is long enough.
    #[inline(always)]
    pub(super) fn unlock_unchanged(mut self) {
        self.state.reads = self.reads + 1;
        if self.state.reads >= (READS_PER_CELL * self.lock.bias.readers.0.len()).max(1) as i32 {
            (self.state.reads, self.state.may_have_readers) = (0, true);
            self.lock.bias.is_on.store(true, SeqCst);
        }
    }
}

impl<T, C> Deref for WriteGuard<'_, T, C> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the guard holds the mutex, so any `&mut T` would be borrowed from it.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T, C> DerefMut for WriteGuard<'_, T, C> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the guard holds the mutex, and was made without `may_have_readers`, so with the bias off and no
        // `ReadGuard` left. Only `unlock_unchanged` turns the bias on. It takes the guard, and does not use the value.
        unsafe { &mut *self.lock.value.get() }
    }
}

#[cfg(test)]
mod tests {
    use shuttle::scheduler::{PctScheduler, RandomScheduler};
    use shuttle::thread;

    use super::*;

    /// The two numbers are equal unless a write is under way.
    type Pair = BiasedLock<(u8, u8), ()>;

    fn enter() -> LockScope {
        LockScope::enter(1)
    }

    fn read(lock: &Pair) {
        let check = |pair: &(u8, u8)| {
            let first = pair.0;
            thread::sleep(Duration::ZERO);
            assert_eq!(first, hint::black_box(pair).1, "a read beside a write");
        };
        match lock.try_read(|| ()) {
            Some((guard, ())) => check(&guard),
            None => {
                let guard = lock.write(enter());
                check(&guard);
                guard.unlock_unchanged();
            }
        }
    }

    fn increment(mut guard: WriteGuard<'_, (u8, u8), ()>) {
        guard.0 += 1;
        thread::sleep(Duration::ZERO);
        guard.1 += 1;
    }

    #[test]
    fn a_reader_that_takes_the_mutex_reads_the_time_after_that() {
        let check = || {
            let lock = Pair::new((0, 0), &Readers::new(1));
            read(&lock);
            let readers = [(); 3].map(|()| lock.try_read(|| lock.mutex.is_locked()).unwrap());
            assert_eq!(readers.map(|it| it.1), [false, false, true]);
        };
        let once = RandomScheduler::new_from_seed(1, 1);
        shuttle::Runner::new(once, crate::tests::config()).run(check);
    }

    /// Three readers share two cells, across two locks.
    #[test]
    fn no_reader_overlaps_a_writer() {
        let race = || {
            let readers = Readers::new(1);
            let locks = [(); 2].map(|()| Pair::new((0, 0), &readers));
            let tried = thread::scope(|scope| {
                for _ in 0..3 {
                    scope.spawn(|| [0, 0, 1, 0, 1].map(|it| read(&locks[it])));
                }
                let tried = scope.spawn(|| locks[0].try_write(enter(), FIRST_SLEEP).map(increment));
                for lock in [0, 1, 0] {
                    increment(locks[lock].write(enter()));
                }
                u8::from(tried.join().unwrap().is_some())
            });
            assert_eq!(*locks[0].write(enter()), (2 + tried, 2 + tried));
        };
        let config = crate::tests::config;
        shuttle::Runner::new(RandomScheduler::new_from_seed(1, 3_000), config()).run(race);
        shuttle::Runner::new(PctScheduler::new_from_seed(1, 3, 3_000), config()).run(race);
    }
}
