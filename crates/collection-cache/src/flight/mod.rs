//! A *flight* is the state that a load shares with those who wait for it. It is made when the first
//! of them comes, so a load that nobody joins has none.

pub(crate) mod nesting;

use std::any::Any;
use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use slab::Slab;
use timing_wheel::{Alarm, Clock};

use self::nesting::Dependence;
pub(crate) use self::nesting::LoadId;
use crate::meta::{ALREADY, after};
use crate::sync::Mutex;

/// How a load ended. Its types are erased, since each caller has an error type of its own, and since
/// a cache's values need not be `Sync` unless it loads them.
#[derive(Clone)]
pub(crate) enum Outcome {
    Value(Arc<dyn Any + Send + Sync>),
    Error(Arc<dyn Any + Send + Sync>),
    /// The source has no value for the key.
    Absent,
    /// The leader went away, stalled, or kept its error to itself. The waiters start over.
    Retry,
}

pub(crate) struct Flight {
    state: Mutex<FlightState>,
}

struct FlightState {
    outcome: Option<Outcome>,
    wakers: Slab<Waker>,
    /// This counts the takeovers, so that a leader can tell whether it is the latest.
    generation: u64,
    /// The fetches that are running. Only a takeover makes them more than one.
    fetches: Vec<LoadId>,
    /// The last generation that ended with no value while an earlier leader ran on, and how it ended.
    failed_attempt: Option<(u64, Outcome)>,
    stalls_at: u64,
    /// This wakes the waiters at `stalls_at`.
    alarm: Option<Alarm>,
}

impl Flight {
    pub(crate) fn new(fetch: LoadId, stalls_at: u64) -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::new(FlightState {
                outcome: None,
                wakers: Slab::new(),
                generation: 0,
                fetches: vec![fetch],
                failed_attempt: None,
                stalls_at,
                alarm: None,
            }),
        })
    }

    /// Returns the new leader's generation. The stalled leader goes on too: if every fetch outlasts
    /// the patience, one must still get to store its value.
    pub(crate) fn take_over_if_stalled(
        &self,
        clock: &Clock,
        patience: Option<Duration>,
        fetch: LoadId,
    ) -> Option<u64> {
        let mut state = self.state.lock();
        if !clock.has_reached(state.stalls_at) || nesting::is_inside_any(&state.fetches) {
            return None;
        }
        state.stalls_at = after(clock, patience);
        state.generation += 1;
        state.fetches.push(fetch);
        Some(state.generation)
    }

    /// Counts out a leader that has no answer. Returns whether it was the last.
    pub(crate) fn resign(&self, fetch: LoadId) -> bool {
        let mut state = self.state.lock();
        state.fetches.retain(|&it| it != fetch);
        state.fetches.is_empty()
    }

    /// Ends the wait of those who joined under this generation's leader, unless another has taken
    /// over. The flight goes on as stalled, since an earlier leader may yet succeed.
    pub(crate) fn fail_attempt(&self, generation: u64, outcome: Outcome) {
        let mut state = self.state.lock();
        if state.generation == generation {
            state.stalls_at = ALREADY;
            let _earlier = state.failed_attempt.replace((generation, outcome));
            drop(state);
            self.wake_waiters();
        }
    }

    /// Ends the flight and wakes its waiters. The first outcome stands.
    pub(crate) fn complete(&self, outcome: Outcome) {
        let mut state = self.state.lock();
        if state.outcome.is_none() {
            state.outcome = Some(outcome);
            let wakers = mem::take(&mut state.wakers);
            drop(state);
            wakers.into_iter().for_each(|(_, waker)| waker.wake());
        }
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

/// A caller's wait for a flight to end or stall.
pub(crate) struct Wait {
    flight: Arc<Flight>,
    /// The generation in which it joined.
    generation: u64,
    clock: Clock,
    /// Its place among the flight's wakers.
    place: Option<usize>,
    _dependence: Dependence,
}

impl Wait {
    /// Returns `None` if the flight cannot end until the caller has returned.
    pub(crate) fn unless_circular(flight: Arc<Flight>, clock: &Clock) -> Option<Self> {
        let state = flight.state.lock();
        let (generation, _dependence) = (state.generation, Dependence::on(&state.fetches)?);
        drop(state);
        Some(Self {
            flight,
            generation,
            clock: clock.clone(),
            place: None,
            _dependence,
        })
    }
}

impl Future for Wait {
    type Output = Outcome;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Outcome> {
        let Self {
            flight,
            generation,
            clock,
            place,
            ..
        } = self.get_mut();
        let mut state = flight.state.lock();
        let failed = state
            .failed_attempt
            .as_ref()
            .filter(|(ended, _)| ended >= generation);
        if let Some(outcome) = state.outcome.as_ref().or(failed.map(|(_, it)| it)) {
            return Poll::Ready(outcome.clone());
        }
        let stalls_at = state.stalls_at;
        if stalls_at != Clock::NEVER {
            // The alarm is set before the time is read, so that no jump of the clock can fall between the two.
            let alarm = state.alarm.get_or_insert_with(|| flight.stall_alarm(clock));
            alarm.ring_by(stalls_at);
            if clock.has_reached(stalls_at) {
                return Poll::Ready(Outcome::Retry);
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
