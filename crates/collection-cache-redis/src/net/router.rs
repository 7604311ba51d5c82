//! Sends a command to the primary that owns its key, and counts the call.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use redis::{Cmd, Pipeline, Value};
use tokio::time::Instant;

use super::cluster::ClusterRouter;
use super::context::NetContext;
use super::deployment::{Access, Deployment};
use super::errors::{server_error, unexpected};
use super::handshake::untracked;
use super::primary::{Effect, Primary};
use super::sentinel::Sentinels;
use super::supervisor::Locator;
use super::survey::Survey;
use crate::Error;

/// What a command reads of its key. Redis keeps a key that it tracks in a table until the key next
/// changes, which an absent one may never do. So only what may become a local copy is tracked.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reading {
    /// Nothing, as with `DEL`.
    Nothing,
    Value,
    /// The value, and its expiry from a `PTTL` in the same round trip.
    Expiry,
    /// Both, for the local tier.
    Copy,
}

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

    /// Waits for the first attempt to connect.
    pub async fn first_attempt(&self) -> Result<(), Error> {
        match &self.servers {
            Servers::One(node) => node.first_attempt().await,
            Servers::Cluster(cluster) => cluster.first_attempt().await,
        }
    }

    /// Runs a command on `key`.
    pub async fn call(
        &self,
        key: &[u8],
        command: Cmd,
        effect: Effect<'_>,
        reading: Reading,
    ) -> Result<KeyReply, Error> {
        let mut commands = Pipeline::with_capacity(2);
        commands.add_command(command);
        if matches!(reading, Reading::Expiry | Reading::Copy) {
            commands.add_command(Self::on_key("PTTL", key));
        }
        let opts_out = matches!(reading, Reading::Value | Reading::Expiry);
        let prelude = (opts_out && self.context.counters.uses_tracking).then(untracked);
        let (prelude, asked) = (prelude.as_ref(), Instant::now());
        let replies = match &self.servers {
            Servers::One(node) => node.send(&commands, prelude, effect, asked).await,
            Servers::Cluster(cluster) => {
                let replies = cluster.send(key, &commands, prelude, effect, asked);
                replies.boxed().await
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

    pub async fn survey(&self) -> Survey {
        match &self.servers {
            Servers::One(node) => Survey {
                primaries: vec![Arc::clone(node)],
                ..Survey::default()
            },
            Servers::Cluster(cluster) => cluster.survey().await,
        }
    }

    /// One step of a `SCAN` to remove `prefix`: the next cursor, which is 0 at the end, and some keys.
    pub async fn scan(
        &self,
        node: &Primary,
        pattern: &str,
        cursor: u64,
        prefix: &str,
    ) -> Result<(u64, Vec<Vec<u8>>), Error> {
        let asked = Instant::now();
        let replies = node.scan(pattern, cursor, prefix).await;
        let reply = self.account(asked, replies)?;
        redis::from_redis_value(reply.value).map_err(|_| unexpected("SCAN"))
    }

    fn account(
        &self,
        asked: Instant,
        replies: Result<Vec<Value>, Error>,
    ) -> Result<KeyReply, Error> {
        let reply = replies.and_then(|values| {
            let mut replies = values.into_iter();
            let value = match replies.next().unwrap_or(Value::Nil) {
                Value::ServerError(error) if error.code() != "WRONGTYPE" => {
                    return Err(server_error(&error));
                }
                value => value,
            };
            let ttl = match replies.next() {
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
        let nanos = timing_wheel::Clock::nanos(asked.elapsed());
        counters.call_durations.lock().record(nanos);
        reply
    }
}
