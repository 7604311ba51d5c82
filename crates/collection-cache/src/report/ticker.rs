//! The tick on which caches report.
//!
//! A *round* passes over all the caches, in turns short enough not to hold up other timers. A cache
//! that has not changed costs the reading of one number.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use slab::Slab;
use timing_wheel::{Alarm, Clock, PerProcess};

use super::due::DueTime;
use super::group::{Group, Source};
use super::sample::recorder_id;

const PERIOD: u64 = 500_000_000;
const LOOKS_PER_TURN: usize = 1024;
const REPORTS_PER_TURN: usize = 16;
/// Some recorders forget a series that is not written. So a cache that has not changed is published
/// again once in this many rounds, or less often if a round would have to publish too many.
const LEAST_ROUNDS_PER_REPEAT: usize = 10;
const MOST_REPEATS_PER_ROUND: usize = 32;

#[derive(Clone)]
pub(super) struct Subscriber {
    pub(super) due: DueTime,
    pub(super) source: Weak<dyn Source>,
    pub(super) group: Arc<Group>,
}

pub(super) struct Ticker {
    alarm: Alarm,
    is_manual: bool,
    state: Mutex<TickerState>,
}

#[derive(Default)]
struct TickerState {
    subscribers: Slab<Subscriber>,
    /// The next subscriber to look at, while a round is under way.
    cursor: Option<usize>,
    rounds: usize,
    next_round: u64,
    /// The recorder of the last round, and whether the one before had another.
    recorder: (usize, bool),
}

impl Ticker {
    /// The system clock's one ticker, which ends with its last cache. A manual clock has one for each.
    pub(super) fn of(clock: &Clock) -> Arc<Self> {
        static SHARED: PerProcess<Mutex<Weak<Ticker>>> = PerProcess::new();
        if clock.is_manual() {
            return Self::start(clock);
        }
        let mut shared = SHARED.get().lock();
        let ticker = shared.upgrade().unwrap_or_else(|| Self::start(clock));
        *shared = Arc::downgrade(&ticker);
        ticker
    }

    fn start(clock: &Clock) -> Arc<Self> {
        let next_round = clock.now().saturating_add(PERIOD);
        let ticker = Arc::new_cyclic(|ticker: &Weak<Self>| {
            let ticker = ticker.clone();
            Self {
                alarm: clock.alarm(move |now| Some(ticker.upgrade()?.turn(now))),
                is_manual: clock.is_manual(),
                state: Mutex::new(TickerState {
                    next_round,
                    recorder: (metrics::with_recorder(recorder_id), false),
                    ..TickerState::default()
                }),
            }
        });
        ticker.alarm.ring_by(next_round);
        ticker
    }

    pub(super) fn subscribe(&self, subscriber: Subscriber) -> usize {
        self.state.lock().subscribers.insert(subscriber)
    }

    pub(super) fn unsubscribe(&self, key: usize) {
        self.state.lock().subscribers.remove(key);
    }

    /// Does a bounded piece of work, and returns when to do the next.
    fn turn(&self, now: u64) -> u64 {
        // A report may drop the last handle of a cache, which then unsubscribes. So no lock is held.
        let chosen = self.state.lock().choose(now);
        for (subscriber, repeat) in chosen {
            if subscriber.due.get() <= now {
                subscriber.due.clear();
                subscriber.source.upgrade().inspect(|it| it.report());
            }
            if repeat {
                subscriber.group.publish_again();
            }
        }
        let mut state = self.state.lock();
        if state.cursor.is_some() {
            return now;
        }
        if self.is_manual {
            // A test may advance to the very end of a minute, and expect its line.
            let due = state.subscribers.iter().map(|(_, it)| it.due.get());
            state.next_round = due.filter(|&it| it > now).fold(state.next_round, u64::min);
        }
        state.next_round
    }
}

impl TickerState {
    /// The next few subscribers that have work, each with whether it is to be published in any case.
    fn choose(&mut self, now: u64) -> Vec<(Subscriber, bool)> {
        if self.cursor.is_none() && now >= self.next_round {
            let recorder = metrics::with_recorder(recorder_id);
            self.recorder = (recorder, recorder != self.recorder.0);
            (self.cursor, self.next_round) = (Some(0), now.saturating_add(PERIOD));
            self.rounds += 1;
        }
        let Some(first) = self.cursor else {
            return Vec::new();
        };
        let mut chosen = Vec::with_capacity(REPORTS_PER_TURN);
        let end = self.subscribers.capacity();
        let period = LEAST_ROUNDS_PER_REPEAT.max(self.subscribers.len() / MOST_REPEATS_PER_ROUND);
        let mut keys = first..end.min(first + LOOKS_PER_TURN);
        while chosen.len() < REPORTS_PER_TURN
            && let Some(key) = keys.next()
        {
            let repeat = self.recorder.1 || (key + self.rounds).is_multiple_of(period);
            let subscriber = self.subscribers.get(key);
            let subscriber = subscriber.filter(|it| repeat || it.due.get() <= now);
            chosen.extend(subscriber.map(|it| (it.clone(), repeat)));
        }
        self.cursor = Some(keys.start).filter(|&next| next < end);
        chosen
    }
}
