//! The state that the clones of a cache share.

use std::borrow::Cow;
use std::sync::Arc;

use redis::Value;
use tokio::runtime::Handle;

use super::fetch_limit::FetchLimit;
use super::flight::SharedLoads;
use super::holders::KnownHolders;
use super::local_tier::LocalTier;
use super::pending::PendingInvalidations;
use super::queue::Stamp;
use crate::Error;
use crate::net::{Effect, Expiry, Router};
use crate::settings::Settings;
use crate::stats::Counters;
use crate::target::Target;

/// What the clones of a cache share, whatever its encoding.
pub(crate) struct Remote {
    pub(super) settings: Settings,
    pub(super) counters: Arc<Counters>,
    pub(super) router: Router,
    pub local_tier: Option<Arc<LocalTier>>,
    pub(super) pending: Arc<PendingInvalidations>,
    /// This cache's loads, by their lease.
    pub(super) leased: SharedLoads,
    /// Its polls of others' leases, by lease.
    pub(super) watched: SharedLoads,
    /// Its loads that have stopped waiting for another's lease, by that lease.
    pub(super) bypassing: SharedLoads,
    pub(super) holders: KnownHolders,
    /// Loads without a lease, by their key.
    pub(super) unleased: SharedLoads,
    pub(super) uncached_fetches: FetchLimit,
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

    /// Notes that values may live for `ttl`, which is then how long a failed deletion is retried.
    pub fn note_ttl(&self, ttl: std::time::Duration) {
        self.pending.note_ttl(ttl);
    }

    pub(super) async fn get(
        &self,
        key: &str,
        with_expiry: bool,
    ) -> Result<(Stored, Option<Expiry>), Error> {
        let key = self.redis_key(key);
        let reply = self
            .router
            .call(&key, Router::on_key("GET", &key), Effect::Read, with_expiry)
            .await?;
        let stored = match reply.value {
            Value::Nil => Stored::Nothing,
            Value::BulkString(bytes) => Stored::Bytes(bytes),
            _ => Stored::OtherType,
        };
        Ok((stored, reply.expiry))
    }

    pub(super) async fn delete_in_redis(&self, key: &str) -> Result<(), Error> {
        let redis_key = self.redis_key(key);
        let delete = Router::on_key("DEL", &redis_key);
        let deleted = self
            .router
            .call(&redis_key, delete, Effect::Overwrite(key), false);
        deleted.await.map(drop)
    }

    /// A deletion that was sent at `sent` has succeeded.
    pub(super) fn note_deleted(&self, target: &Target, sent: Stamp) {
        // Redis's own notice may come after the reply, and the caller must not get ahead of it.
        self.forget(target);
        self.pending.settled(target, sent);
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
}
