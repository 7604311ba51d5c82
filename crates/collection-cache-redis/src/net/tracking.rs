//! The time until which the local tier may assume that no invalidation notice is held up.
//!
//! The heartbeat ends a silent link, but only while its task gets to run. A local hit never yields,
//! and a runtime may be busy, suspended, or idle between two calls of `block_on`. So each pong also
//! sets a deadline, which the reader checks for itself.

use std::sync::atomic::{AtomicU64, Ordering::Acquire, Ordering::Relaxed, Ordering::Release};

use foldhash::HashMap;
use parking_lot::Mutex;
use timing_wheel::Clock;

/// The network runs in real time, so these deadlines ignore a cache's manual clock.
pub(super) static CLOCK: Clock = Clock::system();

pub(crate) struct TrackingDeadline {
    deadlines: Mutex<HashMap<u64, u64>>,
    earliest: AtomicU64,
    next_id: AtomicU64,
}

/// One link's deadline. Drop it only after the local copies that came over the link are gone.
pub(super) struct LinkDeadline<'a> {
    tracking_deadline: &'a TrackingDeadline,
    id: u64,
}

impl TrackingDeadline {
    pub fn new() -> Self {
        Self {
            deadlines: Mutex::default(),
            earliest: AtomicU64::new(Clock::NEVER),
            next_id: AtomicU64::new(0),
        }
    }

    #[inline]
    pub fn is_overdue(&self) -> bool {
        CLOCK.has_reached(self.earliest.load(Acquire))
    }

    pub(super) fn register(&self, deadline: u64) -> LinkDeadline<'_> {
        let link_deadline = LinkDeadline {
            tracking_deadline: self,
            id: self.next_id.fetch_add(1, Relaxed),
        };
        link_deadline.extend(deadline);
        link_deadline
    }

    fn change(&self, change: impl FnOnce(&mut HashMap<u64, u64>) -> Option<u64>) {
        let mut deadlines = self.deadlines.lock();
        change(&mut deadlines);
        let earliest = deadlines.values().copied().min();
        self.earliest
            .store(earliest.unwrap_or(Clock::NEVER), Release);
    }
}

impl LinkDeadline<'_> {
    pub fn extend(&self, deadline: u64) {
        self.tracking_deadline
            .change(|all| all.insert(self.id, deadline));
    }
}

impl Drop for LinkDeadline<'_> {
    fn drop(&mut self) {
        self.tracking_deadline.change(|all| all.remove(&self.id));
    }
}
