//! The hierarchical wheel.
//!
//! A *slot* at level `n` covers 64<sup>n</sup> ticks. Each level has 128 slots, enough for the
//! present slot of the level above and the next one. A timer is filed at the lowest level that
//! reaches its tick.
//!
//! So when a slot is the next one, its timers fit in a lower level. Shortly before it begins, they
//! *cascade* there one at a time, and timers that fall due meanwhile go first. A timer never passes an
//! occupied slot that covers its tick, which keeps the timers of one tick in the order of their setting.
//!
//! A level takes a kilobyte, and a cache has a wheel in each shard. So a wheel makes no level while it has
//! only a few timers, but keeps them in one sorted list.

use std::fmt;

use crate::lists::{Lists, PAGE, TimerId};

const LEVEL_BITS: usize = 6;
const SLOTS: usize = PAGE;
const LEVELS: usize = 64usize.div_ceil(LEVEL_BITS);

/// The list of timers that were set for a tick that had already passed.
const OVERDUE: usize = 0;
/// The list of all other timers, while no level is occupied.
const SORTED: usize = 1;
const MOST_SORTED: usize = 32;
/// A slot cascades during the last eighth of the slot before it. With less time, a crowded one would not be
/// done when it begins. With more, its timers would leave the processor's cache before their next step.
const LEAD_BITS: usize = 3;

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
    /// For each level, one bit for each slot that holds a timer.
    occupied: Vec<u128>,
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
    /// The tick from which there is work on it: that of its cascade, or at level 0 its start.
    #[inline]
    fn ready_at(self) -> u64 {
        match self.level {
            0 => self.start,
            level => self.start - (1 << (level * LEVEL_BITS - LEAD_BITS)),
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
            occupied: Vec::new(),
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
        self.unfile(id.index());
        Some(self.lists.release(id.index()).1)
    }

    /// The tick and the value of a pending timer.
    ///
    /// ```
    /// # let mut wheel = timing_wheel::Wheel::new();
    /// let id = wheel.insert(180, "tea");
    /// assert_eq!(wheel.get(id), Some((180, &"tea")));
    /// ```
    pub fn get(&self, id: TimerId) -> Option<(u64, &T)> {
        self.lists.get(id)
    }

    /// The value of a pending timer, to change in place.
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
            return self.step_sorted(now_tick);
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

    fn step_sorted(&mut self, now_tick: u64) -> Step<T> {
        let first = self.lists.iter(SORTED).next();
        let Some(due) = first.filter(|&index| self.lists.at(index) <= now_tick) else {
            self.elapsed = self.elapsed.max(now_tick);
            return Step::Idle;
        };
        self.elapsed = self.lists.at(due);
        self.fire(due)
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
            return self.fire(index);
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
        self.file_under(from_level, index, self.lists.at(index));
        Step::Moved
    }

    /// When to call [`poll`](Self::poll) next: never later than the earliest timer, and later than
    /// the tick of a `poll` that has just returned `None`. With many timers it is often before the earliest,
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
        let sorted = || Some(self.lists.at(self.lists.iter(SORTED).next()?));
        self.overdue.or_else(ready).or_else(sorted)
    }

    /// The number of timers that it holds memory for.
    pub(crate) fn capacity(&self) -> usize {
        self.lists.capacity()
    }

    /// See [`Lists::compact`].
    pub(crate) fn compact(&mut self) -> impl Iterator<Item = (u32, &T)> {
        self.lists.compact()
    }

    /// The first of the list is due, unless the caller's time has gone backwards.
    fn step_overdue(&mut self, now_tick: u64) -> Step<T> {
        let at = |index| self.lists.at(index);
        let due = self.lists.iter(OVERDUE).find(|&i| at(i) <= now_tick);
        if let Some(index) = due {
            return self.fire(index);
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

    #[inline]
    fn file(&mut self, index: u32, at: u64) {
        if at < self.elapsed {
            self.overdue = Some(self.overdue.map_or(at, |earliest| earliest.min(at)));
            return self.lists.push(OVERDUE, index);
        }
        if self.levels == 0 {
            if self.len() <= MOST_SORTED {
                return self.lists.insert_sorted(SORTED, index);
            }
            self.start_levels();
        }
        self.file_under(LEVELS, index, at);
    }

    #[cold]
    fn start_levels(&mut self) {
        self.occupied.resize(LEVELS, 0);
        while let Some(index) = { self.lists.iter(SORTED).next() } {
            self.cascade(index, LEVELS);
        }
    }

    /// Files a timer, whose tick has not passed, at one of the levels under `ceiling`.
    #[inline]
    fn file_under(&mut self, ceiling: usize, index: u32, at: u64) {
        let distance = at - self.elapsed;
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
            None | Some(SORTED) => {}
            Some(OVERDUE) => self.overdue = None,
            Some(list) => {
                let level = list / SLOTS - 1;
                self.occupied[level] &= !(1 << (list % SLOTS));
                if self.occupied[level] == 0 {
                    self.levels &= !(1 << level);
                }
            }
        }
    }

    #[inline]
    fn fire(&mut self, index: u32) -> Step<T> {
        self.unfile(index);
        let (id, value) = self.lists.release(index);
        Step::Fired(id, value)
    }
}

fn slot_of(level: usize, tick: u64) -> usize {
    (tick >> (level * LEVEL_BITS)) as usize % SLOTS
}

fn list_of(level: usize, tick: u64) -> usize {
    (1 + level) * SLOTS + slot_of(level, tick)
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
