//! The duty of the caller that runs a fetch: to end its load, whatever happens.

use std::sync::Arc;
use std::thread;

use super::fetched::Answer;
use crate::engine::Engine;
use crate::flight::{Flight, LoadId, Outcome, nesting};
use crate::removal::{Cause, catch_panic};
use crate::shard::{LoadTicket, Unlisted};

/// A load that has yet to be ended.
pub(super) struct Load<K> {
    pub(super) ticket: LoadTicket,
    /// A copy of the key for the weigher and `ttl_by`, which run before the shard is locked.
    pub(super) key_for_hooks: Option<K>,
    pub(super) is_refresh: bool,
    /// Whether a failure counts for this load. A batch's failure counts for one of its keys alone.
    pub(super) counts_failure: bool,
}

/// When a fetch began and ended, in a cache that times its fetches.
#[derive(Clone, Copy)]
pub(super) struct FetchTime {
    began: u64,
    ended: u64,
}

impl FetchTime {
    #[inline]
    pub(super) fn begin<K, V>(engine: &Engine<K, V>) -> Option<u64> {
        (engine.reporter.is_some() || engine.pool.is_some()).then(|| engine.cx.clock.now())
    }

    #[inline]
    pub(super) fn end<K, V>(engine: &Engine<K, V>, began: Option<u64>) -> Option<Self> {
        began.map(|began| Self {
            began,
            ended: engine.cx.clock.now(),
        })
    }
}

/// If it is dropped before it has finished, the load's waiters start over.
pub(super) struct LeaderGuard<'a, K: Eq, V> {
    engine: &'a Engine<K, V>,
    /// This is `None` once the load has been taken off its shard's list.
    load: Option<Load<K>>,
    /// How many nanoseconds the fetch took, unless the shard has counted that.
    unrecorded: Option<u64>,
}

impl<'a, K: Eq, V> LeaderGuard<'a, K, V> {
    #[inline]
    pub(super) fn new(engine: &'a Engine<K, V>, load: Load<K>) -> Self {
        Self {
            engine,
            load: Some(load),
            unrecorded: None,
        }
    }

    /// Passes the duty on to the caller.
    pub(super) fn into_load(mut self) -> Load<K> {
        self.load.take().expect("the load has not ended")
    }

    #[inline]
    fn load(&mut self) -> &mut Load<K> {
        self.load.as_mut().expect("the load has not ended")
    }

    #[inline]
    pub(super) fn fetch_id(&mut self) -> LoadId {
        self.load().ticket.fetch
    }

    /// Makes this the load of a batch that the batch's one fetch is counted for.
    pub(super) fn count_for_batch(&mut self) {
        self.load().counts_failure = true;
        let hash = self.load().ticket.hash;
        self.engine.lock(hash).count_load();
    }

    /// Ends the load with what its fetch found.
    #[inline]
    pub(super) fn finish(mut self, answer: Answer<'_, V>, time: Option<FetchTime>)
    where
        V: Clone + Send + Sync + 'static,
    {
        self.unrecorded = time.map(|it| it.ended - it.began);
        if let Some(link) = &self.engine.pool {
            link.count_load(self.unrecorded.unwrap_or(0));
        }
        match answer {
            Answer::Value(value) => self.store(value, time.map(|it| it.ended)),
            Answer::Absent => self.end_absent(),
            Answer::Failure(error) => {
                self.resign(error.map_or(Outcome::Retry, Outcome::Error), true);
            }
        }
        if let Some((reporter, nanos)) = self.engine.reporter.as_ref().zip(self.unrecorded) {
            reporter.record_fetch(nanos);
        }
    }

    /// Stores the value unless a write has revoked the load, and hands it to the waiters.
    #[inline]
    fn store(&mut self, value: &V, now: Option<u64>)
    where
        V: Clone + Send + Sync + 'static,
    {
        let (engine, cx) = (self.engine, &self.engine.cx);
        let load = self.load();
        // A panic from here on is not the fetch's.
        load.counts_failure = false;
        let ticket = load.ticket;
        let meta = match &load.key_for_hooks {
            Some(key) => nesting::within(ticket.fetch, || cx.meta(ticket.hash, key, value, None)),
            None => cx.config.usual_meta(&cx.clock, ticket.hash, now),
        };
        // These are declared before the lock is taken, so that they are dropped after it.
        let (mut copy, mut out) = (Some(value.clone()), engine.pending_removals());
        let (_load, waiters);

        let mut shard = engine.lock(ticket.hash);
        let Unlisted { key, flight } = shard.unlist_load(ticket);
        (_load, waiters) = (self.load.take(), Waiters(flight));
        shard.count_if_quick(&engine.cx, &mut self.unrecorded);
        if let Some(key) = key
            && let Some(copy) = copy.take()
        {
            shard.put(cx, (ticket.hash, key, copy), meta, &mut out);
        }
        drop(shard);

        // The waiters go before the listeners, which may be slow. In a pool, making room runs those of
        // other caches.
        let outcome = || Outcome::Value(Arc::new(value.clone()));
        if engine.pool.is_some() {
            catch_panic(|| waiters.complete(outcome));
            engine.restore_limits(ticket.hash, &mut out);
        } else {
            engine.restore_limits(ticket.hash, &mut out);
            waiters.complete(outcome);
        }
        catch_panic(|| drop(out.deliver()));
    }

    /// Tells the waiters that the source has no value, and removes the one that was being refreshed.
    #[inline(never)]
    fn end_absent(&mut self) {
        let (engine, ticket, is_refresh) =
            (self.engine, self.load().ticket, self.load().is_refresh);
        let mut out = engine.pending_removals();
        let (_load, waiters);

        let mut shard = engine.lock(ticket.hash);
        let Unlisted { key, flight } = shard.unlist_load(ticket);
        (_load, waiters) = (self.load.take(), Waiters(flight));
        shard.count_if_quick(&engine.cx, &mut self.unrecorded);
        if let Some(key) = key.filter(|_| is_refresh) {
            shard.remove(
                &engine.cx,
                ticket.hash.tag(),
                &key,
                Cause::Removed,
                &mut out,
            );
        }
        drop(shard);
        waiters.complete(|| Outcome::Absent);
    }

    /// Ends this leader's part with no answer. The load goes on if it has another leader.
    #[inline(never)]
    fn resign(&mut self, outcome: Outcome, has_failed: bool) {
        let Some(load) = self.load.take() else {
            return;
        };
        let (engine, ticket) = (self.engine, load.ticket);
        let waiters;

        let mut shard = engine.lock(ticket.hash);
        let (Unlisted { key, flight }, was_last) = shard.resign_load(ticket);
        let (ended, going_on) = if was_last {
            (flight, None)
        } else {
            (None, flight)
        };
        waiters = Waiters(ended);
        shard.count_if_quick(&engine.cx, &mut self.unrecorded);
        if has_failed && load.counts_failure {
            shard.count_load_failure();
        }
        if engine.cx.config.refreshes() {
            shard.put_off_refresh(&engine.cx, ticket, key.as_ref());
        }
        drop(shard);

        match going_on {
            Some(flight) => flight.fail_attempt(ticket.generation, outcome),
            None => waiters.complete(|| outcome),
        }
        if load.is_refresh && load.counts_failure {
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
        if self.load.is_some() {
            self.resign(Outcome::Retry, thread::panicking());
        }
    }
}

/// The waiters of a load that is no longer listed. If a panic drops this, they start over.
struct Waiters(Option<Arc<Flight>>);

impl Waiters {
    #[inline]
    fn complete(mut self, outcome: impl FnOnce() -> Outcome) {
        if let Some(flight) = &self.0 {
            flight.complete(outcome());
            self.0 = None;
        }
    }
}

impl Drop for Waiters {
    #[inline]
    fn drop(&mut self) {
        if let Some(flight) = &self.0 {
            flight.complete(Outcome::Retry);
        }
    }
}
