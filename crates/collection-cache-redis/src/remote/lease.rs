//! A lease: a token, unique to one load, that sits in the data key while the load runs.
//!
//! The token ends in its own TTL, so a waiter can tell when another client has prolonged it.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use redis::Value;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use super::scripts::{self, Expected, SetArgs};
use super::state::{Remote, Stored};
use crate::Error;
use crate::codec::{is_lease, lease_prefix};
use crate::net::{Effect, pipelined};

const FIRST_POLL: Duration = Duration::from_millis(2);
const LONGEST_POLL: Duration = Duration::from_millis(50);

/// Dropping a lease releases it. It is created before it is claimed, so that a claim that is
/// cancelled half-way is released too.
pub(super) struct Lease<'a> {
    remote: &'a Arc<Remote>,
    key: &'a str,
    pub token: String,
    may_be_stored: bool,
}

pub(super) enum Claim {
    Won,
    /// Another load holds this lease.
    Held(String),
    /// The key has changed in some other way.
    Changed,
}

impl<'a> Lease<'a> {
    pub fn new(remote: &'a Arc<Remote>, key: &'a str) -> Self {
        // The standard hasher's keys come from the operating system, and differ at each call.
        let random = || RandomState::new().hash_one(0_u8);
        let (prefix, millis) = (lease_prefix!(), remote.settings.lease_ttl.as_millis());
        let token = format!("{prefix}{:016x}{:016x}:{millis}", random(), random());
        Self {
            remote,
            key,
            token,
            may_be_stored: false,
        }
    }

    /// Puts the token in the key, if that still holds what was `expected`.
    pub async fn claim(&mut self, expected: &Expected) -> Result<Claim, Error> {
        self.may_be_stored = true;
        let reply = self.remote.put_lease(self.key, expected, &self.token).await;
        self.may_be_stored = matches!(reply, Ok(Value::Int(1)) | Err(Error::Unavailable(_)));
        Ok(match reply? {
            Value::Int(1) => Claim::Won,
            Value::BulkString(old) if is_lease(&old) => {
                String::from_utf8(old).map_or(Claim::Changed, Claim::Held)
            }
            _ => Claim::Changed,
        })
    }

    /// Drops a lease whose token is known to be gone from Redis.
    pub fn spent(mut self) {
        self.may_be_stored = false;
    }

    pub async fn release(self) {
        self.remote.release(self.key, &self.token).await;
        self.spent();
    }

    pub fn renewal(&self) -> (String, String) {
        (self.key.to_owned(), self.token.clone())
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        if self.may_be_stored {
            let (remote, (key, token)) = (Arc::clone(self.remote), self.renewal());
            self.remote
                .runtime
                .spawn(async move { remote.release(&key, &token).await });
        }
    }
}

impl Remote {
    /// How often a holder renews, and a waiter makes sure that it still waits for the right lease.
    pub(super) fn renewal_period(&self) -> Duration {
        self.settings.lease_ttl / 3
    }

    /// Renews `leases` until the result is dropped. A task does it, so that a fetch that holds up
    /// its own task keeps its lease.
    pub(super) fn renew(self: &Arc<Self>, leases: Vec<(String, String)>) -> AbortOnDropHandle<()> {
        let remote = Arc::clone(self);
        AbortOnDropHandle::new(self.runtime.spawn(async move {
            let remote = &*remote;
            loop {
                sleep(remote.renewal_period()).await;
                pipelined(leases.clone(), |(key, token)| async move {
                    // A failure leaves two more chances, and then costs only a refused fill.
                    let _ = remote
                        .put_lease(&key, &Expected::bytes(token.as_bytes()), &token)
                        .await;
                })
                .await;
            }
        }))
    }

    /// Returns once `key` no longer holds another process's `lease`, or cannot be read.
    pub(super) async fn watch(&self, key: &str, lease: &str) {
        let (began, mut pause) = (Instant::now(), FIRST_POLL);
        loop {
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_POLL);
            match self.get(key, true).await {
                Ok((Stored::Bytes(bytes), expiry)) if bytes == lease.as_bytes() => {
                    let prolonged = expiry.is_some_and(|expiry| expiry.ttl > stated_ttl(lease));
                    if prolonged || self.patience_left(began).is_zero() {
                        self.release(key, lease).await;
                    }
                }
                _ => return,
            }
        }
    }

    /// How much longer to wait for a load that was first seen at `began`.
    pub(super) fn patience_left(&self, began: Instant) -> Duration {
        let patience = self.settings.load_patience.unwrap_or(Duration::MAX);
        patience.saturating_sub(began.elapsed())
    }

    async fn put_lease(&self, key: &str, expected: &Expected, token: &str) -> Result<Value, Error> {
        let key = self.redis_key(key);
        let write = SetArgs(token.as_bytes(), Some(self.settings.lease_ttl));
        // Redis sends its notice of this write before the reply to an extra `PTTL`. Waiting for that
        // reply keeps the fill from taking the notice for another client's change.
        let drain = self.counters.uses_tracking;
        Ok(self
            .router
            .call(
                &key,
                scripts::swap(&key, expected, write),
                Effect::OtherWrite,
                drain,
            )
            .await?
            .value)
    }

    /// Ignores a failure, because the lease then lapses by itself.
    pub(super) async fn release(&self, key: &str, token: &str) {
        let key = self.redis_key(key);
        let _ = self
            .router
            .call(
                &key,
                scripts::release(&key, token),
                Effect::OtherWrite,
                false,
            )
            .await;
    }
}

/// The TTL at the end of a token, or zero for bytes that only look like a lease.
fn stated_ttl(lease: &str) -> Duration {
    let millis = lease.rsplit(':').next().and_then(|end| end.parse().ok());
    Duration::from_millis(millis.unwrap_or(0))
}
