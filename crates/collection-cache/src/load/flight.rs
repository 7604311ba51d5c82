//! One fetch under way, and those who wait for it.

use std::any::Any;
use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use slab::Slab;
use timing_wheel::{Alarm, Clock};

use super::nesting::{self, Dependence};
use crate::sync::Mutex;
use crate::terms::{ALREADY, after};

/// How a flight ended. Its types are erased, since each caller has an error type of its own, and
/// since a flight may wait for one of another cache.
#[derive(Clone)]
pub(crate) enum Outcome {
    Value(Arc<dyn Any + Send + Sync>),
    Error(Arc<dyn Any + Send + Sync>),
    /// A batch's fetch left the key out.
    Absent,
    Abandoned,
}

/// What waiting came to, in the waiter's own types.
pub(crate) enum Reply<V, E> {
    Value(V),
    Error(Arc<E>),
    Absent,
    /// The leader went away or stalled, or failed with another type of error.
    Retry,
}

pub(crate) struct Flight {
    state: Mutex<State>,
}

struct State {
    outcome: Option<Outcome>,
    wakers: Slab<Waker>,
    /// Counts the takeovers, so that a leader can tell whether it is the latest.
    term: u64,
    /// How many fetches are running. Only a takeover makes it more than one.
    leaders: usize,
    /// The last term that ended with no value while an earlier leader ran on, and how.
    setback: Option<(u64, Outcome)>,
    stalls_at: u64,
    /// Wakes the waiters at `stalls_at`.
    alarm: Option<Alarm>,
    /// The flights that this one's fetch is waiting for.
    awaited: Vec<Arc<Flight>>,
}

impl Flight {
    pub(super) fn new(stalls_at: u64) -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::new(State {
                outcome: None,
                wakers: Slab::new(),
                term: 0,
                leaders: 1,
                setback: None,
                stalls_at,
                alarm: None,
                awaited: Vec::new(),
            }),
        })
    }

    pub(super) fn term(&self) -> u64 {
        self.state.lock().term
    }

    /// Returns the new leader's term. The stalled one stays in the race: if every fetch outlasts the
    /// patience, one must still get to store its value.
    pub(super) fn take_over_if_stalled(
        self: &Arc<Self>,
        clock: &Clock,
        patience: Option<Duration>,
    ) -> Option<u64> {
        let mut state = self.state.lock();
        if !clock.has_reached(state.stalls_at) || nesting::is_inside(self) {
            return None;
        }
        state.stalls_at = after(clock, patience);
        state.term += 1;
        state.leaders += 1;
        Some(state.term)
    }

    /// Counts out a leader that has no value. Returns whether it was the last.
    pub(super) fn resign(&self) -> bool {
        let mut state = self.state.lock();
        state.leaders -= 1;
        state.leaders == 0
    }

    /// Ends the wait of those who hoped for this term's leader, unless another has taken over. The
    /// flight goes on as stalled, since an earlier leader may yet succeed.
    pub(super) fn set_back(&self, term: u64, outcome: Outcome) {
        let mut state = self.state.lock();
        if state.term == term {
            state.stalls_at = ALREADY;
            let _earlier = state.setback.replace((term, outcome));
            drop(state);
            self.wake_waiters();
        }
    }

    /// Ends the flight and wakes its waiters. The first outcome stands.
    pub(super) fn land(&self, outcome: Outcome) {
        let mut state = self.state.lock();
        if state.outcome.is_none() {
            state.outcome = Some(outcome);
            let wakers = mem::take(&mut state.wakers);
            drop(state);
            wakers.into_iter().for_each(|(_, waker)| waker.wake());
        }
    }

    pub(super) fn with_awaited<R>(&self, f: impl FnOnce(&mut Vec<Arc<Flight>>) -> R) -> R {
        f(&mut self.state.lock().awaited)
    }

    fn stall_alarm(self: &Arc<Self>, clock: &Clock) -> Alarm {
        let flight = Arc::downgrade(self);
        clock.alarm(move |_| {
            flight.upgrade()?.wake_waiters();
            None
        })
    }

    fn wake_waiters(&self) {
        let wakers = self.state.lock().wakers.clone();
        wakers.into_iter().for_each(|(_, waker)| waker.wake());
    }
}

/// A caller's wait for a flight to land or stall.
pub(crate) struct Wait {
    flight: Arc<Flight>,
    /// The term in which it joined.
    term: u64,
    clock: Clock,
    /// Its place among the flight's wakers.
    place: Option<usize>,
    _dependence: Dependence,
}

impl Wait {
    /// `None` if the flight cannot land until the caller has returned.
    pub(super) fn unless_circular(flight: Arc<Flight>, clock: &Clock) -> Option<Self> {
        let dependence = Dependence::on(&flight);
        (!dependence.is_circular()).then(|| Self {
            term: flight.term(),
            flight,
            clock: clock.clone(),
            place: None,
            _dependence: dependence,
        })
    }

    pub(crate) async fn reply<V, E>(self) -> Reply<V, E>
    where
        V: Clone + 'static,
        E: Send + Sync + 'static,
    {
        match self.await {
            Outcome::Value(value) => value.downcast_ref().cloned().map(Reply::Value),
            Outcome::Error(error) => error.downcast().ok().map(Reply::Error),
            Outcome::Absent => Some(Reply::Absent),
            Outcome::Abandoned => None,
        }
        .unwrap_or(Reply::Retry)
    }
}

impl Future for Wait {
    type Output = Outcome;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Outcome> {
        let Self {
            flight,
            term,
            clock,
            place,
            ..
        } = self.get_mut();
        let mut state = flight.state.lock();
        let setback = state.setback.as_ref().filter(|(ended, _)| ended >= term);
        if let Some(outcome) = state.outcome.as_ref().or(setback.map(|(_, it)| it)) {
            return Poll::Ready(outcome.clone());
        }
        let stalls_at = state.stalls_at;
        if stalls_at != Clock::NEVER {
            // Set before the time is read, so that no jump of the clock can fall between the two.
            let alarm = state.alarm.get_or_insert_with(|| flight.stall_alarm(clock));
            alarm.ring_by(stalls_at);
            if clock.has_reached(stalls_at) {
                return Poll::Ready(Outcome::Abandoned);
            }
        }
        match *place {
            Some(place) => state.wakers[place].clone_from(context.waker()),
            None => *place = Some(state.wakers.insert(context.waker().clone())),
        }
        Poll::Pending
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        if let Some(place) = self.place {
            let _waker = self.flight.state.lock().wakers.try_remove(place);
        }
    }
}
