//! The callers that wait for a load. They are recorded when the first of them comes, so a load that nobody
//! joins allocates nothing for them.
//!
//! An answer wakes them all. A load whose leader has stalled, gone away or kept its error to itself is *open*:
//! the next caller that comes to it takes over. That wakes only the longest waiting, or a key that keeps
//! failing would cost the square of their number. A waiter that leaves an open load wakes the next.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;
use std::{iter, mem};

use timing_wheel::{Alarm, Clock};

use crate::meta::{ALREADY, after};
use crate::nesting::{self, Dependence, LoadId};
use crate::sync::Mutex;

/// A waiter that is woken may not act, as when its thread is blocked. So more are woken each time that a
/// load has stayed open for this many nanoseconds.
const WAKE_MORE_AFTER: u64 = 100_000_000;

/// A value or an error. Its type is erased, since each caller has an error type of its own, and since a
/// cache's values need not be `Sync` unless it loads them.
pub(crate) type Erased = Arc<dyn Any + Send + Sync>;

/// How a wait ended.
#[derive(Clone)]
pub(crate) enum Outcome {
    Value(Erased),
    Error(Erased),
    /// The source has no value for the key.
    Absent,
    /// There is no answer, and the waiter starts over.
    Retry,
}

pub(crate) struct Waiters {
    pub(crate) load: LoadId,
    clock: Clock,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    outcome: Option<Outcome>,
    /// How many callers have joined, and how many of them have yet to leave.
    arrivals: u64,
    present: usize,
    /// Those who sleep, the longest waiting first.
    wakers: BTreeMap<Place, Waker>,
    /// How many of the load's fetches have failed.
    failures: u64,
    /// This counts the takeovers, so that a leader can tell whether it is the latest.
    generation: u64,
    /// The fetches that are running, each with the stand-in's dependence on it. They are more than one only
    /// if waiters have lost patience.
    fetches: BTreeMap<LoadId, Option<Dependence>>,
    /// The last generation that ended with an error while an earlier leader ran on.
    failed_attempt: Option<(u64, Erased)>,
    opens_at: u64,
    /// This rings while the load is open.
    alarm: Option<Alarm>,
    /// How many it has woken since the last takeover.
    woken_by_alarm: usize,
    /// What a waiter that is inside a fetch depends on. It depends in turn on the fetches that are running,
    /// so that circles are found whoever has taken over.
    stand_in: Option<LoadId>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    /// The waiter runs its own fetch once the load has had this many failures.
    most_failures: u64,
    arrival: u64,
}

/// Why a leader has no value.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Resignation {
    Cancelled,
    /// Its fetch has failed, and the waiters are not told how.
    Failed,
    /// It has an error for the waiters.
    SharesError,
}

impl Waiters {
    pub(crate) fn new(load: LoadId, fetch: LoadId, opens_at: u64, clock: &Clock) -> Arc<Self> {
        let state = State {
            fetches: [(fetch, None)].into(),
            opens_at,
            ..State::default()
        };
        let (clock, state) = (clock.clone(), Mutex::new(state));
        Arc::new(Self { load, clock, state })
    }

    /// Returns the new leader's generation, if the load is open or the caller `must_lead`. The other leaders go
    /// on too: if every fetch outlasts the patience, one must still get to store its value.
    pub(crate) fn take_over(
        &self,
        fetch: LoadId,
        patience: Option<Duration>,
        must_lead: bool,
    ) -> Option<u64> {
        let mut state = self.state.lock();
        let may_lead = must_lead || self.clock.has_reached(state.opens_at);
        if !may_lead || nesting::is_inside(|it| state.fetches.contains_key(&it)) {
            return None;
        }
        state.opens_at = after(&self.clock, patience);
        state.alarm.iter().for_each(|it| it.ring_by(state.opens_at));
        state.woken_by_alarm = 0;
        state.generation += 1;
        let dependence = state.stand_in.map(|it| Dependence::between(it, fetch));
        state.fetches.insert(fetch, dependence);
        Some(state.generation)
    }

    /// Counts out a leader that has no value, and returns whether the load goes on. It does if it has another
    /// leader, or if a waiter can take over.
    pub(crate) fn resign(&self, fetch: LoadId, why: Resignation, is_revoked: bool) -> bool {
        let mut state = self.state.lock();
        state.fetches.remove(&fetch);
        state.failures += u64::from(why != Resignation::Cancelled);
        let may_open = why != Resignation::SharesError && !is_revoked;
        let opens = state.fetches.is_empty() && may_open && state.present > 0;
        if opens {
            state.opens_at = ALREADY;
        }
        opens || !state.fetches.is_empty()
    }

    /// Follows a [`resign`](Self::resign) after which the load goes on. Unless another leader has taken over
    /// since, the load is open, and the error goes to those who have joined so far.
    pub(crate) fn fail_attempt(self: &Arc<Self>, generation: u64, error: Option<Erased>) {
        let (_earlier, mut state, mut wakers);
        (state, wakers) = (self.state.lock(), BTreeMap::new());
        if state.generation == generation {
            state.opens_at = ALREADY;
            if let Some(error) = error {
                _earlier = state.failed_attempt.replace((generation, error));
                wakers = mem::take(&mut state.wakers);
            }
        }
        let most_failures = state.failures + 1;
        let patient = state.wakers.split_off(&Place {
            most_failures,
            arrival: 0,
        });
        let impatient = mem::replace(&mut state.wakers, patient);
        let first = impatient.is_empty().then(|| self.first_if_open(&mut state));
        self.wake_more_later(&mut state);
        drop(state);
        let woken = wakers.into_values().chain(impatient.into_values());
        woken.chain(first.flatten()).for_each(Waker::wake);
    }

    /// Ends every wait. The first outcome stands.
    pub(crate) fn complete(&self, outcome: Outcome) {
        let mut state = self.state.lock();
        if state.outcome.is_none() {
            state.outcome = Some(outcome);
            let wakers = mem::take(&mut state.wakers);
            drop(state);
            wakers.into_values().for_each(Waker::wake);
        }
    }

    pub(crate) fn has_leader(&self) -> bool {
        !self.state.lock().fetches.is_empty()
    }

    /// Whether the load has neither a leader nor a waiter.
    pub(crate) fn is_deserted(&self) -> bool {
        self.state.lock().is_deserted()
    }

    /// The waiter to wake, so that it takes over.
    fn first_if_open(&self, state: &mut State) -> Option<Waker> {
        let is_open = self.clock.has_reached(state.opens_at);
        Some(is_open.then(|| state.wakers.pop_first())??.1)
    }

    fn wake_more_later(self: &Arc<Self>, state: &mut State) {
        if !state.wakers.is_empty() && self.clock.has_reached(state.opens_at) {
            self.ring_by(state, self.clock.now().saturating_add(WAKE_MORE_AFTER));
        }
    }

    fn ring_by(self: &Arc<Self>, state: &mut State, time: u64) {
        let new_alarm = || {
            let waiters = Arc::downgrade(self);
            (self.clock).alarm(move |now| waiters.upgrade()?.wake_more(now))
        };
        state.alarm.get_or_insert_with(new_alarm).ring_by(time);
    }

    /// The alarm's work. It wakes twice as many each time, to get past any number that do not act.
    fn wake_more(&self, now: u64) -> Option<u64> {
        let mut state = self.state.lock();
        if now < state.opens_at {
            return Some(state.opens_at).filter(|&it| it != Clock::NEVER);
        }
        let count = state.woken_by_alarm + 1;
        let woken = Vec::from_iter(iter::from_fn(|| state.wakers.pop_first()).take(count));
        state.woken_by_alarm += woken.len();
        let next = (!state.wakers.is_empty()).then(|| now.saturating_add(WAKE_MORE_AFTER));
        drop(state);
        woken.into_iter().for_each(|(_, waker)| waker.wake());
        next
    }
}

impl State {
    fn is_deserted(&self) -> bool {
        self.fetches.is_empty() && self.present == 0 && self.outcome.is_none()
    }

    /// Notes that the fetches which this thread is inside wait for the load, unless that closes a circle.
    fn depend(&mut self) -> Option<Dependence> {
        let stand_in = self.stand_in();
        // All the keys of a batch have one fetch. So if that is what is checked, the graph is searched only once.
        let only_fetch = self
            .fetches
            .keys()
            .next()
            .filter(|_| self.fetches.len() == 1);
        Some(Dependence::on(&[*only_fetch.unwrap_or(&stand_in)])?.and_on(stand_in))
    }

    fn stand_in(&mut self) -> LoadId {
        *self.stand_in.get_or_insert_with(|| {
            let id = LoadId::new();
            for (&fetch, dependence) in &mut self.fetches {
                *dependence = Some(Dependence::between(id, fetch));
            }
            id
        })
    }
}

/// One caller's place among the waiters. Its owner must [`leave`](Self::leave), once.
pub(crate) struct Wait {
    pub(crate) waiters: Arc<Waiters>,
    /// The generation in which it joined.
    generation: u64,
    /// The load's failures when it joined.
    failures_before: u64,
    place: Place,
    _dependence: Option<Dependence>,
}

impl Wait {
    /// Returns `None` if the load cannot end until the caller has returned. The load's shard must be locked.
    /// The wait ends after so many `failures` at the latest.
    pub(crate) fn unless_circular(waiters: Arc<Waiters>, failures: u64) -> Option<Self> {
        let mut state = waiters.state.lock();
        let _dependence = match nesting::is_inside_fetch() {
            false => None,
            true => Some(state.depend()?),
        };
        state.arrivals += 1;
        state.present += 1;
        let (generation, failures_before) = (state.generation, state.failures);
        let place = Place {
            most_failures: failures_before.saturating_add(failures),
            arrival: state.arrivals,
        };
        drop(state);
        Some(Self {
            waiters,
            generation,
            failures_before,
            place,
            _dependence,
        })
    }

    pub(crate) fn poll(&self, context: &mut Context<'_>) -> Poll<Outcome> {
        let (_earlier, mut state);
        state = self.waiters.state.lock();
        if let Some(outcome) = &state.outcome {
            return Poll::Ready(outcome.clone());
        }
        if let Some((generation, error)) = &state.failed_attempt
            && *generation >= self.generation
        {
            return Poll::Ready(Outcome::Error(error.clone()));
        }
        let opens_at = state.opens_at;
        if opens_at != ALREADY && opens_at != Clock::NEVER {
            // The alarm is set before the time is read, so that no jump of the clock can fall between the two.
            self.waiters.ring_by(&mut state, opens_at);
        }
        if self.waiters.clock.has_reached(opens_at) || state.failures >= self.place.most_failures {
            return Poll::Ready(Outcome::Retry);
        }
        _earlier = state.wakers.insert(self.place, context.waker().clone());
        Poll::Pending
    }

    /// How many fetches have failed during the wait.
    pub(crate) fn failures(&self) -> u64 {
        self.waiters.state.lock().failures - self.failures_before
    }

    /// Returns whether that has left the load [deserted](Waiters::is_deserted).
    pub(crate) fn leave(&self) -> bool {
        let mut state = self.waiters.state.lock();
        state.present -= 1;
        let _own = state.wakers.remove(&self.place);
        let (next, is_deserted) = (self.waiters.first_if_open(&mut state), state.is_deserted());
        self.waiters.wake_more_later(&mut state);
        drop(state);
        next.into_iter().for_each(Waker::wake);
        is_deserted
    }
}
