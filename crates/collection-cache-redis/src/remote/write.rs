//! Writes to Redis.

use std::time::Duration;

use futures_util::future::join;
use redis::Value;

use super::decoded::decoded;
use super::invalidation::Invalidation;
use super::read::Call;
use super::scripts::{self, Expected, SetArgs};
use super::state::Stored;
use crate::net::{Effect, Reading};
use crate::target::Target;
use crate::{Cacheable, Encoding, Error};

impl<C: Encoding> Call<'_, C> {
    /// The caller has handled a `ttl` of zero.
    pub async fn set<T: Cacheable>(
        &self,
        key: &str,
        value: &T,
        ttl: Duration,
    ) -> Result<bool, Error> {
        let (remote, bytes) = (self.remote, self.codec.encode(value)?);
        remote.pending.note_ttl(ttl);
        let (target, sent) = (Target::Key(key.to_owned()), remote.pending.now());
        let write = async {
            let ticket = self.ticket(key);
            let tracked = ticket.is_some() && remote.counters.uses_tracking;
            let set = |key: &[u8]| scripts::set(key, SetArgs(&bytes, Some(ttl)), tracked);
            let reading = self.local_tier.map_or(Reading::Nothing, |_| Reading::Copy);
            let reply = remote.call(key, Effect::Overwrite(key), reading, set);
            let reply = join(remote.spare_first_half(key, ttl), reply).await.1?;
            remote.unleased.revoke(key);
            match ticket {
                Some(ticket) => ticket.keep_written(decoded(Some(value)), reply.expiry),
                None => remote.forget(&target),
            }
            remote.pending.settled(&target, sent);
            Ok(true)
        };
        self.overwrite(key, write).await
    }

    /// The local tier keeps no copy, so that a key that stays absent is not tracked.
    pub async fn set_if<T: Cacheable>(
        &self,
        key: &str,
        value: &T,
        present: bool,
        ttl: Duration,
    ) -> Result<bool, Error> {
        let (remote, bytes) = (self.remote, self.codec.encode(value)?);
        remote.pending.note_ttl(ttl);
        let args = SetArgs(&bytes, Some(ttl));
        let set = |key: &[u8]| scripts::set_if(key, self.codec, present, args);
        let write = async {
            let reply = remote.call(key, Effect::OverwriteIf(key), Reading::Value, set);
            Ok(reply.await?.value != Value::Int(0))
        };
        let write = self.change(key, write, |wrote| *wrote);
        match present {
            true => self.overwrite(key, write).await,
            // If this fails, a value in the key is either ours or one that was meant to stay.
            false => write.await,
        }
    }

    /// A write that makes the old value stale, so that it must go even if the write fails.
    async fn overwrite(
        &self,
        key: &str,
        write: impl Future<Output = Result<bool, Error>>,
    ) -> Result<bool, Error> {
        let invalidation = Invalidation::new(self.remote, vec![Target::Key(key.to_owned())]);
        // Lets a deletion that is on its way go first. If that fails, this write does its job.
        let _ = self.remote.settle(key).await;
        let written = write.await;
        match &written {
            Ok(_) => invalidation.cancel(),
            // A server that is too full to write can still delete the old value.
            Err(Error::Refused(_)) => invalidation.run().await?,
            Err(error) => return Err(invalidation.retry_later(error.clone())),
        }
        written
    }

    /// A write that depends on the old value, so that a pending deletion has to come first. If it
    /// `has_written`, later reads have no reason to doubt the key.
    async fn change<R>(
        &self,
        key: &str,
        write: impl Future<Output = Result<R, Error>>,
        has_written: fn(&R) -> bool,
    ) -> Result<R, Error> {
        let (remote, target) = (self.remote, Target::Key(key.to_owned()));
        let (sent, failovers) = (remote.pending.now(), remote.pending.failovers());
        remote.forget(&target);
        remote.settle(key).await?;
        if remote.pending.is_under_prefix(key) {
            // The retry of that removal would undo the write.
            let cause = "a failed `remove_prefix` of this key is pending, so it was not written";
            return Err(Error::Unavailable(cause.into()));
        }
        let result = write.await;
        remote.forget(&target);
        if remote.pending.failovers() != failovers {
            // The write may have met a value that the failover brought back.
            return Err(Error::Unavailable("a failover came in a write".into()));
        }
        if result.as_ref().is_ok_and(has_written) {
            remote.pending.settled(&target, sent);
        }
        result
    }

    /// A failure does not delete the key, because no fetch could bring a counter back.
    pub async fn increment(&self, key: &str, delta: i64, ttl: Duration) -> Result<i64, Error> {
        let add = async {
            match self.codec.decimal {
                true => self.add_in_redis(key, delta, ttl).await,
                false => self.add_here(key, delta, ttl).await,
            }
        };
        self.change(key, add, |_| true).await
    }

    async fn add_in_redis(&self, key: &str, delta: i64, ttl: Duration) -> Result<i64, Error> {
        let delta = delta.to_string();
        let args = SetArgs(delta.as_bytes(), Some(ttl));
        let add = |key: &[u8]| scripts::increment(key, self.codec, args);
        match self.remote.run(key, add).await? {
            Value::BulkString(sum) => self.codec.decode(&sum),
            _ => Err(Error::NotAnInteger),
        }
    }

    /// Compare-and-swap, for an encoding whose integers Redis cannot read.
    async fn add_here(&self, key: &str, delta: i64, ttl: Duration) -> Result<i64, Error> {
        loop {
            let (sum, expected, ttl) = match self.remote.get(key, Reading::Value).await?.0 {
                Stored::Nothing => (delta, Expected::nothing(), Some(ttl)),
                Stored::Bytes(old) if self.codec.is_value(&old) => {
                    let number = self.codec.decode::<i64>(&old).ok();
                    let sum = number.and_then(|number| number.checked_add(delta));
                    (sum.ok_or(Error::NotAnInteger)?, Expected::bytes(&old), None)
                }
                Stored::Bytes(old) => (delta, Expected::bytes(&old), Some(ttl)),
                Stored::OtherType | Stored::Doubtful => return Err(Error::NotAnInteger),
            };
            let bytes = self.codec.encode(&sum)?;
            let swap = |key: &[u8]| scripts::swap(key, &expected, SetArgs(&bytes, ttl));
            if self.remote.run(key, swap).await? == Value::Int(1) {
                return Ok(sum);
            }
        }
    }
}
