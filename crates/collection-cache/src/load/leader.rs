//! The duty of the caller that runs a fetch: to end its load, whatever happens.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::fetched::Answer;
use crate::cost::CostClass;
use crate::engine::Engine;
use crate::nesting::{self, LoadId};
use crate::policy::Policy;
use crate::removal::{Cause, catch_panic};
use crate::shard::{Attempt, NewEntry, Old, Resigned};
use crate::waiters::{Erased, Outcome, Resignation, Waiters};

/// What a leader needs to end its load.
pub(super) struct Leader<K> {
    pub(super) attempt: Attempt,
    /// A copy of the key for the weigher and `ttl_by`, which run before the shard is locked.
    pub(super) key_for_hooks: Option<K>,
    pub(super) is_refresh: bool,
    /// Whether the fetch's time and failure count for this load. A batch's count for one of its keys alone.
    pub(super) is_counted: bool,
}

/// When a fetch began and ended.
#[derive(Clone, Copy)]
pub(super) struct FetchTime {
    began: u64,
    ended: u64,
    /// How many keys it was for.
    pub(super) keys: u64,
}

impl FetchTime {
    #[inline]
    pub(super) fn since<K, V>(engine: &Engine<K, V>, began: u64) -> Self {
        let ended = engine.cx.clock.now();
        Self {
            began,
            ended,
            keys: 1,
        }
    }
}

/// If it is dropped before it has finished, a waiter takes over.
pub(super) struct LeaderGuard<'a, K: Eq, V> {
    engine: &'a Engine<K, V>,
    /// This is `None` once the load has ended, or gone to others.
    leader: Option<Leader<K>>,
    /// How many nanoseconds the fetch took, until that has been recorded.
    unrecorded: Option<u64>,
}

impl<'a, K: Eq, V> LeaderGuard<'a, K, V> {
    #[inline]
    pub(super) fn new(engine: &'a Engine<K, V>, leader: Leader<K>) -> Self {
        Self {
            engine,
            leader: Some(leader),
            unrecorded: None,
        }
    }

    /// Passes the duty on to the caller.
    pub(super) fn into_inner(mut self) -> Leader<K> {
        self.leader.take().expect("the load has not ended")
    }

    #[inline]
    fn leader(&mut self) -> &mut Leader<K> {
        self.leader.as_mut().expect("the load has not ended")
    }

    #[inline]
    pub(super) fn fetch_id(&mut self) -> LoadId {
        self.leader().attempt.fetch
    }

    /// Makes this the load of a batch that the batch's one fetch is counted for.
    pub(super) fn count_for_batch(&mut self) {
        self.leader().is_counted = true;
        let hash = self.leader().attempt.hash;
        self.engine.lock(hash).count_load();
    }

    /// Ends the load with what its fetch found. `ttl` is the value's own.
    #[inline]
    pub(super) fn finish(&mut self, answer: Answer<'_, V>, time: FetchTime, ttl: Option<Duration>)
    where
        V: Clone + Send + Sync + 'static,
    {
        self.timed(time, |this| match answer {
            Answer::Value(value) => this.store(value, time, ttl),
            Answer::Absent => this.end_absent(),
            Answer::Failure(None) => this.resign(Resignation::Failed, None, true),
            Answer::Failure(error) => this.resign(Resignation::SharesError, error, true),
        });
    }

    /// Ends the part of a caller that has dropped its reservation.
    pub(super) fn decline(mut self, time: FetchTime) {
        self.timed(time, |this| {
            this.resign(Resignation::Failed, None, thread::panicking())
        });
    }

    #[inline(always)]
    fn timed(&mut self, time: FetchTime, end: impl FnOnce(&mut Self)) {
        self.unrecorded = (self.leader().is_counted).then_some(time.ended - time.began);
        if let Some(link) = &self.engine.pool {
            link.count_load(self.unrecorded.unwrap_or(0));
        }
        end(self);
        if let Some((reporter, nanos)) = self.engine.reporter.as_ref().zip(self.unrecorded) {
            reporter.record_fetch(nanos);
        }
    }

    /// Stores the value unless a write has revoked the load, and hands it to the waiters.
    #[inline]
    fn store(&mut self, value: &V, time: FetchTime, ttl: Option<Duration>)
    where
        V: Clone + Send + Sync + 'static,
    {
        let (engine, cx) = (self.engine, &self.engine.cx);
        let leader = self.leader();
        // A panic from here on is not the fetch's.
        leader.is_counted = false;
        let attempt = leader.attempt;
        let mut meta = match &leader.key_for_hooks {
            Some(key) => nesting::within(attempt.fetch, || {
                cx.config.meta(&cx.clock, attempt.hash, key, value, ttl)
            }),
            None => cx
                .config
                .usual_meta(&cx.clock, attempt.hash, Some(time.ended), ttl),
        };
        if cx.policy == Policy::CostAware && meta.cost.is_typical() {
            let nanos = ((time.ended - time.began) / time.keys).max(1);
            meta.cost = CostClass::new(Some(nanos), meta.weight);
        }
        // These are declared before the lock is taken, so that they are dropped after it.
        let (mut copy, mut out) = (Some(value.clone()), engine.pending_removals());
        let (_leader, waiters, mut new);

        let mut shard = engine.lock(attempt.hash);
        let ended = shard.end_load(attempt);
        (_leader, waiters) = (self.leader.take(), WakeGuard(ended.waiters));
        shard.count_fetch_time(&engine.cx, &mut self.unrecorded);
        if let Some(key) = ended.key
            && let Some(copy) = copy.take()
        {
            new = NewEntry::offer(attempt.hash, key, copy, meta);
            shard.put(cx, &mut new, Old::Unchecked, &mut out);
        }

        // The waiters go before the listeners, which may be slow. In a pool, making room runs those of
        // other caches.
        let outcome = || Outcome::Value(Arc::new(value.clone()));
        let follow_up = engine.unlock_written(shard);
        if engine.pool.is_some() {
            catch_panic(|| waiters.complete(outcome));
            engine.follow_up(follow_up, attempt.hash, &mut out);
        } else {
            engine.follow_up(follow_up, attempt.hash, &mut out);
            waiters.complete(outcome);
        }
        out.discard();
    }

    /// Tells the waiters that the source has no value, and removes the one that was being refreshed.
    #[inline(never)]
    fn end_absent(&mut self) {
        let (engine, attempt, is_refresh) =
            (self.engine, self.leader().attempt, self.leader().is_refresh);
        let mut out = engine.pending_removals();
        let (_leader, waiters);

        let mut shard = engine.lock(attempt.hash);
        let ended = shard.end_load(attempt);
        (_leader, waiters) = (self.leader.take(), WakeGuard(ended.waiters));
        shard.count_fetch_time(&engine.cx, &mut self.unrecorded);
        if let Some(key) = ended.key.filter(|_| is_refresh) {
            shard.remove(
                &engine.cx,
                attempt.hash.tag(),
                &key,
                Old::Unchecked,
                Cause::Removed,
                &mut out,
            );
        }
        engine.unlock_written(shard);
        waiters.complete(|| Outcome::Absent);
    }

    /// Ends this leader's part with no value. `error` is for the waiters, and `has_failed` for the stats.
    #[inline(never)]
    fn resign(&mut self, why: Resignation, error: Option<Erased>, has_failed: bool) {
        let Some(leader) = self.leader.take() else {
            return;
        };
        let (engine, attempt) = (self.engine, leader.attempt);

        let mut shard = engine.lock(attempt.hash);
        let resigned = shard.resign_load(attempt, why);
        shard.count_fetch_time(&engine.cx, &mut self.unrecorded);
        if has_failed && leader.is_counted {
            shard.count_load_failure();
        }
        if engine.cx.config.refreshes() {
            // It compares keys, and a panic in that must not cost the waiters their turn.
            catch_panic(|| shard.put_off_refresh(&engine.cx, attempt, &resigned));
        }
        drop(shard);

        match &resigned {
            Resigned::GoesOn(waiters) => waiters.fail_attempt(attempt.generation, error),
            Resigned::Ended(load) => {
                let outcome = || error.map_or(Outcome::Retry, Outcome::Error);
                WakeGuard(load.waiters.clone()).complete(outcome);
            }
        }
        if leader.is_refresh && leader.is_counted {
            let how = if has_failed {
                "failed"
            } else {
                "was cancelled"
            };
            let cache = engine.name.escape_debug();
            tracing::warn!("cache({cache}) - a refresh {how}, so the old value stays for now");
        }
    }
}

impl<K: Eq, V> Drop for LeaderGuard<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if self.leader.is_some() {
            match thread::panicking() {
                true => self.resign(Resignation::Failed, None, true),
                false => self.resign(Resignation::Cancelled, None, false),
            }
        }
    }
}

/// The waiters of a load that has ended. If a panic drops this, they start over.
struct WakeGuard(Option<Arc<Waiters>>);

impl WakeGuard {
    #[inline(always)]
    fn complete(mut self, outcome: impl FnOnce() -> Outcome) {
        if let Some(waiters) = &self.0 {
            waiters.complete(outcome());
            self.0 = None;
        }
    }
}

impl Drop for WakeGuard {
    #[inline]
    fn drop(&mut self) {
        if let Some(waiters) = &self.0 {
            waiters.complete(Outcome::Retry);
        }
    }
}
