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
///
/// # Following tokio's paused time
///
/// Paused time moves neither wheels nor caches. A task can pass it on to this clock, which then lags
/// by at most one step. Each step is a turn of the runtime, so choose a coarse one for long waits.
/// While the task runs, tokio's time moves on whenever the runtime is idle, even during real I/O.
///
/// ```
/// use std::time::Duration;
/// use timing_wheel::{ManualClock, TimingWheel};
/// use tokio::time::{Instant, sleep};
///
/// fn follow_tokio(step: Duration) -> ManualClock {
///     let (clock, mut last) = (ManualClock::new(), Instant::now());
///     let follower = clock.clone();
///     tokio::spawn(async move {
///         loop {
///             sleep(step).await;
///             let now = Instant::now();
///             follower.advance(now - last);
///             last = now;
///         }
///     });
///     clock
/// }
///
/// #[tokio::main(flavor = "current_thread", start_paused = true)]
/// async fn main() -> Result<(), timing_wheel::Error> {
///     let second = Duration::from_secs(1);
///     let (timers, mut expired) = TimingWheel::with_clock(second, follow_tokio(second))?;
///     let began = Instant::now();
///     timers.set_timer("lease", 7, 3_600 * second)?;
///
///     let fired = tokio::time::timeout(7_200 * second, expired.recv()).await;
///     assert_eq!(fired, Ok(Some(("lease", 7))));
///     assert_eq!(began.elapsed(), 3_600 * second);
///     Ok(())
/// }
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
