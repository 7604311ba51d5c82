//! Removing expired entries, in batches short enough not to hold up a shard's readers.

use std::cell::RefCell;
use std::sync::Arc;
use std::{mem, ptr};

use timing_wheel::{Clock, offload};

use super::shards::{Busy, ShardGuard};
use super::{Engine, SharedEngine};
use crate::shard::PendingRemovals;
use crate::sync::thread_local;

/// How many blocks a shard expires under one hold of its lock.
const BLOCKS_PER_BATCH: usize = 4;
/// How many nanoseconds the alarm waits before it comes back to a shard that was in use.
const RETRY_BUSY_SHARD: u64 = 1_000_000;

thread_local! {
    /// The addresses of the engines whose `purge_for_totals` this thread is inside.
    static PURGING: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
}

impl<K: Send + 'static, V: Send + 'static> SharedEngine<K, V> {
    /// The alarm's work: one batch in each shard that is not in use. Returns when to go on, which is `now`
    /// or earlier if there is more to do.
    pub(super) fn expire_some(self: &Arc<Self>, now: u64) -> Option<u64> {
        let mut next = Clock::NEVER;
        for index in self.shards.indices() {
            let at = self.expire_for_alarm(index, now);
            next = next.min(at.unwrap_or(now.saturating_add(RETRY_BUSY_SHARD)));
        }
        Some(next).filter(|&next| next != Clock::NEVER)
    }

    fn expire_for_alarm(self: &Arc<Self>, index: usize, now: u64) -> Result<u64, Busy> {
        let mut out = self.pending_removals();
        let Some(mut shard) = self.expire_batch(index, now, &mut out)? else {
            return Ok(Clock::NEVER);
        };
        let next = shard.next_timer();
        // A rebuild waits for what is due, which would only make the new table sparse again.
        let needs_rebuild = shard.follow_up.rebuild && now < next;
        if needs_rebuild && !mem::replace(&mut shard.awaits_rebuild, true) {
            drop(shard);
            let engine = Arc::downgrade(self);
            offload(move || _ = engine.upgrade().map(|it| it.rebuild_if_sparse(index)));
        }
        Ok(next)
    }
}

impl<K, V> Engine<K, V> {
    /// Returns the shard, if it exists. Its table may still be lent, if nothing was due.
    fn expire_batch(
        &self,
        index: usize,
        now: u64,
        out: &mut PendingRemovals<'_, K, V>,
    ) -> Result<Option<ShardGuard<'_, K, V>>, Busy> {
        let Some(mut shard) = self.shards.try_lock(&self.cx, index) else {
            return Ok(None);
        };
        if let Ok(shard) = &mut shard
            && shard.next_timer() <= now
        {
            self.shards.try_prepare(&self.cx, shard)?;
            shard.expire(&self.cx, now, BLOCKS_PER_BATCH, out);
        }
        shard.map(Some)
    }

    /// Takes out all that has expired before it reports any, so that a listener finds none of it in
    /// the totals. The exception is a shard that a closure keeps, as no report is to wait for that.
    pub(crate) fn purge_expired(&self) {
        let (now, mut out) = (self.cx.clock.now(), self.pending_removals());
        let mut is_due = false;
        for index in self.shards.indices() {
            while let Some(shard) = self.expire_batch(index, now, &mut out).transpose() {
                is_due |= shard.is_err();
                if !shard.is_ok_and(|it| it.next_timer() <= now) {
                    break;
                }
            }
        }
        drop(out);
        // A busy shard may have been split since, so this visits them all.
        while mem::take(&mut is_due) {
            self.write_each(|shard, out| {
                shard.expire(&self.cx, now, BLOCKS_PER_BATCH, out);
                is_due |= shard.next_timer() <= now;
            });
        }
    }

    /// Purges so that the totals count live entries only. A listener that comes back here meanwhile
    /// starts no second purge of this cache: under steady expiry, they would nest without end.
    pub(crate) fn purge_for_totals(&self) {
        let this = ptr::from_ref(self).addr();
        let entered = PURGING.try_with(|engines| {
            let mut engines = engines.borrow_mut();
            (!engines.contains(&this)).then(|| engines.push(this))
        });
        if matches!(entered, Ok(None)) {
            return;
        }
        // This cannot unwind: the only user code that it runs is called with its panics caught.
        self.purge_expired();
        _ = PURGING.try_with(|engines| engines.borrow_mut().pop());
    }
}
