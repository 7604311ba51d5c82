//! Gets a command to the server that owns its key, within a time limit.
//!
//! The `redis` crate supplies the connections, but not their upkeep. Its managers reconnect
//! behind the caller's back, and tracking belongs to one connection: the local tier has to know
//! of every connection that ends, and each new one has to switch tracking on before its first read.

mod cluster;
mod deployment;
mod hearing;
mod link;
mod node;
mod sentinel;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use redis::{Cmd, Pipeline, Value};
use tokio::sync::Notify;
use tokio::time::Instant;

use self::cluster::Cluster;
pub(crate) use self::deployment::{Access, Deployment};
pub(crate) use self::hearing::Hearing;
pub(crate) use self::link::bars_writes;
use self::node::{Locator, Node};
use self::sentinel::Sentinels;
use crate::Error;
use crate::stats::Counters;

/// How many calls of a batch are in flight together, and so share their round trips.
const PIPELINE: usize = 512;

/// Hears of what happens to the keys that were read.
pub(crate) trait Listener: Send + Sync {
    fn key_changed(&self, key: &[u8]);
    /// Any key may have changed, or may change unheard from now on.
    fn anything_changed(&self);
    fn hearing(&self) -> &Hearing;
}

/// What all connections of a cache share.
pub(crate) struct Context {
    pub timeout: Duration,
    pub heartbeat: Duration,
    pub listener: Option<Arc<dyn Listener>>,
    pub counters: Arc<Counters>,
    /// Signalled when a call that has failed may now succeed.
    pub recovered: Arc<Notify>,
}

impl Context {
    /// The listener, if Redis is to send it notices.
    fn tracker(&self) -> Option<&Arc<dyn Listener>> {
        self.listener
            .as_ref()
            .filter(|_| self.counters.uses_tracking)
    }

    /// When a link that is heard from now counts as silent.
    fn hearing_deadline(&self) -> u64 {
        hearing::CLOCK.after(self.heartbeat + self.timeout)
    }
}

pub(crate) struct Reply {
    /// Of server errors, only `WRONGTYPE` comes as a value.
    pub value: Value,
    /// When the key expires at the earliest, if that was asked for and the key exists.
    pub expiry: Option<Expiry>,
}

#[derive(Clone, Copy)]
pub(crate) struct Expiry {
    asked: Instant,
    /// As Redis gave it; `Duration::MAX` for none.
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
    context: Arc<Context>,
    servers: Servers,
}

enum Servers {
    One(Arc<Node>),
    Cluster(Cluster),
}

impl Router {
    pub async fn connect(
        deployment: &Deployment,
        access: &Access,
        context: Context,
    ) -> Result<Self, Error> {
        let context = Arc::new(context);
        match Self::attempt(deployment, access, Arc::clone(&context)).await {
            Err(Error::Unavailable(_) | Error::Refused(_)) if context.counters.uses_tracking => {}
            result => return result,
        }
        // Proxies refuse tracking in many ways, and some just hang up. What gives them away is that
        // a connection without it works.
        let untracked = Context {
            listener: None,
            counters: Arc::default(),
            recovered: Arc::default(),
            ..*context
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
        context: Arc<Context>,
    ) -> Result<Self, Error> {
        let one = async |locator| {
            let node = Node::start(locator, &context);
            node.first_attempt().await.map(|()| Servers::One(node))
        };
        let servers = match deployment {
            Deployment::Server(url) => one(Locator::Fixed(access.server("redis", url)?)).await?,
            Deployment::Sentinel { urls, service } => {
                one(Locator::Sentinel(Sentinels::new(urls, service, access)?)).await?
            }
            Deployment::Cluster(urls) => {
                Servers::Cluster(Cluster::connect(urls, access, &context).await?)
            }
        };
        Ok(Self { context, servers })
    }

    /// Runs a command on `key`. With `with_expiry`, a `PTTL` follows in the same round trip.
    pub async fn call(&self, key: &[u8], command: Cmd, with_expiry: bool) -> Result<Reply, Error> {
        let mut commands = Pipeline::with_capacity(2);
        commands.add_command(command);
        if with_expiry {
            commands.add_command(Self::on_key("PTTL", key));
        }
        let asked = Instant::now();
        let deadline = asked + self.context.timeout;
        let replies = match &self.servers {
            Servers::One(node) => node.send(&commands, deadline).await,
            Servers::Cluster(cluster) => Box::pin(cluster.send(key, &commands, deadline)).await,
        };
        self.account(asked, replies)
    }

    /// A command with its key, allocated once.
    pub fn on_key(name: &str, key: &[u8]) -> Cmd {
        let mut command = Cmd::with_capacity(2, name.len() + key.len());
        command.arg(name).arg(key);
        command
    }

    /// Every server that holds keys.
    pub async fn primaries(&self) -> Result<Vec<Arc<Node>>, Error> {
        match &self.servers {
            Servers::One(node) => Ok(vec![Arc::clone(node)]),
            Servers::Cluster(cluster) => cluster.primaries().await,
        }
    }

    /// One step of a `SCAN`: the next cursor, which is 0 at the end, and some keys.
    pub async fn scan(
        &self,
        node: &Node,
        pattern: &str,
        cursor: u64,
    ) -> Result<(u64, Vec<Vec<u8>>), Error> {
        let mut scan = redis::pipe();
        scan.cmd("SCAN")
            .arg(cursor)
            .arg("MATCH")
            .arg(pattern)
            .arg("COUNT")
            .arg(PIPELINE);
        let asked = Instant::now();
        let reply = self.account(asked, node.send(&scan, asked + self.context.timeout).await)?;
        redis::from_redis_value(reply.value).map_err(|_| unexpected("SCAN"))
    }

    fn account(&self, asked: Instant, replies: Result<Vec<Value>, Error>) -> Result<Reply, Error> {
        let reply = replies.and_then(|replies| {
            let mut replies = replies.into_iter();
            let value = match replies.next().unwrap_or(Value::Nil) {
                Value::ServerError(error) if error.code() != "WRONGTYPE" => {
                    return Err(link::server_error(&error));
                }
                value => value,
            };
            let ttl = match replies.next() {
                Some(Value::Int(-1)) => Some(Duration::MAX),
                Some(Value::Int(millis)) => millis.try_into().ok().map(Duration::from_millis),
                _ => None,
            };
            Ok(Reply {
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

pub(crate) fn unexpected(command: &str) -> Error {
    Error::Refused(format!("the reply to `{command}` has an unexpected form"))
}

/// Runs `call` on each item, many at a time. Calls that are in flight together are written to
/// their connections back to back, while each follows its own redirects.
pub(crate) async fn pipelined<I, F: Future>(
    items: Vec<I>,
    call: impl Fn(I) -> F,
) -> Vec<F::Output> {
    let mut results = Vec::with_capacity(items.len());
    let mut items = items.into_iter();
    while items.len() > 0 {
        let batch = join_all(items.by_ref().take(PIPELINE).map(&call));
        results.extend(batch.await);
    }
    results
}
