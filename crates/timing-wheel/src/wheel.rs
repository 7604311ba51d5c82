//! The hierarchical wheel.
//!
//! A *slot* at level `n` covers 64<sup>n</sup> ticks. Each level has 128 slots, enough for the
//! present slot of the level above and the next one. A timer is filed at the lowest level that
//! reaches its tick.
//!
//! So as soon as a slot is the next one, its timers fit in a lower level, and they *cascade* there
//! one at a time. That leaves a whole slot's time for the work, and timers that fall due meanwhile go
//! first. A timer never passes an occupied slot that covers its tick, which keeps the timers of one
//! tick in the order in which they were set.

use std::fmt;

use crate::lists::{Lists, TimerId};

const LEVEL_BITS: usize = 6;
const SLOTS: usize = 2 << LEVEL_BITS;
const LEVELS: usize = 64usize.div_ceil(LEVEL_BITS);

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
    /// No occupied slot starts before this tick.
    elapsed: u64,
    /// One bit for each slot that holds a timer.
    occupied: [u128; LEVELS],
    /// One bit for each level that holds a timer.
    levels: u16,
    /// At most the earliest tick in the overdue list; `None` if that is empty.
    overdue: Option<u64>,
}

/// A level's earliest occupied slot.
#[derive(Clone, Copy)]
struct FirstSlot {
    level: usize,
    start: u64,
}

impl FirstSlot {
    /// The tick from which there is work on it: the start of the slot before it, or at level 0 its own.
    #[inline]
    fn ready_at(self) -> u64 {
        match self.level {
            0 => self.start,
            level => self.start - (1 << (level * LEVEL_BITS)),
        }
    }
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
            levels: 0,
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
        self.file(id.index(), at_tick, LEVELS);
        id
    }

    /// Moves a timer to another tick. Returns `false` if it has fired or been removed.
    #[inline]
    pub fn reschedule(&mut self, id: TimerId, at_tick: u64) -> bool {
        let pending = self.lists.get(id).is_some();
        if pending {
            self.unfile(id.index());
            self.lists.set_at(id.index(), at_tick);
            self.file(id.index(), at_tick, LEVELS);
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
    /// A jump of any length costs only as much as the timers that it brings near. One call may sort
    /// many of those; [`step`](Self::step) spreads that work too.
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
    /// Timers that are due go before the sorting of later ones.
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
        // Of two slots that start together the higher comes first, as it may hold an earlier timer.
        let Some(first) = self.first_slots().min_by_key(|it| (it.start, !it.level)) else {
            self.elapsed = self.elapsed.max(now_tick);
            return Step::Idle;
        };
        self.elapsed = self.elapsed.max(now_tick.min(first.start));

        let step = if first.start <= now_tick {
            self.step_due(first, now_tick)
        } else {
            self.step_ahead()
        };
        debug_assert!(self.hides_no_timer(), "the wheel has passed a timer");
        step
    }

    /// Fires or cascades a timer of the earliest slot, which has begun.
    #[inline]
    fn step_due(&mut self, slot: FirstSlot, now_tick: u64) -> Step<T> {
        let (index, is_alone) = self.lists.front(list_of(slot.level, slot.start));
        let at = self.lists.at(index);
        // A timer that is known to be the earliest need not go down through the levels.
        let is_earliest = || {
            let mut others = self.first_slots().filter(|it| it.level != slot.level);
            is_alone && others.all(|it| it.start > at)
        };
        if slot.level == 0 || (at <= now_tick && is_earliest()) {
            let (id, value) = self.take(index);
            return Step::Fired(id, value);
        }
        self.cascade(index, slot.level)
    }

    /// With nothing due, cascades a timer of the lowest slot that comes next in its level.
    fn step_ahead(&mut self) -> Step<T> {
        let is_next = |slot: &FirstSlot| slot.level > 0 && slot.ready_at() <= self.elapsed;
        let Some(slot) = self.first_slots().find(is_next) else {
            return Step::Idle;
        };
        let (index, _) = self.lists.front(list_of(slot.level, slot.start));
        self.cascade(index, slot.level)
    }

    #[inline]
    fn cascade(&mut self, index: u32, from_level: usize) -> Step<T> {
        self.unfile(index);
        self.file(index, self.lists.at(index), from_level);
        Step::Moved
    }

    /// When to call [`poll`](Self::poll) next: never later than the earliest timer, and later than
    /// the tick of a `poll` that has just returned `None`. It is often well before the earliest timer,
    /// so that far timers are sorted before they are due.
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
        let ready = || self.first_slots().map(FirstSlot::ready_at).min();
        self.overdue.or_else(ready)
    }

    #[inline]
    pub(crate) fn room(&self) -> usize {
        self.lists.room()
    }

    #[inline]
    pub(crate) fn needs_compaction(&self) -> bool {
        self.lists.needs_compaction()
    }

    /// See [`Lists::compact_step`].
    pub(crate) fn compact_step(&mut self) -> Option<(u32, u32)> {
        self.lists.compact_step()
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

    /// The earliest slot of each occupied level, from the lowest level up.
    #[inline]
    fn first_slots(&self) -> impl Iterator<Item = FirstSlot> {
        bits(self.levels).map(|level| {
            let shift = level * LEVEL_BITS;
            let present = self.elapsed >> shift;
            let from_present = self.occupied[level].rotate_right(present as u32 % SLOTS as u32);
            let start = (present + u64::from(from_present.trailing_zeros())) << shift;
            FirstSlot { level, start }
        })
    }

    /// The invariant: each level's earliest slot is still to come, and is where its timers belong.
    fn hides_no_timer(&self) -> bool {
        self.first_slots().all(|FirstSlot { level, start }| {
            let (index, _) = self.lists.front(list_of(level, start));
            let shift = level * LEVEL_BITS;
            start >= self.elapsed && self.lists.at(index) >> shift == start >> shift
        })
    }

    /// Files a timer at one of the levels under `ceiling`.
    #[inline]
    fn file(&mut self, index: u32, at: u64, ceiling: usize) {
        let Some(distance) = at.checked_sub(self.elapsed) else {
            self.overdue = Some(self.overdue.map_or(at, |earliest| earliest.min(at)));
            return self.lists.push(OVERDUE, index);
        };
        let enough = (distance | 1).ilog2() as usize / LEVEL_BITS;
        let shift = enough * LEVEL_BITS;
        let is_near = (at >> shift) - (self.elapsed >> shift) <= 1;
        let lowest = enough.saturating_sub(is_near.into());

        let higher = self.levels & ((1 << ceiling) - (2 << lowest));
        let covering = bits(higher).filter(|&it| self.occupied[it] >> slot_of(it, at) & 1 == 1);
        let level = covering.last().unwrap_or(lowest);
        self.occupied[level] |= 1 << slot_of(level, at);
        self.levels |= 1 << level;
        self.lists.push(list_of(level, at), index);
        debug_assert!(self.hides_no_timer(), "a timer is misfiled");
    }

    #[inline]
    fn unfile(&mut self, index: u32) {
        match self.lists.unlink(index) {
            None => {}
            Some(OVERDUE) => self.overdue = None,
            Some(list) => {
                let level = (list - 1) / SLOTS;
                self.occupied[level] &= !(1 << ((list - 1) % SLOTS));
                if self.occupied[level] == 0 {
                    self.levels &= !(1 << level);
                }
            }
        }
    }

    #[inline]
    fn take(&mut self, index: u32) -> (TimerId, T) {
        self.unfile(index);
        self.lists.release(index)
    }
}

#[inline]
fn slot_of(level: usize, tick: u64) -> usize {
    (tick >> (level * LEVEL_BITS)) as usize % SLOTS
}

#[inline]
fn list_of(level: usize, tick: u64) -> usize {
    1 + level * SLOTS + slot_of(level, tick)
}

/// The positions of the set bits, lowest first.
#[inline]
fn bits(mut mask: u16) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let position = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(position)
    })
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
