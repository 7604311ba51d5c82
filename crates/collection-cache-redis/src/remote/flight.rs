//! Lets the tasks of this process wait for one load, and share its outcome.
//!
//! The in-process cache's flights go by key. Here a flight usually goes by its lease, and a task
//! joins it only after seeing that lease in Redis. That proves that no client has invalidated the
//! key between the start of the load and the start of the task, with or without tracking.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use collection_cache::__private::{LoadId, is_inside};
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::decoded::Decoded;

#[derive(Clone)]
pub(super) enum LoadResult {
    Loaded(Decoded),
    Failed(Arc<dyn Any + Send + Sync>),
}

pub(super) struct SharedLoads {
    running: Mutex<HashMap<String, Follower>>,
    /// A flight older than this is replaced rather than joined, except from inside its own fetch.
    patience: Option<Duration>,
}

pub(super) enum Joined<'a> {
    Leader(Leader<'a>),
    Follower(Follower),
}

/// Ends its flight when dropped, with or without an outcome.
pub(super) struct Leader<'a> {
    flights: &'a SharedLoads,
    name: String,
    outcome: watch::Sender<Option<LoadResult>>,
}

#[derive(Clone)]
pub(super) struct Follower {
    outcome: watch::Receiver<Option<LoadResult>>,
    pub began: Instant,
    /// The fetch that has to end before the flight does.
    pub fetch: LoadId,
}

impl SharedLoads {
    pub fn new(patience: Option<Duration>) -> Self {
        Self {
            running: Mutex::default(),
            patience,
        }
    }

    pub fn join(&self, name: &str, fetch: LoadId) -> Joined<'_> {
        let mut running = self.running.lock();
        match running.get(name) {
            Some(flight) if !self.may_replace(flight) => Joined::Follower(flight.clone()),
            _ => Joined::Leader(self.start(&mut running, name, fetch)),
        }
    }

    fn may_replace(&self, flight: &Follower) -> bool {
        let has_lasted = |limit| flight.began.elapsed() >= limit;
        self.patience.is_some_and(has_lasted) && !is_inside(|it| it == flight.fetch)
    }

    /// Starts a flight under a name that nobody else has.
    pub fn lead(&self, name: &str, fetch: LoadId) -> Leader<'_> {
        self.start(&mut self.running.lock(), name, fetch)
    }

    pub fn follow(&self, name: &str) -> Option<Follower> {
        self.running.lock().get(name).cloned()
    }

    /// Nobody joins the flight from now on. Its followers still get its outcome.
    pub fn revoke(&self, name: &str) {
        self.running.lock().remove(name);
    }

    pub fn revoke_prefix(&self, prefix: &str) {
        self.running
            .lock()
            .retain(|name, _| !name.starts_with(prefix));
    }

    fn start(
        &self,
        running: &mut HashMap<String, Follower>,
        name: &str,
        fetch: LoadId,
    ) -> Leader<'_> {
        let (sender, outcome) = watch::channel(None);
        running.insert(
            name.to_owned(),
            Follower {
                outcome,
                began: Instant::now(),
                fetch,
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
    pub fn finish(self, outcome: LoadResult) {
        self.outcome.send_replace(Some(outcome));
    }

    pub fn is_revoked(&self) -> bool {
        !self.is_in(&self.flights.running.lock())
    }

    fn is_in(&self, running: &HashMap<String, Follower>) -> bool {
        let own = self.outcome.subscribe();
        running
            .get(&self.name)
            .is_some_and(|flight| flight.outcome.same_channel(&own))
    }
}

impl Drop for Leader<'_> {
    fn drop(&mut self) {
        let mut running = self.flights.running.lock();
        if self.is_in(&running) {
            running.remove(&self.name);
        }
    }
}

impl Follower {
    /// Returns `None` if the leader was dropped before it had a result.
    pub async fn outcome(mut self) -> Option<LoadResult> {
        self.outcome.wait_for(Option::is_some).await.ok()?.clone()
    }
}
