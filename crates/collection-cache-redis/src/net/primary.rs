//! Sends calls to one primary, over whichever connection its supervisor has made.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use redis::{Cmd, Pipeline, Value};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::batch::PIPELINE;
use super::context::NetContext;
use super::errors::{runtime_gone, scan_refusal, server_error};
use super::handshake::hangs_up_on_scan;
use super::recent::RecentWrites;
use super::session::{CallKind, Session};
use super::supervisor::{Health, Locator, Supervisor};
use crate::Error;
use crate::target::Target;

/// A server may have closed a connection that has been quiet this long, as the shortest idle
/// `timeout` that Redis takes is a second.
const IDLE: Duration = Duration::from_secs(1);

/// What a command does, which decides whether it may be repeated and whether it is remembered.
/// The keys here are the caller's, without the key prefix.
#[derive(Clone, Copy)]
pub(crate) enum Effect<'a> {
    Read,
    /// Replaces or deletes this key, whatever it holds.
    Overwrite(&'a str),
    /// Replies 1 if it has replaced what this key held. Otherwise its loss leaves nothing stale.
    OverwriteIf(&'a str),
    /// A write whose loss leaves no stale value behind, such as a lease or a fill.
    OtherWrite,
}

pub(crate) struct Primary {
    context: Arc<NetContext>,
    health: watch::Receiver<Health>,
    pub(super) recent: Arc<RecentWrites>,
    replaced: AtomicBool,
    _counted: Arc<()>,
    _supervisor: AbortOnDropHandle<()>,
}

impl Primary {
    pub(super) fn start(locator: Locator, context: &Arc<NetContext>) -> Arc<Self> {
        let (sender, health) = watch::channel(Health::Connecting);
        let is_named = !matches!(locator, Locator::Fixed(_));
        let (clock, limit) = (context.settings.clock(), context.settings.pending_limit);
        let recent = Arc::new(RecentWrites::new(clock, limit, is_named));
        let supervisor = Supervisor {
            context: Arc::clone(context),
            health: sender,
            recent: Arc::clone(&recent),
        };
        Arc::new(Self {
            context: Arc::clone(context),
            health,
            recent,
            replaced: AtomicBool::new(false),
            _counted: Arc::clone(&context.counters.servers),
            _supervisor: AbortOnDropHandle::new(tokio::spawn(supervisor.run(locator))),
        })
    }

    pub(super) async fn first_attempt(&self) -> Result<(), Error> {
        self.next_session().await.map(drop)
    }

    /// Sends `commands`, each behind the `prelude`, whose replies are left out.
    pub(super) async fn send(
        &self,
        commands: &Pipeline,
        prelude: Option<&Cmd>,
        effect: Effect<'_>,
        began: Instant,
    ) -> Result<Vec<Value>, Error> {
        let preceded = prelude.map(|prelude| {
            let mut all = Pipeline::with_capacity(2 * commands.len());
            for command in commands.cmd_iter() {
                all.add_command(prelude.clone())
                    .add_command(command.clone());
            }
            all
        });
        let exchange = self.exchange(preceded.as_ref().unwrap_or(commands), effect, began);
        let (session, mut replies) = exchange.await?;
        if prelude.is_some() {
            replies = replies.into_iter().skip(1).step_by(2).collect();
        }
        if let (Effect::OverwriteIf(key), [Value::Int(1), ..]) = (effect, &replies[..]) {
            self.record_afterwards(Target::Key(key.to_owned()), &session)?;
        }
        Ok(replies)
    }

    /// A connection can close just as a call is sent, although the server is up. A call that is
    /// safe to repeat is then sent once more, over the next connection.
    async fn exchange(
        &self,
        commands: &Pipeline,
        effect: Effect<'_>,
        began: Instant,
    ) -> Result<(Arc<Session>, Vec<Value>), Error> {
        let (kind, mut may_repeat) = match effect {
            Effect::Read => (CallKind::Read, true),
            Effect::Overwrite(_) => (CallKind::Write, true),
            Effect::OverwriteIf(_) | Effect::OtherWrite => (CallKind::Write, false),
        };
        let mut session = self.session_in_time(began).await?;
        if !may_repeat && began.duration_since(session.link.traffic.last_input()) >= IDLE {
            session = Box::pin(self.checked(session, began)).await?;
        }
        loop {
            // This comes first, so that a failover during the call already finds the key.
            if let Effect::Overwrite(key) = effect {
                self.recent.record(Target::Key(key.to_owned()));
            }
            match session.send(commands, kind, began).await {
                Err(_)
                    if may_repeat
                        && session.link.has_ended()
                        && began.elapsed() < self.context.settings.timeout =>
                {
                    session = self.session_in_time(began).await?;
                    may_repeat = false;
                }
                replies => return Ok((session, replies?)),
            }
        }
    }

    /// Fails if the supervisor may have looked at the recent writes before this one was among them.
    fn record_afterwards(&self, target: Target, session: &Session) -> Result<(), Error> {
        self.recent.record(target);
        match session.link.has_ended() {
            true => Err(Error::Unavailable("the connection ended in a write".into())),
            false => Ok(()),
        }
    }

    /// Pings a session, and returns the next one if it turns out to be closed.
    async fn checked(&self, session: Arc<Session>, began: Instant) -> Result<Arc<Session>, Error> {
        let mut ping = redis::pipe();
        match session.send(ping.cmd("PING"), CallKind::Ping, began).await {
            Err(_) if session.link.has_ended() => self.session_in_time(began).await,
            pong => pong.map(|_| session),
        }
    }

    /// Sends one `SCAN`. A failover will repeat the removal of `prefix`.
    pub(super) async fn scan(
        &self,
        pattern: &str,
        cursor: u64,
        prefix: &str,
    ) -> Result<Vec<Value>, Error> {
        let mut session = self.session_in_time(Instant::now()).await?;
        if cursor == 0 || session.link.traffic.last_input().elapsed() >= IDLE {
            session = self.checked(session, Instant::now()).await?;
        }
        let (link, hung_up) = (&session.link, || {
            scan_refusal("SCAN", "it closes the connection")
        });
        if session.hangs_up_on_scan {
            return Err(hung_up());
        }
        let mut scan = redis::pipe();
        scan.cmd("SCAN").arg(cursor).arg("MATCH").arg(pattern);
        scan.arg("COUNT").arg(PIPELINE);
        let replies = session.send(&scan, CallKind::Read, Instant::now()).await;
        if replies.is_err()
            && link.has_ended()
            && hangs_up_on_scan(&link.endpoint, link.limit).await
        {
            return Err(hung_up());
        }
        let replies = replies?;
        if let Some(Value::ServerError(error)) = replies.first()
            && matches!(error.code(), "ERR" | "NOPERM")
        {
            return Err(scan_refusal("SCAN", &server_error(error).to_string()));
        }
        self.record_afterwards(Target::Prefix(prefix.to_owned()), &session)?;
        Ok(replies)
    }

    /// Another server has taken this one's place in a Cluster.
    pub(super) fn mark_replaced(&self) {
        self.replaced.store(true, Relaxed);
        (self.context.writes_lost)(self.recent.take());
    }

    /// Returns `None` while a connection is being made.
    pub(super) fn session(&self) -> Option<Result<Arc<Session>, Error>> {
        match &*self.health.borrow() {
            Health::Up(session) if !session.link.has_ended() => Some(Ok(Arc::clone(session))),
            Health::Down(error) => Some(Err(error.clone())),
            _ => None,
        }
    }

    async fn session_in_time(&self, began: Instant) -> Result<Arc<Session>, Error> {
        let deadline = began + self.context.settings.timeout;
        match self.session() {
            Some(session) => session,
            None => Box::pin(timeout_at(deadline, self.next_session()))
                .await
                .map_err(|_| Error::Unavailable("no connection within the `timeout`".into()))?,
        }
    }

    async fn next_session(&self) -> Result<Arc<Session>, Error> {
        let mut health = self.health.clone();
        loop {
            if let Some(session) = self.session() {
                return session;
            }
            health.changed().await.map_err(|_| runtime_gone())?;
        }
    }
}

impl Drop for Primary {
    /// Calls that had chosen this primary before it was replaced may have written to it since.
    fn drop(&mut self) {
        if *self.replaced.get_mut() {
            (self.context.writes_lost)(self.recent.take());
            self.context.recovered.notify_one();
        }
    }
}
