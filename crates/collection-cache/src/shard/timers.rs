//! A shard's timers: one for each block of slots, no later than the block's earliest deadline.
//!
//! When a timer fires, the shard looks through its block and sets it again for the earliest deadline
//! that is left. So removing an entry or putting its deadline off touches no timer, a new entry seldom
//! does, and timers take about two bits an entry.
//!
//! They are the leaves of a tournament tree. Blocks have dense numbers, so it needs no links, and unlike
//! a wheel it has nothing to sort before a timer can fire.

use std::{iter, mem};

use timing_wheel::Clock;

use crate::context::Context;
use crate::store::BLOCK;

/// The unit tests have few blocks, and must still fill several levels.
const FAN_OUT: usize = if cfg!(test) { 2 } else { 16 };

pub(super) struct Timers {
    /// The earliest timer. The cache's alarm rings no later.
    next: u64,
    blocks: Vec<u64>,
    /// Each level has the earliest time of each group in the level below. The last level is one group.
    upper: Vec<Vec<u64>>,
}

fn group(level: &[u64], number: usize) -> &[u64] {
    &level[number * FAN_OUT..level.len().min((number + 1) * FAN_OUT)]
}

fn earliest(times: &[u64]) -> u64 {
    times.iter().copied().fold(Clock::NEVER, u64::min)
}

impl Timers {
    pub(super) fn new() -> Self {
        Self {
            next: Clock::NEVER,
            blocks: Vec::new(),
            upper: Vec::new(),
        }
    }

    /// A copy of the timers of the first `slots` slots.
    pub(super) fn truncated(&self, slots: usize) -> Self {
        let blocks = self.blocks[..slots.div_ceil(BLOCK).min(self.blocks.len())].to_vec();
        let (next, upper) = (earliest(&blocks), Vec::new());
        let mut timers = Self {
            next,
            blocks,
            upper,
        };
        timers.add_levels();
        timers
    }

    #[inline]
    pub(super) fn next(&self) -> u64 {
        self.next
    }

    /// The time at which the timer of a slot's block fires.
    #[inline]
    pub(super) fn time_of(&self, slot: u32) -> u64 {
        *(self.blocks.get(slot as usize / BLOCK)).unwrap_or(&Clock::NEVER)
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
        if at < self.next {
            cx.expiry.ring_by(at);
        }
        self.fire_by(block, at);
    }

    /// Makes a block's timer fire no later than `at`. The caller sees to the alarm.
    pub(super) fn fire_by(&mut self, block: usize, at: u64) {
        if self.blocks.len() <= block {
            self.grow(block + 1);
        }
        let mut index = block;
        for level in iter::once(&mut self.blocks).chain(&mut self.upper) {
            if level[index] <= at {
                return;
            }
            level[index] = at;
            index /= FAN_OUT;
        }
        self.next = self.next.min(at);
    }

    fn grow(&mut self, blocks: usize) {
        self.blocks.resize(blocks, Clock::NEVER);
        let mut len = blocks;
        for level in &mut self.upper {
            len = len.div_ceil(FAN_OUT);
            level.resize(len, Clock::NEVER);
        }
        self.add_levels();
    }

    fn add_levels(&mut self) {
        while let top = self.upper.last().unwrap_or(&self.blocks)
            && top.len() > FAN_OUT
        {
            self.upper.push(top.chunks(FAN_OUT).map(earliest).collect());
        }
    }

    /// Unsets the earliest timer if it is due, and returns its block and its time.
    pub(super) fn take_due(&mut self, now: u64) -> Option<(usize, u64)> {
        let at = Some(self.next).filter(|&at| at <= now)?;
        let levels = self.upper.iter().rev().chain([&self.blocks]);
        let block = levels.fold(0, |number, level| {
            let place = group(level, number).iter().position(|&it| it == at);
            number * FAN_OUT + place.expect("a group has its earliest time")
        });
        let (mut index, mut time) = (block, Clock::NEVER);
        for level in iter::once(&mut self.blocks).chain(&mut self.upper) {
            level[index] = time;
            index /= FAN_OUT;
            time = earliest(group(level, index));
        }
        Some((block, mem::replace(&mut self.next, time)))
    }

    /// Checks that each level follows from the one below.
    #[cfg(test)]
    pub(super) fn audit(&self) {
        let mut below = &self.blocks;
        for level in &self.upper {
            assert_eq!(*level, Vec::from_iter(below.chunks(FAN_OUT).map(earliest)));
            below = level;
        }
        assert!(below.len() <= FAN_OUT);
        assert_eq!(self.next, earliest(below));
    }
}
