//! The state that the clones of a cache share.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use collection_cache::__private::LoadId;
use collection_cache::Cache;
use redis::{Cmd, Value};
use tokio::runtime::Handle;
use tokio::time::Instant;

use super::fetch_limit::FetchLimit;
use super::flight::SharedLoads;
use super::local_tier::LocalTier;
use super::pending::PendingInvalidations;
use crate::Error;
use crate::net::{Effect, Expiry, KeyReply, Reading, Router};
use crate::settings::Settings;
use crate::stats::Counters;
use crate::target::Target;

/// What the clones of a cache share, whatever its encoding.
pub(crate) struct Remote {
    pub(super) settings: Settings,
    pub(super) counters: Arc<Counters>,
    pub(super) router: Router,
    pub local_tier: Option<Arc<LocalTier>>,
    pub pending: Arc<PendingInvalidations>,
    /// This cache's loads, by their lease.
    pub(super) leased: SharedLoads,
    /// Its polls of others' leases, by lease.
    pub(super) watched: SharedLoads,
    /// Its loads that have stopped waiting for another's lease, by that lease.
    pub(super) bypassing: SharedLoads,
    /// When it first met each holder of another's lease.
    pub(super) holders: Cache<LoadId, Instant>,
    /// Loads without a lease, by their key.
    pub(super) unleased: SharedLoads,
    pub(super) uncached_fetches: FetchLimit,
    /// The keys that this cache will not try to refresh for now.
    pub(super) refresh_pauses: Cache<String, ()>,
    /// Whether Redis refused the last claim of a lease, as it does when it is full.
    pub(super) is_refused_leases: AtomicBool,
    /// A `Drop` may run outside any runtime, so it spawns its remaining work on this one.
    pub(super) runtime: Handle,
}

impl Remote {
    pub(super) fn redis_key<'a>(&self, key: &'a str) -> Cow<'a, [u8]> {
        match self.settings.key_prefix.as_str() {
            "" => Cow::Borrowed(key.as_bytes()),
            prefix => Cow::Owned([prefix, key].concat().into_bytes()),
        }
    }

    /// Sends the `command` that is built for the key as Redis has it.
    pub(super) async fn call(
        &self,
        key: &str,
        effect: Effect<'_>,
        reading: Reading,
        command: impl FnOnce(&[u8]) -> Cmd,
    ) -> Result<KeyReply, Error> {
        let key = self.redis_key(key);
        self.router.call(&key, command(&key), effect, reading).await
    }

    /// Runs a script whose loss leaves nothing stale, and whose result the local tier does not keep.
    pub(super) async fn run(
        &self,
        key: &str,
        script: impl FnOnce(&[u8]) -> Cmd,
    ) -> Result<Value, Error> {
        let reply = self.call(key, Effect::OtherWrite, Reading::Value, script);
        Ok(reply.await?.value)
    }

    pub(super) async fn get(
        &self,
        key: &str,
        reading: Reading,
    ) -> Result<(Stored, Option<Expiry>), Error> {
        let get = |key: &[u8]| Router::on_key("GET", key);
        let reply = self.call(key, Effect::Read, reading, get).await?;
        let stored = match reply.value {
            Value::Nil => Stored::Nothing,
            Value::BulkString(bytes) => Stored::Bytes(bytes),
            _ => Stored::OtherType,
        };
        Ok((stored, reply.expiry))
    }

    /// Drops all that this process holds of a key, and keeps loads under way from bringing it back.
    pub(super) fn forget(&self, target: &Target) {
        match target {
            Target::Key(key) => self.unleased.revoke(key),
            Target::Prefix(prefix) => self.unleased.revoke_prefix(prefix),
        }
        match (&self.local_tier, target) {
            (Some(local_tier), Target::Key(key)) => local_tier.revoke(key),
            (Some(local_tier), Target::Prefix(prefix)) => local_tier.revoke_prefix(prefix),
            (None, _) => {}
        }
    }
}

pub(super) enum Stored {
    Nothing,
    Bytes(Vec<u8>),
    /// A hash, a list or the like.
    OtherType,
    /// What the key holds may be stale: its invalidation is pending, or may have been dropped.
    Doubtful,
}
