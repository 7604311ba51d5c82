//! Runs a fetch, and stores what it returns.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::join;
use redis::{Cmd, Value};
use tokio::sync::Semaphore;

use super::decoded::{Decoded, decoded};
use super::flight::{Leader, LoadResult};
use super::lease::Lease;
use super::read::Call;
use super::scripts::{self, Expected, SetArgs, Version};
use crate::codec::NOT_FOUND;
use crate::fetch::{Fetch, Fetched};
use crate::net::{Effect, Reading, pipelined};
use crate::settings::ExactTtl;
use crate::target::Target;
use crate::{Cacheable, Encoding, Error};

/// How many bytes of one load's values may be on their way to Redis at a time. The renewals of its
/// other leases queue behind them, and on a slow link would otherwise come too late.
const FILL_BYTES: usize = 1 << 20;

/// The right to fetch a key.
pub(super) struct FetchRight<'a> {
    pub fill: Fill<'a>,
    pub leader: Option<Leader<'a>>,
}

pub(super) enum Fill<'a> {
    Leased(Lease<'a>),
    /// The lease is on the key's lock, and the result replaces this version of its value.
    Refresh(Lease<'a>, Version),
    /// A value that the fetch finds replaces this version of a doubted one. Otherwise that stays.
    Replace(Version),
    /// Leases are off, so the result is stored if the key still holds what it held before the fetch.
    Unleased(Expected),
    /// The result will not be stored, so such fetches are limited in number.
    Skipped,
    /// The result will not be stored, because Redis has refused a write with this message.
    Refused(String),
}

impl Fill<'_> {
    /// The command that stores `write`. With nothing to store, a refresh deletes the outdated value.
    fn command(&self, key: &[u8], write: Option<SetArgs<'_>>) -> Option<Cmd> {
        match self {
            Self::Leased(lease) => Some(scripts::swap(key, &lease.chain(), write?)),
            Self::Refresh(_, version) => Some(scripts::refresh(key, version, write)),
            Self::Replace(version) => Some(scripts::refresh(key, version, Some(write?))),
            Self::Unleased(expected) => Some(scripts::swap(key, expected, write?)),
            Self::Skipped | Self::Refused(_) => None,
        }
    }
}

impl<C: Encoding> Call<'_, C> {
    /// Fails only if the fetch does. A fetched value reaches the caller even if it cannot be stored.
    pub(super) async fn fetch_and_fill<T: Cacheable, E: Send + Sync + 'static>(
        &self,
        rights: Vec<(&str, FetchRight<'_>)>,
        ttl: &impl ExactTtl<T>,
        fetch: &mut impl Fetch<T, E>,
    ) -> Fetched<T, E> {
        let keys = rights.iter().map(|(key, _)| (*key).to_owned()).collect();
        let uncached = rights
            .iter()
            .any(|(_, right)| matches!(right.fill, Fill::Skipped | Fill::Refused(_)));
        let fetched = match uncached {
            true => self.remote.uncached_fetches.run(|| fetch(keys)).await,
            false => fetch(keys).await,
        };
        let mut fetched = match fetched {
            Ok(fetched) => HashMap::<_, _>::from_iter(fetched),
            Err(error) => {
                let outcome = &LoadResult::Failed(Arc::clone(&error) as _);
                pipelined(rights, |(_, right)| right.finish(outcome.clone())).await;
                return Err(error);
            }
        };
        let mut fills = Vec::with_capacity(rights.len());
        for (key, right) in rights {
            fills.push((key, right, fetched.remove(key)));
        }
        let room = &Semaphore::new(FILL_BYTES);
        let filled = pipelined(fills, |(key, right, value)| {
            self.fill(key, right, value, ttl, room)
        });
        Ok(filled.await.into_iter().flatten().collect())
    }

    async fn fill<T: Cacheable>(
        &self,
        key: &str,
        mut right: FetchRight<'_>,
        value: Option<T>,
        ttl: &impl ExactTtl<T>,
        room: &Semaphore,
    ) -> Option<(String, T)> {
        let (remote, copy) = (self.remote, decoded(value.as_ref()));
        let ttl = (remote.settings).fetched_ttl(value.is_some(), ttl(value.as_ref()));
        let bytes = match (&right.fill, &value) {
            (Fill::Refused(cause), _) => Some(Err(Error::Refused(cause.clone()))),
            (Fill::Skipped, _) | (Fill::Replace(_), None) => None,
            _ if ttl.is_zero() => None,
            (_, Some(value)) => Some(self.codec.encode(value)),
            (_, None) => Some(Ok(NOT_FOUND.to_vec())),
        };
        let count_failure = |error: &Error| remote.counters.count_failed_fill(key, error);
        let bytes = bytes.and_then(|bytes| bytes.inspect_err(count_failure).ok());
        let size = bytes.as_ref().map_or(0, Vec::len).min(FILL_BYTES);
        let room = room.acquire_many(size as u32).await;
        let write = bytes.as_deref().map(|bytes| SetArgs(bytes, Some(ttl)));
        if let Some(command) = right.fill.command(&remote.redis_key(key), write) {
            remote.pending.note_ttl(ttl);
            let pause = async {
                if value.is_some() && bytes.is_some() {
                    Box::pin(remote.spare_first_half(key, ttl)).await;
                }
            };
            match join(pause, self.store(key, &mut right, command, &copy))
                .await
                .1
            {
                Ok(stored) => remote.counters.refused_fills.add((!stored).into()),
                Err(error) => count_failure(&error),
            }
        }
        drop(room);
        right.finish(LoadResult::Loaded(copy)).await;
        value.map(|value| (key.to_owned(), value))
    }

    /// Whether the value was stored. If not, the key has changed since the fetch began.
    async fn store(
        &self,
        key: &str,
        right: &mut FetchRight<'_>,
        command: Cmd,
        copy: &Decoded,
    ) -> Result<bool, Error> {
        if let Fill::Leased(lease) | Fill::Refresh(lease, _) = &right.fill
            && lease.round.is_behind()
        {
            Box::pin(lease.round.wait_for_renewals()).await;
        }
        let pending = &self.remote.pending;
        let (ticket, sent) = (self.ticket(key), pending.now());
        // Redis cannot refuse the fill for an invalidation that has not reached it yet, nor for one
        // of a key that has no lease. So this process checks for both.
        let is_revoked = right.leader.as_ref().is_some_and(Leader::is_revoked);
        let is_stale = !matches!(right.fill, Fill::Replace(_)) && pending.may_be_stale(key);
        if is_revoked || is_stale {
            return Ok(false);
        }
        let reading = self.local_tier.map_or(Reading::Value, |_| Reading::Copy);
        let effect = match right.fill {
            // A failover that loses this write brings back the stale value, which is by then trusted.
            Fill::Replace(_) => Effect::OverwriteIf(key),
            _ => Effect::OtherWrite,
        };
        let reply = self.remote.call(key, effect, reading, |_| command).await?;
        if let Fill::Refresh(lease, _) = &mut right.fill {
            lease.successor = None;
        } else if let Fill::Leased(lease) = std::mem::replace(&mut right.fill, Fill::Skipped) {
            lease.spent();
        }
        if reply.expiry.is_none() && ticket.is_some() && self.remote.counters.uses_tracking {
            // The command has left an absent key tracked. A failure costs only that entry.
            let _ = Box::pin(self.remote.run(key, scripts::untrack)).await;
        }
        if reply.value != Value::Int(1) {
            return Ok(false);
        }
        let target = Target::Key(key.to_owned());
        pending.settled(&target, sent);
        match ticket {
            Some(ticket) => ticket.keep_written(copy.clone(), reply.expiry),
            // A call that skips the local tier may have refreshed a value that has a copy there.
            None => self.remote.forget(&target),
        }
        Ok(true)
    }
}

impl FetchRight<'_> {
    /// A fetch that is neither shared nor stored.
    pub const UNSHARED: Self = Self {
        fill: Fill::Skipped,
        leader: None,
    };

    /// Releases the lease before it wakes the waiters, so that one that asks again does not find it.
    async fn finish(self, outcome: LoadResult) {
        if let Fill::Leased(lease) | Fill::Refresh(lease, _) = self.fill {
            lease.release().await;
        }
        if let Some(leader) = self.leader {
            leader.finish(outcome);
        }
    }
}
