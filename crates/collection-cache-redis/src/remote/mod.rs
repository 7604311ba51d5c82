//! The cache with Redis in it, and its read path.
//!
//! Keys are the caller's throughout. The key prefix goes on where a command is built, and comes off
//! where a notice arrives.

mod fill;
mod flight;
mod lease;
mod load;
mod mirror;
mod overflow;
mod pending;
mod removal;
mod scripts;
mod write;

use std::any::type_name;
use std::borrow::Cow;
use std::sync::Arc;

use redis::Value;
use tokio::runtime::Handle;
use tokio::sync::{Notify, Semaphore};

use self::flight::Flights;
use self::mirror::{Decoded, Mirror, Ticket, decoded};
use self::pending::Pending;
pub(crate) use self::pending::Target;
pub(crate) use self::removal::Removal;
use self::scripts::Expected;
use crate::codec::{Codec, NOT_FOUND, is_lease};
use crate::net::{Access, Context, Deployment, Expiry, Listener, Router};
use crate::settings::Settings;
use crate::stats::Counters;
use crate::{Cacheable, Encoding, Error};

/// Concurrent fetches while Redis answers but grants no lease, unless the caller has set a number.
const UNCACHED_FETCHES: usize = 32;

/// What the clones of a cache share, whatever its encoding.
pub(crate) struct Remote {
    settings: Settings,
    counters: Arc<Counters>,
    router: Router,
    pub mirror: Option<Arc<Mirror>>,
    pending: Pending,
    /// Loads in this process, by their lease; and watches on the leases of other processes.
    leased: Flights,
    /// Loads without a lease, by their key.
    unleased: Flights,
    uncached_fetches: Semaphore,
    /// For the work that a `Drop` leaves, which may run outside any runtime.
    runtime: Handle,
}

/// One call's view of the cache.
pub(crate) struct Call<'a, C> {
    pub remote: &'a Arc<Remote>,
    pub codec: &'a Codec<C>,
    /// `None` if there is no local tier, or this call skips it.
    pub mirror: Option<&'a Mirror>,
}

/// What a key holds in Redis.
enum Found<T> {
    /// A value, or `None` for a not-found marker.
    Hit(Option<T>),
    Lease(String),
    /// Nothing of use, and what a write has to replace.
    Miss(Expected),
}

impl Remote {
    pub async fn connect(
        settings: Settings,
        deployment: &Deployment,
        access: &Access,
        counters: &Arc<Counters>,
    ) -> Result<Arc<Self>, Error> {
        let mirror = settings
            .local_limit
            .map(|_| Mirror::new(&settings, counters));
        let mirror = mirror.transpose()?.map(Arc::new);
        let recovered = Arc::new(Notify::new());
        let context = Context {
            timeout: settings.timeout,
            heartbeat: settings.heartbeat,
            listener: mirror.clone().map(|mirror| mirror as Arc<dyn Listener>),
            counters: Arc::clone(counters),
            recovered: Arc::clone(&recovered),
        };
        let router = Router::connect(deployment, access, context).await?;
        let (pending, due) = Pending::new(&settings, counters)?;
        let permits = settings.outage_fetches.unwrap_or(UNCACHED_FETCHES);
        let remote = Arc::new(Self {
            counters: Arc::clone(counters),
            router,
            mirror,
            pending,
            leased: Flights::new(None),
            unleased: Flights::new(settings.load_patience),
            uncached_fetches: Semaphore::new(permits.min(Semaphore::MAX_PERMITS)),
            runtime: Handle::current(),
            settings,
        });
        tokio::spawn(removal::retry(Arc::downgrade(&remote), due, recovered));
        Ok(remote)
    }

    fn redis_key<'a>(&self, key: &'a str) -> Cow<'a, [u8]> {
        match self.settings.key_prefix.as_str() {
            "" => Cow::Borrowed(key.as_bytes()),
            prefix => Cow::Owned([prefix, key].concat().into_bytes()),
        }
    }

    async fn get(&self, key: &str, with_expiry: bool) -> Result<(Stored, Option<Expiry>), Error> {
        let key = self.redis_key(key);
        let reply = self
            .router
            .call(&key, Router::on_key("GET", &key), with_expiry)
            .await?;
        let stored = match reply.value {
            Value::Nil => Stored::Nothing,
            Value::BulkString(bytes) => Stored::Bytes(bytes),
            _ => Stored::OtherType,
        };
        Ok((stored, reply.expiry))
    }

    /// Drops all that this process holds of a key, and keeps loads under way from bringing it back.
    fn forget(&self, target: &Target) {
        match target {
            Target::Key(key) => self.unleased.revoke(key),
            Target::Prefix(prefix) => self.unleased.revoke_prefix(prefix),
        }
        match (&self.mirror, target) {
            (Some(mirror), Target::Key(key)) => mirror.revoke(key),
            (Some(mirror), Target::Prefix(prefix)) => mirror.revoke_prefix(prefix),
            (None, _) => {}
        }
    }
}

enum Stored {
    Nothing,
    Bytes(Vec<u8>),
    /// A hash, a list or the like.
    OtherType,
}

impl<C: Encoding> Call<'_, C> {
    pub fn local_hit<T: Cacheable>(&self, key: &str) -> Option<Option<T>> {
        self.mirror?.get(key)
    }

    /// Reads past the local tier, which the caller has tried.
    pub async fn get<T: Cacheable>(&self, key: &str) -> Result<Option<T>, Error> {
        let counters = &self.remote.counters;
        match self.look_up(key).await {
            Ok(Found::Hit(value)) => {
                counters.redis_hits.add(1);
                Ok(value)
            }
            other => {
                counters.misses.add(1);
                match other {
                    // Redis answers, but will not delete the stale value.
                    Err(Error::Refused(_)) if self.remote.pending.covers(key) => Ok(None),
                    other => other.map(|_| None),
                }
            }
        }
    }

    pub async fn exists(&self, key: &str) -> Result<bool, Error> {
        if let Some(copy) = self.mirror.and_then(|mirror| mirror.peek(key)) {
            return Ok(copy.is_some());
        }
        match self.remote.settle(key).await {
            Err(Error::Refused(_)) => return Ok(false),
            settled => settled?,
        }
        Ok(match self.remote.get(key, false).await?.0 {
            Stored::Nothing => false,
            Stored::Bytes(bytes) => self.codec.is_value(&bytes),
            Stored::OtherType => true,
        })
    }

    /// Reads a key from Redis, and keeps a hit in the local tier.
    async fn look_up<T: Cacheable>(&self, key: &str) -> Result<Found<T>, Error> {
        // The ticket comes first: an invalidation that `settle` misses will revoke it.
        let ticket = self.ticket(key);
        self.remote.settle(key).await?;
        let (stored, expiry) = self.remote.get(key, ticket.is_some()).await?;
        let found = self.interpret(key, stored);
        if let (Found::Hit(value), Some(ticket), Some(expiry)) = (&found, ticket, expiry) {
            self.remote.pending.note_ttl(expiry.ttl);
            ticket.keep_read(decoded(value.as_ref()), expiry);
        }
        Ok(found)
    }

    fn interpret<T: Cacheable>(&self, key: &str, stored: Stored) -> Found<T> {
        let bytes = match stored {
            Stored::Nothing => return Found::Miss(Expected::nothing()),
            Stored::OtherType => {
                self.count_bad::<T>(key, 0);
                return Found::Miss(Expected::bytes(b""));
            }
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
            // go-zero's ways of saying "nothing".
            _ if bytes.is_empty() || bytes == NOT_FOUND => {}
            _ => self.count_bad::<T>(key, bytes.len()),
        }
        Found::Miss(Expected::bytes(&bytes))
    }

    /// The decoder's message stays out of the log, because it may quote the value.
    fn count_bad<T>(&self, key: &str, bytes: usize) {
        self.remote.counters.bad_values.add(1);
        let (cache, wanted) = (&self.remote.settings.name, type_name::<T>());
        tracing::warn!(
            ?cache,
            ?key,
            bytes,
            wanted,
            "a stored value is undecodable or too large"
        );
    }

    fn ticket<'k>(&'k self, key: &'k str) -> Option<Ticket<'k>> {
        self.mirror.map(|mirror| mirror.ticket(key))
    }
}
