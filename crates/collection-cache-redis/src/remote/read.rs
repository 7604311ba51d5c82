//! Reads from Redis, and the view of the cache that each call has.

use std::any::type_name;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::FutureExt;

use super::decoded::decoded;
use super::local_tier::{LocalTier, Ticket};
use super::scripts::Expected;
use super::state::{Remote, Stored};
use crate::codec::{Codec, NOT_FOUND, is_lease};
use crate::net::{Expiry, Reading};
use crate::target::Target;
use crate::{Cacheable, Encoding, Error};

/// One call's view of the cache.
pub(crate) struct Call<'a, C> {
    pub remote: &'a Arc<Remote>,
    pub codec: &'a Arc<Codec<C>>,
    /// `None` if there is no local tier, or this call skips it.
    pub local_tier: Option<&'a LocalTier>,
}

/// What a key holds in Redis.
pub(super) enum Found<T> {
    /// A value, or `None` for a not-found marker.
    Hit(Option<T>),
    /// A value that this cache may try to refresh.
    Due(T, Expiry),
    Lease(String),
    /// The key holds nothing of use. A fill must find these contents unchanged.
    Miss(Expected),
    /// A hash, a list or the like, which no fetch may replace.
    OtherType,
    /// What may be stale, and is replaced only once a fetch has found a value.
    Doubtful,
}

/// What a read has found, and the key's expiry if it asked for that.
type Read<T> = Result<(Found<T>, Option<Expiry>), Error>;

impl<'a, C: Encoding> Call<'a, C> {
    pub fn new(remote: &'a Arc<Remote>, codec: &'a Arc<Codec<C>>) -> Self {
        Self {
            remote,
            codec,
            local_tier: remote.local_tier.as_deref(),
        }
    }

    /// A caller that `can_refresh` gets no copy that is due for one.
    pub fn local_hit<T: Cacheable>(&self, key: &str, can_refresh: bool) -> Option<Option<T>> {
        let would_refresh = || can_refresh && !self.remote.refresh_pauses.contains_key(key);
        self.local_tier?.get(key, would_refresh)
    }

    /// Reads past the local tier, which the caller has tried.
    pub async fn get<T: Cacheable>(&self, key: &str) -> Result<Option<T>, Error> {
        let counters = &self.remote.counters;
        match self.probe(key, Reading::Value).await {
            Ok((Found::Hit(value), _)) => {
                counters.redis_hits.add(1);
                Ok(value)
            }
            other => {
                counters.misses.add(1);
                other.map(|_| None)
            }
        }
    }

    pub async fn exists(&self, key: &str) -> Result<bool, Error> {
        if let Some(copy) = self.local_tier.and_then(|local_tier| local_tier.peek(key)) {
            return Ok(copy.is_some());
        }
        Ok(match self.read(key, Reading::Value).await?.0 {
            Stored::Nothing | Stored::Doubtful => false,
            Stored::Bytes(bytes) => self.codec.is_value(&bytes),
            Stored::OtherType => true,
        })
    }

    /// Reads a key that is to be fetched if it is absent. Redis may track that key if a lease is to
    /// follow, because that is a change, and ends the tracking.
    pub(super) async fn look_up<T: Cacheable>(&self, key: &str) -> Result<Found<T>, Error> {
        let remote = self.remote;
        let reading = (remote.settings.refresh_before).map_or(Reading::Value, |_| Reading::Expiry);
        let read = match remote.settings.leases && !remote.is_refused_leases.load(Relaxed) {
            true => self.read_and_keep(key, reading).await?,
            false => Box::pin(self.probe(key, reading)).await?,
        };
        Ok(match read {
            (Found::Hit(Some(value)), Some(expiry))
                if remote.is_due(expiry) && !remote.refresh_pauses.contains_key(key) =>
            {
                Found::Due(value, expiry)
            }
            (found, _) => found,
        })
    }

    /// Reads a key that may stay absent, and so must not be tracked. A hit is read again for the
    /// local tier, which the caller does not wait for.
    async fn probe<T: Cacheable>(&self, key: &str, reading: Reading) -> Read<T> {
        let uses_tracking = self.remote.counters.uses_tracking;
        let Some(local_tier) = self.local_tier.filter(|_| uses_tracking) else {
            return self.read_and_keep(key, reading).await;
        };
        let (stored, expiry) = self.read(key, reading).await?;
        let found = self.interpret(key, stored);
        if matches!(found, Found::Hit(_)) && !local_tier.has_ticket(key) {
            self.copy_in_background::<T>(key.to_owned());
        }
        Ok((found, expiry))
    }

    fn copy_in_background<T: Cacheable>(&self, key: String) {
        let (remote, codec) = (Arc::clone(self.remote), Arc::clone(self.codec));
        let mut copy = Box::pin(async move {
            let call = Call::new(&remote, &codec);
            // After an error there is no copy, and the next read reports the cause.
            let _ = call.read_and_keep::<T>(&key, Reading::Copy).await;
        });
        // The first poll sends the read, ahead of a removal that the caller may send next.
        if copy.as_mut().now_or_never().is_none() {
            tokio::spawn(copy);
        }
    }

    /// Reads a key from Redis, and keeps a hit in the local tier. `reading` applies if there is none.
    async fn read_and_keep<T: Cacheable>(&self, key: &str, reading: Reading) -> Read<T> {
        let reading = self.local_tier.map_or(reading, |_| Reading::Copy);
        // The ticket comes first: an invalidation that `settle` misses will revoke it.
        let ticket = self.ticket(key);
        let (stored, expiry) = self.read(key, reading).await?;
        let found = self.interpret(key, stored);
        if let (Found::Hit(value), Some(ticket), Some(expiry)) = (&found, ticket, expiry) {
            self.remote.pending.note_ttl(expiry.ttl);
            ticket.keep_read(decoded(value.as_ref()), expiry);
        }
        Ok((found, expiry))
    }

    /// Reads a key, after deleting it if its invalidation is pending.
    async fn read(&self, key: &str, reading: Reading) -> Result<(Stored, Option<Expiry>), Error> {
        let remote = self.remote;
        loop {
            let (sent, failovers) = (remote.pending.now(), remote.pending.failovers());
            match remote.settle(key).await {
                // If Redis answers but will not delete the key, that stays in doubt.
                Ok(()) | Err(Error::Refused(_)) => {}
                Err(error) => return Err(error),
            }
            let is_doubted = remote.pending.may_be_stale(key);
            let mut read = remote.get(key, reading).await?;
            match read.0 {
                Stored::Bytes(_) if is_doubted => read = (Stored::Doubtful, None),
                Stored::Nothing if is_doubted => {
                    remote.pending.settled(&Target::Key(key.into()), sent)
                }
                _ => {}
            }
            // A failover during the read may have made the key pending only after `settle`.
            if remote.pending.failovers() == failovers {
                return Ok(read);
            }
        }
    }

    fn interpret<T: Cacheable>(&self, key: &str, stored: Stored) -> Found<T> {
        let bytes = match stored {
            Stored::Nothing => return Found::Miss(Expected::nothing()),
            Stored::OtherType => {
                self.count_bad::<T>(key, 0);
                return Found::OtherType;
            }
            Stored::Doubtful => return Found::Doubtful,
            Stored::Bytes(bytes) => bytes,
        };
        if self.codec.is_marker(&bytes) {
            return Found::Hit(None);
        }
        if is_lease(&bytes)
            && let Ok(lease) = str::from_utf8(&bytes)
        {
            return Found::Lease(lease.to_owned());
        }
        match self.codec.decode(&bytes) {
            Ok(value) if !is_lease(&bytes) => return Found::Hit(Some(value)),
            // go-zero stores these for "nothing", so they do not count as bad values.
            _ if bytes.is_empty() || bytes == NOT_FOUND => {}
            _ => self.count_bad::<T>(key, bytes.len()),
        }
        Found::Miss(Expected::bytes(&bytes))
    }

    /// The decoder's message stays out of the log, because it may quote the value.
    fn count_bad<T>(&self, key: &str, bytes: usize) {
        self.remote.counters.bad_values.add(1);
        let cause = format_args!("{bytes} bytes are not a `{}`", type_name::<T>());
        let message = "a stored value is undecodable or too large";
        self.remote.counters.log.warn(message, key, cause);
    }

    pub(super) fn ticket<'k>(&'k self, key: &'k str) -> Option<Ticket<'k>> {
        self.local_tier.map(|local_tier| local_tier.ticket(key))
    }
}
