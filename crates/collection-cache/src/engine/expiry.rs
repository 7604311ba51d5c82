//! Removing expired entries, in batches short enough not to hold up a shard's readers.

use std::cell::RefCell;
use std::ptr;
use std::sync::Arc;

use timing_wheel::Clock;

use super::Engine;
use super::shards::{Busy, TimerState};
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
    pub(super) fn expire_some(self: &Arc<Self>, now: u64) -> Option<u64> {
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
        (self.cx.heap).note_len::<K, V>(&self.cx.clock, self.cx.limits.len());
        Some(next).filter(|&next| next != Clock::NEVER)
    }
}

impl<K, V> Engine<K, V> {
    /// Takes out all that has expired before it reports any, so that a listener finds none of it in
    /// the totals.
    pub(crate) fn purge_expired(&self) {
        let (now, mut out) = (self.cx.clock.now(), self.pending_removals());
        let mut next = now;
        while next <= now {
            next = Clock::NEVER;
            for mut shard in self.shards.each() {
                shard.expire_and_compact_some::<BLOCKS_PER_BATCH>(&self.cx, now, &mut out);
                next = next.min(shard.next_timer());
            }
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
