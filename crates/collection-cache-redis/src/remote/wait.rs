//! Waits for keys that others are loading.

use std::collections::HashMap;
use std::sync::Arc;

use collection_cache::__private::Dependence;
use futures_util::future::join_all;
use tokio::time::{Instant, timeout, timeout_at};

use super::decoded::typed;
use super::flight::{Follower, Joined, LoadResult};
use super::lease::holder;
use super::read::Call;
use super::state::Remote;
use crate::{Cacheable, Encoding};

pub(super) enum WaitFor {
    /// Another task of this cache is loading the key without a lease.
    Flight(Follower),
    /// Another task of this cache holds this lease.
    OwnLease(String, Follower),
    /// Another cache or process holds this lease. The wait ends at the deadline, if there is one.
    OtherLease(String, Option<Instant>),
}

impl<C: Encoding> Call<'_, C> {
    /// Adds what the waits bring to `values`, and the keys that need another round to `again`.
    pub(super) async fn wait_for_all<'a, T: Cacheable, E: Send + Sync + 'static>(
        &self,
        waits: Vec<(&'a str, WaitFor, Dependence)>,
        values: &mut HashMap<String, T>,
        again: &mut Vec<&'a str>,
    ) -> Result<(), Arc<E>> {
        let counters = &self.remote.counters;
        let (mut waiting, mut failure) = (Vec::new(), None);
        for (key, wait, dependence) in waits {
            waiting.push(async move {
                let _dependence = dependence;
                (key, self.remote.wait(key, wait).await)
            });
        }
        // If the result is of another type than this caller wants, the key needs another round.
        for (key, outcome) in join_all(waiting).await {
            match outcome {
                Some(LoadResult::Loaded(value)) if let Some(value) = typed(&value) => {
                    counters.shared_loads.add(1);
                    values.extend(value.map(|value| (key.to_owned(), value)));
                }
                Some(LoadResult::Failed(error)) if error.is::<E>() => {
                    counters.misses.add(1);
                    failure = error.downcast().ok();
                }
                _ => again.push(key),
            }
        }
        match failure {
            Some(error) => {
                counters.misses.add(again.len());
                Err(error)
            }
            None => Ok(()),
        }
    }
}

impl Remote {
    async fn wait(&self, key: &str, wait: WaitFor) -> Option<LoadResult> {
        match wait {
            WaitFor::Flight(flight) => self.follow(flight, key, None).await,
            WaitFor::OwnLease(lease, flight) => self.follow(flight, key, Some(&lease)).await,
            WaitFor::OtherLease(lease, None) => self.watch_together(key, &lease).await,
            WaitFor::OtherLease(lease, Some(deadline)) => {
                let watched = timeout_at(deadline, self.watch_together(key, &lease));
                watched.await.ok()?
            }
        }
    }

    /// One task polls Redis for all that wait here.
    async fn watch_together(&self, key: &str, lease: &str) -> Option<LoadResult> {
        match self.watched.join(lease, holder(lease)) {
            Joined::Follower(flight) => self.follow(flight, key, Some(lease)).await,
            Joined::Leader(_watcher) => {
                self.watch(key, lease).await;
                None
            }
        }
    }

    async fn follow(&self, flight: Follower, key: &str, lease: Option<&str>) -> Option<LoadResult> {
        let began = flight.began;
        // The leader may have lost its lease, which only another round can tell.
        let limit = self.renewal_period().min(self.patience_left(began));
        let outcome = timeout(limit, flight.outcome()).await;
        if let (Err(_), Some(lease)) = (&outcome, lease)
            && self.patience_left(began).is_zero()
        {
            self.release(key, lease).await;
        }
        outcome.ok()?
    }
}
