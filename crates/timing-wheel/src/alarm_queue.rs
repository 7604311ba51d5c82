//! The alarms of one clock, on a wheel whose tick is a nanosecond.

use std::collections::BTreeMap;
use std::iter;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::lists::TimerId;
use crate::wheel::Wheel;

pub(crate) type Work = Arc<dyn Fn(u64) -> Option<u64> + Send + Sync>;

/// How long an alarm whose work panicked rests before it rings again.
const REST_AFTER_PANIC: u64 = 1_000_000;

struct Job {
    work: Work,
    timer: Option<TimerId>,
}

#[derive(Default)]
pub(crate) struct AlarmQueue {
    jobs: BTreeMap<u64, Job>,
    /// The time and id of each job that is set.
    wheel: Wheel<(u64, u64)>,
    last_id: u64,
}

impl AlarmQueue {
    pub(crate) fn is_empty(&self) -> bool {
        self.jobs.is_empty()
    }

    /// When to call [`run_due`](LockedQueue::run_due) next. That may be before any job is due.
    pub(crate) fn next(&self) -> Option<u64> {
        self.wheel.next_deadline()
    }

    pub(crate) fn add(&mut self, work: Work) -> u64 {
        self.last_id += 1;
        self.jobs.insert(self.last_id, Job { work, timer: None });
        self.last_id
    }

    /// Returns the job's work, to be dropped once the queue is unlocked.
    pub(crate) fn remove(&mut self, id: u64) -> Option<Work> {
        let job = self.jobs.remove(&id)?;
        job.timer.and_then(|timer| self.wheel.remove(timer));
        Some(job.work)
    }

    /// Makes the job ring no later than `at`. Returns whether the queue now has work sooner.
    pub(crate) fn ring_by(&mut self, id: u64, at: u64) -> bool {
        let before = self.next();
        if let Some(job) = self.jobs.get_mut(&id)
            && let set = job.timer.and_then(|timer| self.wheel.get(timer))
            && set.is_none_or(|(set, _)| at < set)
        {
            job.timer.and_then(|timer| self.wheel.remove(timer));
            job.timer = Some(self.wheel.insert(at, (at, id)));
        }
        self.next() != before
    }

    /// The jobs that are due, the earliest first, even among those that were set for the past.
    fn take_due(&mut self, now: u64) -> Vec<(u64, Work)> {
        let mut due = Vec::from_iter(iter::from_fn(|| self.wheel.poll(now)));
        due.sort_unstable();
        Vec::from_iter(due.iter().map(|(_, id)| (*id, self.jobs[id].work.clone())))
    }
}

/// An [`AlarmQueue`] under the standard library's lock. `parking_lot` keeps its sleeping threads in one
/// table, and a child of `fork` must not find the parent's driver in there.
#[derive(Default)]
pub(crate) struct LockedQueue(Mutex<AlarmQueue>);

impl LockedQueue {
    pub(crate) fn lock(&self) -> MutexGuard<'_, AlarmQueue> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs each job that is due once, with the queue unlocked. Returns whether any was.
    pub(crate) fn run_due(&self, now: u64) -> bool {
        let due = self.lock().take_due(now);
        let any = !due.is_empty();
        for (id, work) in due {
            // The closure owns `work`, whose drop can run the user's code too.
            let next = catch_unwind(AssertUnwindSafe(move || work(now)))
                .unwrap_or(Some(now.saturating_add(REST_AFTER_PANIC)));
            if let Some(at) = next {
                self.lock().ring_by(id, at);
            }
        }
        any
    }
}
