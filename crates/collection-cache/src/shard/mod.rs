//! A share of the cache's keys: a plain single-threaded struct, kept under one lock, so that an
//! entry, its timer and its flight change together.
//!
//! It drops no value and calls no listener. Whatever leaves goes into the caller's [`Outbox`].

#[cfg(feature = "snapshot")]
mod admit;
#[cfg(test)]
mod audit;
mod flights;
mod ledger;
mod sampling;
mod upkeep;

use std::borrow::Borrow;
use std::mem;

use timing_wheel::Clock;

use self::flights::Flights;
use self::ledger::Ledger;
use crate::curve::{Event, Traffic};
use crate::engine::{Change, Context};
use crate::hash::Tag;
use crate::removal::{Cause, Outbox, Removal};
use crate::stats::Stats;
use crate::store::{Entry, Policy, Store};
use crate::terms::{ALREADY, Terms};

/// Of a big shard's evictions, one in this many is weighed against another shard's.
const COMPARE_EVERY: usize = 32;
/// More steps than one timer can need, so that writers clear expired entries faster than they add
/// new ones, even if they starve the driver.
const HELPING_STEPS: usize = 16;

/// What a call writes comes first, next to the lock, so that threads pass few cache lines between them.
#[repr(C)]
pub(crate) struct Shard<K, V> {
    pub(crate) stats: Stats,
    /// The most entries since the last compaction, which is what memory is held for.
    peak: usize,
    /// Evictions left before one is weighed against another shard's.
    until_comparison: usize,
    store: Store<K, V>,
    ledger: Ledger,
    pub(crate) flights: Flights<K>,
    index: u32,
    /// The lookups that the hit curve has been told of.
    handed_over: Traffic,
}

impl<K, V> Shard<K, V> {
    pub(crate) fn new(index: usize, policy: Policy) -> Self {
        Self {
            store: Store::new(policy),
            ledger: Ledger::new(),
            flights: Flights::new(),
            stats: Stats::default(),
            peak: 0,
            until_comparison: 0,
            index: index as u32,
            handed_over: Traffic::default(),
        }
    }

    /// A live entry and its terms, with no effect on order or lifetime.
    #[inline]
    pub(crate) fn peek<Q>(
        &mut self,
        cx: &Context<K, V>,
        tag: Tag,
        key: &Q,
    ) -> Option<(&Entry<K, V>, Terms)>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let entry = self.store.find(tag, has(key))?;
        is_live(cx, entry).then(|| (&*entry, self.ledger.terms(entry)))
    }

    /// Uses a live value. An expired one is left to its timer, so that a read runs no listener.
    #[inline(always)]
    pub(crate) fn read<Q>(&mut self, cx: &Context<K, V>, tag: Tag, key: &Q) -> Option<(&V, Terms)>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let entry = self.store.touch(&cx.epoch, tag, has(key))?;
        if !is_live(cx, entry) {
            return None;
        }
        let terms = self.ledger.renew(cx, entry);
        Some((&entry.value, terms))
    }

    #[inline]
    pub(crate) fn count_lookup(&mut self, cx: &Context<K, V>, tag: Tag, hit: bool) {
        match hit {
            true => self.stats.hits += 1,
            false => self.stats.misses += 1,
        }
        if cx.curve.samples(tag) {
            self.sample_lookup(cx, tag, hit);
        }
    }

    /// Changes a live entry's deadlines. Returns whether there was one.
    pub(crate) fn amend<Q>(
        &mut self,
        cx: &Context<K, V>,
        tag: Tag,
        key: &Q,
        change: impl FnOnce(&mut Terms),
    ) -> bool
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let Some(entry) = self.store.find(tag, has(key)).filter(|it| is_live(cx, it)) else {
            return false;
        };
        let mut terms = self.ledger.terms(entry);
        change(&mut terms);
        self.ledger.amend(cx, entry, terms);
        true
    }

    /// Writes a value.
    #[inline]
    pub(crate) fn put(
        &mut self,
        cx: &Context<K, V>,
        (tag, key, value): (Tag, K, V),
        terms: Terms,
        out: &mut Outbox<'_, K, V>,
    ) where
        K: Eq,
    {
        self.sample(cx, tag, || Event::Write(terms));
        if terms.expires_at == ALREADY || !cx.budget.could_hold(terms.weight) {
            return self.turn_away(cx, (tag, key, value), terms, out);
        }
        self.flights.revoke(tag, &key);
        let mut change = Change::default();
        change.gain(terms.weight);

        if let Some(entry) = self.store.touch(&cx.epoch, tag, has(&key)) {
            let cause = unless_expired(cx, entry, Cause::Replaced);
            change.lose(self.ledger.terms(entry).weight);
            self.ledger.amend(cx, entry, terms);
            let old = mem::replace(&mut entry.value, value);
            out.push_displaced(self.removal(key, old, cause));
        } else {
            let mut entry = Entry::new(tag, key, value);
            let had_room = self.make_room(cx, &mut change, &mut entry.timer, out);
            self.ledger.open(cx, &mut entry, terms);
            self.store.insert(&cx.epoch, entry, had_room);
            self.peak = self.peak.max(self.store.len());
            if !had_room && let Some(next) = self.store.prepare_eviction() {
                self.ledger.prepare_close(next);
            }
        }
        out.crowded = cx.account(change);
    }

    /// Reports a value that cannot stay. The key's old value must not outlast it.
    #[cold]
    fn turn_away(
        &mut self,
        cx: &Context<K, V>,
        (tag, key, value): (Tag, K, V),
        terms: Terms,
        out: &mut Outbox<'_, K, V>,
    ) where
        K: Eq,
    {
        self.remove(cx, tag, &key, Cause::Replaced, out);
        let cause = match terms.expires_at {
            ALREADY => Cause::Expired,
            _ => Cause::Evicted,
        };
        out.push(self.removal(key, value, cause));
    }

    /// Evicts from this shard to offset `change`, as far as it should, and leaves a victim's timer in
    /// `timer`. Returns whether there was room to begin with.
    #[inline]
    fn make_room(
        &mut self,
        cx: &Context<K, V>,
        change: &mut Change,
        timer: &mut u32,
        out: &mut Outbox<'_, K, V>,
    ) -> bool {
        let mut nothing_expired = true;
        if self.next_timer() != Clock::NEVER {
            let recent = cx.clock.recent();
            if self.next_timer() <= recent {
                self.expire(cx, recent, HELPING_STEPS, out);
            }
            nothing_expired = self.next_timer() > recent + cx.clock.lag();
        }
        let mut had_room = true;
        while cx.budget.lacks_room_for(*change) {
            had_room = false;
            if self.should_compare(cx) {
                break;
            }
            let Some(mut victim) = self.store.evict(None) else {
                break;
            };
            mem::swap(timer, &mut victim.timer);
            let cause = match nothing_expired {
                true => Cause::Evicted,
                false => unless_expired(cx, &victim, Cause::Evicted),
            };
            out.push(self.retire(victim, cause, change));
        }
        had_room
    }

    #[inline]
    fn should_compare(&mut self, cx: &Context<K, V>) -> bool {
        let due = self.until_comparison == 0;
        self.until_comparison = match due {
            // A small shard drifts from its share sooner.
            true => (self.store.len() / 8).min(COMPARE_EVERY),
            false => self.until_comparison - 1,
        };
        cx.is_sharded && (due || cx.epoch.is_exact())
    }

    /// The last comparison found another shard with more slack, so the next may well too.
    pub(crate) fn compare_again(&mut self) {
        self.until_comparison = 0;
    }

    pub(crate) fn remove<Q>(
        &mut self,
        cx: &Context<K, V>,
        tag: Tag,
        key: &Q,
        cause: Cause,
        out: &mut Outbox<'_, K, V>,
    ) where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        self.flights.revoke(tag, key);
        if cause == Cause::Removed {
            self.sample(cx, tag, || Event::Removal);
        }
        if let Some(entry) = self.store.remove(tag, has(key)) {
            out.push_displaced(self.discharge(cx, entry, cause));
            self.compact_if_sparse(cx, out);
        }
    }

    /// The live entries and their terms, from the next to be evicted to the last.
    pub(crate) fn iter<'a>(
        &'a self,
        cx: &'a Context<K, V>,
    ) -> impl Iterator<Item = (&'a Entry<K, V>, Terms)> {
        let live = self.store.iter().filter(|entry| is_live(cx, entry));
        live.map(|entry| (entry, self.ledger.terms(entry)))
    }

    /// Closes the books on an entry that has left the store, and adds its going to `change`.
    #[inline]
    fn retire(&mut self, entry: Entry<K, V>, cause: Cause, change: &mut Change) -> Removal<K, V> {
        change.lose(self.ledger.close(&entry));
        self.removal(entry.key, entry.value, cause)
    }

    /// Retires an entry whose going offsets nothing.
    fn discharge(&mut self, cx: &Context<K, V>, entry: Entry<K, V>, cause: Cause) -> Removal<K, V> {
        let mut change = Change::default();
        let cause = unless_expired(cx, &entry, cause);
        let removal = self.retire(entry, cause, &mut change);
        cx.account(change);
        removal
    }

    #[inline]
    fn removal(&mut self, key: K, value: V, cause: Cause) -> Removal<K, V> {
        *match cause {
            Cause::Expired => &mut self.stats.expirations,
            Cause::Evicted => &mut self.stats.evictions,
            Cause::Replaced => &mut self.stats.replacements,
            Cause::Removed => &mut self.stats.removals,
        } += 1;
        Removal { key, value, cause }
    }
}

#[inline]
fn has<K: Borrow<Q>, V, Q: Eq + ?Sized>(key: &Q) -> impl Fn(&Entry<K, V>) -> bool {
    move |entry| entry.key.borrow() == key
}

#[inline]
fn is_live<K, V>(cx: &Context<K, V>, entry: &Entry<K, V>) -> bool {
    !cx.clock.has_reached(entry.deadline)
}

#[inline]
fn unless_expired<K, V>(cx: &Context<K, V>, entry: &Entry<K, V>, cause: Cause) -> Cause {
    if is_live(cx, entry) {
        cause
    } else {
        Cause::Expired
    }
}
