//! For how long the local tier may rely on having heard every notice.
//!
//! The heartbeat ends a silent link, but only while its task gets to run. A local hit never yields,
//! and a runtime may be busy, suspended, or idle between two calls of `block_on`. So each pong also
//! sets a deadline, which the reader checks for itself.

use std::sync::atomic::{AtomicU64, Ordering::Acquire, Ordering::Relaxed, Ordering::Release};

use foldhash::HashMap;
use parking_lot::Mutex;
use timing_wheel::Clock;

/// Notices take real time, whichever clock the cache has.
pub(super) static CLOCK: Clock = Clock::system();

pub(crate) struct Hearing {
    deadlines: Mutex<HashMap<u64, u64>>,
    earliest: AtomicU64,
    next_id: AtomicU64,
}

/// One link's deadline. To be dropped once the link's copies are gone.
pub(super) struct Voucher<'a> {
    hearing: &'a Hearing,
    id: u64,
}

impl Hearing {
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

    pub(super) fn vouch(&self, deadline: u64) -> Voucher<'_> {
        let voucher = Voucher {
            hearing: self,
            id: self.next_id.fetch_add(1, Relaxed),
        };
        voucher.extend(deadline);
        voucher
    }

    fn change(&self, change: impl FnOnce(&mut HashMap<u64, u64>) -> Option<u64>) {
        let mut deadlines = self.deadlines.lock();
        change(&mut deadlines);
        let earliest = deadlines.values().copied().min();
        self.earliest
            .store(earliest.unwrap_or(Clock::NEVER), Release);
    }
}

impl Voucher<'_> {
    pub fn extend(&self, deadline: u64) {
        self.hearing.change(|all| all.insert(self.id, deadline));
    }
}

impl Drop for Voucher<'_> {
    fn drop(&mut self) {
        self.hearing.change(|all| all.remove(&self.id));
    }
}
