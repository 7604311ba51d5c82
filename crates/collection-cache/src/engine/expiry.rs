//! Removing expired entries, in batches short enough not to hold up a shard's readers.

use std::cell::Cell;

use timing_wheel::Clock;

use super::Engine;
use crate::sync::thread_local;

/// Steps of a shard's wheel under one hold of its lock.
const STEPS_PER_BATCH: usize = 32;

thread_local! {
    static CATCHING_UP: Cell<bool> = const { Cell::new(false) };
}

impl<K, V> Engine<K, V> {
    /// Expires one batch in each shard. Returns when to go on, which is `now` or earlier if there is
    /// more to do.
    pub(super) fn expire_some(&self, now: u64) -> Option<u64> {
        let mut next = Clock::NEVER;
        self.write_each(|shard, out| {
            shard.expire(&self.cx, now, STEPS_PER_BATCH, out);
            next = next.min(shard.next_timer());
        });
        Some(next).filter(|&next| next != Clock::NEVER)
    }

    pub(crate) fn purge_expired(&self) {
        let now = self.cx.clock.now();
        while self.expire_some(now).is_some_and(|next| next <= now) {}
    }

    /// Purges so that the totals count live entries only. A listener that asks for a total during
    /// this does not start another purge, which could nest as deep as there are batches.
    pub(crate) fn catch_up(&self) {
        if CATCHING_UP.with(|flag| flag.replace(true)) {
            return;
        }
        // This cannot unwind: it runs no user code but through an outbox, which contains panics.
        self.purge_expired();
        CATCHING_UP.with(|flag| flag.set(false));
    }
}
