//! The task that keeps one primary connected: its heartbeat and its breaker.
//!
//! The breaker is open while the primary is [`Health::Down`]. Callers never probe a server that is
//! down. This task does, and closes the breaker with the first handshake that succeeds.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use super::context::NetContext;
use super::deployment::Endpoint;
use super::errors::no_answer;
use super::link::End;
use super::login::until_lapsed;
use super::recent::RecentWrites;
use super::sentinel::Sentinels;
use super::session::Session;
use super::tracking::{CLOCK, LinkDeadline};
use crate::Error;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
pub(super) const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// How to find the server.
pub(super) enum Locator {
    Fixed(Endpoint),
    /// Its role is not checked. A node that has become a replica redirects its calls, which is
    /// better than failing them.
    ClusterNode(Endpoint),
    Sentinel(Box<Sentinels>),
}

pub(super) enum Health {
    /// Callers wait for the attempt.
    Connecting,
    Up(Arc<Session>),
    /// Callers fail at once.
    Down(Error),
}

pub(super) struct Supervisor {
    pub context: Arc<NetContext>,
    pub health: watch::Sender<Health>,
    pub recent: Arc<RecentWrites>,
}

impl Supervisor {
    pub async fn run(self, mut locator: Locator) {
        let context = &*self.context;
        let mut last_server = None;
        loop {
            let session = self.connect(&mut locator).await;
            let (link, since) = (&session.link, Instant::now());
            let address = &link.endpoint.address;
            if let Some(earlier) = last_server.replace(session.identity().clone()) {
                tracing::info!(%address, "connected to Redis again");
                if !session.identity().continues(&earlier) {
                    (context.writes_lost)(self.recent.take());
                }
            }
            let mut link_deadline = context.heard_at(CLOCK.now());
            let up = Arc::clone(&context.counters.servers_up);
            self.health.send_replace(Health::Up(Arc::clone(&session)));
            context.recovered.notify_one();

            let end = tokio::select! {
                end = link.ended() => end,
                end = self.beat(&session, &mut link_deadline) => end,
                () = self.until_replaced(&mut locator) => End::Closed,
                () = until_lapsed(link) => End::Closed,
            };
            link.end(end);
            drop((link_deadline, up));
            tracing::warn!(%address, "lost the connection to Redis");
            // If the link was only blocked, the server itself still answers.
            self.health
                .send_replace(match end == End::Silent && !session.is_blocked() {
                    true => Health::Down(no_answer(address, context.settings.timeout)),
                    false => Health::Connecting,
                });
            if since.elapsed() < LONGEST_PAUSE {
                // A server that accepts and hangs up must not make this loop spin.
                sleep(FIRST_PAUSE).await;
            }
        }
    }

    async fn connect(&self, locator: &mut Locator) -> Arc<Session> {
        let (context, mut pause) = (&*self.context, FIRST_PAUSE);
        let mut logged = None;
        loop {
            let attempt = match locator {
                Locator::Fixed(endpoint) => Session::open(endpoint, context, true).await,
                Locator::ClusterNode(endpoint) => Session::open(endpoint, context, false).await,
                Locator::Sentinel(sentinels) => sentinels.connect(context).await,
            };
            match attempt {
                Ok(session) => return Arc::new(session),
                Err(error) => {
                    // Each cause is logged once, however long the outage lasts.
                    if logged.replace(error.clone()).as_ref() != Some(&error) {
                        tracing::warn!(%error, "could not connect to Redis");
                    }
                    self.health.send_replace(Health::Down(error));
                }
            }
            // The jitter keeps a fleet from coming back all at once.
            sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    /// Sends heartbeats until one fails. Notices and replies share one ordered stream, so a pong
    /// shows that no notice from before its ping is held up.
    async fn beat<'a>(&'a self, session: &Session, deadline: &mut Option<LinkDeadline<'a>>) -> End {
        let context = &*self.context;
        let mut next = Instant::now() + context.settings.heartbeat;
        loop {
            sleep_until(next).await;
            next = Instant::now() + context.settings.heartbeat;
            let (sent, sent_in_real_time) = (context.settings.clock().now(), CLOCK.now());
            match session.heartbeat().await {
                Ok(Ok(())) => {}
                Err(_) if !session.link.has_ended() => return End::Silent,
                Err(_) => return session.link.ended().await,
                Ok(Err(_)) => return End::Closed,
            }
            self.recent.answered_at(sent);
            *deadline = context.heard_at(sent_in_real_time);
        }
    }

    async fn until_replaced(&self, locator: &mut Locator) {
        match locator {
            Locator::Sentinel(sentinels) => {
                sentinels.until_replaced(&self.context, &self.recent).await;
            }
            Locator::Fixed(_) | Locator::ClusterNode(_) => pending().await,
        }
    }
}
