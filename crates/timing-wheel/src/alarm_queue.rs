//! The alarms of one clock, in the order in which they ring.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub(crate) type Work = Arc<dyn Fn(u64) -> Option<u64> + Send + Sync>;

/// How long an alarm whose work panicked rests before it rings again.
const REST_AFTER_PANIC: u64 = 1_000_000;

struct Job {
    work: Work,
    at: Option<u64>,
}

#[derive(Default)]
pub(crate) struct AlarmQueue {
    jobs: BTreeMap<u64, Job>,
    /// The time and id of each job that is set.
    order: BTreeSet<(u64, u64)>,
    last_id: u64,
}

impl AlarmQueue {
    pub(crate) fn is_empty(&self) -> bool {
        self.jobs.is_empty()
    }

    pub(crate) fn next(&self) -> Option<u64> {
        self.order.first().map(|&(at, _)| at)
    }

    pub(crate) fn add(&mut self, work: Work) -> u64 {
        self.last_id += 1;
        self.jobs.insert(self.last_id, Job { work, at: None });
        self.last_id
    }

    /// Returns the job's work, to be dropped once the queue is unlocked.
    pub(crate) fn remove(&mut self, id: u64) -> Option<Work> {
        let job = self.jobs.remove(&id)?;
        if let Some(at) = job.at {
            self.order.remove(&(at, id));
        }
        Some(job.work)
    }

    /// Makes the job ring no later than `at`. Returns whether the queue now begins earlier.
    pub(crate) fn ring_by(&mut self, id: u64, at: u64) -> bool {
        let earliest = self.next().is_none_or(|next| at < next);
        let Some(job) = self.jobs.get_mut(&id) else {
            return false;
        };
        if job.at.is_none_or(|set| at < set) {
            if let Some(set) = job.at.replace(at) {
                self.order.remove(&(set, id));
            }
            self.order.insert((at, id));
        }
        earliest
    }

    fn take_due(&mut self, now: u64) -> Vec<(u64, Work)> {
        let times = ..=(now, u64::MAX);
        // Expiry grows no small block in place: see `heap.rs`.
        let mut due = Vec::with_capacity(self.order.range(times).count());
        due.extend(
            self.order
                .extract_if(times, |_| true)
                .filter_map(|(_, id)| {
                    let job = self.jobs.get_mut(&id)?;
                    job.at = None;
                    Some((id, job.work.clone()))
                }),
        );
        due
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
