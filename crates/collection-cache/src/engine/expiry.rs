//! Removing expired entries, in batches short enough not to hold up a shard's readers.

use std::cell::RefCell;
use std::sync::Arc;
use std::{mem, ptr};

use timing_wheel::Clock;

use super::Engine;
use super::shards::{Busy, TimerState};
use crate::shard::{PendingRemovals, Shard};
use crate::sync::thread_local;

/// How many blocks a shard expires under one hold of its lock.
const BLOCKS_PER_BATCH: usize = 4;
/// How many nanoseconds the alarm waits before it comes back to a shard that was in use.
const RETRY_BUSY_SHARD: u64 = 1_000_000;

thread_local! {
    /// The addresses of the engines whose `catch_up` this thread is inside.
    static CATCHING_UP: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
}

impl<K: Send + 'static, V: Send + 'static> Engine<K, V> {
    /// Expires one batch in each shard that is not in use. Returns when to go on, which is `now` or
    /// earlier if there is more to do.
    pub(crate) fn expire_some(self: &Arc<Self>, now: u64) -> Option<u64> {
        let (mut next, mut out) = (Clock::NEVER, self.pending_removals());
        for state in self.shards.check_timers(&self.cx, now) {
            next = next.min(match state {
                Ok(TimerState::Due(mut shard)) => {
                    shard.expire::<BLOCKS_PER_BATCH>(&self.cx, now, &mut out);
                    if now < shard.next_timer() && shard.needs_compaction() {
                        self.compact_for_alarm(&mut shard, &mut out);
                    }
                    shard.next_timer()
                }
                Ok(TimerState::At(time)) => time,
                Err(Busy) => now.saturating_add(RETRY_BUSY_SHARD),
            });
            out.deliver();
        }
        self.note_backlog(next, now);
        (self.cx.heap).note_len::<K, V>(&self.cx.clock, self.cx.limits.len());
        Some(next).filter(|&next| next != Clock::NEVER)
    }
}

impl<K, V> Engine<K, V> {
    /// Takes out all that has expired before it reports any, so that a listener finds none of it in
    /// the totals. The exception is a shard that a closure keeps, as no report is to wait for that.
    pub(crate) fn purge_expired(&self) {
        let (now, mut out) = (self.cx.clock.now(), self.pending_removals());
        let has_more = |shard: &mut Shard<K, V>, out: &mut PendingRemovals<'_, K, V>| {
            shard.expire_and_compact_some::<BLOCKS_PER_BATCH>(&self.cx, now, out);
            shard.next_timer() <= now
        };
        let (mut busy, mut is_due) = (Vec::new(), true);
        while mem::take(&mut is_due) {
            for index in (0..).take_while(|&index| index < self.shards.count()) {
                if busy.contains(&index) {
                    continue;
                }
                match self.shards.try_lock_existing(&self.cx, index) {
                    Ok(shard) => is_due |= shard.is_some_and(|mut it| has_more(&mut it, &mut out)),
                    Err(Busy) => busy.push(index),
                }
            }
        }
        out.deliver();
        // A busy shard may have been split since, so this visits them all.
        is_due = !busy.is_empty();
        while mem::take(&mut is_due) {
            self.write_each(|shard, out| is_due |= has_more(shard, out));
        }
    }

    /// Purges so that the totals count live entries only. A listener that comes back here meanwhile
    /// starts no second purge of this cache: under steady expiry, they would nest without end.
    pub(crate) fn catch_up(&self) {
        let this = ptr::from_ref(self).addr();
        let entered = CATCHING_UP.try_with(|engines| {
            let mut engines = engines.borrow_mut();
            (!engines.contains(&this)).then(|| engines.push(this))
        });
        if matches!(entered, Ok(None)) {
            return;
        }
        // This cannot unwind: the only user code that it runs is called with its panics caught.
        self.purge_expired();
        _ = CATCHING_UP.try_with(|engines| engines.borrow_mut().pop());
    }
}
