//! A shard's record of its entries' timers and terms.
//!
//! An entry with a deadline has a timer that is no later. Moving the deadline later only changes a
//! number in the entry, and the timer is filed again when it fires. For the same reason a new entry
//! can take over, where it stands, the timer of the one evicted for it.
//!
//! Terms beyond the deadline stand in a slab of their own, so that a cache without weights, idle
//! time or refresh does not pay for them in every entry.

#[cfg(test)]
mod audit;

use std::mem;

use slab::Slab;
use timing_wheel::{Clock, Step, TimerId, Wheel};

use crate::engine::Context;
use crate::hash::Tag;
use crate::store::Entry;
use crate::terms::Terms;

pub(super) const NONE: u32 = u32::MAX;

pub(super) struct Ledger {
    /// No timer is earlier, and the cache's alarm rings no later.
    next_timer: u64,
    /// The timer of the last entry to be closed, kept for the next to be opened.
    spare: u32,
    terms: Slab<Terms>,
    /// Its ticks are the clock's nanoseconds.
    wheel: Wheel<Tag>,
}

impl Ledger {
    pub(super) fn new() -> Self {
        Self {
            next_timer: Clock::NEVER,
            spare: NONE,
            terms: Slab::new(),
            wheel: Wheel::new(),
        }
    }

    #[inline]
    pub(super) fn next_timer(&self) -> u64 {
        self.next_timer
    }

    /// Makes a new entry and takes it on the books.
    #[inline]
    pub(super) fn open<K, V>(
        &mut self,
        cx: &Context<K, V>,
        (tag, key, value): (Tag, K, V),
        terms: Terms,
    ) -> Entry<K, V> {
        let mut entry = Entry {
            key,
            value,
            deadline: 0,
            tag,
            timer: NONE,
            terms: NONE,
            usage: 0,
        };
        self.adopt(cx, &mut entry, terms);
        entry
    }

    /// Takes on an entry that is new, or was on another ledger.
    #[inline]
    pub(super) fn adopt<K, V>(
        &mut self,
        cx: &Context<K, V>,
        entry: &mut Entry<K, V>,
        terms: Terms,
    ) {
        if !cx.rules.are_plain() {
            entry.terms = self.terms.insert(terms) as u32;
        }
        entry.deadline = terms.deadline();
        self.start_timer(cx, entry);
    }

    /// Starts to bring in the timer of an entry that will soon be closed.
    #[inline]
    pub(super) fn prepare_close<K, V>(&self, entry: &Entry<K, V>) {
        std::hint::black_box(self.wheel.id_at(entry.timer));
    }

    /// Takes an entry off the books, and returns its weight.
    #[inline]
    pub(super) fn close<K, V>(&mut self, entry: &Entry<K, V>) -> u64 {
        self.set_spare(entry.timer);
        match entry.terms {
            NONE => 1,
            index => self.terms.remove(index as usize).weight,
        }
    }

    #[inline]
    pub(super) fn terms<K, V>(&self, entry: &Entry<K, V>) -> Terms {
        match entry.terms {
            NONE => Terms::plain(entry.deadline),
            index => self.terms[index as usize],
        }
    }

    /// Starts the idle time of an entry that is being read afresh, and returns its terms.
    #[inline(always)]
    pub(super) fn renew<K, V>(&mut self, cx: &Context<K, V>, entry: &mut Entry<K, V>) -> Terms {
        if entry.terms == NONE {
            return Terms::plain(entry.deadline);
        }
        let terms = &mut self.terms[entry.terms as usize];
        // Later than before, so the timer can stay.
        terms.idles_at = cx.rules.idles_at(&cx.clock);
        entry.deadline = terms.deadline();
        *terms
    }

    #[inline]
    pub(super) fn amend<K, V>(
        &mut self,
        cx: &Context<K, V>,
        entry: &mut Entry<K, V>,
        terms: Terms,
    ) {
        if entry.terms != NONE {
            self.terms[entry.terms as usize] = terms;
        }
        let before = mem::replace(&mut entry.deadline, terms.deadline());
        if entry.deadline < before {
            match self.wheel.id_at(entry.timer) {
                Some(id) => self.hasten(cx, id, entry.deadline),
                None => self.start_timer(cx, entry),
            }
        }
    }

    /// Makes a timer fire no later than `deadline`.
    #[inline]
    fn hasten<K, V>(&mut self, cx: &Context<K, V>, id: TimerId, deadline: u64) {
        if let Some((at, _)) = self.wheel.get(id).filter(|&(at, _)| at > deadline) {
            // Where jitter is to blame, go so early that it cannot be again.
            let earliest = deadline.min(at.saturating_sub(cx.rules.jitter_width()));
            self.wheel.reschedule(id, earliest);
            self.arm(cx, earliest);
        }
    }

    /// Gives a timer, if it needs one, to an entry that has none.
    #[inline(always)]
    pub(super) fn start_timer<K, V>(&mut self, cx: &Context<K, V>, entry: &mut Entry<K, V>) {
        entry.timer = NONE;
        if entry.deadline == Clock::NEVER {
            return;
        }
        let spare = self.wheel.id_at(mem::replace(&mut self.spare, NONE));
        if let Some((id, tag)) = spare.and_then(|id| Some((id, self.wheel.get_mut(id)?))) {
            (entry.timer, *tag) = (id.index(), entry.tag);
            return self.hasten(cx, id, entry.deadline);
        }
        entry.timer = self.wheel.insert(entry.deadline, entry.tag).index();
        self.arm(cx, entry.deadline);
    }

    #[inline]
    fn arm<K, V>(&mut self, cx: &Context<K, V>, deadline: u64) {
        if deadline < self.next_timer {
            self.update_next_timer();
            cx.expiry.ring_by(self.next_timer);
        }
    }

    /// One step of the wheel. The entry whose timer fires must next be closed, or get a new one.
    #[inline]
    pub(super) fn step(&mut self, now: u64) -> Step<Tag> {
        self.set_spare(NONE);
        self.wheel.step(now)
    }

    /// Cancels the spare timer, and keeps this one instead.
    #[inline]
    fn set_spare(&mut self, timer: u32) {
        if let Some(id) = self.wheel.id_at(mem::replace(&mut self.spare, timer)) {
            self.wheel.remove(id);
        }
    }

    pub(super) fn update_next_timer(&mut self) {
        self.next_timer = self.wheel.next_deadline().unwrap_or(Clock::NEVER);
    }
}
