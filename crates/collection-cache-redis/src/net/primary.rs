//! One primary: its link, its heartbeat and its breaker.
//!
//! The breaker is open while the node is [`Health::Down`]. Callers never probe a server that is
//! down; a task does, and closes the breaker with the first handshake that succeeds.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use redis::{ConnectionInfo, Pipeline, Value};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::context::NetContext;
use super::link::{End, Link, no_answer};
use super::sentinel::Sentinels;
use super::tracking::LinkDeadline;
use crate::Error;
use crate::stats::Counters;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// How to find the server.
pub(super) enum Locator {
    Fixed(ConnectionInfo),
    Sentinel(Sentinels),
}

enum Health {
    /// Callers wait for the attempt.
    Connecting,
    Up(Arc<Link>),
    /// Callers fail at once.
    Down(Error),
}

pub(crate) struct Primary {
    state: watch::Receiver<Health>,
    _maintenance: AbortOnDropHandle<()>,
}

impl Primary {
    pub(super) fn start(locator: Locator, context: &Arc<NetContext>) -> Arc<Self> {
        let (sender, state) = watch::channel(Health::Connecting);
        let down = CountedDown::new(&context.counters);
        let maintenance = tokio::spawn(maintain(locator, Arc::clone(context), sender, down));
        Arc::new(Self {
            state,
            _maintenance: AbortOnDropHandle::new(maintenance),
        })
    }

    pub(super) async fn first_attempt(&self) -> Result<(), Error> {
        self.next_link().await.map(drop)
    }

    pub(super) async fn send(
        &self,
        commands: &Pipeline,
        deadline: Instant,
    ) -> Result<Vec<Value>, Error> {
        let link = match self.link() {
            Some(link) => link?,
            None => Box::pin(timeout_at(deadline, self.next_link()))
                .await
                .map_err(|_| Error::Unavailable("no connection within the `timeout`".into()))??,
        };
        link.send(commands, deadline).await
    }

    /// `None` while a connection is being made.
    pub(super) fn link(&self) -> Option<Result<Arc<Link>, Error>> {
        match &*self.state.borrow() {
            Health::Up(link) if !link.has_ended() => Some(Ok(Arc::clone(link))),
            Health::Down(error) => Some(Err(error.clone())),
            _ => None,
        }
    }

    async fn next_link(&self) -> Result<Arc<Link>, Error> {
        let mut state = self.state.clone();
        loop {
            if let Some(link) = self.link() {
                return link;
            }
            if state.changed().await.is_err() {
                let cause = "the tokio runtime that connected the cache has shut down";
                return Err(Error::Unavailable(cause.into()));
            }
        }
    }
}

/// Counts a node as down for as long as it lives.
struct CountedDown(Arc<Counters>);

impl CountedDown {
    fn new(counters: &Arc<Counters>) -> Self {
        counters.nodes_down.add(1);
        Self(Arc::clone(counters))
    }
}

impl Drop for CountedDown {
    fn drop(&mut self) {
        self.0.nodes_down.sub(1);
    }
}

async fn maintain(
    mut locator: Locator,
    context: Arc<NetContext>,
    state: watch::Sender<Health>,
    mut down: CountedDown,
) {
    let mut lost = false;
    loop {
        let link = connect(&mut locator, &context, &state).await;
        let (address, since) = (link.info.addr(), Instant::now());
        if lost {
            tracing::info!(%address, "connected to Redis again");
        }
        let link_deadline = context.tracker().map(|tracker| {
            tracker
                .tracking_deadline()
                .register(context.next_tracking_deadline())
        });
        drop(down);
        state.send_replace(Health::Up(Arc::clone(&link)));
        context.recovered.notify_one();

        let end = tokio::select! {
            end = link.ended() => end,
            () = until_silent(&link, link_deadline.as_ref(), &context) => End::Silent,
            () = until_replaced(&mut locator, &link, &context) => End::Closed,
        };
        link.end(end);
        drop(link_deadline);
        (down, lost) = (CountedDown::new(&context.counters), true);
        tracing::warn!(%address, "lost the connection to Redis");
        state.send_replace(match end {
            End::Closed => Health::Connecting,
            End::Silent => Health::Down(no_answer(&link.info, context.timeout)),
        });
        if since.elapsed() < LONGEST_PAUSE {
            // A server that accepts and hangs up must not make this loop spin.
            sleep(FIRST_PAUSE).await;
        }
    }
}

async fn connect(
    locator: &mut Locator,
    context: &NetContext,
    state: &watch::Sender<Health>,
) -> Arc<Link> {
    let mut pause = FIRST_PAUSE;
    loop {
        let attempt = match locator {
            Locator::Fixed(info) => Link::for_keys(info.clone(), context).await,
            Locator::Sentinel(sentinels) => sentinels.connect(context).await,
        };
        match attempt {
            Ok(link) => return Arc::new(link),
            Err(error) => {
                tracing::debug!(%error, "could not connect to Redis");
                state.send_replace(Health::Down(error));
            }
        }
        // Jitter, so that a fleet does not come back all at once.
        sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}

/// Notices and replies share one ordered stream, so a pong shows that no notice is held up.
async fn until_silent(link: &Link, link_deadline: Option<&LinkDeadline<'_>>, context: &NetContext) {
    loop {
        sleep(context.heartbeat).await;
        let deadline = context.next_tracking_deadline();
        if link.ping().await.is_err() {
            return;
        }
        if let Some(link_deadline) = link_deadline {
            link_deadline.extend(deadline);
        }
    }
}

async fn until_replaced(locator: &mut Locator, link: &Link, context: &NetContext) {
    match locator {
        Locator::Fixed(_) => pending().await,
        Locator::Sentinel(sentinels) => sentinels.until_replaced(link, context).await,
    }
}
