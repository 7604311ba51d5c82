//! Writes to Redis.

use std::time::Duration;

use redis::{Cmd, Value};

use super::decoded::decoded;
use super::invalidation::Invalidation;
use super::read::Call;
use super::scripts::{self, Expected, SetArgs};
use super::state::Stored;
use crate::net::Effect;
use crate::target::Target;
use crate::{Cacheable, Encoding, Error};

impl<C: Encoding> Call<'_, C> {
    /// The caller has handled a `ttl` of zero.
    pub async fn set<T: Cacheable>(
        &self,
        key: &str,
        value: &T,
        ttl: Duration,
    ) -> Result<(), Error> {
        let bytes = self.codec.encode(value)?;
        self.remote.pending.note_ttl(ttl);
        let tracked = self.local_tier.is_some() && self.remote.counters.uses_tracking;
        let set = scripts::set(
            &self.remote.redis_key(key),
            SetArgs(&bytes, Some(ttl)),
            tracked,
        );
        self.overwrite(key, value, set, Effect::Overwrite(key))
            .await
            .map(drop)
    }

    pub async fn set_if<T: Cacheable>(
        &self,
        key: &str,
        value: &T,
        present: bool,
        ttl: Duration,
    ) -> Result<bool, Error> {
        let bytes = self.codec.encode(value)?;
        self.remote.pending.note_ttl(ttl);
        let write = SetArgs(&bytes, Some(ttl));
        let set = scripts::set_if(&self.remote.redis_key(key), self.codec, present, write);
        self.remote.settle(key).await?;
        if present {
            self.overwrite(key, value, set, Effect::OverwriteIf(key))
                .await
        } else {
            // If this fails, a value in the key is either ours or one that was meant to stay.
            self.remote.forget(&Target::Key(key.to_owned()));
            self.write(key, value, set, Effect::OverwriteIf(key)).await
        }
    }

    /// A write that makes the old value stale, so that it must go even if the write fails.
    async fn overwrite<T: Cacheable>(
        &self,
        key: &str,
        value: &T,
        set: Cmd,
        effect: Effect<'_>,
    ) -> Result<bool, Error> {
        let invalidation = Invalidation::new(self.remote, vec![Target::Key(key.to_owned())]);
        // Lets a deletion that is on its way go first. If that fails, this write does its job.
        let _ = self.remote.settle(key).await;
        let written = self.write(key, value, set, effect).await;
        match &written {
            Ok(true) => invalidation.overwritten(),
            Ok(false) => invalidation.cancel(),
            // A server that is too full to write can still delete the old value.
            Err(Error::Refused(_)) => invalidation.run().await?,
            Err(error) => return Err(invalidation.retry_later(error.clone())),
        }
        written
    }

    async fn write<T: Cacheable>(
        &self,
        key: &str,
        value: &T,
        set: Cmd,
        effect: Effect<'_>,
    ) -> Result<bool, Error> {
        let ticket = self.ticket(key);
        let reply = self
            .remote
            .router
            .call(&self.remote.redis_key(key), set, effect, ticket.is_some())
            .await?;
        let written = reply.value != Value::Int(0);
        match ticket {
            Some(ticket) if written => {
                self.remote.unleased.revoke(key);
                ticket.keep_written(decoded(Some(value)), reply.expiry);
            }
            _ => self.remote.forget(&Target::Key(key.to_owned())),
        }
        Ok(written)
    }

    /// A failure does not delete the key, because no fetch could bring a counter back.
    pub async fn increment(&self, key: &str, delta: i64, ttl: Duration) -> Result<i64, Error> {
        let target = Target::Key(key.to_owned());
        self.remote.forget(&target);
        self.remote.settle(key).await?;
        let sum = match self.codec.decimal {
            true => self.add_in_redis(key, delta, ttl).await,
            false => self.add_here(key, delta, ttl).await,
        };
        self.remote.forget(&target);
        sum
    }

    async fn add_in_redis(&self, key: &str, delta: i64, ttl: Duration) -> Result<i64, Error> {
        let (key, delta) = (self.remote.redis_key(key), delta.to_string());
        let add = scripts::increment(&key, self.codec, SetArgs(delta.as_bytes(), Some(ttl)));
        match self
            .remote
            .router
            .call(&key, add, Effect::OtherWrite, false)
            .await?
            .value
        {
            Value::BulkString(sum) => self.codec.decode(&sum),
            _ => Err(Error::NotAnInteger),
        }
    }

    /// Compare-and-swap, for an encoding whose integers Redis cannot read.
    async fn add_here(&self, key: &str, delta: i64, ttl: Duration) -> Result<i64, Error> {
        let redis_key = self.remote.redis_key(key);
        loop {
            let (sum, expected, ttl) = match self.remote.get(key, false).await?.0 {
                Stored::Nothing => (delta, Expected::nothing(), Some(ttl)),
                Stored::Bytes(old) if self.codec.is_value(&old) => {
                    let sum = self
                        .codec
                        .decode::<i64>(&old)
                        .ok()
                        .and_then(|n| n.checked_add(delta));
                    (sum.ok_or(Error::NotAnInteger)?, Expected::bytes(&old), None)
                }
                Stored::Bytes(old) => (delta, Expected::bytes(&old), Some(ttl)),
                Stored::OtherType => return Err(Error::NotAnInteger),
            };
            let swap = scripts::swap(
                &redis_key,
                &expected,
                SetArgs(&self.codec.encode(&sum)?, ttl),
            );
            if self
                .remote
                .router
                .call(&redis_key, swap, Effect::OtherWrite, false)
                .await?
                .value
                == Value::Int(1)
            {
                return Ok(sum);
            }
        }
    }
}
