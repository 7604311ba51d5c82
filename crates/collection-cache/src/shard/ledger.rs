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
use crate::store::{Entry, NONE};
use crate::terms::Terms;

pub(super) struct Ledger {
    /// No timer is earlier, and the cache's alarm rings no later.
    next_timer: u64,
    terms: Slab<Terms>,
    /// Its ticks are the clock's nanoseconds.
    wheel: Wheel<Tag>,
}

impl Ledger {
    pub(super) fn new() -> Self {
        Self {
            next_timer: Clock::NEVER,
            terms: Slab::new(),
            wheel: Wheel::new(),
        }
    }

    #[inline]
    pub(super) fn next_timer(&self) -> u64 {
        self.next_timer
    }

    /// Takes an entry on the books. It keeps its timer, if it comes with one of this ledger's.
    #[inline(always)]
    pub(super) fn open<K, V>(&mut self, cx: &Context<K, V>, entry: &mut Entry<K, V>, terms: Terms) {
        if !cx.rules.are_plain() {
            entry.terms = self.terms.insert(terms) as u32;
        }
        entry.deadline = terms.deadline();
        if let Some(id) = self.wheel.id_at(entry.timer)
            && let Some(tag) = self.wheel.get_mut(id)
        {
            *tag = entry.tag;
            self.hasten(cx, id, entry.deadline);
        } else {
            self.start_timer(cx, entry);
        }
    }

    /// Starts to bring in the timer of an entry that will soon be closed.
    #[inline]
    pub(super) fn prepare_close<K, V>(&self, entry: &Entry<K, V>) {
        std::hint::black_box(self.wheel.id_at(entry.timer));
    }

    /// Takes an entry off the books, and returns its weight.
    #[inline]
    pub(super) fn close<K, V>(&mut self, entry: &Entry<K, V>) -> u64 {
        if let Some(id) = self.wheel.id_at(entry.timer) {
            self.wheel.remove(id);
        }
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

    /// Starts the idle time of an entry that is being read afresh. Returns its deadline and refresh
    /// time, as terms whose weight means nothing.
    #[inline(always)]
    pub(super) fn renew<K, V>(&mut self, cx: &Context<K, V>, entry: &mut Entry<K, V>) -> Terms {
        if entry.terms == NONE || (cx.rules.idle.is_none() && cx.rules.refresh_after.is_none()) {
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
    pub(super) fn start_timer<K, V>(&mut self, cx: &Context<K, V>, entry: &mut Entry<K, V>) {
        entry.timer = NONE;
        if entry.deadline != Clock::NEVER {
            entry.timer = self.wheel.insert(entry.deadline, entry.tag).index();
            self.arm(cx, entry.deadline);
        }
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
        self.wheel.step(now)
    }

    pub(super) fn update_next_timer(&mut self) {
        self.next_timer = self.wheel.next_deadline().unwrap_or(Clock::NEVER);
    }
}
