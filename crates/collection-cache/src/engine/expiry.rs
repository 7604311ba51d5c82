//! Removing expired entries, in batches short enough not to hold up a shard's readers.

use std::cell::RefCell;
use std::ptr;

use timing_wheel::Clock;

use super::Engine;
use crate::sync::thread_local;

/// Steps of a shard's wheel under one hold of its lock.
const STEPS_PER_BATCH: usize = 32;

thread_local! {
    /// The addresses of the engines whose `catch_up` this thread is inside.
    static CATCHING_UP: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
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

    /// Takes out all that has expired before it reports any, so that a listener finds none of it in
    /// the totals.
    pub(crate) fn purge_expired(&self) {
        let (now, mut out) = (self.cx.clock.now(), self.outbox());
        let mut next = now;
        while next <= now {
            next = Clock::NEVER;
            for shard in &self.shards {
                let mut shard = shard.lock();
                shard.expire(&self.cx, now, STEPS_PER_BATCH, &mut out);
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
        // This cannot unwind: it runs no user code but through an outbox, which contains panics.
        self.purge_expired();
        _ = CATCHING_UP.try_with(|engines| engines.borrow_mut().pop());
    }
}
