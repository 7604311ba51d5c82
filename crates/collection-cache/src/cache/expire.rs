//! Removing expired entries, in batches short enough not to hold up a shard's readers.

use std::collections::BTreeSet;
use std::time::Duration;

use timing_wheel::Clock;

use super::Core;
use super::limits::Size;
use super::removals::{Cause, Removal};
use super::shard::Shard;
use super::write::Locked;
use crate::background::RETRY;
use crate::scope::PurgeScope;

/// How many blocks a shard expires under one hold of its lock.
const BLOCKS_PER_BATCH: usize = 4;
/// How long expiry waits for a shard that is in use before it goes on to the next. A manual clock's `advance` is
/// to finish all that is due, so it waits far longer.
const WAIT_FOR_SHARD: Duration = Duration::from_micros(50);
const WAIT_ON_MANUAL_CLOCK: Duration = Duration::from_millis(500);

impl<K, V> Locked<'_, K, V> {
    /// Removes the entries whose deadline is `now` or earlier from up to this many blocks.
    #[inline(never)]
    pub(super) fn expire(&mut self, now: u64, blocks: usize) {
        let (counts, mut change) = (self.table.counts(), Size::default());
        let table = &mut *self.table;
        for _ in 0..blocks {
            let Some(due @ (block, _)) = table.timers.take_due(now) else {
                break;
            };
            let next = table.store.expire_block(due, now, |slot, entry| {
                change.lose(table.columns.weight(slot));
                let (key, value, cause) = (entry.key, entry.value, Cause::Expired);
                counts.removals[cause as usize].add(1);
                self.after.removals.push(Removal { key, value, cause });
            });
            if next != Clock::NEVER {
                table.timers.set(block, next);
            }
        }
        self.account(change);
        // A rebuild waits for what is due, which would only make the new table sparse again.
        self.after.sparse.take_if(|_| self.table.timers.next <= now);
        self.announce();
    }
}

impl<K, V> Core<K, V> {
    /// Expires a batch, unless nothing is due in the shard or it is in use.
    fn try_expire<'a>(&'a self, shard: &'a Shard<K, V>, now: u64) -> Option<Locked<'a, K, V>> {
        let patience = match self.clock.is_manual() {
            true => WAIT_ON_MANUAL_CLOCK,
            false => WAIT_FOR_SHARD,
        };
        let mut locked = (shard.next_timer() <= now).then(|| self.try_lock(shard, patience))??;
        locked.expire(now, BLOCKS_PER_BATCH);
        Some(locked)
    }

    /// The alarm's work. The shards take turns, so that none waits for all that is due in another. They tend to turn
    /// sparse together, so what has fallen due is expired between their rebuilds too.
    pub(super) fn expire_in_background(&self) {
        let (mut now, mut sparse) = (self.clock.now(), BTreeSet::new());
        loop {
            let round = self.shards().filter_map(|it| self.try_expire(it, now));
            let note =
                |mut it: Locked<K, V>| sparse.extend(it.after.sparse.take().map(|it| it.index));
            if round.map(note).count() == 0 {
                let Some(index) = sparse.pop_first() else {
                    break;
                };
                self.lock(self.shard_at(index)).rebuild_below(1, 4);
                now = self.clock.now();
            }
        }
        // What is still due is in a shard that was in use.
        let retry_at = now.saturating_add(RETRY);
        let later = |it| if it <= now { retry_at } else { it };
        let next = self.shards().map(|it| later(it.next_timer())).min();
        if let Some(next) = next.filter(|&it| it != Clock::NEVER) {
            self.expiry.ring_by(next);
        }
    }

    /// Takes out all that has expired before it notifies of any, so that a listener finds none of it in
    /// the totals. The exception is a shard that a closure keeps, as no notification is to wait for that.
    pub(crate) fn purge_expired(&self) {
        drop(self.enter());
        let (now, mut taken) = (self.clock.now(), Vec::new());
        for shard in self.shards() {
            while let Some(locked) = self.try_expire(shard, now) {
                taken.push(locked.after);
            }
        }
        drop(taken);
        for shard in self.shards() {
            while shard.next_timer() <= now {
                self.lock(shard).expire(now, BLOCKS_PER_BATCH);
            }
        }
    }

    /// Purges so that the totals count live entries only. A listener that comes back here meanwhile
    /// starts no second purge of this cache: under steady expiry, they would nest without end.
    pub(crate) fn purge_for_totals(&self) {
        if !PurgeScope::is_inside(self.id()) {
            let _scope = PurgeScope::enter(self.id());
            self.purge_expired();
        }
    }
}
