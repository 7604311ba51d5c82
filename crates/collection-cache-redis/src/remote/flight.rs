//! Lets the tasks of this process wait for one load, and share its outcome.
//!
//! The in-process cache's flights go by key. Here a flight usually goes by its lease, and a task
//! joins it only after seeing that lease in Redis. That proves that no client has invalidated the
//! key between the start of the load and the start of the task, with or without tracking.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::Decoded;

#[derive(Clone)]
pub(super) enum Outcome {
    Loaded(Decoded),
    Failed(Arc<dyn Any + Send + Sync>),
}

pub(super) struct Flights {
    flying: Mutex<HashMap<String, Follower>>,
    /// A flight older than this is replaced rather than joined.
    patience: Option<Duration>,
}

pub(super) enum Role<'a> {
    Leader(Leader<'a>),
    Follower(Follower),
}

/// Ends its flight when dropped, with or without an outcome.
pub(super) struct Leader<'a> {
    flights: &'a Flights,
    name: String,
    outcome: watch::Sender<Option<Outcome>>,
}

#[derive(Clone)]
pub(super) struct Follower {
    outcome: watch::Receiver<Option<Outcome>>,
    pub began: Instant,
}

impl Flights {
    pub fn new(patience: Option<Duration>) -> Self {
        Self {
            flying: Mutex::default(),
            patience,
        }
    }

    pub fn join(&self, name: &str) -> Role<'_> {
        let mut flying = self.flying.lock();
        match flying.get(name) {
            Some(flight)
                if self
                    .patience
                    .is_none_or(|limit| flight.began.elapsed() < limit) =>
            {
                Role::Follower(flight.clone())
            }
            _ => Role::Leader(self.start(&mut flying, name)),
        }
    }

    /// Starts a flight under a name that nobody else has.
    pub fn lead(&self, name: &str) -> Leader<'_> {
        self.start(&mut self.flying.lock(), name)
    }

    pub fn follow(&self, name: &str) -> Option<Follower> {
        self.flying.lock().get(name).cloned()
    }

    /// Nobody joins the flight from now on. Its followers still get its outcome.
    pub fn revoke(&self, name: &str) {
        self.flying.lock().remove(name);
    }

    pub fn revoke_prefix(&self, prefix: &str) {
        self.flying
            .lock()
            .retain(|name, _| !name.starts_with(prefix));
    }

    fn start(&self, flying: &mut HashMap<String, Follower>, name: &str) -> Leader<'_> {
        let (sender, outcome) = watch::channel(None);
        flying.insert(
            name.to_owned(),
            Follower {
                outcome,
                began: Instant::now(),
            },
        );
        Leader {
            flights: self,
            name: name.to_owned(),
            outcome: sender,
        }
    }
}

impl Leader<'_> {
    pub fn finish(self, outcome: Outcome) {
        self.outcome.send_replace(Some(outcome));
    }

    pub fn is_revoked(&self) -> bool {
        !self.is_in(&self.flights.flying.lock())
    }

    fn is_in(&self, flying: &HashMap<String, Follower>) -> bool {
        let own = self.outcome.subscribe();
        flying
            .get(&self.name)
            .is_some_and(|flight| flight.outcome.same_channel(&own))
    }
}

impl Drop for Leader<'_> {
    fn drop(&mut self) {
        let mut flying = self.flights.flying.lock();
        if self.is_in(&flying) {
            flying.remove(&self.name);
        }
    }
}

impl Follower {
    /// `None` if the leader has left without one.
    pub async fn outcome(mut self) -> Option<Outcome> {
        self.outcome.wait_for(Option::is_some).await.ok()?.clone()
    }
}
