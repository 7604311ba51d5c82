//! A leader that outlives the call which made it one: that of a detached fetch, or of a reservation.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::fetched::Answer;
use super::leader::{FetchTime, Leader, LeaderGuard};
use super::role::Fetcher;
use crate::engine::SharedEngine;

/// A [`LeaderGuard`] that does not keep the entries of a dropped cache alive.
pub(crate) struct OwnedLeader<K: Eq, V> {
    engine: Weak<SharedEngine<K, V>>,
    leader: Option<Leader<K>>,
    began: u64,
    /// Whether being dropped is its way of saying that the fetch has failed.
    is_reservation: bool,
}

impl<K: Eq, V> OwnedLeader<K, V> {
    pub(super) fn new(
        engine: &Arc<SharedEngine<K, V>>,
        leader: LeaderGuard<'_, K, V>,
        began: u64,
    ) -> Self {
        Self {
            engine: Arc::downgrade(engine),
            leader: Some(leader.into_inner()),
            began,
            is_reservation: false,
        }
    }

    /// The lookup counts as a miss even in a refresh, since the caller is told so.
    pub(crate) fn reserving(engine: &Arc<SharedEngine<K, V>>, fetcher: Fetcher<'_, K, V>) -> Self {
        let mut this = Self::new(engine, fetcher.leader, engine.cx.clock.now());
        this.is_reservation = true;
        this
    }

    /// Runs `end` on the leader, unless the load has ended or its cache has gone.
    fn attach(&mut self, end: impl FnOnce(LeaderGuard<'_, K, V>, FetchTime)) {
        if let Some((engine, leader)) = self.engine.upgrade().zip(self.leader.take()) {
            end(
                LeaderGuard::new(&engine, leader),
                FetchTime::since(&engine, self.began),
            );
        }
    }
}

impl<K: Eq, V: Clone + Send + Sync + 'static> OwnedLeader<K, V> {
    pub(super) fn finish(mut self, answer: Answer<'_, V>, ttl: Option<Duration>) {
        self.attach(|mut leader, time| leader.finish(answer, time, ttl));
    }

    pub(crate) fn store(self, value: &V, ttl: Option<Duration>) {
        self.finish(Answer::Value(value), ttl);
    }
}

impl<K: Eq, V> Drop for OwnedLeader<K, V> {
    fn drop(&mut self) {
        if self.leader.is_some() {
            let is_reservation = self.is_reservation;
            self.attach(|leader, time| match is_reservation {
                true => leader.decline(time),
                false => drop(leader),
            });
        }
    }
}
