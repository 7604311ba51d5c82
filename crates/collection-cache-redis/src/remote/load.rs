//! `take` and `take_many`, past the local tier.
//!
//! A load goes in rounds. Each key takes a [`Step`]; one fetch serves all the keys whose turn it is;
//! and only then does the load wait for the keys that others are loading. It holds no lease while
//! it waits, so two loads of overlapping keys cannot wait for each other.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::join_all;
use tokio::time::{Duration, timeout};

use super::fill::{Fill, Turn};
use super::flight::{Follower, Outcome, Role};
use super::lease::{Claim, Lease};
use super::mirror::typed;
use super::scripts::Expected;
use super::{Call, Found};
use crate::net::{bars_writes, pipelined};
use crate::{Cacheable, Encoding, Error, TakeError};

enum Step<'a, T> {
    Hit(Option<T>),
    Fetch(Turn<'a>),
    Wait(Wait),
}

enum Wait {
    /// For a load without a lease.
    Flight(Follower),
    /// For a lease, and the flight in this process that holds or watches it, if any.
    Lease(String, Option<Follower>),
    /// The key has just changed.
    No,
}

impl<C: Encoding> Call<'_, C> {
    pub async fn take<T, E, Fut>(
        &self,
        key: &str,
        ttl: Option<Duration>,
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
            let step = self.step_from(key, found).await;
            self.run_rounds(vec![(key, step)], ttl, fetch_many).await
        });
        Ok(loaded.await?.into_values().next())
    }

    /// `keys` are distinct.
    pub async fn take_many<T, E, Fut>(
        &self,
        keys: &[String],
        fetch: impl FnMut(Vec<String>) -> Fut,
    ) -> Result<HashMap<String, T>, TakeError<E>>
    where
        T: Cacheable,
        E: Send + Sync + 'static,
        Fut: Future<Output = Result<Vec<(String, T)>, E>>,
    {
        let keys = keys.iter().map(String::as_str).collect();
        self.run_rounds(self.steps(keys).await, None, fetch).await
    }

    async fn run_rounds<'a, T, E, Fut>(
        &'a self,
        mut steps: Vec<(&'a str, Result<Step<'a, T>, Error>)>,
        ttl: Option<Duration>,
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
            let (mut turns, mut waits, mut failure) = (Vec::new(), Vec::new(), None);
            for (key, step) in steps {
                match step {
                    Ok(Step::Hit(value)) => {
                        counters.redis_hits.add(1);
                        values.extend(value.map(|value| (key.to_owned(), value)));
                    }
                    Ok(Step::Fetch(turn)) => {
                        counters.misses.add(1);
                        turns.push((key, turn));
                    }
                    Ok(Step::Wait(wait)) => waits.push((key, wait)),
                    Err(error) => {
                        counters.misses.add(1);
                        failure = Some(TakeError::Cache(error));
                    }
                }
            }
            if failure.is_none() && !turns.is_empty() {
                match self.fetch_and_fill(turns, ttl, &mut fetch).await {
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
            steps = self.steps(again).await;
        }
        Ok(values)
    }

    async fn steps<'a, T: Cacheable>(
        &'a self,
        keys: Vec<&'a str>,
    ) -> Vec<(&'a str, Result<Step<'a, T>, Error>)> {
        pipelined(keys, |key| async move {
            (key, self.step_from(key, self.look_up(key).await).await)
        })
        .await
    }

    async fn step_from<'a, T: Cacheable>(
        &'a self,
        key: &'a str,
        found: Result<Found<T>, Error>,
    ) -> Result<Step<'a, T>, Error> {
        let remote = self.remote;
        let step = match found {
            Ok(Found::Hit(value)) => return Ok(Step::Hit(value)),
            // The fetch of this very key has asked for it, and must not wait for itself.
            _ if self.is_fetching(key) => return Ok(Step::Fetch(Turn::ALONE)),
            Ok(Found::Lease(lease)) => return Ok(self.wait_for_lease(lease)),
            Ok(Found::Miss(expected)) if remote.settings.leases => self.claim(key, &expected).await,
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
        key: &'a str,
        expected: &Expected,
    ) -> Result<Step<'a, T>, Error> {
        let mut lease = Lease::new(self.remote, key);
        // The flight is there before anyone can see the lease.
        let leader = Some(self.remote.leased.lead(&lease.token));
        Ok(match lease.claim(expected).await? {
            Claim::Won => Step::Fetch(Turn {
                leader,
                fill: Fill::Leased(lease),
            }),
            Claim::Held(other) => self.wait_for_lease(other),
            Claim::Changed => Step::Wait(Wait::No),
        })
    }

    fn wait_for_lease<'a, T>(&self, lease: String) -> Step<'a, T> {
        let flight = self.remote.leased.follow(&lease);
        Step::Wait(Wait::Lease(lease, flight))
    }

    async fn join_unleased<'a, T: Cacheable>(&'a self, key: &'a str) -> Result<Step<'a, T>, Error> {
        let leader = match self.join_by_key(key, Fill::Skipped) {
            Step::Fetch(turn) if turn.leader.is_some() => turn.leader,
            step => return Ok(step),
        };
        // The flight before this one may have landed since the key was read.
        Ok(match self.look_up(key).await? {
            Found::Hit(value) => Step::Hit(value),
            Found::Lease(lease) => self.wait_for_lease(lease),
            Found::Miss(expected) => Step::Fetch(Turn {
                leader,
                fill: Fill::Unleased(expected),
            }),
        })
    }

    fn join_by_key<'a, T>(&'a self, key: &str, fill: Fill<'a>) -> Step<'a, T> {
        match self.remote.unleased.join(key) {
            Role::Leader(leader) => Step::Fetch(Turn {
                leader: Some(leader),
                fill,
            }),
            // The leader may be waiting for that very permit.
            Role::Follower(_) if self.has_permit() => Step::Fetch(Turn::ALONE),
            Role::Follower(follower) => Step::Wait(Wait::Flight(follower)),
        }
    }

    /// Adds what the waits bring to `values`, and returns the keys that need another round.
    async fn wait_for_all<'a, T: Cacheable, E: Send + Sync + 'static>(
        &self,
        waits: Vec<(&'a str, Wait)>,
        values: &mut HashMap<String, T>,
    ) -> Result<Vec<&'a str>, Arc<E>> {
        let counters = &self.remote.counters;
        let (mut again, mut failure) = (Vec::new(), None);
        let mut waiting = Vec::new();
        for (key, wait) in waits {
            waiting.push(async move { (key, self.wait(key, wait).await) });
        }
        // A value or an error of another type is no answer.
        for (key, outcome) in join_all(waiting).await {
            match outcome {
                Some(Outcome::Loaded(value)) if let Some(value) = typed(&value) => {
                    counters.shared_loads.add(1);
                    values.extend(value.map(|value| (key.to_owned(), value)));
                }
                Some(Outcome::Failed(error)) if error.is::<E>() => {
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

    async fn wait(&self, key: &str, wait: Wait) -> Option<Outcome> {
        let remote = self.remote;
        let (follower, lease) = match wait {
            Wait::No => return None,
            Wait::Flight(follower) => (follower, None),
            Wait::Lease(lease, Some(follower)) => (follower, Some(lease)),
            // One task polls Redis for all that wait here.
            Wait::Lease(lease, None) => match remote.leased.join(&lease) {
                Role::Follower(follower) => (follower, Some(lease)),
                Role::Leader(_watcher) => {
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
