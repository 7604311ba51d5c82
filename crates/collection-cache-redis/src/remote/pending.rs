//! The invalidations that Redis has not confirmed, and when each is next tried.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use timing_wheel::{Clock, Expired, TimingWheel};
use tokio::sync::Notify;

use super::overflow::Overflow;
use crate::Error;
use crate::net::{LostWrites, is_transient};
use crate::settings::Settings;
use crate::stats::Counters;
use crate::target::Target;

const TICK: Duration = Duration::from_millis(50);
/// The seconds before each retry. The last delay repeats.
const DELAYS: [u64; 5] = [1, 5, 60, 5 * 60, 60 * 60];

/// A moment in the queue's history. A deletion settles only the failures from before it was sent.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(crate) struct Stamp(u64);

#[derive(Default)]
struct Queue {
    retries: BTreeMap<Target, Retry>,
    overflow: Option<Overflow>,
    last_error: Option<Error>,
}

struct Retry {
    failed: Stamp,
    tries: usize,
    /// Whether the last try failed for a cause that passes by itself, or `None` before the first.
    transient: Option<bool>,
    turn: Turn,
}

/// Whoever deletes a pending target holds this. A second deletion could arrive after the first has
/// settled the target, and undo a write that came between them.
pub(super) type Turn = Arc<tokio::sync::Mutex<()>>;

pub(crate) struct PendingInvalidations {
    /// Wakes the task that retries.
    pub transient_failure: Arc<Notify>,
    queue: Mutex<Queue>,
    /// Spares reads the lock while the queue is empty.
    occupied: AtomicBool,
    failures: AtomicU64,
    failovers: AtomicU64,
    timers: TimingWheel<Target, ()>,
    clock: Clock,
    limit: usize,
    /// After this many seconds, any stale value that this cache knows of has expired.
    longest_ttl: AtomicU64,
    counters: Arc<Counters>,
}

impl PendingInvalidations {
    /// Also returns the targets as they fall due.
    pub fn new(
        settings: &Settings,
        counters: &Arc<Counters>,
    ) -> Result<(Self, Expired<Target, ()>), Error> {
        let wheel = match &settings.clock {
            Some(clock) => TimingWheel::with_clock(TICK, clock.clone()),
            None => TimingWheel::new(TICK),
        };
        let (timers, due) = wheel.map_err(Error::config)?;
        let pending = Self {
            transient_failure: Arc::default(),
            queue: Mutex::default(),
            occupied: AtomicBool::new(false),
            failures: AtomicU64::new(0),
            failovers: AtomicU64::new(0),
            timers,
            clock: settings.clock(),
            limit: settings.pending_limit,
            longest_ttl: AtomicU64::new(0),
            counters: Arc::clone(counters),
        };
        pending.note_ttl(settings.ttl.max(settings.not_found_ttl.unwrap_or_default()));
        Ok((pending, due))
    }

    /// A value has been read with this TTL, or is about to be written with it.
    pub fn note_ttl(&self, ttl: Duration) {
        let seconds = ttl.as_secs().saturating_add(1);
        if seconds > self.longest_ttl.load(Relaxed) {
            self.longest_ttl.fetch_max(seconds, Relaxed);
        }
    }

    pub fn now(&self) -> Stamp {
        Stamp(self.failures.load(SeqCst))
    }

    /// Locks the queue, unless it is empty.
    fn occupied(&self) -> Option<MutexGuard<'_, Queue>> {
        let mut queue = self.occupied.load(SeqCst).then(|| self.queue.lock())?;
        let has_passed = |it: &mut Overflow| self.clock.has_reached(it.until);
        if queue.overflow.take_if(has_passed).is_some() {
            self.publish(&queue);
        }
        Some(queue)
    }

    /// Whether the deletion of `key` is pending, by its name or by a prefix.
    pub fn covers(&self, key: &str) -> bool {
        let is_named = |queue: &Queue| queue.retries.contains_key(&Target::Key(key.to_owned()));
        self.occupied().is_some_and(|it| is_named(&it)) || self.is_under_prefix(key)
    }

    pub fn is_under_prefix(&self, key: &str) -> bool {
        self.occupied().is_some_and(|queue| {
            let mut prefixes = queue.retries.range(Target::Prefix(String::new())..);
            prefixes.any(|(prefix, _)| key.starts_with(prefix.name()))
        })
    }

    /// Whether the deletion of `key` is pending, or may be among those that there was no room for.
    pub fn may_be_stale(&self, key: &str) -> bool {
        let doubts = |overflow: &Overflow| overflow.doubts(key);
        self.covers(key) || (self.occupied()).is_some_and(|it| it.overflow.iter().any(doubts))
    }

    /// How many failovers have added to the queue.
    pub fn failovers(&self) -> u64 {
        self.failovers.load(SeqCst)
    }

    /// Says what would be lost if the process ended now.
    pub fn left_over(&self) -> Option<Error> {
        let queue = self.occupied()?;
        let left = queue.retries.len();
        if left == 0 {
            let cause = "some invalidations failed earlier, and their keys may still be stale";
            let error = Error::InvalidationDropped(Box::new(Error::Unavailable(cause.into())));
            return queue.overflow.is_some().then_some(error);
        }
        let some = Vec::from_iter(queue.retries.keys().take(5));
        let text = |cause: &str| format!("{cause}; {left} still pending, among them {some:?}");
        let cause = match &queue.last_error {
            Some(Error::Refused(cause)) => Error::Refused(text(cause)),
            Some(Error::Unavailable(cause)) => Error::Unavailable(text(cause)),
            _ => Error::Unavailable(text("the time ran out")),
        };
        Some(Error::InvalidationPending(Box::new(cause)))
    }

    /// `None` unless `target` itself still awaits its deletion.
    pub(super) fn turn(&self, target: &Target) -> Option<Turn> {
        Some(Arc::clone(&self.occupied()?.retries.get(target)?.turn))
    }

    pub fn all(&self) -> Vec<Target> {
        self.queue.lock().retries.keys().cloned().collect()
    }

    /// The targets whose last try failed for a cause that passes by itself.
    pub fn transient(&self) -> Vec<Target> {
        let queue = self.queue.lock();
        let retries = (queue.retries.iter()).filter(|(_, retry)| retry.transient == Some(true));
        retries.map(|(target, _)| target.clone()).collect()
    }

    /// Starts the retries of `target`, from the first again. The limit applies only once a try has
    /// failed, so a large removal in the background does not pass for an outage.
    pub fn add(&self, target: &Target) {
        self.enqueue(&mut self.queue.lock(), target);
    }

    /// Whoever has seen the new stamp also finds the queue occupied, and so waits for its lock.
    fn next_stamp(&self) -> Stamp {
        self.occupied.store(true, SeqCst);
        Stamp(self.failures.fetch_add(1, SeqCst) + 1)
    }

    fn enqueue(&self, queue: &mut Queue, target: &Target) {
        let earlier = queue.retries.get(target).map(|it| Arc::clone(&it.turn));
        let retry = Retry {
            failed: self.next_stamp(),
            tries: 0,
            transient: None,
            turn: earlier.unwrap_or_default(),
        };
        queue.retries.insert(target.clone(), retry);
        self.schedule(target, DELAYS[0]);
        self.publish(queue);
    }

    fn dequeue(&self, queue: &mut Queue, target: &Target) {
        queue.retries.remove(target);
        // The wheel closes only when it is dropped, with `self`.
        let _ = self.timers.remove_timer(target);
    }

    /// A try to delete `target`, which has been added, has failed. Returns false if the queue has
    /// no room to keep it.
    pub fn note_failure(&self, target: &Target, error: &Error) -> bool {
        let mut queue = self.queue.lock();
        queue.last_error = Some(error.clone());
        let is_full = queue.retries.len() > self.limit;
        let Some(retry) = queue.retries.get_mut(target) else {
            return true;
        };
        let is_first = retry.transient.replace(is_transient(error)).is_none();
        if is_transient(error) {
            self.transient_failure.notify_one();
        }
        if is_full && is_first {
            self.dequeue(&mut queue, target);
            self.overflow(&mut queue, target);
        }
        !(is_full && is_first)
    }

    fn overflow(&self, queue: &mut Queue, dropped: &Target) {
        let earlier = queue.overflow.take().map(|it| it.prefix);
        if earlier.is_none() {
            tracing::error!("more invalidations than `pending_limit`; keys may be stale");
        }
        let mut overflow = Overflow::default();
        overflow.prefix = dropped.shared_start(earlier);
        overflow.since = self.next_stamp();
        overflow.until = (self.clock).after(Duration::from_secs(self.longest_ttl.load(Relaxed)));
        queue.overflow = Some(overflow);
        self.counters.dropped_invalidations.add(1);
        self.publish(queue);
    }

    /// No retry of `target` could ever succeed.
    pub fn give_up(&self, target: &Target) {
        let mut queue = self.queue.lock();
        self.dequeue(&mut queue, target);
        self.counters.dropped_invalidations.add(1);
        self.publish(&queue);
    }

    /// A command that was sent at `sent` has deleted or overwritten `target`, or found it absent.
    pub fn settled(&self, target: &Target, sent: Stamp) {
        let Some(mut queue) = self.occupied() else {
            return;
        };
        let overflow = queue.overflow.as_mut().filter(|it| it.since <= sent);
        match (overflow, target) {
            (Some(overflow), Target::Key(key)) => overflow.trust(key),
            (Some(it), _) if it.prefix.starts_with(target.name()) => queue.overflow = None,
            _ => {}
        }
        if (queue.retries.get(target)).is_some_and(|retry| retry.failed <= sent) {
            self.dequeue(&mut queue, target);
        }
        self.publish(&queue);
    }

    /// The try that fell due at `sent` has failed.
    pub fn postpone(&self, target: &Target, sent: Stamp) {
        let mut queue = self.queue.lock();
        let Some(retry) = (queue.retries.get_mut(target)).filter(|it| it.failed <= sent) else {
            return;
        };
        let delay = |tries: usize| DELAYS[tries.min(DELAYS.len() - 1)];
        let waited: u64 = (0..=retry.tries).map(delay).sum();
        if waited >= self.longest_ttl.load(Relaxed) {
            self.dequeue(&mut queue, target);
            self.counters.dropped_invalidations.add(1);
            self.publish(&queue);
        } else {
            retry.tries += 1;
            self.schedule(target, delay(retry.tries));
        }
    }

    fn schedule(&self, target: &Target, seconds: u64) {
        let delay = Duration::from_secs(seconds);
        let _ = self.timers.set_timer(target.clone(), (), delay);
    }

    fn publish(&self, queue: &Queue) {
        let occupied = !queue.retries.is_empty() || queue.overflow.is_some();
        self.occupied.store(occupied, SeqCst);
        self.counters.pending_invalidations.set(queue.retries.len());
    }

    /// A failover or a restart may have undone these writes.
    pub fn writes_lost(&self, lost: LostWrites) {
        let count = lost.targets.len();
        if count == 0 && lost.forgotten.is_none() {
            return;
        }
        tracing::info!(count, "deleting again what a failover may have undone");
        let mut queue = self.queue.lock();
        for target in &lost.targets {
            self.enqueue(&mut queue, target);
        }
        if let Some(prefix) = lost.forgotten {
            self.overflow(&mut queue, &Target::Prefix(prefix));
        }
        self.failovers.fetch_add(1, SeqCst);
    }
}

impl Drop for PendingInvalidations {
    fn drop(&mut self) {
        let count = self.queue.get_mut().retries.len();
        if count > 0 {
            tracing::error!(count, "a cache was dropped with invalidations pending");
        }
    }
}
