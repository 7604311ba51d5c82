//! Decides what a load does next with a key, from what the key holds.
//!
//! A fetch may take keys itself, so each wait is noted in the in-process cache's graph of waits. If it
//! would close a cycle, the key is fetched instead, and that result is neither shared nor stored.
//!
//! No process can see a cycle that passes through another. But every such cycle has a take that is
//! inside a fetch and waits for another's lease. That take gives up `lease_ttl` after the holder was
//! first met, by when the lease of a holder that died has lapsed.

use collection_cache::__private::{Dependence, is_inside_fetch};
use tokio::time::Instant;

use super::fill::{FetchRight, Fill};
use super::flight::{Joined, SharedLoads};
use super::lease::{Claim, Lease, holder};
use super::read::{Call, Found};
use super::round::Round;
use super::scripts::{self, Expected};
use super::wait::WaitFor;
use crate::log::Redacted;
use crate::net::{Expiry, bars_writes};
use crate::{Cacheable, Encoding, Error};

pub(super) enum NextStep<'a, T> {
    Hit(Option<T>),
    Fetch(FetchRight<'a>),
    /// Fetch a successor to this value.
    Refresh(T, Expiry, FetchRight<'a>),
    Wait(WaitFor, Dependence),
    /// The key has just changed, or this round has no room for its lease. The next round reads it again.
    Again,
}

impl<'a, C: Encoding> Call<'a, C> {
    pub(super) async fn next_step<T: Cacheable>(
        &self,
        round: &'a Round<'a>,
        key: &str,
        found: Result<Found<T>, Error>,
    ) -> Result<NextStep<'a, T>, Error> {
        let remote = self.remote;
        let step = match found {
            Ok(Found::Hit(value)) => Ok(NextStep::Hit(value)),
            Ok(Found::Due(value, expiry)) => Ok(self.refresh(round, key, value, expiry).await),
            Ok(Found::Lease(lease)) => match self.wait_for_lease(round, &lease) {
                Some(step) => Ok(step),
                None => {
                    let expected = Expected::bytes(lease.as_bytes());
                    self.claim(round, key, &expected, Some(&lease)).await
                }
            },
            Ok(Found::Miss(expected)) if remote.settings.leases => {
                self.claim(round, key, &expected, None).await
            }
            Ok(Found::Miss(_) | Found::Doubtful) => self.join_unleased(round, key).await,
            Ok(Found::OtherType) => return Err(other_type(key)),
            Err(error) => Err(error),
        };
        let fill = match step {
            // Redis serves its hits, but for now takes no lease or keeps a stale value. A miss
            // would reach the source in any case, so this is no outage.
            Err(Error::Refused(cause))
                if bars_writes(&cause) || remote.pending.may_be_stale(key) =>
            {
                Fill::Refused(cause)
            }
            Err(_) if remote.settings.outage_fetches.is_some() => Fill::Skipped,
            step => return step,
        };
        Ok(self.join(&remote.unleased, key, round, fill))
    }

    async fn refresh<T>(
        &self,
        round: &'a Round<'a>,
        key: &str,
        value: T,
        expiry: Expiry,
    ) -> NextStep<'a, T> {
        match Box::pin(self.remote.claim_refresh(round, key, expiry)).await {
            Ok(Some((lease, version))) => {
                let (fill, leader) = (Fill::Refresh(lease, version), None);
                return NextStep::Refresh(value, expiry, FetchRight { fill, leader });
            }
            Ok(None) => {}
            Err(error) => (self.remote.counters.log).warn("could not begin a refresh", key, error),
        }
        NextStep::Hit(Some(value))
    }

    async fn claim<T>(
        &self,
        round: &'a Round<'a>,
        key: &str,
        expected: &Expected,
        stalled: Option<&str>,
    ) -> Result<NextStep<'a, T>, Error> {
        if !round.admit_claim() {
            return Ok(NextStep::Again);
        }
        let mut lease = Lease::new(round, key, stalled);
        // The flight is there before anyone can see the lease.
        let patience = self.remote.patience(lease.token());
        let flight = (self.remote.leased).join(lease.token(), round.fetch, patience);
        Ok(match (lease.claim(expected).await?, flight) {
            (Claim::Won, Joined::Leader(leader)) => NextStep::Fetch(FetchRight {
                leader: Some(leader),
                fill: Fill::Leased(lease),
            }),
            (Claim::Held(other), _) if let Some(step) = self.wait_for_lease(round, &other) => step,
            _ => NextStep::Again,
        })
    }

    /// Returns `None` if the patience with the lease's holder has run out.
    fn wait_for_lease<T>(&self, round: &'a Round<'a>, lease: &str) -> Option<NextStep<'a, T>> {
        let (remote, holder, now) = (self.remote, holder(lease), Instant::now());
        let Some(dependence) = Dependence::on(&[holder]) else {
            return Some(NextStep::Fetch(FetchRight::UNSHARED));
        };
        if let Some(flight) = remote.leased.follow(lease) {
            let has_patience = now < flight.deadline;
            return has_patience.then(|| NextStep::Wait(WaitFor::Flight(flight), dependence));
        }
        let met = remote.first_met(lease);
        let mut deadline = Some(met + remote.patience(lease)).filter(|it| now < *it)?;
        if is_inside_fetch() {
            deadline = deadline.min(met + remote.settings.lease_ttl);
        }
        Some(match now < deadline {
            true => NextStep::Wait(WaitFor::Lease(lease.to_owned(), deadline), dependence),
            false => self.join(&remote.bypassing, lease, round, Fill::Skipped),
        })
    }

    /// A doubted value may be a counter, so no lease takes its place while the fetch runs.
    async fn join_unleased<T: Cacheable>(
        &self,
        round: &'a Round<'a>,
        key: &str,
    ) -> Result<NextStep<'a, T>, Error> {
        let leader = match self.join(&self.remote.unleased, key, round, Fill::Skipped) {
            NextStep::Fetch(right) if right.leader.is_some() => right.leader,
            step => return Ok(step),
        };
        // The flight before this one may have finished since the key was read.
        let fill = match self.look_up(key).await? {
            Found::Hit(value) => return Ok(NextStep::Hit(value)),
            Found::Miss(expected) if !self.remote.settings.leases => Some(Fill::Unleased(expected)),
            Found::Doubtful if self.remote.pending.covers(key) => Some(Fill::Skipped),
            Found::Doubtful => {
                let version = self.remote.run(key, scripts::version).await?;
                redis::from_redis_value(version).ok().map(Fill::Replace)
            }
            _ => None,
        };
        let fetch = |fill| NextStep::Fetch(FetchRight { leader, fill });
        Ok(fill.map_or(NextStep::Again, fetch))
    }

    /// Leads the flight with this name, or else waits for it.
    fn join<T>(
        &self,
        flights: &'a SharedLoads,
        name: &str,
        round: &'a Round<'a>,
        fill: Fill<'a>,
    ) -> NextStep<'a, T> {
        match flights.join(name, round.fetch, self.remote.settings.load_patience) {
            Joined::Leader(leader) => NextStep::Fetch(FetchRight {
                leader: Some(leader),
                fill,
            }),
            Joined::Follower(flight) => match Dependence::on(&[flight.fetch]) {
                Some(dependence) => NextStep::Wait(WaitFor::Flight(flight), dependence),
                None => NextStep::Fetch(FetchRight::UNSHARED),
            },
        }
    }
}

fn other_type(key: &str) -> Error {
    Error::Refused(format!(
        "WRONGTYPE the key {} holds a hash, a list or the like, which `take` does not replace",
        Redacted(key)
    ))
}
