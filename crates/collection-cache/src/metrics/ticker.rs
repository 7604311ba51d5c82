//! The tick on which caches report. A cache that has not changed costs the reading of one number.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use slab::Slab;
use timing_wheel::{Alarm, Clock, PerProcess};

use super::group::{Figures, Group, Source};
use crate::background;

const PERIOD: u64 = 500_000_000;
/// Some recorders forget a series that is not written. So a cache that has not changed is published
/// again once in this many rounds, or less often if a round would have to publish too many.
const LEAST_ROUNDS_PER_REPEAT: usize = 10;
const MOST_REPEATS_PER_ROUND: usize = 32;

/// The time from which a cache is to report at the next tick. Clones share it.
#[derive(Clone, Debug, Default)]
pub struct DueTime(Arc<AtomicU64>);

impl DueTime {
    /// Asks for a report at the next tick.
    #[inline]
    pub fn set_now(&self) {
        // Every hit calls this, and readers must not all write to it.
        if self.0.load(SeqCst) != 0 {
            self.set_by(0);
        }
    }

    #[inline(never)]
    pub(crate) fn set_by(&self, time: u64) {
        self.0.fetch_min(time, SeqCst);
    }
}

/// Publishes one cache's figures. Dropping it takes the cache out of the gauges.
#[expect(missing_debug_implementations)]
pub struct Reporter<T: Figures> {
    group: Arc<Group>,
    ticker: Arc<Ticker>,
    /// Its keys among the group's sources and among the ticker's subscribers.
    keys: (usize, usize),
    /// What it has added to its group.
    published: Mutex<Option<T>>,
}

impl<T: Figures> Reporter<T> {
    /// From now on, `source` is asked to report at each tick at which it is `due`.
    pub fn new(name: &str, clock: &Clock, source: Weak<dyn Source>, due: DueTime) -> Self {
        let (group, in_group) = Group::join::<T>(name, source.clone());
        let ticker = Ticker::of(clock);
        let on_ticker = (ticker.subscribers.lock()).insert((due, source, group.clone()));
        Self {
            group,
            ticker,
            keys: (in_group, on_ticker),
            published: Mutex::default(),
        }
    }

    /// Publishes the figures that `read` gives, if they have changed. It is shown the last ones. Calls take turns.
    pub fn update(&self, read: impl FnOnce(Option<&T>) -> T) {
        let mut published = self.published.lock();
        let figures = read(published.as_ref());
        if published.as_ref() != Some(&figures) {
            let new = figures.samples();
            let old = published.replace(figures).map(|it| it.samples());
            self.group.replace(&old.unwrap_or_default(), &new);
        }
    }
}

impl<T: Figures> Drop for Reporter<T> {
    fn drop(&mut self) {
        self.group.leave(self.keys.0);
        self.ticker.subscribers.lock().remove(self.keys.1);
        let last = self.published.get_mut().as_ref().map(T::samples);
        self.group.replace(&last.unwrap_or_default(), &[]);
        self.group.send_durations();
    }
}

type Subscriber = (DueTime, Weak<dyn Source>, Arc<Group>);

struct Ticker {
    alarm: Alarm,
    clock: Clock,
    subscribers: Mutex<Slab<Subscriber>>,
    rounds: AtomicUsize,
    /// The address of the last round's recorder.
    recorder: AtomicUsize,
}

impl Ticker {
    /// The system clock's one ticker, which ends with its last cache. A manual clock has one for each.
    fn of(clock: &Clock) -> Arc<Self> {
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
        let ticker = Arc::new_cyclic(|ticker| Self {
            alarm: background::alarm(clock, ticker.clone(), Self::round),
            clock: clock.clone(),
            subscribers: Mutex::default(),
            rounds: 0.into(),
            recorder: recorder_address().into(),
        });
        ticker.alarm.ring_by(clock.now().saturating_add(PERIOD));
        ticker
    }

    fn round(&self) {
        let now = self.clock.now();
        self.alarm.ring_by(now.saturating_add(PERIOD));
        // A report may drop the last handle of a cache, which then unsubscribes. So no lock is held.
        for ((DueTime(due), source, group), repeat) in self.choose(now) {
            if due.load(SeqCst) <= now {
                // This comes before the report, so that a change during the report asks for another.
                due.store(Clock::NEVER, SeqCst);
                source.upgrade().inspect(|it| it.report());
                group.send_durations();
            }
            if repeat {
                group.publish();
            }
        }
        if self.clock.is_manual() {
            // A test may advance to the very end of a minute, and expect its line.
            let subscribers = self.subscribers.lock();
            let times = subscribers.iter().map(|(_, (due, ..))| due.0.load(SeqCst));
            (times.filter(|&it| it > now)).for_each(|it| self.alarm.ring_by(it));
        }
    }

    /// The subscribers that have work, each with whether it is to be published in any case.
    fn choose(&self, now: u64) -> Vec<(Subscriber, bool)> {
        let (subscribers, recorder) = (self.subscribers.lock(), recorder_address());
        let round = self.rounds.fetch_add(1, SeqCst) + 1;
        let has_new_recorder = self.recorder.swap(recorder, SeqCst) != recorder;
        let period = LEAST_ROUNDS_PER_REPEAT.max(subscribers.len() / MOST_REPEATS_PER_ROUND);
        let with_work = |(key, it @ (DueTime(due), ..)): (usize, &Subscriber)| {
            let repeat = has_new_recorder || (key + round).is_multiple_of(period);
            (repeat || due.load(SeqCst) <= now).then(|| (it.clone(), repeat))
        };
        subscribers.iter().filter_map(with_work).collect()
    }
}

/// A number that changes when a recorder is installed.
fn recorder_address() -> usize {
    metrics::with_recorder(|it| std::ptr::from_ref(it).addr())
}
