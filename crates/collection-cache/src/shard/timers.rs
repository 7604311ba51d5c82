//! A shard's timers: one for each block of slots, no later than the block's earliest deadline.
//!
//! When a timer fires, the shard looks through its block and sets it again for the earliest deadline
//! that is left. So removing an entry or putting its deadline off touches no timer, a new entry seldom
//! does, and timers take about a byte an entry.

use timing_wheel::{Clock, Step, Wheel};

use crate::context::Context;
use crate::list::NONE;
use crate::store::{BLOCK, Renumbering};

/// A wheel takes kilobytes, so the timers of this many blocks are compared directly. A small shard
/// then has no wheel.
const DIRECT_BLOCKS: usize = if cfg!(test) { 1 } else { 8 };

pub(super) struct Timers {
    /// There is no work before this time, and the cache's alarm rings no later.
    next: u64,
    blocks: Vec<BlockTimer>,
    /// Its ticks are the clock's nanoseconds, and its values are the blocks' numbers.
    wheel: Option<Box<Wheel<u32>>>,
}

#[derive(Clone, Copy)]
struct BlockTimer {
    at: u64,
    /// The timer's index in the wheel, if it is in there.
    index: u32,
}

const UNSET: BlockTimer = BlockTimer {
    at: Clock::NEVER,
    index: NONE,
};

/// What one call of [`Timers::step`] found.
pub(super) enum Due {
    /// This block's timer, which was set for this time, has fired.
    Block(usize, u64),
    NotYetKnown,
    Nothing,
}

impl Timers {
    pub(super) fn new() -> Self {
        Self {
            next: Clock::NEVER,
            blocks: Vec::new(),
            wheel: None,
        }
    }

    /// The timers for the entries' new slots. The caller has the alarm ring by the [`next`](Self::next).
    pub(super) fn renumbered(&self, clock: &Clock, renumbering: &Renumbering) -> Self {
        let (mut timers, blocks) = (Self::new(), renumbering.len().div_ceil(BLOCK));
        timers.blocks.reserve_exact(blocks);
        let mut old_times = renumbering.old_slots().map(|slot| self.time_of(slot));
        for block in 0..blocks {
            let earliest = old_times.by_ref().take(BLOCK).fold(Clock::NEVER, u64::min);
            timers.set(clock, block, earliest);
        }
        timers.update_next();
        timers
    }

    #[inline]
    pub(super) fn next(&self) -> u64 {
        self.next
    }

    /// The time at which the timer of a slot's block fires.
    #[inline]
    pub(super) fn time_of(&self, slot: u32) -> u64 {
        self.blocks.get(slot as usize / BLOCK).unwrap_or(&UNSET).at
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: u32) {
        prefetch_index::prefetch_index(&self.blocks, slot as usize / BLOCK);
    }

    /// Makes sure that the timer of a slot's block fires by `deadline`.
    #[inline]
    pub(super) fn register<K, V>(&mut self, cx: &Context<K, V>, slot: u32, deadline: u64) {
        if deadline < self.time_of(slot) {
            self.move_earlier(cx, slot as usize / BLOCK, deadline);
        }
    }

    #[inline(never)]
    fn move_earlier<K, V>(&mut self, cx: &Context<K, V>, block: usize, at: u64) {
        self.set(&cx.clock, block, at);
        let before = self.next;
        self.update_next();
        if self.next < before {
            cx.expiry.ring_by(self.next);
        }
    }

    /// Sets a block's timer. [`update_next`](Self::update_next) must follow.
    pub(super) fn set(&mut self, clock: &Clock, block: usize, at: u64) {
        if self.blocks.len() <= block {
            self.blocks.resize(block + 1, UNSET);
        }
        let timer = &mut self.blocks[block];
        timer.at = at;
        if block < DIRECT_BLOCKS || at == Clock::NEVER {
            return;
        }
        let wheel = self.wheel.get_or_insert_default();
        if wheel.is_empty() {
            // This tells the wheel the time, so that it files the timer no higher than it must.
            wheel.poll(clock.recent());
        }
        match wheel.id_at(timer.index) {
            Some(id) => _ = wheel.reschedule(id, at),
            None => timer.index = wheel.insert(at, block as u32).index(),
        }
    }

    /// Does one step towards finding a timer that is due. One that has fired must next be set again.
    pub(super) fn step(&mut self, now: u64) -> Due {
        let direct = self.direct().position(|at| at <= now);
        let block = match (direct, &mut self.wheel) {
            (Some(block), _) => block,
            (None, None) => return Due::Nothing,
            (None, Some(wheel)) => match wheel.step(now) {
                Step::Fired(_, block) => block as usize,
                Step::Moved => return Due::NotYetKnown,
                Step::Idle => return Due::Nothing,
            },
        };
        Due::Block(block, std::mem::replace(&mut self.blocks[block], UNSET).at)
    }

    pub(super) fn update_next(&mut self) {
        let in_wheel = self.wheel.as_ref().and_then(|it| it.next_deadline());
        self.next = self.direct().chain(in_wheel).min().unwrap_or(Clock::NEVER);
    }

    fn direct(&self) -> impl Iterator<Item = u64> {
        self.blocks.iter().take(DIRECT_BLOCKS).map(|timer| timer.at)
    }

    /// Checks that the wheel holds just the timers that the blocks name.
    #[cfg(test)]
    pub(super) fn audit(&self) {
        assert!(self.blocks.iter().all(|timer| self.next <= timer.at));
        let blocks = (0..).zip(&self.blocks).skip(DIRECT_BLOCKS);
        let set = Vec::from_iter(blocks.filter(|(_, timer)| timer.at != Clock::NEVER));
        assert_eq!(self.wheel.as_ref().map_or(0, |it| it.len()), set.len());
        for (block, timer) in set {
            let wheel = self.wheel.as_ref().unwrap();
            let filed = wheel.id_at(timer.index).and_then(|id| wheel.get(id));
            assert_eq!(filed, Some((timer.at, &block)));
        }
    }
}
