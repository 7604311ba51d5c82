//! Sends a command to the primary that owns its key, and counts the call.

use std::sync::Arc;
use std::time::Duration;

use redis::{Cmd, Pipeline, Value};
use tokio::time::Instant;

use super::cluster::ClusterRouter;
use super::context::NetContext;
use super::deployment::{Access, Deployment};
use super::errors::{server_error, unexpected};
use super::primary::{Effect, Primary};
use super::sentinel::Sentinels;
use super::session::Replies;
use super::supervisor::Locator;
use crate::Error;

pub(crate) struct KeyReply {
    /// `WRONGTYPE` is the only server error that is passed on as a value.
    pub value: Value,
    /// When the key expires at the earliest, if that was asked for and the key exists. A reply
    /// that must not be kept in the local tier has none.
    pub expiry: Option<Expiry>,
}

#[derive(Clone, Copy)]
pub(crate) struct Expiry {
    asked: Instant,
    /// The TTL that Redis reported, or `Duration::MAX` if the key never expires.
    pub ttl: Duration,
}

impl Expiry {
    pub fn remaining(self) -> Duration {
        if self.ttl == Duration::MAX {
            self.ttl
        } else {
            self.ttl.saturating_sub(self.asked.elapsed())
        }
    }
}

pub(crate) struct Router {
    context: Arc<NetContext>,
    servers: Servers,
}

enum Servers {
    One(Arc<Primary>),
    Cluster(ClusterRouter),
}

impl Router {
    /// Checks the options, and connects in the background.
    pub fn start(
        deployment: &Deployment,
        access: &Access,
        context: Arc<NetContext>,
    ) -> Result<Self, Error> {
        let one = |locator| Servers::One(Primary::start(locator, &context));
        let servers = match deployment {
            Deployment::Server(url) => {
                let mut endpoints = access.parse("redis", std::slice::from_ref(url))?;
                one(Locator::Fixed(access.log_in(endpoints.remove(0))))
            }
            Deployment::Sentinel { urls, service } => {
                let sentinels = Sentinels::new(urls, service, access)?;
                one(Locator::Sentinel(Box::new(sentinels)))
            }
            Deployment::Cluster(urls) => {
                Servers::Cluster(ClusterRouter::start(urls, access, &context)?)
            }
        };
        Ok(Self { context, servers })
    }

    /// As [`start`](Self::start), but fails if the first attempt to connect does.
    pub async fn connect(
        deployment: &Deployment,
        access: &Access,
        context: Arc<NetContext>,
    ) -> Result<Self, Error> {
        match Self::attempt(deployment, access, Arc::clone(&context)).await {
            Err(Error::Unavailable(_) | Error::Refused(_)) if context.counters.uses_tracking => {}
            result => return result,
        }
        // Proxies refuse tracking in many ways, and some just hang up. What gives them away is that
        // a connection without it works.
        let untracked = NetContext {
            listener: None,
            counters: Arc::default(),
            recovered: Arc::default(),
            ..NetContext::clone(&context)
        };
        Self::attempt(deployment, access, Arc::new(untracked)).await?;
        Self::attempt(deployment, access, context)
            .await
            .map_err(|error| match error {
                Error::Unavailable(cause) | Error::Refused(cause) => Error::TrackingRefused(cause),
                other => other,
            })
    }

    async fn attempt(
        deployment: &Deployment,
        access: &Access,
        context: Arc<NetContext>,
    ) -> Result<Self, Error> {
        let router = Self::start(deployment, access, context)?;
        match &router.servers {
            Servers::One(node) => node.first_attempt().await?,
            Servers::Cluster(cluster) => cluster.first_attempt().await?,
        }
        Ok(router)
    }

    /// Runs a command on `key`. With `with_expiry`, a `PTTL` follows in the same round trip.
    pub async fn call(
        &self,
        key: &[u8],
        command: Cmd,
        effect: Effect<'_>,
        with_expiry: bool,
    ) -> Result<KeyReply, Error> {
        let mut commands = Pipeline::with_capacity(2);
        commands.add_command(command);
        if with_expiry {
            commands.add_command(Self::on_key("PTTL", key));
        }
        let asked = Instant::now();
        let replies = match &self.servers {
            Servers::One(node) => node.send(&commands, effect, asked).await,
            Servers::Cluster(cluster) => {
                Box::pin(cluster.send(key, &commands, effect, asked)).await
            }
        };
        self.account(asked, replies)
    }

    /// Builds a command on one key, with no spare capacity and no reallocation.
    pub fn on_key(name: &str, key: &[u8]) -> Cmd {
        let mut command = Cmd::with_capacity(2, name.len() + key.len());
        command.arg(name).arg(key);
        command
    }

    /// Tells apart the primaries of keys. Returns `None` if this key's is not connected.
    pub fn connected_owner(&self, key: &[u8]) -> Option<usize> {
        let owner = match &self.servers {
            Servers::One(node) => Arc::clone(node),
            Servers::Cluster(cluster) => cluster.owner(key).ok()?.1,
        };
        matches!(owner.session(), Some(Ok(_))).then(|| Arc::as_ptr(&owner).addr())
    }

    /// Every known server that may have keys with this prefix, and an error if there may be others.
    pub async fn primaries(&self, prefix: &str) -> (Vec<Arc<Primary>>, Result<(), Error>) {
        match &self.servers {
            Servers::One(node) => (vec![Arc::clone(node)], Ok(())),
            Servers::Cluster(cluster) => cluster.primaries(prefix).await,
        }
    }

    /// One step of a `SCAN`: the next cursor, which is 0 at the end, and some keys. If the scan is
    /// to remove a `prefix`, a failover will repeat that removal.
    pub async fn scan(
        &self,
        node: &Primary,
        pattern: &str,
        cursor: u64,
        prefix: Option<&str>,
    ) -> Result<(u64, Vec<Vec<u8>>), Error> {
        let asked = Instant::now();
        let replies = node.scan(pattern, cursor, prefix).await;
        let reply = self.account(asked, replies)?;
        redis::from_redis_value(reply.value).map_err(|_| unexpected("SCAN"))
    }

    fn account(&self, asked: Instant, replies: Result<Replies, Error>) -> Result<KeyReply, Error> {
        let reply = replies.and_then(|Replies { values, from_spare }| {
            let mut replies = values.into_iter();
            let value = match replies.next().unwrap_or(Value::Nil) {
                Value::ServerError(error) if error.code() != "WRONGTYPE" => {
                    return Err(server_error(&error));
                }
                value => value,
            };
            let ttl = match replies.next().filter(|_| !from_spare) {
                Some(Value::Int(-1)) => Some(Duration::MAX),
                Some(Value::Int(millis)) => millis.try_into().ok().map(Duration::from_millis),
                _ => None,
            };
            Ok(KeyReply {
                value,
                expiry: ttl.map(|ttl| Expiry { asked, ttl }),
            })
        });
        let counters = &self.context.counters;
        counters.redis_calls.add(1);
        if reply.is_err() {
            counters.redis_errors.add(1);
        }
        if let Some(latency) = &*counters.latency.read() {
            latency.record(asked.elapsed());
        }
        reply
    }
}
