//! A leader that fails, is cancelled, or outlives its call.

use std::fmt::Display;
use std::sync::{Arc, Weak};
use std::thread;

use super::Core;
use super::counts::CountAs;
use super::load::{Attempt, Leader};
use crate::background::catch_panic;
use crate::flight::{Failure, SharedError};
use crate::stats::Outcome;

impl<K: Eq, V> Leader<'_, K, V> {
    /// Counts the lookup of a refresh now, for a caller that does not wait for how it ends.
    pub(crate) fn count_lookup(&mut self, count_as: CountAs) {
        if let Some(attempt) = self.attempt.as_mut().filter(|it| it.owes_lookup) {
            attempt.owes_lookup = false;
            let (core, hash) = (self.core, attempt.hash);
            core.count_lookup(&core.lock(core.shard(hash)).table, hash, count_as);
        }
    }

    /// As [`finish`](Self::finish) with a failure, for a caller that can tell the log `why`.
    pub(crate) fn fail(&mut self, error: Option<SharedError>, why: &dyn Display) -> Option<V>
    where
        V: Clone,
    {
        self.resign(Failure::Failed(error), Outcome::Failed, Some(V::clone), why)
    }

    /// Ends the part of a leader that has panicked or gone.
    fn quit(&mut self, failure: Failure) {
        match thread::panicking() {
            true => self.resign(Failure::Failed(None), Outcome::Failed, None, &"it panicked"),
            false => self.resign(failure, Outcome::Cancelled, None, &"it was cancelled"),
        };
    }

    /// Ends the leader's part with no answer. In a refresh, it logs `why`, and returns a `copy` of the value that stays.
    #[inline(never)]
    fn resign(
        &mut self,
        failure: Failure,
        outcome: Outcome,
        copy: Option<fn(&V) -> V>,
        why: &dyn Display,
    ) -> Option<V> {
        let (core, attempt, now) = (self.core, self.attempt.take()?, self.core.clock.now());
        let (mut load, _wakeups, old);
        let mut locked = core.lock_in_drop(attempt.hash)?;
        load = locked.table.loads.remove(attempt.hash.tag(), attempt.load);
        let is_current = load.as_ref().is_some_and(|it| it.key.is_some());
        _wakeups = (load.as_mut()).map(|it| it.resign(attempt.fetch, &failure, &core.clock));
        locked.table.loads.put_back(&mut load);
        let key = attempt.key.as_ref().filter(|_| attempt.is_refresh);
        let found = key.and_then(|key| catch_panic(|| locked.find((attempt.hash, key))));
        let (place, entry) = found.unzip();
        let kept = entry.flatten().zip(copy);
        let lookup = kept.map_or(CountAs::Miss, |_| CountAs::StaleHit);
        attempt.count(&locked, now, outcome, lookup);
        old = kept.map(|(entry, copy)| copy(&entry.value));
        if is_current && let Some(refresh) = place.and_then(|it| locked.refresh_mut(it)) {
            core.rules.back_off(refresh);
        }
        drop(locked);
        if attempt.is_refresh {
            core.failed_refreshes.note(&core.name, now, why);
        }
        old
    }
}

impl<K: Eq, V> Drop for Leader<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if self.attempt.is_some() {
            self.quit(Failure::Cancelled);
        }
    }
}

/// A leader that outlives the call which made it one, and does not keep its cache alive.
pub(crate) struct OwnedLeader<K: Eq, V> {
    core: Weak<Core<K, V>>,
    attempt: Option<Attempt<K>>,
}

impl<K: Eq, V> OwnedLeader<K, V> {
    pub(crate) fn new(core: &Arc<Core<K, V>>, mut leader: Leader<'_, K, V>) -> Self {
        let (core, attempt) = (Arc::downgrade(core), leader.attempt.take());
        Self { core, attempt }
    }

    /// Counts and times a fetch from now, for a leader whose batch has not been counted.
    #[cfg(feature = "loading")]
    pub(crate) fn count_fetch(&mut self) {
        if let Some((attempt, core)) = self.attempt.as_mut().zip(self.core.upgrade()) {
            core.write(attempt.hash).table.counts().loads.add(1);
            attempt.began = Some(core.clock.now());
            core.metrics_due.set_now();
        }
    }

    /// Runs `end` on the leader, unless its part has ended or its cache has gone.
    pub(crate) fn end<R>(&mut self, end: impl FnOnce(&mut Leader<'_, K, V>) -> R) -> Option<R> {
        Some(end(&mut Leader {
            attempt: Some(self.attempt.take()?),
            core: &*self.core.upgrade()?,
            present: None,
            is_in_cycle: false,
        }))
    }

    /// Ends the part of a caller that has no value and does not say why. To the waiters that is a failure.
    pub(crate) fn decline(&mut self) {
        self.end(|it| it.quit(Failure::Failed(None)));
    }
}

impl<K: Eq, V> Drop for OwnedLeader<K, V> {
    fn drop(&mut self) {
        self.end(|_| ());
    }
}
