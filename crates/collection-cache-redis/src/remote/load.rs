//! `take` and `take_many`, past the local tier.
//!
//! A load goes in rounds. It finds the [`NextStep`] of each key, and runs one fetch for all the
//! keys that it has the right to fetch. Only then does it wait for the keys that others are loading.
//! It holds no lease while it waits, so two loads of overlapping keys cannot wait for each other.
//! If more keys are missing than it can keep leases alive for, it leaves the rest to the next round.

use std::any::type_name;
use std::collections::HashMap;
use std::pin::pin;

use collection_cache::__private::Within;

use super::read::{Call, Found};
use super::round::Round;
use super::step::NextStep;
use crate::fetch::Fetch;
use crate::net::pipelined;
use crate::settings::ExactTtl;
use crate::{Cacheable, Encoding, Error, TakeError};

/// What each key held when it was read.
type Reads<'a, T> = Vec<(&'a str, Result<Found<T>, Error>)>;

impl<C: Encoding> Call<'_, C> {
    pub async fn take<T: Cacheable, E: Send + Sync + 'static>(
        &self,
        key: &str,
        ttl: impl ExactTtl<T>,
        fetch: impl Fetch<T, E>,
    ) -> Result<Option<T>, TakeError<E>> {
        let found = self.look_up(key).await;
        if let Ok(Found::Hit(value)) = found {
            self.remote.counters.redis_hits.add(1);
            return Ok(value);
        }
        // Boxed, so that a hit does not carry the state of a load.
        let loaded = Box::pin(self.load(vec![(key, found)], ttl, fetch));
        Ok(loaded.await?.into_values().next())
    }

    /// The caller has removed duplicates from `keys`.
    pub async fn take_many<T: Cacheable, E: Send + Sync + 'static>(
        &self,
        keys: &[String],
        ttl: impl ExactTtl<T>,
        fetch: impl Fetch<T, E>,
    ) -> Result<HashMap<String, T>, TakeError<E>> {
        let reads = self.read_all(keys.iter().map(String::as_str).collect());
        self.load(reads.await, ttl, fetch).await
    }

    /// All keys are read before any is claimed, so that no lease ages behind large hits.
    async fn read_all<'k, T: Cacheable>(&self, keys: Vec<&'k str>) -> Reads<'k, T> {
        pipelined(keys, |key| async move { (key, self.look_up(key).await) }).await
    }

    async fn load<T: Cacheable, E: Send + Sync + 'static>(
        &self,
        mut reads: Reads<'_, T>,
        ttl: impl ExactTtl<T>,
        mut fetch: impl Fetch<T, E>,
    ) -> Result<HashMap<String, T>, TakeError<E>> {
        let (counters, mut values) = (&self.remote.counters, HashMap::new());
        while !reads.is_empty() {
            let round = &Round::new(self.remote);
            let steps = pipelined(reads, |(key, found)| async move {
                (key, self.next_step(round, key, found).await)
            });
            let (mut rights, mut due, mut waits) = (Vec::new(), Vec::new(), Vec::new());
            let (mut again, mut failure) = (Vec::new(), None);
            for (key, step) in steps.await {
                match step {
                    Ok(NextStep::Hit(value)) => {
                        counters.redis_hits.add(1);
                        values.extend(value.map(|value| (key.to_owned(), value)));
                    }
                    Ok(NextStep::Fetch(right)) => {
                        counters.misses.add(1);
                        rights.push((key, right));
                    }
                    Ok(NextStep::Refresh(value, expiry, right)) => {
                        counters.redis_hits.add(1);
                        due.push((key, value, expiry));
                        rights.push((key, right));
                    }
                    Ok(NextStep::Wait(wait, dependence)) => waits.push((key, wait, dependence)),
                    Ok(NextStep::Again) => again.push(key),
                    Err(error) => {
                        counters.misses.add(1);
                        failure = Some(TakeError::Cache(error));
                    }
                }
            }
            if failure.is_none() && !rights.is_empty() {
                let asked = rights.len();
                let fetched = pin!(self.fetch_and_fill(rights, &ttl, &mut fetch));
                let fetched = Within(round.fetch, fetched).await;
                due.retain(|(_, _, expiry)| !expiry.remaining().is_zero());
                match fetched {
                    Ok(fetched) => values.extend(fetched),
                    Err(error) if due.len() < asked => failure = Some(TakeError::Fetch(error)),
                    Err(_) => {
                        for (key, value, _) in due {
                            (counters.log).warn("a refresh failed", key, type_name::<E>());
                            values.insert(key.to_owned(), value);
                        }
                    }
                }
            }
            if let Some(failure) = failure {
                counters.misses.add(waits.len() + again.len());
                return Err(failure);
            }
            let waited = self.wait_for_all(waits, &mut values, &mut again);
            waited.await.map_err(TakeError::Fetch)?;
            reads = self.read_all(again).await;
        }
        Ok(values)
    }
}
