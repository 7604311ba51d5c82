//! Chooses the one caller that refreshes a value which is near its end.
//!
//! The value has to stay readable, so the lease goes in a second key, the *lock*. A write to the value
//! does not touch the lock, so the refresh is instead stored only over the [`Version`] that it saw
//! before its fetch began.
//!
//! Between refreshes the lock may hold a *pause*: after a failure, and for the first half of a short
//! life. Its text is the last backoff in milliseconds, and it lasts until [`MEMORY`] of its TTL is left.

use std::time::Duration;

use super::lease::{Claim, Lease};
use super::round::Round;
use super::scripts::{self, Expected, SetArgs, Version};
use super::state::{Remote, Stored};
use crate::Error;
use crate::codec::is_lease;
use crate::net::{Effect, Expiry, Reading};

const LOCK_SUFFIX: &str = "!collection-cache-refresh";
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
/// How long a backoff is remembered after its end, so that the next can be twice as long.
const MEMORY: Duration = Duration::from_secs(60);
/// The most time between a cache's looks at a lock that another holds.
const POLL: Duration = Duration::from_secs(1);

impl Remote {
    pub(super) fn is_due(&self, expiry: Expiry) -> bool {
        self.settings.refresh_before.is_some() && self.settings.due_in(expiry.remaining()).is_zero()
    }

    /// Pauses the refresh of a value that is being stored for `ttl`, if `refresh_before` would come in
    /// the first half of that. Redis does not tell the other processes how long a life was.
    pub(super) async fn spare_first_half(&self, key: &str, ttl: Duration) {
        let half = ttl / 2;
        if self.settings.due_in(ttl) < half {
            (self.refresh_pauses).insert_with_ttl(key.to_owned(), (), half);
            let pause = |lock: &[u8]| scripts::set(lock, SetArgs(b"0", Some(half + MEMORY)), false);
            // After a failure, the value is only refreshed early.
            let _ = self.run(&[key, LOCK_SUFFIX].concat(), pause).await;
        }
    }

    /// Returns the right to refresh `key`, unless another caller has it or it is paused. Releasing
    /// the lease starts a backoff, until its successor is taken away.
    pub(super) async fn claim_refresh<'a>(
        &self,
        round: &'a Round<'a>,
        key: &str,
        expiry: Expiry,
    ) -> Result<Option<(Lease<'a>, Version)>, Error> {
        let poll = POLL.min(expiry.remaining() / 4);
        if !self.refresh_pauses.add_with_ttl(key.to_owned(), (), poll) {
            return Ok(None);
        }
        let Some(mut lease) = self.claim_lock(round, key).await? else {
            return Ok(None);
        };
        let reply = self.call(key, Effect::OtherWrite, Reading::Expiry, scripts::version);
        let reply = reply.await?;
        match redis::from_redis_value(reply.value) {
            Ok(version) if reply.expiry.is_some_and(|it| self.is_due(it)) => {
                Ok(Some((lease, version)))
            }
            // The key has been written or refreshed since it was read.
            _ => {
                lease.successor = None;
                Ok(None)
            }
        }
    }

    async fn claim_lock<'a>(
        &self,
        round: &'a Round<'a>,
        key: &str,
    ) -> Result<Option<Lease<'a>>, Error> {
        let lock = [key, LOCK_SUFFIX].concat();
        let (stored, expiry) = self.get(&lock, Reading::Expiry).await?;
        let (expected, text) = match &stored {
            Stored::Bytes(bytes) => (Expected::bytes(bytes), str::from_utf8(bytes).unwrap_or("")),
            _ => (Expected::nothing(), ""),
        };
        let held = Some(text).filter(|text| is_lease(text.as_bytes()));
        let wait = match held {
            Some(lease) => (self.patience(lease)).saturating_sub(self.first_met(lease).elapsed()),
            None => expiry.map_or(Duration::ZERO, |it| it.ttl.saturating_sub(MEMORY)),
        };
        if !wait.is_zero() || !round.admit_claim() {
            if held.is_none() {
                (self.refresh_pauses).insert_with_ttl(key.to_owned(), (), wait);
            }
            return Ok(None);
        }
        let last = Duration::from_millis(text.parse().unwrap_or(0));
        let longest = self.settings.refresh_before.unwrap_or_default();
        let backoff = (2 * last).min(longest).max(FIRST_BACKOFF);
        let mut lease = Lease::new(round, &lock, held);
        lease.successor = Some((backoff.as_millis().to_string(), backoff + MEMORY));
        Ok(matches!(lease.claim(&expected).await?, Claim::Won).then_some(lease))
    }
}
