//! `take` and `take_many`, past the local tier.
//!
//! A load goes in rounds. It finds the [`NextStep`] of each key, and runs one fetch for all the
//! keys that it has the right to fetch. Only then does it wait for the keys that others are loading.
//! It holds no lease while it waits, so two loads of overlapping keys cannot wait for each other.
//! If more keys are missing than it can keep leases alive for, it leaves the rest to the next round.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::join_all;
use tokio::time::timeout;

use super::decoded::typed;
use super::fill::{FetchRight, Fill};
use super::flight::{Follower, Joined, LoadResult};
use super::lease::{Claim, Lease};
use super::read::{Call, Found};
use super::renewal::Renewer;
use super::scripts::Expected;
use crate::net::{bars_writes, pipelined};
use crate::settings::ExactTtl;
use crate::{Cacheable, Encoding, Error, TakeError};

enum NextStep<'a, T> {
    Hit(Option<T>),
    Fetch(FetchRight<'a>),
    Wait(WaitFor),
}

enum WaitFor {
    /// Another task of this process is loading the key without a lease.
    Flight(Follower),
    /// The key holds this lease. A task of this process may already hold it or be polling it.
    Lease(String, Option<Follower>),
    /// The key has just changed, or this round has no room for its lease. The next round reads it again.
    Nothing,
}

impl<C: Encoding> Call<'_, C> {
    pub async fn take<T, E, Fut>(
        &self,
        key: &str,
        ttl: impl ExactTtl<T>,
        fetch: impl FnOnce() -> Fut,
    ) -> Result<Option<T>, TakeError<E>>
    where
        T: Cacheable,
        E: Send + Sync + 'static,
        Fut: Future<Output = Result<Option<T>, E>>,
    {
        let found = match self.look_up(key).await {
            Ok(Found::Hit(value)) => {
                self.remote.counters.redis_hits.add(1);
                return Ok(value);
            }
            found => found,
        };
        let mut fetch = Some(fetch);
        let fetch_many = move |_| {
            let value = fetch.take().expect("a key is fetched once in a load")();
            async move {
                Ok(Vec::from_iter(
                    value.await?.map(|value| (key.to_owned(), value)),
                ))
            }
        };
        // Boxed, so that a hit does not carry the state of a load.
        let loaded = Box::pin(async move {
            let renewer = &Renewer::new(self.remote);
            let step = self.step_from(renewer, key, found).await;
            self.run_rounds(renewer, vec![(key, step)], ttl, fetch_many)
                .await
        });
        Ok(loaded.await?.into_values().next())
    }

    /// The caller has removed duplicates from `keys`.
    pub async fn take_many<T, E, Fut>(
        &self,
        keys: &[String],
        ttl: impl ExactTtl<T>,
        fetch: impl FnMut(Vec<String>) -> Fut,
    ) -> Result<HashMap<String, T>, TakeError<E>>
    where
        T: Cacheable,
        E: Send + Sync + 'static,
        Fut: Future<Output = Result<Vec<(String, T)>, E>>,
    {
        let keys = keys.iter().map(String::as_str).collect();
        let renewer = &Renewer::new(self.remote);
        let steps = self.steps(renewer, keys).await;
        self.run_rounds(renewer, steps, ttl, fetch).await
    }

    async fn run_rounds<'a, T, E, Fut>(
        &'a self,
        renewer: &'a Renewer<'a>,
        mut steps: Vec<(&'a str, Result<NextStep<'a, T>, Error>)>,
        ttl: impl ExactTtl<T>,
        mut fetch: impl FnMut(Vec<String>) -> Fut,
    ) -> Result<HashMap<String, T>, TakeError<E>>
    where
        T: Cacheable,
        E: Send + Sync + 'static,
        Fut: Future<Output = Result<Vec<(String, T)>, E>>,
    {
        let counters = &self.remote.counters;
        let mut values = HashMap::new();
        while !steps.is_empty() {
            let (mut rights, mut waits, mut failure) = (Vec::new(), Vec::new(), None);
            for (key, step) in steps {
                match step {
                    Ok(NextStep::Hit(value)) => {
                        counters.redis_hits.add(1);
                        values.extend(value.map(|value| (key.to_owned(), value)));
                    }
                    Ok(NextStep::Fetch(right)) => {
                        counters.misses.add(1);
                        rights.push((key, right));
                    }
                    Ok(NextStep::Wait(wait)) => waits.push((key, wait)),
                    Err(error) => {
                        counters.misses.add(1);
                        failure = Some(TakeError::Cache(error));
                    }
                }
            }
            if failure.is_none() && !rights.is_empty() {
                match self.fetch_and_fill(rights, &ttl, &mut fetch).await {
                    Ok(fetched) => values.extend(fetched),
                    Err(error) => failure = Some(TakeError::Fetch(error)),
                }
            }
            if let Some(failure) = failure {
                counters.misses.add(waits.len());
                return Err(failure);
            }
            let again = self
                .wait_for_all(waits, &mut values)
                .await
                .map_err(TakeError::Fetch)?;
            steps = self.steps(renewer, again).await;
        }
        Ok(values)
    }

    async fn steps<'a, T: Cacheable>(
        &'a self,
        renewer: &'a Renewer<'a>,
        keys: Vec<&'a str>,
    ) -> Vec<(&'a str, Result<NextStep<'a, T>, Error>)> {
        // All keys are read before any is claimed, so that no lease ages behind large hits.
        let found = pipelined(keys, |key| async move { (key, self.look_up(key).await) }).await;
        renewer.begin_round();
        pipelined(found, |(key, found)| async move {
            (key, self.step_from(renewer, key, found).await)
        })
        .await
    }

    async fn step_from<'a, T: Cacheable>(
        &'a self,
        renewer: &'a Renewer<'a>,
        key: &'a str,
        found: Result<Found<T>, Error>,
    ) -> Result<NextStep<'a, T>, Error> {
        let remote = self.remote;
        let step = match found {
            Ok(Found::Hit(value)) => return Ok(NextStep::Hit(value)),
            // The fetch of this very key has asked for it, and must not wait for itself.
            _ if self.is_fetching(key) => return Ok(NextStep::Fetch(FetchRight::UNSHARED)),
            Ok(Found::Lease(lease)) => return Ok(self.wait_for_lease(lease)),
            Ok(Found::Miss(expected)) if remote.settings.leases => {
                self.claim(renewer, key, &expected).await
            }
            Ok(Found::Miss(_)) => self.join_unleased(key).await,
            Err(error) => Err(error),
        };
        match step {
            // Redis serves its hits, but for now takes no lease or keeps a stale value. A miss
            // would reach the source in any case, so this is no outage.
            Err(Error::Refused(cause)) if bars_writes(&cause) || remote.pending.covers(key) => {
                Ok(self.join_by_key(key, Fill::Refused(cause)))
            }
            Err(_) if remote.settings.outage_fetches.is_some() => {
                Ok(self.join_by_key(key, Fill::Skipped))
            }
            step => step,
        }
    }

    async fn claim<'a, T>(
        &'a self,
        renewer: &'a Renewer<'a>,
        key: &'a str,
        expected: &Expected,
    ) -> Result<NextStep<'a, T>, Error> {
        if !renewer.admit_claim() {
            return Ok(NextStep::Wait(WaitFor::Nothing));
        }
        let mut lease = Lease::new(renewer, key);
        // The flight is there before anyone can see the lease.
        let leader = Some(self.remote.leased.lead(lease.token()));
        Ok(match lease.claim(expected).await? {
            Claim::Won => NextStep::Fetch(FetchRight {
                leader,
                fill: Fill::Leased(lease),
            }),
            Claim::Held(other) => self.wait_for_lease(other),
            Claim::Changed => NextStep::Wait(WaitFor::Nothing),
        })
    }

    fn wait_for_lease<'a, T>(&self, lease: String) -> NextStep<'a, T> {
        let flight = self.remote.leased.follow(&lease);
        NextStep::Wait(WaitFor::Lease(lease, flight))
    }

    async fn join_unleased<'a, T: Cacheable>(
        &'a self,
        key: &'a str,
    ) -> Result<NextStep<'a, T>, Error> {
        let leader = match self.join_by_key(key, Fill::Skipped) {
            NextStep::Fetch(right) if right.leader.is_some() => right.leader,
            step => return Ok(step),
        };
        // The flight before this one may have finished since the key was read.
        Ok(match self.look_up(key).await? {
            Found::Hit(value) => NextStep::Hit(value),
            Found::Lease(lease) => self.wait_for_lease(lease),
            Found::Miss(expected) => NextStep::Fetch(FetchRight {
                leader,
                fill: Fill::Unleased(expected),
            }),
        })
    }

    fn join_by_key<'a, T>(&'a self, key: &str, fill: Fill<'a>) -> NextStep<'a, T> {
        match self.remote.unleased.join(key) {
            Joined::Leader(leader) => NextStep::Fetch(FetchRight {
                leader: Some(leader),
                fill,
            }),
            // The leader may be waiting for the permit that this task holds.
            Joined::Follower(_) if self.has_permit() => NextStep::Fetch(FetchRight::UNSHARED),
            Joined::Follower(follower) => NextStep::Wait(WaitFor::Flight(follower)),
        }
    }

    /// Adds what the waits bring to `values`, and returns the keys that need another round.
    async fn wait_for_all<'a, T: Cacheable, E: Send + Sync + 'static>(
        &self,
        waits: Vec<(&'a str, WaitFor)>,
        values: &mut HashMap<String, T>,
    ) -> Result<Vec<&'a str>, Arc<E>> {
        let counters = &self.remote.counters;
        let (mut again, mut failure) = (Vec::new(), None);
        let mut waiting = Vec::new();
        for (key, wait) in waits {
            waiting.push(async move { (key, self.wait(key, wait).await) });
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
            None => Ok(again),
        }
    }

    async fn wait(&self, key: &str, wait: WaitFor) -> Option<LoadResult> {
        let remote = self.remote;
        let (follower, lease) = match wait {
            WaitFor::Nothing => return None,
            WaitFor::Flight(follower) => (follower, None),
            WaitFor::Lease(lease, Some(follower)) => (follower, Some(lease)),
            // One task polls Redis for all that wait here.
            WaitFor::Lease(lease, None) => match remote.leased.join(&lease) {
                Joined::Follower(follower) => (follower, Some(lease)),
                Joined::Leader(_watcher) => {
                    remote.watch(key, &lease).await;
                    return None;
                }
            },
        };
        let began = follower.began;
        // The leader may have lost its lease, which only another round can tell.
        let limit = remote.renewal_period().min(remote.patience_left(began));
        let outcome = timeout(limit, follower.outcome()).await;
        if let (Err(_), Some(lease)) = (&outcome, lease)
            && remote.patience_left(began).is_zero()
        {
            remote.release(key, &lease).await;
        }
        outcome.ok()?
    }
}
