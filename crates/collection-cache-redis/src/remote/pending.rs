//! The invalidations that Redis has not confirmed, and when each is next tried.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use timing_wheel::{Clock, TimingWheel};
use tokio::sync::mpsc::Receiver;

use super::overflow::Overflow;
use super::target::Target;
use crate::Error;
use crate::settings::Settings;
use crate::stats::Counters;

const TICK: Duration = Duration::from_millis(50);
/// The seconds before each retry. The last delay repeats.
const DELAYS: [u64; 5] = [1, 5, 60, 5 * 60, 60 * 60];

/// A moment in the queue's history. A deletion settles only the failures from before it was sent.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) struct Stamp(u64);

pub(super) struct PendingInvalidations {
    queue: Mutex<RetryQueue>,
    /// Spares reads the lock while the queue is empty.
    occupied: AtomicBool,
    failures: AtomicU64,
    timers: TimingWheel<Target, ()>,
    clock: Clock,
    limit: usize,
    /// After this many seconds, any stale value that this cache knows of has expired.
    longest_ttl: AtomicU64,
    counters: Arc<Counters>,
}

#[derive(Default)]
struct RetryQueue {
    keys: HashMap<String, Retry>,
    prefixes: HashMap<String, Retry>,
    dropped: Option<Dropped>,
}

/// The invalidations that failed while the queue was full.
struct Dropped {
    targets: Overflow,
    last: Stamp,
    /// The time by which their stale values have expired.
    until: u64,
}

struct Retry {
    failed: Stamp,
    tries: usize,
    /// Seconds from the failure to the next try.
    waited: u64,
}

impl RetryQueue {
    fn len(&self) -> usize {
        self.keys.len() + self.prefixes.len()
    }

    fn overflow(&mut self) -> Option<&mut Overflow> {
        self.dropped.as_mut().map(|dropped| &mut dropped.targets)
    }

    fn place<'a>(&mut self, target: &'a Target) -> (&mut HashMap<String, Retry>, &'a str) {
        match target {
            Target::Key(key) => (&mut self.keys, key),
            Target::Prefix(prefix) => (&mut self.prefixes, prefix),
        }
    }
}

impl PendingInvalidations {
    /// Also returns the targets as they fall due.
    pub fn new(
        settings: &Settings,
        counters: &Arc<Counters>,
    ) -> Result<(Self, Receiver<(Target, ())>), Error> {
        let wheel = match &settings.clock {
            Some(clock) => TimingWheel::with_clock(TICK, clock.clone()),
            None => TimingWheel::new(TICK),
        };
        let (timers, due) = wheel.map_err(|error| Error::Config(error.to_string()))?;
        let pending = Self {
            queue: Mutex::default(),
            occupied: AtomicBool::new(false),
            failures: AtomicU64::new(0),
            timers,
            clock: settings.clock.clone().map(Clock::from).unwrap_or_default(),
            limit: settings.pending_limit,
            longest_ttl: AtomicU64::new(0),
            counters: Arc::clone(counters),
        };
        pending.note_ttl(settings.longest_ttl());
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

    /// Whether Redis may hold a stale value for `key`.
    pub fn covers(&self, key: &str) -> bool {
        self.occupied.load(SeqCst) && {
            let mut queue = self.queue.lock();
            let expired = |dropped: &mut Dropped| self.clock.has_reached(dropped.until);
            if queue.dropped.take_if(expired).is_some() {
                self.publish(&queue);
            }
            queue.keys.contains_key(key)
                || queue.prefixes.keys().any(|start| key.starts_with(start))
                || queue.overflow().is_some_and(|all| all.covers(key))
        }
    }

    /// Whether `target` itself still awaits its deletion.
    pub fn holds(&self, target: &Target) -> bool {
        let mut queue = self.queue.lock();
        let (retries, name) = queue.place(target);
        retries.contains_key(name) || queue.overflow().is_some_and(|all| all.holds(target))
    }

    pub fn all(&self) -> Vec<Target> {
        let queue = self.queue.lock();
        let keys = queue.keys.keys().cloned().map(Target::Key);
        keys.chain(queue.prefixes.keys().cloned().map(Target::Prefix))
            .collect()
    }

    /// Starts the retries of `target`, from the first again. False if the queue is full: then it
    /// is not retried, but [`covers`](Self::covers) knows it all the same.
    pub fn add(&self, target: &Target) -> bool {
        let mut queue = self.queue.lock();
        let full = queue.len() >= self.limit;
        let (retries, name) = queue.place(target);
        let failed = Stamp(self.failures.fetch_add(1, SeqCst) + 1);
        if full && !retries.contains_key(name) {
            self.add_dropped(&mut queue, target, failed);
            return false;
        }
        retries.insert(
            name.to_owned(),
            Retry {
                failed,
                tries: 0,
                waited: DELAYS[0],
            },
        );
        self.schedule(target, DELAYS[0]);
        self.publish(&queue);
        true
    }

    fn add_dropped(&self, queue: &mut RetryQueue, target: &Target, failed: Stamp) {
        let earlier = queue.dropped.take();
        let mut targets = earlier.map_or_else(Overflow::new, |earlier| earlier.targets);
        targets.add(target);
        let ttl = Duration::from_secs(self.longest_ttl.load(Relaxed));
        queue.dropped = Some(Dropped {
            targets,
            last: failed,
            until: self.clock.after(ttl),
        });
        self.counters.dropped_invalidations.add(1);
    }

    /// A command that was sent at `sent` has deleted or overwritten `target`.
    pub fn settled(&self, target: &Target, sent: Stamp) {
        if !self.occupied.load(SeqCst) {
            return;
        }
        let mut queue = self.queue.lock();
        if let Some(dropped) = queue.dropped.as_mut().filter(|it| it.last <= sent) {
            dropped.targets.clear(target);
        }
        let (retries, name) = queue.place(target);
        if retries.get(name).is_some_and(|retry| retry.failed <= sent) {
            retries.remove(name);
            // The wheel closes only when it is dropped, with `self`.
            let _ = self.timers.remove_timer(target);
            self.publish(&queue);
        }
    }

    /// The try that fell due at `sent` has failed.
    pub fn postpone(&self, target: &Target, sent: Stamp) {
        let mut queue = self.queue.lock();
        let (retries, name) = queue.place(target);
        let Some(retry) = retries.get_mut(name).filter(|retry| retry.failed <= sent) else {
            return;
        };
        if retry.waited >= self.longest_ttl.load(Relaxed) {
            retries.remove(name);
            self.counters.dropped_invalidations.add(1);
            self.publish(&queue);
        } else {
            retry.tries += 1;
            let delay = DELAYS[retry.tries.min(DELAYS.len() - 1)];
            retry.waited += delay;
            self.schedule(target, delay);
        }
    }

    fn schedule(&self, target: &Target, seconds: u64) {
        let _ = self
            .timers
            .set_timer(target.clone(), (), Duration::from_secs(seconds));
    }

    fn publish(&self, queue: &RetryQueue) {
        let occupied = queue.len() > 0 || queue.dropped.is_some();
        self.occupied.store(occupied, SeqCst);
        self.counters.pending_invalidations.set(queue.len());
    }
}

impl Drop for PendingInvalidations {
    fn drop(&mut self) {
        let count = self.queue.get_mut().len();
        if count > 0 {
            tracing::error!(count, "a cache was dropped with invalidations pending");
        }
    }
}
