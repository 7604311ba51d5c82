//! A shard's work on many entries at once: expiring, evicting, clearing and giving back memory.

use std::{mem, ptr};

use timing_wheel::Step;

use super::ledger::Ledger;
use super::{Shard, unless_expired};
use crate::engine::{Change, Context};
use crate::hash::Tag;
use crate::removal::{Cause, Outbox};
use crate::store::{Entry, NONE, Store};

/// Room for fewer entries than this is not worth giving back.
const SMALL: usize = 64;

impl<K, V> Shard<K, V> {
    #[inline]
    pub(crate) fn next_timer(&self) -> u64 {
        self.ledger.next_timer()
    }

    /// Removes entries whose deadline is `now` or earlier, within this many steps of the wheel.
    pub(crate) fn expire(
        &mut self,
        cx: &Context<K, V>,
        now: u64,
        steps: usize,
        out: &mut Outbox<'_, K, V>,
    ) {
        if now < self.next_timer() {
            return;
        }
        let mut change = Change::default();
        for _ in 0..steps {
            let (id, tag) = match self.ledger.step(now) {
                Step::Fired(id, tag) => (id, tag),
                Step::Moved => continue,
                Step::Idle => break,
            };
            let owner = |entry: &Entry<K, V>| entry.timer == id.index();
            if let Some(entry) = self.store.remove(tag, |it| owner(it) && it.deadline <= now) {
                out.push(self.retire(entry, Cause::Expired, &mut change));
            } else if let Some(entry) = self.store.find(tag, owner) {
                self.ledger.start_timer(cx, entry);
            }
        }
        cx.account(change);
        self.ledger.update_next_timer();
        if now < self.next_timer() {
            self.compact_if_sparse(cx, out);
        }
    }

    /// `None` if it has no more than `reserved` entries.
    pub(crate) fn slack(&self, cx: &Context<K, V>, reserved: usize) -> Option<u64> {
        self.store
            .slack(&cx.epoch)
            .filter(|_| self.store.len() > reserved)
    }

    /// Evicts up to `batch` entries while the cache is over a limit. Returns whether it evicted any.
    pub(crate) fn evict_excess(
        &mut self,
        cx: &Context<K, V>,
        batch: usize,
        spare: Option<Tag>,
        out: &mut Outbox<'_, K, V>,
    ) -> bool {
        let before = self.store.len();
        while before - self.store.len() < batch
            && cx.budget.excess() > 0
            && let Some(victim) = self.store.evict(spare)
        {
            out.push(self.discharge(cx, victim, Cause::Evicted));
        }
        self.compact_if_sparse(cx, out);
        self.store.len() < before
    }

    pub(crate) fn retain(
        &mut self,
        cx: &Context<K, V>,
        mut keep: impl FnMut(&K, &V) -> bool,
        out: &mut Outbox<'_, K, V>,
    ) {
        self.flights.revoke_all();
        // All of the user's code runs before anything changes. A removal moves no other entry, so
        // its address names each one.
        let unwanted: Vec<_> = self
            .iter(cx)
            .filter(|(entry, _)| !keep(&entry.key, &entry.value))
            .map(|(entry, _)| (entry.tag, ptr::from_ref(entry)))
            .collect();
        for (tag, address) in unwanted {
            if let Some(entry) = self.store.remove(tag, |entry| ptr::eq(entry, address)) {
                out.push(self.discharge(cx, entry, Cause::Removed));
            }
        }
        self.compact_if_sparse(cx, out);
        self.forget_absent_samples(cx);
    }

    pub(crate) fn clear(&mut self, cx: &Context<K, V>, out: &mut Outbox<'_, K, V>) {
        let empty = Store::new(self.store.policy());
        let store = mem::replace(&mut self.store, empty);
        let mut change = Change::default();
        store.drain(|entry| {
            let cause = unless_expired(cx, &entry, Cause::Removed);
            out.push(self.retire(entry, cause, &mut change));
        });
        cx.account(change);
        self.ledger = Ledger::new();
        self.peak = 0;
        self.flights.revoke_all();
        self.forget_absent_samples(cx);
    }

    /// Waiting until three quarters are gone makes the cost a constant for each removal.
    #[inline]
    pub(super) fn compact_if_sparse(&mut self, cx: &Context<K, V>, out: &mut Outbox<'_, K, V>) {
        if self.store.len() <= self.peak / 4 {
            self.compact(cx, out);
        }
    }

    /// Gives back unused memory, unless there is next to none.
    pub(crate) fn compact(&mut self, cx: &Context<K, V>, out: &mut Outbox<'_, K, V>) {
        if self.peak < SMALL || self.store.len() > self.peak - self.peak / 8 {
            return;
        }
        let old = mem::replace(&mut self.ledger, Ledger::new());
        let emptied = self.store.compact(|entry| {
            entry.timer = NONE;
            self.ledger.open(cx, entry, old.terms(entry));
        });
        if let Some(emptied) = emptied {
            out.discard(emptied);
        }
        self.peak = self.store.len();
    }
}
