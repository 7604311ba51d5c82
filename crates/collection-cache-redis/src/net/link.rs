//! One connection, from its handshake to its end. A link that has ended is never used again.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionInfo, ErrorKind, Pipeline, ProtocolVersion,
    PushInfo, PushKind, RedisError, ServerError, Value,
};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout, timeout_at};

use super::batch::PIPELINE;
use super::context::{ChangeListener, NetContext};
use crate::Error;

/// This many timeouts in a row end a link without waiting for its heartbeat.
const TIMEOUTS_TO_TRIP: u32 = 3;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum End {
    /// Closed by either side, so a new connection may well work at once.
    Closed,
    /// The server has stopped answering.
    Silent,
}

pub(super) struct Link {
    connection: MultiplexedConnection,
    pub info: ConnectionInfo,
    signal: Arc<EndSignal>,
    timeouts: AtomicU32,
    limit: Duration,
}

#[derive(Default)]
struct EndSignal {
    end: OnceLock<End>,
    raised: Notify,
    /// Set after the handshake: an attempt that failed has tracked nothing.
    listener: Mutex<Option<Arc<dyn ChangeListener>>>,
}

impl EndSignal {
    /// Marks the link first and tells the listener second. A read that the listener does not know
    /// of yet therefore finds the mark, and is never sent.
    fn raise(&self, end: End) {
        if self.end.set(end).is_ok() {
            let listener = self.listener.lock().take();
            if let Some(listener) = listener {
                listener.anything_changed();
            }
            self.raised.notify_one();
        }
    }
}

/// Runs inside the connection's task, so a notice takes effect before any later reply is seen.
struct Notices {
    signal: Arc<EndSignal>,
    listener: Arc<dyn ChangeListener>,
}

impl Notices {
    fn receive(&self, push: &PushInfo) {
        match (&push.kind, push.data.first()) {
            (PushKind::Invalidate, Some(Value::Array(keys))) => {
                for key in keys {
                    match key {
                        Value::BulkString(key) => self.listener.key_changed(key),
                        _ => self.listener.anything_changed(),
                    }
                }
            }
            // A flush names no keys.
            (PushKind::Invalidate, _) => self.listener.anything_changed(),
            (PushKind::Disconnection, _) => self.signal.raise(End::Closed),
            _ => {}
        }
    }
}

impl Drop for Notices {
    /// The connection's task has gone, perhaps with its runtime and without a last notice.
    fn drop(&mut self) {
        self.signal.raise(End::Closed);
    }
}

impl Link {
    /// A link for questions about the deployment.
    pub async fn plain(info: ConnectionInfo, limit: Duration) -> Result<Self, Error> {
        Self::open(info, limit, None).await
    }

    /// A link for keys, with tracking on if the cache uses it.
    pub async fn for_keys(info: ConnectionInfo, context: &NetContext) -> Result<Self, Error> {
        let tracked = context.tracker();
        let link = Self::open(info, context.timeout, tracked).await?;
        link.ping().await?;
        if tracked.is_some() {
            // Not `NOLOOP`. With it Redis also keeps quiet about a key that it evicts while it runs
            // a command of ours, yet stops tracking that key.
            match link
                .ask(redis::cmd("CLIENT").arg("TRACKING").arg("ON"))
                .await
            {
                Err(Error::Refused(cause)) => return Err(Error::TrackingRefused(cause)),
                other => other?,
            };
        }
        link.signal.listener.lock().clone_from(&context.listener);
        Ok(link)
    }

    async fn open(
        mut info: ConnectionInfo,
        limit: Duration,
        listener: Option<&Arc<dyn ChangeListener>>,
    ) -> Result<Self, Error> {
        let signal = Arc::new(EndSignal::default());
        let mut config = AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None)
            .set_pipeline_buffer_size(PIPELINE);
        if let Some(listener) = listener {
            let login = info
                .redis_settings()
                .clone()
                .set_protocol(ProtocolVersion::RESP3);
            info = info.set_redis_settings(login);
            let notices = Notices {
                signal: Arc::clone(&signal),
                listener: Arc::clone(listener),
            };
            config = config.set_push_sender(move |push: PushInfo| {
                notices.receive(&push);
                Ok::<(), ()>(())
            });
        }
        let client = Client::open(info.clone()).map_err(|error| client_error(&info, &error))?;
        match timeout(
            limit,
            client.get_multiplexed_async_connection_with_config(&config),
        )
        .await
        {
            Ok(Ok(connection)) => Ok(Self {
                connection,
                info,
                signal,
                timeouts: AtomicU32::new(0),
                limit,
            }),
            Ok(Err(error)) => Err(client_error(&info, &error)),
            Err(_) => Err(no_answer(&info, limit)),
        }
    }

    /// The replies to `commands`, with server errors among them.
    pub async fn send(&self, commands: &Pipeline, deadline: Instant) -> Result<Vec<Value>, Error> {
        if self.has_ended() {
            return Err(Error::Unavailable(format!(
                "{}: the connection ended",
                self.info.addr()
            )));
        }
        let mut connection = self.connection.clone();
        let replies = connection.send_packed_commands(commands, 0, commands.len());
        match timeout_at(deadline, replies).await {
            Ok(Ok(replies)) => {
                self.timeouts.store(0, Relaxed);
                if matches!(replies.first(), Some(Value::ServerError(e)) if e.code() == "READONLY")
                {
                    // A failover has made it a replica. The address may lead elsewhere by now.
                    self.end(End::Closed);
                }
                Ok(replies)
            }
            Ok(Err(error)) => {
                self.end(End::Closed);
                Err(client_error(&self.info, &error))
            }
            Err(_) => {
                if self.timeouts.fetch_add(1, Relaxed) + 1 >= TIMEOUTS_TO_TRIP {
                    self.end(End::Silent);
                }
                Err(no_answer(&self.info, self.limit))
            }
        }
    }

    /// The reply to one command.
    pub async fn ask(&self, command: &Cmd) -> Result<Value, Error> {
        let mut commands = redis::pipe();
        commands.add_command(command.clone());
        match self
            .send(&commands, Instant::now() + self.limit)
            .await?
            .pop()
        {
            Some(Value::ServerError(error)) => Err(server_error(&error)),
            reply => Ok(reply.unwrap_or(Value::Nil)),
        }
    }

    pub async fn ping(&self) -> Result<(), Error> {
        match self.ask(&redis::cmd("PING")).await {
            // A user who may not ping has had an answer all the same.
            Err(Error::Refused(cause)) if cause.starts_with("NOPERM") => Ok(()),
            reply => reply.map(drop),
        }
    }

    pub fn end(&self, end: End) {
        self.signal.raise(end);
    }

    pub fn has_ended(&self) -> bool {
        self.signal.end.get().is_some()
    }

    /// For one waiter: the link's node.
    pub async fn ended(&self) -> End {
        loop {
            if let Some(end) = self.signal.end.get() {
                return *end;
            }
            self.signal.raised.notified().await;
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.end(End::Closed);
    }
}

pub(super) fn no_answer(info: &ConnectionInfo, limit: Duration) -> Error {
    Error::Unavailable(format!("{}: no answer within {limit:?}", info.addr()))
}

pub(super) fn server_error(error: &ServerError) -> Error {
    let text = format!(
        "{} {}",
        error.code(),
        without_arguments(error.details().unwrap_or(""))
    );
    match error.code() {
        "MOVED" => Error::Config(format!(
            "the server is part of a Cluster ({text}); use `cluster`"
        )),
        code if is_passing(code) => Error::Unavailable(text),
        _ => Error::Refused(text),
    }
}

/// Whether the server serves reads but, for now, no writes: it is full, cannot save, or lacks
/// replicas. In a script's error the code may come anywhere.
pub(crate) fn bars_writes(cause: &str) -> bool {
    let codes = ["OOM ", "MISCONF ", "NOREPLICAS "];
    codes.iter().any(|code| cause.contains(code))
}

fn is_passing(code: &str) -> bool {
    matches!(
        code,
        "LOADING" | "BUSY" | "CLUSTERDOWN" | "MASTERDOWN" | "TRYAGAIN" | "READONLY"
    )
}

fn client_error(info: &ConnectionInfo, error: &RedisError) -> Error {
    let mut cause = without_arguments(&error.to_string()).to_owned();
    if let Some(password) = info
        .redis_settings()
        .password()
        .filter(|text| !text.is_empty())
    {
        cause = cause.replace(password, "***");
    }
    let text = format!("{}: {cause}", info.addr());
    if error.kind() == ErrorKind::AuthenticationFailed
        || error.code().is_some_and(|code| !is_passing(code))
    {
        Error::Refused(text)
    } else {
        Error::Unavailable(text)
    }
}

/// Redis quotes the arguments of a command that it does not know: a password, or a value.
fn without_arguments(message: &str) -> &str {
    message
        .split_once(", with args beginning with")
        .map_or(message, |(start, _)| start)
}

pub(super) fn unexpected(command: &str) -> Error {
    Error::Refused(format!("the reply to `{command}` has an unexpected form"))
}
