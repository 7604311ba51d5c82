//! One primary: its link, its heartbeat and its breaker.
//!
//! The breaker is open while the node is [`State::Down`]. Callers never probe a server that is
//! down; a task does, and closes the breaker with the first handshake that succeeds.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use redis::{ConnectionInfo, Pipeline, Value};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::Context;
use super::hearing::Voucher;
use super::link::{End, Link, no_answer};
use super::sentinel::Sentinels;
use crate::Error;
use crate::stats::Counters;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// How to find the server.
pub(super) enum Locator {
    Fixed(ConnectionInfo),
    Sentinel(Sentinels),
}

enum State {
    /// Callers wait for the attempt.
    Connecting,
    Up(Arc<Link>),
    /// Callers fail at once.
    Down(Error),
}

pub(crate) struct Node {
    state: watch::Receiver<State>,
    _upkeep: AbortOnDropHandle<()>,
}

impl Node {
    pub(super) fn start(locator: Locator, context: &Arc<Context>) -> Arc<Self> {
        let (sender, state) = watch::channel(State::Connecting);
        let down = CountedDown::new(&context.counters);
        let upkeep = tokio::spawn(keep_up(locator, Arc::clone(context), sender, down));
        Arc::new(Self {
            state,
            _upkeep: AbortOnDropHandle::new(upkeep),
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
            State::Up(link) if !link.has_ended() => Some(Ok(Arc::clone(link))),
            State::Down(error) => Some(Err(error.clone())),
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

async fn keep_up(
    mut locator: Locator,
    context: Arc<Context>,
    state: watch::Sender<State>,
    mut down: CountedDown,
) {
    let mut lost = false;
    loop {
        let link = connect(&mut locator, &context, &state).await;
        let (address, since) = (link.info.addr(), Instant::now());
        if lost {
            tracing::info!(%address, "connected to Redis again");
        }
        let voucher = context
            .tracker()
            .map(|tracker| tracker.hearing().vouch(context.hearing_deadline()));
        drop(down);
        state.send_replace(State::Up(Arc::clone(&link)));
        context.recovered.notify_one();

        let end = tokio::select! {
            end = link.ended() => end,
            () = until_silent(&link, voucher.as_ref(), &context) => End::Silent,
            () = until_replaced(&mut locator, &link, &context) => End::Closed,
        };
        link.end(end);
        drop(voucher);
        (down, lost) = (CountedDown::new(&context.counters), true);
        tracing::warn!(%address, "lost the connection to Redis");
        state.send_replace(match end {
            End::Closed => State::Connecting,
            End::Silent => State::Down(no_answer(&link.info, context.timeout)),
        });
        if since.elapsed() < LONGEST_PAUSE {
            // A server that accepts and hangs up must not make this loop spin.
            sleep(FIRST_PAUSE).await;
        }
    }
}

async fn connect(
    locator: &mut Locator,
    context: &Context,
    state: &watch::Sender<State>,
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
                state.send_replace(State::Down(error));
            }
        }
        // Jitter, so that a fleet does not come back all at once.
        sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}

/// Notices and replies share one ordered stream, so a pong shows that no notice is held up.
async fn until_silent(link: &Link, voucher: Option<&Voucher<'_>>, context: &Context) {
    loop {
        sleep(context.heartbeat).await;
        let deadline = context.hearing_deadline();
        if link.ping().await.is_err() {
            return;
        }
        if let Some(voucher) = voucher {
            voucher.extend(deadline);
        }
    }
}

async fn until_replaced(locator: &mut Locator, link: &Link, context: &Context) {
    match locator {
        Locator::Fixed(_) => pending().await,
        Locator::Sentinel(sentinels) => sentinels.until_replaced(link, context).await,
    }
}
