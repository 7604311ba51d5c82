//! A shard's timers, on a timing wheel: one for each block of slots, no later than the block's earliest
//! deadline.
//!
//! When a timer fires, the shard looks through its block and sets it again for the earliest deadline
//! that is left. So removing an entry or putting its deadline off touches no timer, a new entry seldom
//! does, and timers take about a byte an entry.

use timing_wheel::{Clock, Step, TimerId, Wheel};

use crate::store::BLOCK;

/// The wheel takes at most this many steps to find one due timer, so that no cascade keeps the lock long.
const MOST_STEPS: usize = 32;

pub(crate) struct Timers {
    /// When the wheel next has work.
    pub(super) next: u64,
    /// The time of each block's timer, so that an insert need not visit the wheel, and its id, which may have fired.
    blocks: Vec<(u64, Option<TimerId>)>,
    /// The blocks' numbers. A tick is a nanosecond.
    wheel: Wheel<u32>,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            next: Clock::NEVER,
            // A small shard has one block.
            blocks: Vec::with_capacity(1),
            wheel: Wheel::new(),
        }
    }
}

impl Timers {
    /// The time at which the timer of a slot's block fires.
    #[inline]
    pub(super) fn time_of(&self, slot: u32) -> u64 {
        (self.blocks.get(slot as usize / BLOCK)).map_or(Clock::NEVER, |it| it.0)
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: u32) {
        prefetch_index::prefetch_index(&self.blocks, slot as usize / BLOCK);
    }

    /// Makes sure that the timer of a slot's block fires by `deadline`.
    #[inline]
    pub(super) fn register(&mut self, slot: u32, deadline: u64) {
        if deadline < self.time_of(slot) {
            self.set(slot as usize / BLOCK, deadline);
        }
    }

    #[inline(never)]
    pub(super) fn set(&mut self, block: usize, at: u64) {
        if self.blocks.len() <= block {
            self.blocks.resize(block + 1, (Clock::NEVER, None));
        }
        let (time, id) = &mut self.blocks[block];
        if !id.is_some_and(|id| self.wheel.reschedule(id, at)) {
            *id = Some(self.wheel.insert(at, block as u32));
        }
        *time = at;
        self.next = self.wheel.next_deadline().unwrap_or(Clock::NEVER);
    }

    /// Unsets a timer that is due, and returns its block and its time. If `next` is still
    /// `now` or earlier, there may be one even after a `None`.
    pub(super) fn take_due(&mut self, now: u64) -> Option<(usize, u64)> {
        let mut steps = (0..MOST_STEPS).map(|_| self.wheel.step(now));
        let step = steps.find(|step| *step != Step::Moved);
        self.next = self.wheel.next_deadline().unwrap_or(Clock::NEVER);
        let Step::Fired(_, block) = step? else {
            return None;
        };
        let at = std::mem::replace(&mut self.blocks[block as usize].0, Clock::NEVER);
        Some((block as usize, at))
    }

    /// Checks that the wheel has just the timers that are set.
    #[cfg(test)]
    pub(super) fn audit(&self) {
        let set = (0..)
            .zip(&self.blocks)
            .filter(|(_, it)| it.0 != Clock::NEVER);
        assert_eq!(set.clone().count(), self.wheel.len());
        for (block, &(at, timer)) in set {
            assert_eq!(self.wheel.get(timer.unwrap()), Some((at, &block)));
            assert!(self.next <= at);
        }
    }

    #[cfg(test)]
    pub(crate) fn wheel(&mut self) -> &mut Wheel<u32> {
        &mut self.wheel
    }
}
