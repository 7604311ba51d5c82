//! The hierarchical wheel.
//!
//! Read a tick as eleven base-64 digits. A timer is filed at the *level* of the highest digit in
//! which its tick differs from `elapsed`, in the *slot* of its own digit there. So the lowest slot
//! of the lowest occupied level always comes first, and one mask a level finds it however far away
//! it is. When time reaches a slot above level 0, its timers *cascade*: they are filed again, lower.

use std::fmt;

use crate::lists::{Lists, TimerId};

const DIGIT_BITS: usize = 6;
const SLOTS: usize = 1 << DIGIT_BITS;
const LEVELS: usize = 64usize.div_ceil(DIGIT_BITS);

/// The list of timers that were set for a tick that had already passed. The slots' lists follow it.
const OVERDUE: usize = 0;

/// Timers ordered by tick, with O(1) insert, move and cancel.
///
/// It has no clock, lock or thread: the caller says what a tick is, and when it is. Any `u64` is a
/// valid tick. Timers come out in the order of their ticks, except that those set for a tick that
/// [`poll`](Self::poll) had already passed come first, in the order they were set.
///
/// ```
/// use timing_wheel::Wheel;
///
/// let mut wheel = Wheel::new();
/// let tea = wheel.insert(180, "tea");
/// wheel.insert(300, "egg");
/// wheel.reschedule(tea, 240);
///
/// assert_eq!(wheel.poll(239), None);
/// assert_eq!(wheel.poll(1_000), Some("tea"));
/// assert_eq!(wheel.poll(1_000), Some("egg"));
/// ```
pub struct Wheel<T> {
    lists: Lists<T>,
    elapsed: u64,
    /// One bit for each slot that holds a timer.
    occupied: [u64; LEVELS],
    /// The list that is part-way through its cascade.
    cascading: Option<usize>,
    /// At most the earliest tick in the overdue list; `None` if that is empty.
    overdue: Option<u64>,
}

/// What one call of [`Wheel::step`] did.
#[derive(Debug, PartialEq, Eq)]
pub enum Step<T> {
    /// This timer was due, and has left the wheel.
    Fired(TimerId, T),
    /// A timer moved closer to firing. There may be more to do.
    Moved,
    /// Nothing is due.
    Idle,
}

impl<T> Wheel<T> {
    /// An empty wheel at tick 0. It allocates nothing.
    pub const fn new() -> Self {
        Self {
            lists: Lists::new(),
            elapsed: 0,
            occupied: [0; LEVELS],
            cascading: None,
            overdue: None,
        }
    }

    /// The number of pending timers.
    pub fn len(&self) -> usize {
        self.lists.len()
    }

    /// Whether no timer is pending.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Sets a timer. One whose tick has passed is due at once.
    ///
    /// # Panics
    ///
    /// If about 2<sup>32</sup> timers are pending.
    #[inline]
    pub fn insert(&mut self, at_tick: u64, value: T) -> TimerId {
        let id = self.lists.allocate(at_tick, value);
        self.file(id.index(), at_tick);
        id
    }

    /// Moves a timer to another tick. Returns `false` if it has fired or been removed.
    #[inline]
    pub fn reschedule(&mut self, id: TimerId, at_tick: u64) -> bool {
        let pending = self.lists.get(id).is_some();
        if pending {
            self.unfile(id.index());
            self.lists.set_at(id.index(), at_tick);
            self.file(id.index(), at_tick);
        }
        pending
    }

    /// Cancels a timer. Returns `None` if it has fired or been removed.
    ///
    /// ```
    /// # let mut wheel = timing_wheel::Wheel::new();
    /// let id = wheel.insert(180, "tea");
    /// assert_eq!(wheel.remove(id), Some("tea"));
    /// assert_eq!(wheel.remove(id), None);
    /// ```
    #[inline]
    pub fn remove(&mut self, id: TimerId) -> Option<T> {
        self.lists.get(id)?;
        Some(self.take(id.index()).1)
    }

    /// The tick and the value of a pending timer.
    ///
    /// ```
    /// # let mut wheel = timing_wheel::Wheel::new();
    /// let id = wheel.insert(180, "tea");
    /// assert_eq!(wheel.get(id), Some((180, &"tea")));
    /// ```
    #[inline]
    pub fn get(&self, id: TimerId) -> Option<(u64, &T)> {
        self.lists.get(id)
    }

    /// The value of a pending timer, to change in place.
    #[inline]
    pub fn get_mut(&mut self, id: TimerId) -> Option<&mut T> {
        self.lists.get_mut(id)
    }

    /// The pending timer that has this [`TimerId::index`].
    ///
    /// ```
    /// # let mut wheel = timing_wheel::Wheel::new();
    /// let id = wheel.insert(180, "tea");
    /// assert_eq!(wheel.id_at(id.index()), Some(id));
    /// ```
    #[inline]
    pub fn id_at(&self, index: u32) -> Option<TimerId> {
        self.lists.id_at(index)
    }

    /// Takes out one timer whose tick is at or before `now_tick`.
    ///
    /// A jump of any length costs only as much as the timers that it brings near. One call may have
    /// to sort many of those first; [`step`](Self::step) spreads that work too.
    pub fn poll(&mut self, now_tick: u64) -> Option<T> {
        loop {
            match self.step(now_tick) {
                Step::Fired(_, value) => return Some(value),
                Step::Moved => {}
                Step::Idle => return None,
            }
        }
    }

    /// Does one O(1) piece of [`poll`](Self::poll), for callers that hold a lock meanwhile.
    ///
    /// ```
    /// # use timing_wheel::Step;
    /// # let mut wheel = timing_wheel::Wheel::new();
    /// let id = wheel.insert(180, "tea");
    /// let fired = std::iter::repeat_with(|| wheel.step(200)).find(|step| *step != Step::Moved);
    /// assert_eq!(fired, Some(Step::Fired(id, "tea")));
    /// assert_eq!(wheel.step(200), Step::Idle);
    /// ```
    #[inline]
    pub fn step(&mut self, now_tick: u64) -> Step<T> {
        if self.overdue.is_some_and(|at| at <= now_tick) {
            return self.step_overdue(now_tick);
        }
        let Some((list, start)) = self.next_list().filter(|&(_, start)| start <= now_tick) else {
            self.elapsed = self.elapsed.max(now_tick);
            return Step::Idle;
        };
        self.elapsed = start;

        let mut timers = self.lists.iter(list);
        let index = timers.next().expect("an occupied slot has a timer");
        let at = self.lists.at(index);
        // A timer with no rival for first place need not climb down the levels.
        let first = self.cascading.is_none() && (at == start || timers.next().is_none());
        drop(timers);
        if first && at <= now_tick {
            let (id, value) = self.take(index);
            return Step::Fired(id, value);
        }
        self.cascading = Some(list);
        self.unfile(index);
        self.file(index, at);
        Step::Moved
    }

    /// When to call [`poll`](Self::poll) next: never later than the earliest timer, and later than
    /// the tick of a `poll` that has just returned `None`.
    ///
    /// ```
    /// # let mut wheel = timing_wheel::Wheel::new();
    /// wheel.insert(180, "tea");
    /// let mut served = Vec::new();
    /// while let Some(tick) = wheel.next_deadline() {
    ///     // Sleep until `tick` here.
    ///     served.extend(wheel.poll(tick).map(|drink| (tick, drink)));
    /// }
    /// assert_eq!(served, [(180, "tea")]);
    /// ```
    pub fn next_deadline(&self) -> Option<u64> {
        self.overdue.or_else(|| Some(self.next_list()?.1))
    }

    /// The first of the list is due, unless the caller's time has gone backwards.
    fn step_overdue(&mut self, now_tick: u64) -> Step<T> {
        let at = |index| self.lists.at(index);
        let due = self.lists.iter(OVERDUE).find(|&i| at(i) <= now_tick);
        if let Some(index) = due {
            let (id, value) = self.take(index);
            return Step::Fired(id, value);
        }
        self.overdue = self.lists.iter(OVERDUE).map(at).min();
        Step::Idle
    }

    /// The slot's list that comes first, and the first tick that it covers.
    #[inline]
    fn next_list(&self) -> Option<(usize, u64)> {
        if let Some(list) = self.cascading {
            return Some((list, self.elapsed));
        }
        let level = self.occupied.iter().position(|&mask| mask != 0)?;
        let slot = self.occupied[level].trailing_zeros() as usize;
        let shift = level * DIGIT_BITS;
        let higher_digits = (self.elapsed >> shift) & !(SLOTS as u64 - 1);
        Some((list_of(level, slot), (higher_digits | slot as u64) << shift))
    }

    #[inline]
    fn file(&mut self, index: u32, at: u64) {
        if at < self.elapsed {
            self.overdue = Some(self.overdue.map_or(at, |earliest| earliest.min(at)));
            return self.lists.push(OVERDUE, index);
        }
        let level = ((at ^ self.elapsed) | 1).ilog2() as usize / DIGIT_BITS;
        let slot = (at >> (level * DIGIT_BITS)) as usize % SLOTS;
        self.occupied[level] |= 1 << slot;
        self.lists.push(list_of(level, slot), index);
    }

    #[inline]
    fn unfile(&mut self, index: u32) {
        match self.lists.unlink(index) {
            None => {}
            Some(OVERDUE) => self.overdue = None,
            Some(list) => {
                self.occupied[(list - 1) / SLOTS] &= !(1 << ((list - 1) % SLOTS));
                self.cascading.take_if(|cascading| *cascading == list);
            }
        }
    }

    #[inline]
    fn take(&mut self, index: u32) -> (TimerId, T) {
        self.unfile(index);
        self.lists.release(index)
    }
}

fn list_of(level: usize, slot: usize) -> usize {
    1 + level * SLOTS + slot
}

impl<T> Default for Wheel<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> fmt::Debug for Wheel<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Wheel")
            .field("len", &self.len())
            .field("elapsed", &self.elapsed)
            .finish_non_exhaustive()
    }
}
