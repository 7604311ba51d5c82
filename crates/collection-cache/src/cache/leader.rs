//! A leader that fails, is cancelled, or outlives its call.

use std::fmt::Display;
use std::sync::{Arc, Weak};
use std::thread;

use super::Core;
use super::counts::CountAs;
use super::load::{Leader, Turn};
use crate::background::catch_panic;
use crate::flight::{Failure, SharedError};
use crate::stats::Outcome;

impl<K: Eq, V> Leader<'_, K, V> {
    /// Counts the lookup of a refresh now, for a caller that does not wait for how it ends.
    pub(crate) fn count_lookup(&mut self, count_as: CountAs) {
        if let Some(turn) = self.turn.as_mut().filter(|it| it.owes_lookup) {
            turn.owes_lookup = false;
            let locked = self.core.lock(self.core.shard(turn.hash));
            self.core.count_lookup(&locked.table, turn.hash, count_as);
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
        let (core, turn, now) = (self.core, self.turn.take()?, self.core.clock.now());
        let (mut load, _wakeups, old);
        let mut locked = core.lock_in_drop(turn.hash)?;
        load = locked.table.loads.remove(turn.hash.tag(), turn.load);
        let is_current = load.as_ref().is_some_and(|it| it.key.is_some());
        _wakeups = (load.as_mut()).map(|it| it.resign(turn.fetch, &failure, &core.clock));
        locked.table.loads.put_back(&mut load);
        let key = turn.key.as_ref().filter(|_| turn.is_refresh);
        let found = key.and_then(|key| catch_panic(|| locked.find((turn.hash, key))));
        let (place, entry) = found.unzip();
        let kept = entry.flatten().zip(copy);
        let lookup = kept.map_or(CountAs::Miss, |_| CountAs::StaleHit);
        turn.count(&locked, now, outcome, lookup);
        old = kept.map(|(entry, copy)| copy(&entry.value));
        if is_current && let Some(refresh) = place.and_then(|it| locked.refresh_mut(it)) {
            core.rules.back_off(refresh);
        }
        drop(locked);
        if turn.is_refresh {
            core.failed_refreshes.note(&core.name, now, why);
        }
        old
    }
}

impl<K: Eq, V> Drop for Leader<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if self.turn.is_some() {
            self.quit(Failure::Cancelled);
        }
    }
}

/// A leader that outlives the call which made it one, and does not keep its cache alive.
pub(crate) struct OwnedLeader<K: Eq, V> {
    core: Weak<Core<K, V>>,
    turn: Option<Turn<K>>,
}

impl<K: Eq, V> OwnedLeader<K, V> {
    pub(crate) fn new(core: &Arc<Core<K, V>>, mut leader: Leader<'_, K, V>) -> Self {
        let (core, turn) = (Arc::downgrade(core), leader.turn.take());
        Self { core, turn }
    }

    /// Counts and times a fetch from now, for a leader whose batch has not been counted.
    #[cfg(feature = "loading")]
    pub(crate) fn count_fetch(&mut self) {
        if let Some((turn, core)) = self.turn.as_mut().zip(self.core.upgrade()) {
            core.write(turn.hash).table.counts().loads.add(1);
            turn.began = Some(core.clock.now());
            core.metrics_due.set_now();
        }
    }

    /// Runs `end` on the leader, unless its part has ended or its cache has gone.
    pub(crate) fn end<R>(&mut self, end: impl FnOnce(&mut Leader<'_, K, V>) -> R) -> Option<R> {
        Some(end(&mut Leader {
            turn: Some(self.turn.take()?),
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
