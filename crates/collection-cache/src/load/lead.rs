//! The duty of the caller that runs a flight's fetch: to land it, whatever happens.

use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{slice, thread};

use super::flight::{Flight, Outcome};
use super::meter::Meter;
use super::nesting;
use crate::engine::Engine;
use crate::hash::KeyHash;

/// After a failed refresh, the old value is served this long before the next attempt.
const REFRESH_RETRY: Duration = Duration::from_secs(1);

pub(crate) struct Lead<K: Eq, V> {
    /// Weak, so that a detached fetch does not keep a dropped cache's entries.
    engine: Weak<Engine<K, V>>,
    hash: KeyHash,
    key: Option<K>,
    flight: Arc<Flight>,
    term: u64,
    landed: bool,
}

impl<K: Eq, V> Lead<K, V> {
    pub(super) fn new(
        engine: &Arc<Engine<K, V>>,
        hash: KeyHash,
        key: K,
        flight: Arc<Flight>,
        term: u64,
    ) -> Self {
        Self {
            engine: Arc::downgrade(engine),
            hash,
            key: Some(key),
            flight,
            term,
            landed: false,
        }
    }

    pub(crate) fn flight(&self) -> &Arc<Flight> {
        &self.flight
    }

    /// Runs the fetch and lands the flight with its result.
    pub(crate) async fn run<E>(
        self,
        meter: &Meter,
        fetch: impl Future<Output = Result<V, E>>,
    ) -> Result<V, Arc<E>>
    where
        V: Clone + Send + Sync + 'static,
        E: Send + Sync + 'static,
    {
        let result = meter.run(slice::from_ref(&self.flight), fetch).await;
        match &result {
            Ok(value) => self.succeed(value),
            Err(error) => self.give_up(Outcome::Error(error.clone())),
        }
        result
    }

    /// Stores the value unless a write has revoked the flight, and hands it to the waiters.
    pub(crate) fn succeed(mut self, value: &V)
    where
        V: Clone + Send + Sync + 'static,
    {
        let Some((engine, key)) = self.engine.upgrade().zip(self.key.take()) else {
            return;
        };
        let (cx, tag) = (&engine.cx, self.hash.tag());
        let (terms, copy) = nesting::within(slice::from_ref(&self.flight), || {
            (cx.terms(self.hash, &key, value, None), value.clone())
        });
        // Declared before the lock is taken, so that a value left unstored is dropped after it.
        let mut unstored = Some((tag, key, copy));
        let mut out = engine.outbox();
        let mut shard = engine.lock(self.hash);
        if shard.flights.remove(tag, &self.flight)
            && let Some(entry) = unstored.take()
        {
            shard.put(cx, entry, terms, &mut out);
        }
        drop(shard);
        engine.restore_limits(self.hash, &mut out);

        // Unlisted, the flight gains no more waiters. They go before the listeners, which may be slow.
        if Arc::strong_count(&self.flight) > 1 {
            self.flight.land(Outcome::Value(Arc::new(value.clone())));
        }
        self.landed = true;
    }

    /// Lands the flight with no value.
    pub(crate) fn give_up(mut self, outcome: Outcome) {
        self.end(outcome, true);
    }

    fn end(&mut self, outcome: Outcome, failed: bool) {
        self.landed = true;
        let mut last = true;
        if let Some(engine) = self.engine.upgrade() {
            let (cx, tag) = (&engine.cx, self.hash.tag());
            let mut shard = engine.lock(self.hash);
            // Under the shard's lock, so that nobody takes over between the count and the removal.
            last = self.flight.resign();
            if last {
                shard.flights.remove(tag, &self.flight);
            }
            if failed
                && cx.rules.refresh_after.is_some()
                && let Some(key) = &self.key
            {
                let retry = cx.clock.after(REFRESH_RETRY);
                shard.amend(cx, tag, key, |it| it.refresh_at = it.refresh_at.max(retry));
            }
        }
        if last {
            self.flight.land(outcome);
        } else {
            self.flight.set_back(self.term, outcome);
        }
    }
}

impl<K: Eq, V> Drop for Lead<K, V> {
    fn drop(&mut self) {
        if !self.landed {
            self.end(Outcome::Abandoned, thread::panicking());
        }
    }
}
