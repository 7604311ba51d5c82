//! A clock that moves only when it is told to.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::ReentrantMutex;

use crate::alarm_queue::LockedQueue;
use crate::time::{NEVER, nanos};

/// A clock for tests: time stands still until [`advance`](Self::advance). Clones share one time.
///
/// It has nothing to do with tokio's paused time, which moves neither wheels nor caches.
///
/// ```
/// use std::time::Duration;
/// use timing_wheel::{ManualClock, TimingWheel};
///
/// let clock = ManualClock::new();
/// let (timers, mut expired) = TimingWheel::with_clock(Duration::from_secs(1), clock.clone())?;
/// timers.set_timer("lease", 7, Duration::from_secs(3_600))?;
///
/// clock.advance(Duration::from_secs(3_600));
/// assert_eq!(expired.try_recv(), Ok(("lease", 7)));
/// # Ok::<(), timing_wheel::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct ManualClock(Arc<ManualTime>);

#[derive(Default)]
struct ManualTime {
    now: AtomicU64,
    alarms: LockedQueue,
    /// Keeps one `advance` from returning while another still runs work that was due for both.
    advancing: ReentrantMutex<()>,
}

impl ManualClock {
    /// A clock at time zero.
    pub fn new() -> Self {
        Self::default()
    }

    /// Jumps ahead, then runs all work that has fallen due, on this thread, before it returns.
    ///
    /// The clock stops about 584 years after its start, just short of [`Clock::NEVER`](crate::Clock::NEVER).
    pub fn advance(&self, duration: Duration) {
        let _turn = self.0.advancing.lock();
        let later = self.now().saturating_add(nanos(duration));
        self.0.now.store(later.min(NEVER - 1), SeqCst);
        while self.0.alarms.run_due(self.now()) {}
    }

    #[inline]
    pub(crate) fn now(&self) -> u64 {
        self.0.now.load(SeqCst)
    }

    pub(crate) fn alarms(&self) -> &LockedQueue {
        &self.0.alarms
    }
}

impl fmt::Debug for ManualClock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let elapsed = Duration::from_nanos(self.now());
        f.debug_tuple("ManualClock").field(&elapsed).finish()
    }
}
