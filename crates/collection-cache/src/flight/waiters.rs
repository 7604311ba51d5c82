//! The callers that come to a load which another has begun: which of them waits, and which takes over.
//!
//! | the load | wakes | and then |
//! | --- | --- | --- |
//! | has an answer, or an error to share | all | they get it |
//! | has lost its latest leader | the newest, who has the most time left, and every second time the oldest, who may have no timeout | it takes over |
//! | has not been taken over 100 ms later, as that waiter is not being polled | all | one takes over |
//! | has failed as often as a waiter allows | that waiter | it fetches beside any others |
//! | has outlasted the patience | all | one takes over, and the patience doubles |
//!
//! A waiter that is woken with no reply looks its key up again. If it leaves an open load instead, it wakes the next.
//! Earlier leaders go on after a takeover: if every fetch outlasts the patience, one must still get to store its value.

use std::any::Any;
use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use timing_wheel::{Alarm, Clock};

use super::Load;
use super::cycles::{self, Dependence, LoadId};
use crate::sync::Mutex;

/// `opens_at` of a load whose latest leader has gone.
const ABANDONED: u64 = 0;
/// The nanoseconds that one waiter gets to take over such a load.
const TIME_TO_TAKE_OVER: u64 = 100_000_000;

/// Its type is erased, since each caller has an error type of its own.
pub(crate) type SharedError = Arc<dyn Any + Send + Sync>;

pub(crate) enum Reply<V> {
    Value(Arc<V>),
    /// The source has no value for the key.
    Absent,
    Error(SharedError),
}

/// Why a leader has no answer.
pub(crate) enum Failure {
    Cancelled,
    /// The waiters get the error, if there is one.
    Failed(Option<SharedError>),
}

/// Tasks to wake when this is dropped, which must be after the unlock.
#[derive(Default)]
pub(crate) struct Wakeups(Vec<Waker>);

impl Drop for Wakeups {
    fn drop(&mut self) {
        self.0.drain(..).for_each(Waker::wake);
    }
}

/// The number of the load's failures at which a waiter runs its own fetch, and the number of its arrival.
type Position = (u64, u64);

/// The part of a crowd that waiters poll, and that the alarm reaches, without the shard's lock.
struct Queue<V> {
    asleep: BTreeMap<Position, Waker>,
    replies: BTreeMap<Position, Reply<V>>,
    arrivals: u64,
    failures: u64,
    /// How many times the latest leader has gone.
    vacancies: u64,
    /// When the alarm is to wake all the waiters.
    wake_at: u64,
}

impl<V> Queue<V> {
    fn wake_all(&mut self, reply: Option<&dyn Fn() -> Reply<V>>) -> Wakeups {
        let asleep = mem::take(&mut self.asleep);
        if let Some(reply) = reply {
            self.replies
                .extend(asleep.keys().map(|&position| (position, reply())));
        }
        Wakeups(asleep.into_values().collect())
    }

    fn wake_successor(&mut self) -> Wakeups {
        let successor = match self.vacancies % 2 {
            0 => self.asleep.pop_first(),
            _ => self.asleep.pop_last(),
        };
        Wakeups(Vec::from_iter(successor.map(|it| it.1)))
    }

    fn set_alarm(&mut self, alarm: Option<&Alarm>, time: u64) {
        if let Some(alarm) = alarm
            && mem::replace(&mut self.wake_at, time) != time
        {
            alarm.ring_by(time);
        }
    }
}

/// A load's leaders and waiters. If it is dropped with no answer, as by a panic, the waiters start over.
pub(crate) struct Crowd<V> {
    queue: Arc<Mutex<Queue<V>>>,
    /// The first waiter makes this.
    alarm: Option<Alarm>,
    patience: u64,
    /// The fetches that are running, each with the stand-in's dependence on it.
    fetches: BTreeMap<LoadId, Option<Dependence>>,
    /// What a waiter that is inside a fetch depends on. It depends in turn on the fetches that are running,
    /// so that cycles are found whoever has taken over.
    stand_in: Option<LoadId>,
}

impl<K, V> Load<K, V> {
    /// Makes a caller a leader if the load is open, or the caller has no failures left to wait through. The load was
    /// begun with this `patience`.
    pub(crate) fn take_over(
        &mut self,
        fetch: LoadId,
        left: u64,
        patience: u64,
        clock: &Clock,
    ) -> bool {
        let crowd = (self.crowd).get_or_insert_with(|| Crowd::new(self.fetch, patience));
        let is_open = clock.has_reached(self.opens_at);
        if (!is_open && left > 0) || cycles::is_inside(|it| crowd.fetches.contains_key(&it)) {
            return false;
        }
        if is_open && self.opens_at != ABANDONED {
            crowd.patience = crowd.patience.saturating_mul(2);
        }
        (self.fetch, self.opens_at) = (fetch, clock.recent().saturating_add(crowd.patience));
        let dependence = (crowd.stand_in).map(|it| Dependence::between(it, fetch));
        crowd.fetches.insert(fetch, dependence);
        (crowd.queue.lock()).set_alarm(crowd.alarm.as_ref(), self.opens_at);
        true
    }

    /// Makes a waiter of a caller that has not taken over. Returns `None` if the load cannot end until it has returned.
    pub(crate) fn enqueue(&mut self, failures_left: u64, clock: &Clock) -> Option<Ticket<V>>
    where
        V: Send + Sync + 'static,
    {
        let crowd = self.crowd.as_mut()?;
        let _dependence = match cycles::is_inside_fetch() {
            false => None,
            true => Some(crowd.depend()?),
        };
        let mut queue = crowd.queue.lock();
        queue.arrivals += 1;
        let position = (queue.failures.saturating_add(failures_left), queue.arrivals);
        let alarm = (crowd.alarm).get_or_insert_with(|| wake_all_alarm(&crowd.queue, clock));
        queue.set_alarm(Some(alarm), self.opens_at);
        // The alarm is set before the time is read, so that no jump of the clock can fall between the two.
        if !clock.has_reached(self.opens_at) {
            queue.asleep.insert(position, Waker::noop().clone());
        }
        Some(Ticket {
            queue: crowd.queue.clone(),
            position,
            _dependence,
        })
    }

    /// Ends the part of a leader that has no answer.
    pub(crate) fn resign(&mut self, fetch: LoadId, failure: &Failure, clock: &Clock) -> Wakeups {
        let Some(crowd) = &mut self.crowd else {
            return Wakeups::default();
        };
        crowd.fetches.remove(&fetch);
        // The waiters have given up on an earlier leader, whose error is then its own.
        let is_latest = fetch == self.fetch || !crowd.has_leader();
        let mut queue = crowd.queue.lock();
        if is_latest {
            (self.opens_at, queue.vacancies) = (ABANDONED, queue.vacancies + 1);
            let wake_at = clock.now().saturating_add(TIME_TO_TAKE_OVER);
            queue.set_alarm(crowd.alarm.as_ref(), wake_at);
        }
        queue.failures +=
            u64::from(matches!(failure, Failure::Failed(error) if is_latest || error.is_none()));
        let first_patient = (queue.failures + 1, 0);
        match failure {
            Failure::Failed(Some(error)) if is_latest => {
                queue.wake_all(Some(&|| Reply::Error(error.clone())))
            }
            _ if is_latest && self.key.is_none() => queue.wake_all(None),
            _ => {
                let patient = queue.asleep.split_off(&first_patient);
                match mem::replace(&mut queue.asleep, patient) {
                    impatient if impatient.is_empty() && is_latest => queue.wake_successor(),
                    impatient => Wakeups(impatient.into_values().collect()),
                }
            }
        }
    }

    /// Follows the end of a wait. The waiter may have been the one to take over.
    pub(crate) fn pass_on(&self) -> Option<Wakeups> {
        let crowd = self.crowd.as_ref().filter(|_| self.opens_at == ABANDONED)?;
        Some(crowd.queue.lock().wake_successor())
    }
}

impl<V> Crowd<V> {
    fn new(fetch: LoadId, patience: u64) -> Box<Self> {
        let queue = Queue {
            asleep: BTreeMap::new(),
            replies: BTreeMap::new(),
            arrivals: 0,
            failures: 0,
            vacancies: 0,
            wake_at: Clock::NEVER,
        };
        Box::new(Self {
            queue: Arc::new(Mutex::new(queue)),
            alarm: None,
            patience,
            fetches: [(fetch, None)].into(),
            stand_in: None,
        })
    }

    pub(super) fn has_leader(&self) -> bool {
        !self.fetches.is_empty()
    }

    pub(super) fn has_callers(&self) -> bool {
        self.has_leader() || !self.queue.lock().asleep.is_empty()
    }

    /// Gives every waiter the reply.
    pub(crate) fn answer(&self, reply: &dyn Fn() -> Reply<V>) {
        let _wakeups = self.queue.lock().wake_all(Some(reply));
    }

    /// Notes that the fetches which this thread is inside wait for the load, unless that closes a cycle.
    fn depend(&mut self) -> Option<Dependence> {
        let stand_in = *self.stand_in.get_or_insert_with(|| {
            let id = LoadId::new();
            for (&fetch, dependence) in &mut self.fetches {
                *dependence = Some(Dependence::between(id, fetch));
            }
            id
        });
        // All the keys of a batch have one fetch. So if that is what is checked, the graph is searched only once.
        let only_fetch = (self.fetches.keys().next()).filter(|_| self.fetches.len() == 1);
        Some(Dependence::on(&[*only_fetch.unwrap_or(&stand_in)])?.and_on(stand_in))
    }
}

impl<V> Drop for Crowd<V> {
    fn drop(&mut self) {
        let _wakeups = self.queue.lock().wake_all(None);
    }
}

/// Each waiter takes its reply along, so the timers' thread is never left with a value to drop.
fn wake_all_alarm<V: Send + Sync + 'static>(queue: &Arc<Mutex<Queue<V>>>, clock: &Clock) -> Alarm {
    let queue = queue.clone();
    clock.alarm(move |now| {
        let mut queue = queue.lock();
        if now < queue.wake_at {
            return Some(queue.wake_at);
        }
        queue.wake_at = Clock::NEVER;
        let _wakeups = queue.wake_all(None);
        drop(queue);
        None
    })
}

/// One waiter's place in the queue, which it leaves when this is dropped.
pub(crate) struct Ticket<V> {
    queue: Arc<Mutex<Queue<V>>>,
    position: Position,
    _dependence: Option<Dependence>,
}

impl<V> Ticket<V> {
    /// The reply if there is one. It then also tells how many more failures the caller has `left` to wait through.
    pub(crate) fn poll(&self, context: &mut Context, left: &mut u64) -> Poll<Option<Reply<V>>> {
        let (mut waker, mut queue) = (context.waker().clone(), self.queue.lock());
        if let Some(earlier) = queue.asleep.get_mut(&self.position) {
            mem::swap(earlier, &mut waker);
            return Poll::Pending;
        }
        *left = self.position.0.saturating_sub(queue.failures);
        Poll::Ready(queue.replies.remove(&self.position))
    }
}

impl<V> Drop for Ticket<V> {
    fn drop(&mut self) {
        let mut queue = self.queue.lock();
        let _waker = queue.asleep.remove(&self.position);
        let _reply = queue.replies.remove(&self.position);
        drop(queue);
    }
}
